"""Define `jaxde tune`: read a space from the options of a sweep, and write the result."""

from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import jax
import typer
from typer import Option

import jaxde
from jaxde._checks import match_name
from jaxde._types import Given
from jaxde.cli import options, parsing
from jaxde.cli.options import Text
from jaxde.files import storage
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.runtime.grid import setting_names, with_settings

if TYPE_CHECKING:
    from jaxde.tuning.result import Tuning

_TABLES = ("runs.csv", "settings.csv", "validation.csv", "importance.csv", "races.csv")
_FILES = ("best.txt", "study.npz", *_TABLES, "report.html")


def _range(name: str, text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise ValueError(
            f"{name} {text} is neither one range of numbers, such as 0.1:1, nor a list. In a list, "
            "a range needs its step: 0:1:0.25,0.95."
        ) from None
    return low, high


def start_and_space(
    algorithm: str, settings: list[tuple[str, str]]
) -> tuple[Algorithm, dict[str, Given]]:
    """Read `low:high` as a range, several values as a choice, and one as the start's own."""
    (label, start), *others = parsing.algorithms(algorithm).items()
    if others:
        raise ValueError(f"tune takes one --algorithm, not {algorithm}: tune each in turn.")
    fixed: dict[str, Given] = {}
    space: dict[str, Given] = {}
    for key, text in settings:
        name = match_name(f"setting for {label}", key, setting_names(start))
        if name in fixed or name in space:
            raise ValueError(f"{name} is given twice: give its range or its values once.")
        if any(item.count(":") == 1 for item in parsing.items(name, text)):
            space[name] = _range(name, text)
            continue
        values = parsing.value_list(name, text)
        if len(values) == 1:
            fixed[name] = values[0]
        else:
            space[name] = jaxde.Choice(values)
    if not space:
        raise ValueError("nothing is to be tuned: give a range or a list, as in --F 0.1:1.")
    return with_settings(start, fixed), space


def _identity(label: str, problem: Problem) -> Hashable:
    if problem._built_in:
        return problem.name, problem.dim, *problem.traits.items()
    return label


def _refuse_overlap(training: dict[str, Problem], held_out: dict[str, Problem]) -> None:
    trained_on = {_identity(*pair) for pair in training.items()}
    for label, problem in held_out.items():
        if _identity(label, problem) in trained_on:
            raise ValueError(
                f"{label} is a training problem, so it is not held out: give --validate other "
                "problems, or --validate-instance other instances."
            )


def _log_scale(text: str | None, start: Algorithm) -> bool | list[str] | None:
    if text is None:
        return None
    if text.lower() == "all":
        return True
    names = (name.replace("-", "_") for name in parsing.items("--log-scale", text))
    return [match_name("field in --log-scale", name, setting_names(start)) for name in names]


def _write(tuned: "Tuning", out: Path, overwrite: bool) -> None:
    from jaxde.study import tables  # slow to import

    with storage.atomic(out / "best.txt", overwrite) as file:
        file.write(f"{tuned!r}\n".encode())
    tuned.study.save(out / "study.npz", overwrite=overwrite)
    frames = (
        tuned.study.runs,
        tuned.study.settings,
        tuned.validation,
        tuned.importance,
        tuned.races,
    )
    for name, frame in zip(_TABLES, frames, strict=True):
        tables.export(frame, out / name, overwrite=overwrite)
    tuned.report(out / "report.html", overwrite=overwrite)
    typer.echo(f"Wrote {', '.join(_FILES)} to {out}", err=True)


def tune(
    problem: options.Problem = None,
    dim: options.Dim = None,
    shift: options.Shift = False,
    rotate: options.Rotate = False,
    instance: options.Instance = None,
    data_dir: options.DataDir = None,
    bounds: options.Bounds = None,
    start_bounds: options.StartBounds = None,
    f_opt: options.FOpt = None,
    host: options.Host = False,
    vectorized: options.Vectorized = False,
    workers: options.Workers = None,
    timeout: options.Timeout = None,
    on_error: options.OnError = None,
    retries: options.Retries = None,
    algorithm: options.Algorithm = "DE",
    pop_size: options.PopSize = None,
    F: options.F = None,
    CR: options.CR = None,
    p_m: options.PM = None,
    mutation: options.Mutation = None,
    crossover: options.Crossover = None,
    repair: options.Repair = None,
    other: options.Other = None,
    log_scale: Annotated[Text, Option(help="Ranges drawn by their logarithms, or `all`.")] = None,
    runs: Annotated[float, Option(help="The most runs to spend.")] = 2000,
    on: Annotated[str, Option(help="aocc, error, fun, nfev or success.")] = "aocc",
    validate: Annotated[Text, Option(help="Held-out problems, named as in --problem.")] = None,
    validate_instance: Annotated[Text, Option(help="The held-out instances.")] = None,
    seed: Annotated[int, Option(help="Decides every draw, and the seeds of all runs.")] = 0,
    max_evals: options.MaxEvals = None,
    max_generations: options.MaxGenerations = None,
    target: options.Target = None,
    min_variance: options.MinVariance = None,
    patience: options.Patience = None,
    aocc: options.Aocc = False,
    aocc_limits: options.AoccLimits = None,
    dtype: options.Dtype = None,
    checkpoint: options.Checkpoint = None,
    max_memory: options.MaxMemory = None,
    devices: options.Devices = None,
    batching: options.Batching = "auto",
    out: Annotated[Path | None, Option(help="A folder for the study, tables and report.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Find the best setting by racing, and test it against the starting algorithm.

    A field takes a range, a list or one fixed value: --F 0.1:1 --crossover bin,exp --CR 0.9
    """
    if problem is None:
        raise ValueError("--problem is needed; `jaxde list` shows the names.")
    problems = parsing.ProblemOptions(
        shift, rotate, None, data_dir, bounds, start_bounds, f_opt, host, vectorized
    )
    training = problems.build(problem, dim, instance)
    held_out = None
    if validate is not None or validate_instance is not None:
        held_out = problems.build(validate or problem, dim, validate_instance or instance)
        _refuse_overlap(training, held_out)
    named = {"pop_size": pop_size, "mutation": mutation, "crossover": crossover, "repair": repair}
    settings = parsing.given_settings(named | {"F": F, "CR": CR, "p_m": p_m}, other)
    start, space = start_and_space(algorithm, settings)
    counts: dict[str, Given] = {"runs": runs, "max_evals": max_evals, "patience": patience}

    if out is not None:
        options.check_folder(out, overwrite, _FILES)
    tuned = jaxde.tune(
        training,
        start,
        space,
        **counts,
        target=target,
        on=on,
        validate=held_out,
        seed=seed,
        log_scale=_log_scale(log_scale, start),
        aocc=parsing.aocc(aocc, aocc_limits) or None,
        max_generations=max_generations,
        min_variance=min_variance,
        workers=workers,
        timeout=timeout,
        on_error=on_error,
        retries=retries,
        dtype=dtype and dtype.lower(),
        checkpoint=checkpoint,
        max_memory=max_memory,
        devices=devices,
        batching=batching,
    )
    if jax.process_index() == 0:
        try:
            if out is not None:
                _write(tuned, out, overwrite)
        finally:  # neither a closed pipe nor a full disk should cost the other its results
            typer.echo(repr(tuned))
