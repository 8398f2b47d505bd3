"""Define `tune`, which finds an algorithm's best setting for some problems."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING

from numpy.typing import DTypeLike

from jaxde import _limits
from jaxde._checks import check_count, check_flag, check_number
from jaxde._interrupts import interruptible
from jaxde._precision import under_transformation, wants_x64
from jaxde._types import Devices, Given, PathLike
from jaxde.algorithms import DE
from jaxde.core.aocc import check_limits
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.runtime.design import make_design
from jaxde.runtime.grid import Label

if TYPE_CHECKING:
    from jaxde.tuning.result import Tuning

Problems = Problem | Sequence[Problem] | Mapping[Given, Problem]

_OF_EACH_SWEEP = """
    max_evals target max_generations min_variance patience workers executor timeout on_error
    retries dtype checkpoint max_memory devices batching
""".split()


def _labelled(given: Problems) -> dict[Label, Problem]:
    """Label problems as a sweep does. A single one gets its name."""
    listed = [given] if isinstance(given, Problem) else given
    return make_design(listed, DE(), None, 1).problems


def _held_out(given: Problems, training: Mapping[Label, Problem]) -> dict[Label, Problem]:
    """Label the held-out problems apart from the training ones, whose names they may share."""
    try:
        problems = _labelled(given)
    except ValueError as error:
        raise ValueError(f"in validate, {error}") from None
    trained_on = set(map(id, training.values()))
    held_out: dict[Label, Problem] = {}
    for label, problem in problems.items():
        if id(problem) in trained_on:
            raise ValueError(
                f"{label!r} is a training problem, so it is not held out: take it out of validate. "
                "The training problems are validated on fresh seeds in any case."
            )
        while label in training or label in held_out:
            label = f"{label} (held out)"
        held_out[label] = problem
    return held_out


@interruptible
def tune(
    problem: Problems,
    algorithm: Algorithm | None = None,
    space: Mapping[str, Given] | None = None,
    runs: int = 2000,
    max_evals: int | Callable[[int], int] | None = None,
    target: float | None = None,
    *,
    on: str = "aocc",
    validate: Problems | None = None,
    seed: int = 0,
    log_scale: bool | str | Sequence[str] | Mapping[str, bool] | None = None,
    aocc: bool | tuple[float, float] | None = None,
    max_generations: int | None = None,
    min_variance: float | None = None,
    patience: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    on_error: str | None = None,
    retries: int | None = None,
    dtype: DTypeLike | None = None,
    checkpoint: PathLike | None = None,
    max_memory: int | str | None = None,
    devices: Devices | None = None,
    batching: str = "auto",
    progress: bool | None = None,
) -> "Tuning":
    """Find the best setting of an algorithm's fields, and test it against the starting one.

    This is elitist iterated racing (López-Ibáñez et al. 2016). In a race, all settings meet the
    same blocks of problems and seeds. After n pairs, a setting is dropped if its mean is behind
    the best by more than

        t sqrt(2 s^2 / n),

    where s^2 is the residual variance of settings by pairs, and t is Student's two-sided 5% point.
    Means are of `aocc` or `success` themselves, and of the ranks of other columns. Each later race
    draws its settings near the survivors, and enters those that a Gaussian process of all the runs
    so far finds most promising.

    Args:
        problem: The training problems: a `Problem`, a list of them, or a dict of named ones.
        algorithm: The starting algorithm, by default `DE()`. It is the first candidate, and gives
            the fields that the space leaves out.
        space: A dict of fields, each with (low, high), an `Integer`, a `Choice` or a fixed value.
        runs: The most runs to spend. About a tenth go to the validation.
        max_evals: Each run's budget, as in `sweep`.
        target: As in `sweep`.
        on: The column that runs are judged by: "aocc", "error" or "fun"; or, with a `target`,
            "nfev" or "success". Ties go to the lower final error. Runs that end infeasible rank
            behind all feasible ones, by their violation, and runs without a value rank last.
        validate: Held-out problems, which only the starting algorithm and the winner meet.
        seed: Decides every draw, and the seeds of all runs.
        log_scale: The names of the ranges that are drawn by their logarithms, or True for all.
        aocc: The limits of the error for `aocc`, in place of (1e-8, 1e2). With another `on`, True
            or limits add that column to the study.
        checkpoint: A folder in which work is saved, and from which the same call carries on.

    The other arguments are as in `sweep`.

    Returns:
        A `Tuning`, with the `best` algorithm and its `validation`.

    Examples:
        >>> import jaxde
        >>> space = {"F": (0.1, 1.5), "CR": (0, 1)}
        >>> tuned = tune(jaxde.problems.sphere(5), DE(20, F=1.4), space, runs=300, max_evals=1000)
        >>> tuned.validation["verdict"].tolist()
        ['better']
    """
    arguments = dict(locals())
    # These need pandas and SciPy's statistics, which are slow to import.
    from jaxde.tuning.criterion import Criterion
    from jaxde.tuning.procedure import run_tuning
    from jaxde.tuning.validation import HELD_OUT, TRAINING

    if under_transformation():
        raise TypeError("tune returns tables, so it cannot be traced.")
    start = DE() if algorithm is None else algorithm
    if not isinstance(start, Algorithm):
        raise ValueError(f"algorithm must be one value such as jaxde.DE(), not {start!r}.")
    sets = {TRAINING: _labelled(problem)}
    if validate is not None:
        sets[HELD_OUT] = _held_out(validate, sets[TRAINING])

    if target is not None:
        target = check_number("target", target)
    criterion = Criterion.of(on, target, wants_x64(dtype))
    limits = check_limits("aocc", criterion.on == "aocc" if aocc is None else aocc)
    if criterion.on == "aocc" and limits is None:
        raise ValueError("on='aocc' needs that column: leave out aocc=False, or tune on='error'.")
    options = {name: arguments[name] for name in _OF_EACH_SWEEP}
    return run_tuning(
        sets,
        start,
        arguments["space"],
        log_scale,
        _limits.RUNS.count("runs", runs),
        criterion,
        check_count("seed", seed, 0, 2**32 - 1),
        None if progress is None else check_flag("progress", progress),
        options | {"aocc": limits or False, "progress": False},
    )
