"""Find what limits the result of a tuning, and say it in sentences."""

import json
from collections.abc import Mapping

import numpy as np

from jaxde._warnings import AccuracyWarning, warn
from jaxde.problems.problem import Problem
from jaxde.runtime.grid import Label
from jaxde.study.model import has_no_result
from jaxde.study.results import Study
from jaxde.study.ties import THRESHOLD
from jaxde.tuning import validation
from jaxde.tuning.validation import HELD_OUT, TRAINING

Sets = Mapping[str, Mapping[Label, Problem]]  # the training problems, and any held-out ones

_MOST_NAMED = 3  # problems in a note


def _blind_spots(study: Study, on: str, problems: Mapping[Label, Problem]) -> list[str]:
    """Warn of the problems on which the column misses how the runs' errors differ."""
    if on in ("error", "fun"):
        return []
    groups = study.runs[np.isfinite(study.runs["error"])].groupby("problem", sort=False)
    least = groups["error"].min()
    if on == "aocc":
        is_open = [problems[label].f_opt is None for label in least.index]
        is_blind = (groups["aocc"].max() == 0) | (groups["aocc"].min() == 1)
        is_blind |= (least < 0) & np.array(is_open, bool)  # all values below 0 get full marks
        remedy = "give each problem's f_opt, or limits that hold its errors as aocc=(low, high)"
    else:
        is_blind = ~groups["success"].any()
        remedy = "raise the target or max_evals"
    is_blind &= groups["error"].max() - least > THRESHOLD
    names = [repr(label) for label in is_blind.index[is_blind]]
    if not names:
        return []
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    note = (
        f"On {', '.join(names[:_MOST_NAMED])}{more}, {on} cannot tell the best runs from the "
        f"others, and final errors only break its ties: {remedy}, or tune on='error'."
    )
    warn(note, AccuracyWarning)
    return [note]


def _failures(study: Study) -> list[str]:
    failed = np.count_nonzero(has_no_result(study.runs))
    if not failed:
        return []
    return [f"{failed:,} runs ended infeasible or without a finite value, and rank last."]


def _held_out_notes(trials: list[validation.Trial]) -> list[str]:
    if trials[-1].name != HELD_OUT or trials[-1].is_over_problems:
        return []
    return [
        f"With fewer than {validation.LEAST_PROBLEMS} held-out problems, their verdict is about "
        "those problems alone, and not about others like them."
    ]


def _copies_of_training(study: Study, sets: Sets) -> list[str]:
    """Warn of held-out problems that have a training problem's code, data and bounds."""
    keys = {}
    for problem in study.info["problems"]:
        identity = problem["identity"]
        if identity.keys() & {"lowered", "built_in"}:  # of any other, too little is known
            lowered = identity.get("lowered", {})
            if lowered.get("code", True):
                known = [identity["data"], identity["options"], identity.get("built_in"), lowered]
                keys[problem["label"]] = json.dumps([known, problem["bounds"]])
    trained_on = {keys[label] for label in sets[TRAINING] if label in keys}
    copies = [label for label in sets.get(HELD_OUT, ()) if keys.get(label) in trained_on]
    if not copies:
        return []
    note = (
        f"{len(copies)} of the {len(sets[HELD_OUT])} held-out problems, such as {copies[0]!r}, are "
        "copies of training problems, so they show nothing about new ones."
    )
    warn(note, AccuracyWarning)
    return [note]


def _first_few(notes: list[str]) -> list[str]:
    more = len(notes) - _MOST_NAMED
    return notes if more <= 0 else [*notes[:_MOST_NAMED], f"There were {more} more warnings."]


def caveats(
    study: Study, sets: Sets, on: str, trials: list[validation.Trial], warned: list[str]
) -> list[str]:
    """List the notes on a tuning's runs, the gravest first. `warned` holds its sweeps' warnings."""
    problems = {label: one for members in sets.values() for label, one in members.items()}
    return [
        *_copies_of_training(study, sets),
        *_first_few(warned),
        *_blind_spots(study, on, problems),
        *_failures(study),
        *_held_out_notes(trials),
    ]
