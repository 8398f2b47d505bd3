"""Find which problems of several studies are the same."""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxde._types import Json
from jaxde.evaluation.objective import PythonObjective
from jaxde.files import built_in_problems, fingerprint, sample_points
from jaxde.files.fingerprint import Verdict
from jaxde.files.sample_points import Match
from jaxde.machine.jax_config import JaxConfig
from jaxde.problems.problem import Problem
from jaxde.spec.problem import ProblemSpec
from jaxde.study import fields, labels


class StudiedProblem(NamedTuple):
    """Holds what one study has of a problem."""

    info: Json
    at_hand: ProblemSpec | None  # the problem itself, if this process swept it
    points: np.ndarray  # the best points of some runs
    values: np.ndarray  # at those points, less the bias
    dtype: np.dtype


def _call_again(problem: ProblemSpec, fingerprints: list[Json]) -> Match:
    """Call the function where each study did. It may have changed since either was made."""
    function = PythonObjective(problem._called_here(), JaxConfig.current())
    try:
        matches = {
            sample_points.evaluate_again(function, sample_points.saved_in(one))
            for one in fingerprints
        }
    except Exception:  # its files or its simulator may have gone
        return Match.UNKNOWN
    if Match.UNKNOWN in matches or Match.SAME not in matches:
        return Match.UNKNOWN
    return Match.of(Match.DIFFERENT not in matches)


def _call_those_at_hand(pair: list[StudiedProblem]) -> Match:
    fingerprints = [one.info["identity"] for one in pair]
    for one in pair:
        match = Match.UNKNOWN if one.at_hand is None else _call_again(one.at_hand, fingerprints)
        if match is not Match.UNKNOWN:
            return match
    return Match.UNKNOWN


def _compare_by_results(pair: list[StudiedProblem]) -> Match:
    """Check that both studies' results are those of one built-in problem."""
    candidates = [one.at_hand for one in pair if one.at_hand and one.at_hand._built_in]
    info = pair[0].info
    problem = candidates[0] if candidates else built_in_problems.rebuild(info["name"], info["dim"])
    if not isinstance(problem, Problem):
        return Match.DIFFERENT  # their fingerprints differ, and nothing shows that to be rounding
    own = fingerprint.built_in_fingerprint(problem)
    matches = [
        built_in_problems.compare_with_results(
            problem, one.info["identity"], one.points, one.values, one.dtype
        )
        for one in pair
        if not built_in_problems.is_same(one.info["identity"], own)
    ]
    return Match.of_all(*matches)


def _compare_built_in(pair: list[StudiedProblem]) -> Match:
    old, new = (one.info["identity"] for one in pair)
    match = Match.SAME if built_in_problems.is_same(old, new) else _compare_by_results(pair)
    if "witnesses" not in old or "witnesses" not in new:
        return match
    of_constraints = sample_points.compare_saved(old, new, first_column=1)
    if of_constraints is Match.UNKNOWN:
        of_constraints = _call_those_at_hand(pair)
    return Match.of_all(match, of_constraints)


def _compare_problems(one: StudiedProblem, other: StudiedProblem) -> Verdict:
    if one is other:
        return Verdict(Match.SAME, "")
    fingerprints = [side.info["identity"] for side in (one, other) if "identity" in side.info]
    is_built_in = any(map(built_in_problems.is_built_in, fingerprints))
    names = ["name", "dim", "f_opt", "bias", "bounds", "start_bounds"]
    if is_built_in and built_in_problems.is_same_optimum(one.info["f_opt"], other.info["f_opt"]):
        names.remove("f_opt")
    for name in names:
        if one.info[name] != other.info[name]:
            return Verdict(Match.DIFFERENT, name)
    if len(fingerprints) < 2:  # version 1 had none
        return Verdict(Match.SAME, "")

    evaluate = None
    if is_built_in:
        evaluate = functools.partial(_compare_built_in, [one, other])
    elif one.at_hand or other.at_hand:
        evaluate = functools.partial(_call_those_at_hand, [one, other])
    return fingerprint.compare(fingerprints[0], fingerprints[1], evaluate)


def _unlike_traits(one: Json, other: Json) -> list[str]:
    first, second = (fields.rounded(problem["traits"]) for problem in (one, other))
    return [name for name, value in first.items() if second.get(name, value) != value]


class Problems:
    """Collects the different problems of the joined study.

    Attributes:
        known: Each problem once.
        first_alike: For each, the place of the first that is the same function under any label.
    """

    def __init__(self) -> None:
        self.known: list[StudiedProblem] = []
        self.first_alike: list[int] = []
        self.doubts: list[str] = []
        self._namesakes: dict[tuple[str, int], list[int]] = {}
        self._studies: list[set[int]] = []

    def add(self, problem: StudiedProblem, study: int) -> int:
        """Take in a study's problem, and return its place."""
        new = problem.info
        namesakes = self._namesakes.setdefault((new["name"], new["dim"]), [])
        alike = []
        # One that has its label is the likeliest, and a comparison may call the function.
        for place in sorted(
            namesakes, key=lambda one: self.known[one].info["label"] != new["label"]
        ):
            old = self.known[place].info
            if study in self._studies[place] or _unlike_traits(old, new):
                continue
            match = _compare_problems(self.known[place], problem).match
            if match is Match.DIFFERENT:
                continue
            if old["label"] == new["label"] or all(map(labels.is_shared_label, (old, new))):
                self._merge(place, problem, match)
                self._studies[place].add(study)
                return place
            alike.append(self.first_alike[place])
        place = len(self.known)
        namesakes.append(place)
        self.known.append(problem)
        self.first_alike.append(min(alike, default=place))
        self._studies.append({study})
        return place

    def _merge(self, place: int, problem: StudiedProblem, match: Match) -> None:
        known = self.known[place]
        old, new = known.info, problem.info
        if match is Match.UNKNOWN:
            self.doubts.append(
                f"the studies hold too little to tell whether {new['name']!r} is one function"
            )
        if old["max_evals"] != new["max_evals"]:
            raise ValueError(
                f"the studies gave {new['name']!r} different budgets, {old['max_evals']} and "
                f"{new['max_evals']}, so their runs cannot be compared."
            )
        fullest = max(old, new, key=lambda one: (one["named"], len(str(one["label"]))))
        merged = {name: fullest[name] for name in ("label", "named")}
        merged["traits"] = old["traits"] | new["traits"]
        self.known[place] = known._replace(info=old | merged)

    def labelled(self) -> list[Json]:
        """Return the problems under their labels, or refuse two that would share one."""
        found: dict[Hashable, StudiedProblem] = {}
        infos = [one.info for one in self.known]
        for label, problem in zip(labels.problem_labels(infos), self.known, strict=True):
            other = found.setdefault(label, problem)
            if other is not problem:
                match, cause = _compare_problems(other, problem)
                cause = cause if match is Match.DIFFERENT else "their traits"
                raise ValueError(
                    f"the studies have unlike problems under the name {label!r}: they differ in "
                    f"{cause}. Give them different names in a dict, or different traits."
                )
        return [problem.info | {"label": label} for label, problem in found.items()]
