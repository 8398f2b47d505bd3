"""Whether the problems of two studies are one problem."""

from typing import NamedTuple

from jaxde._types import Json
from jaxde.evaluation.objective import PythonObjective
from jaxde.files import recognition
from jaxde.files.fingerprint import restore_witnesses
from jaxde.files.recognition import Match
from jaxde.machine.jax_config import JaxConfig
from jaxde.spec.problem import ProblemSpec

_OF_A_PROBLEM = ("name", "dim", "f_opt", "bias", "bounds", "start_bounds")
_OF_ITS_IDENTITY = {"data": "data", "plain_data": "data", "options": "options"}


class KnownProblem(NamedTuple):
    """A study's record of a problem; and the problem itself, if it can be called from Python."""

    info: Json
    at_hand: ProblemSpec | None


class Difference(NamedTuple):
    """What two problems differ in, if anything; and if nothing, whether that is certain."""

    cause: str | None
    is_sure: bool = True


def _by_calling(problem: ProblemSpec, identities: list[Json]) -> Match:
    """Try the function where each study did. It may have changed since either was made."""
    function = PythonObjective(problem._called_here(), JaxConfig.current())
    try:
        likenesses = {
            recognition.retry(function, restore_witnesses(one.get("witnesses", [])))
            for one in identities
        }
    except Exception:  # and so may its files or its simulator
        return Match.UNKNOWN
    if Match.UNKNOWN in likenesses or Match.SAME not in likenesses:
        return Match.UNKNOWN
    return Match.of(Match.DIFFERENT not in likenesses)


def _by_what_is_left(first: Json, second: Json) -> Match:
    """With neither programs nor values to compare, plainly different code still tells."""
    codes = [first.get("bytecode"), second.get("bytecode")]
    if codes[0] and codes[1] and codes[0]["python"] == codes[1]["python"] and codes[0] != codes[1]:
        return Match.DIFFERENT
    if "captured" in first and "captured" in second:  # version 2 hashed all that a function reached
        one = first["captured"]
        other = second["captured"]
        return Match.of(all(one[path] == other[path] for path in one.keys() & other.keys()))
    return Match.UNKNOWN


def _compare_functions(one: KnownProblem, other: KnownProblem) -> Match:
    """By the surest means that both studies allow."""
    first = one.info["identity"]
    second = other.info["identity"]
    if not (first.keys() | second.keys()) & {"witnesses", "captured"}:  # jaxde's own function
        return Match.SAME
    match = recognition.compare_programs(first, second)
    if match is not Match.UNKNOWN:
        return match

    by_witnesses = recognition.compare_witnesses(first, second)
    if by_witnesses is Match.SAME:
        return by_witnesses
    at_hand = [known.at_hand for known in (one, other) if known.at_hand is not None]
    for problem in at_hand:
        match = _by_calling(problem, [first, second])
        if match is not Match.UNKNOWN:
            return match
    if by_witnesses is Match.DIFFERENT and not at_hand:
        return by_witnesses
    return _by_what_is_left(first, second)


def difference(one: KnownProblem, other: KnownProblem) -> Difference:
    """What differs between two problems."""
    if one is other:
        return Difference(None)
    for name in _OF_A_PROBLEM:
        if one.info[name] != other.info[name]:
            return Difference(name)
    if "identity" not in one.info or "identity" not in other.info:  # version 1 had none
        return Difference(None)

    first = one.info["identity"]
    second = other.info["identity"]
    for name, called in _OF_ITS_IDENTITY.items():
        if name in first and name in second and first[name] != second[name]:
            return Difference(called)
    match = _compare_functions(one, other)
    if match is Match.DIFFERENT:
        return Difference("what they compute")
    return Difference(None, is_sure=match is Match.SAME)
