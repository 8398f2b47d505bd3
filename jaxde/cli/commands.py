"""Declare the commands and their options, and print and write their output."""

import os
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import jax
import typer
from typer import Option

import jaxde
from jaxde import _jax_internals
from jaxde._checks import check_count, match_name
from jaxde._precision import wants_x64
from jaxde.cli import options, parsing
from jaxde.cli.options import Text
from jaxde.compilation import disk_cache
from jaxde.contract.idle_code import faults_of_the_class
from jaxde.core.guard import is_unbounded
from jaxde.core.recording import Recorder
from jaxde.core.stopping import Stops
from jaxde.files import storage
from jaxde.machine.hardware import Hardware, cores, format_bytes
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.choice import choose_form
from jaxde.request import Request
from jaxde.runtime import preview
from jaxde.runtime.design import make_design
from jaxde.runtime.plan import Plan
from jaxde.runtime.stacking import Stacker

if TYPE_CHECKING:
    from jaxde.benchmark.contest import Contest
    from jaxde.benchmark.rivals import Rival
    from jaxde.study.results import Study

_FILES = ("study.npz", "runs.csv", "summary.csv", "sweep.png")

app = typer.Typer(
    help="Differential Evolution in JAX, batched over seeds and settings.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"token_normalize_func": str.lower, "help_option_names": ["-h", "--help"]},
)


def _write_results(study: "Study", out: Path, overwrite: bool) -> None:
    """Write the study, its two tables and its overview plot."""
    from jaxde.study import report, tables  # slow to import

    saved, runs, summary, picture = (out / name for name in _FILES)
    study.save(saved, overwrite=overwrite)
    tables.export(study.runs, runs, overwrite=overwrite)
    tables.export(study.summary(), summary, overwrite=overwrite)
    with storage.atomic(picture, overwrite) as file:
        report.overview_figure(study).savefig(file, format="png", dpi=110)
    typer.echo(f"Wrote {', '.join(_FILES)} to {out}", err=True)


def _cache_state() -> str:
    try:
        folder = disk_cache.folder()
        disk_cache.check_source()
    except disk_cache.Unusable as reason:
        return f"off, because {reason}"
    sizes = [status.st_size for _, status in disk_cache.entries(folder)]
    state = f"{folder}, {len(sizes)} in {format_bytes(sum(sizes))}"
    state += f" of at most {format_bytes(disk_cache.MOST_BYTES)}"
    if not os.access(folder, os.W_OK):
        state += ", read-only"
    elif _jax_internals.flag("jax_compilation_cache_dir"):
        state += ", not added to while JAX's own cache is on"
    return f"{state}; {disk_cache.SWITCH}=off turns it off"


def _print_machine(hardware: Hardware, dtype: str | None) -> None:
    """Print the versions, devices, precision and the state of the cache."""
    typer.echo(f"jaxde {jaxde.__version__}, jax {jax.__version__}")
    for device in hardware.devices:
        typer.echo(f"device: {device} ({device.device_kind})")
    typer.echo(f"cores: {cores()}, processes: {jax.process_count()}")
    typer.echo(f"memory for a sweep: {format_bytes(hardware.memory)}")
    typer.echo(f"precision: {'float64' if wants_x64(dtype, hardware.devices[0]) else 'float32'}")
    typer.echo(f"cache of compiled programs: {_cache_state()}")


def _print_plan(
    design_arguments: tuple[Any, ...],
    stops: Stops,
    recorder: Recorder | None,
    hardware: Hardware,
    dtype: str | None,
) -> None:
    """Print how a sweep would be batched, given its problems, algorithms, grid and seeds."""
    design = make_design(*design_arguments)
    device = hardware.devices[0]
    x64 = wants_x64(dtype, device)
    with JaxConfig(x64).applied():
        plan = Plan.of(design, Request(stops, recorder))
    caller = JaxConfig.current()
    functions = [CheckedFunction(one, caller, device) for one in design.problems.values()]
    config, objectives = choose_form(functions, x64, precision_is_fixed=dtype is not None)
    with config.applied():
        plan = plan.at_present_precision()
        plan.make_groups(Stacker(design.problems, objectives, hardware.wide))
        typer.echo("\n".join(preview.lines(plan, hardware)))


def _unlabelled(named: dict[str, Any]) -> Any:
    """Return a single item without its label, and several items with theirs."""
    return named if len(named) > 1 else next(iter(named.values()))


@app.command("info", help="Show the devices, the precision and, given a sweep's options, its plan.")
@app.command("sweep")
def sweep(
    context: typer.Context,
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
    grid_file: Annotated[
        Path | None, Option("--grid", help="A CSV file with a row for each setting.")
    ] = None,
    seeds: Annotated[str, Option(help="A count, or a list or range of seeds.")] = "30",
    max_evals: options.MaxEvals = None,
    max_generations: options.MaxGenerations = None,
    target: options.Target = None,
    min_variance: options.MinVariance = None,
    patience: options.Patience = None,
    record: Annotated[Text, Option(help="Quantities to record, or `all`.")] = None,
    record_points: Annotated[int, Option(help="Points recorded for each run.")] = 101,
    aocc: options.Aocc = False,
    aocc_limits: options.AoccLimits = None,
    dtype: options.Dtype = None,
    checkpoint: options.Checkpoint = None,
    max_memory: options.MaxMemory = None,
    devices: options.Devices = None,
    batching: options.Batching = "auto",
    out: Annotated[Path | None, Option(help="A folder for the study, tables and plot.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run every combination of the values with every seed, and print a row a setting.

    Values can be lists and inclusive ranges: --CR 0,0.05,0.1:0.9:0.2
    """
    dtype = dtype and dtype.lower()
    hardware = Hardware.choose(devices, max_memory, batching)
    is_info = context.command.name == "info"
    if is_info:
        _print_machine(hardware, dtype)
    if problem is None:
        if is_info:
            return
        raise ValueError("--problem is needed; `jaxde list` shows the names.")

    problems = parsing.ProblemOptions(
        shift, rotate, None, data_dir, bounds, start_bounds, f_opt, host, vectorized
    ).build(problem, dim, instance)
    named = {"pop_size": pop_size, "mutation": mutation, "crossover": crossover, "repair": repair}
    settings = parsing.given_settings(named | {"F": F, "CR": CR, "p_m": p_m}, other)
    algorithms, grid = parsing.algorithms_and_grid(algorithm, settings, grid_file)
    design = (_unlabelled(problems), _unlabelled(algorithms), grid, parsing.seeds(seeds))
    limits: dict[str, Any] = {"max_evals": max_evals, "max_generations": max_generations}
    limits |= {"target": target, "min_variance": min_variance, "patience": patience}
    recorded = parsing.recorded(record)
    if is_info:
        recorder = Recorder.parse(recorded, record_points)
        _print_plan(design, Stops(**limits), recorder, hardware, dtype)
        return

    if out is not None:
        options.check_folder(out, overwrite, _FILES)
    study = jaxde.sweep(
        *design,
        **limits,
        workers=workers,
        timeout=timeout,
        on_error=on_error,
        retries=retries,
        record=recorded,
        record_points=record_points,
        aocc=parsing.aocc(aocc, aocc_limits),
        dtype=dtype,
        checkpoint=checkpoint,
        max_memory=max_memory,
        devices=devices,
        batching=batching,
    )
    if jax.process_index() == 0:
        try:
            if out is not None:
                _write_results(study, out, overwrite)
        finally:  # neither a closed pipe nor a full disk should cost the other its results
            typer.echo(study._as_text())


def _read_rivals(
    contest: "Contest", folders: list[str], numbering: Text, evals: float | None
) -> list["Rival"]:
    """Check the options about rivals, and read each rival's result files."""
    from jaxde.benchmark.rivals import read_rival  # slow to import

    for option, value in (("--numbering", numbering), ("--rival-evals", evals)):
        if value is not None and not folders:
            raise ValueError(f"{option} is about a --rival's files: give one, or leave it out.")
    if folders and contest.name == "bbob":
        raise ValueError("--rival reads CEC result files. For BBOB, open the logs in IOHanalyzer.")
    numbering = numbering and match_name("--numbering", numbering, ("program", "consecutive"))
    budget = None if evals is None else check_count("--rival-evals", evals)
    return [read_rival(contest, folder, numbering, budget) for folder in folders]


def _notices(
    contest: "Contest", algorithms: dict[str, jaxde.Algorithm], rivals: list["Rival"]
) -> list[str]:
    """List all that a reader of a benchmark's results must be warned of."""
    from jaxde.benchmark.contest import UNBOUNDED  # slow to import

    notices = contest.notices + [notice for rival in rivals for notice in rival.notices]
    for name, algorithm in algorithms.items():
        if is_unbounded(algorithm):
            notices.append(f"{name} is {UNBOUNDED}")
        faults = faults_of_the_class(algorithm, contest.dims[0])
        notices += [f"{name} fails parts.check. {fault.rstrip('.')}" for fault in faults]
    return notices


@app.command()
def benchmark(
    suite: Annotated[
        str, typer.Argument(help="cec2017, cec2022, cec2024, cec2025, cec2026 or bbob.")
    ],
    out: Annotated[
        Path, Option(help="A folder for the results. The same command carries on in it.")
    ],
    algorithm: Annotated[
        str, Option(help="Names, or FILE.py:CLASS. The first is the baseline.")
    ] = "LSHADE",
    dim: Annotated[Text, Option(help="The dimensions. Default: all official ones.")] = None,
    rival: Annotated[
        list[str] | None, Option(help="Another's result files: FOLDER or NAME=FOLDER.")
    ] = None,
    numbering: Annotated[
        Text, Option(help="The rivals': program (1, 3-30) or consecutive.")
    ] = None,
    rival_evals: Annotated[
        float | None, Option(help="The rivals' budget, where their files do not say it.")
    ] = None,
    data_dir: options.DataDir = None,
    functions: Annotated[Text, Option(help="Only these functions, such as 1,3:10.")] = None,
    runs: Annotated[
        int | None, Option(help="Runs (in BBOB, instances), if not the official.")
    ] = None,
    max_evals: Annotated[float | None, Option(help="The budget, if not the official.")] = None,
    dtype: options.Dtype = None,
    max_memory: options.MaxMemory = None,
    devices: options.Devices = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the results in --out.")] = False,
) -> None:
    """Run a suite's official protocol, and write its result files, tables, scores and report."""
    from jaxde.benchmark import report  # these are slow to import
    from jaxde.benchmark.contest import Contest
    from jaxde.study import tables

    dims = None if dim is None else parsing.value_list("--dim", dim)
    numbers = None if functions is None else parsing.value_list("--functions", functions)
    contest = Contest.of(suite, dims, numbers, runs, max_evals, data_dir)
    algorithms = parsing.algorithms(algorithm)
    dtype = dtype and dtype.lower()
    Hardware.choose(devices, max_memory)
    with jax.enable_x64(wants_x64(dtype)):
        contest.check(algorithms)
    rivals = _read_rivals(contest, rival or [], numbering, rival_evals)
    names = [*algorithms, *(one.name for one in rivals)]
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise ValueError(f"two contenders are called {repeated[0]}: use --rival NAME=FOLDER.")
    options.check_folder(out, overwrite, ("report.html", "errors.csv", "study.npz"))

    notices = _notices(contest, algorithms, rivals)
    for notice in notices:
        typer.echo(f"Note: {notice}.", err=True)

    entries = []
    machine = {"dtype": dtype, "max_memory": max_memory, "devices": devices}
    for name, one in algorithms.items():
        typer.echo(f"Running {name}", err=True)
        entries.append(contest.run(name, one, out / "checkpoint", **machine))
    if jax.process_index() == 0:
        found, notes = report.write(contest, entries, rivals, notices, out)
        for note in notes:
            typer.echo(f"Note: {note}", err=True)
        typer.echo(tables.to_text(found.get("scores", found["errors"])))
        typer.echo(f"Wrote report.html, the tables and the result files to {out}", err=True)


@app.command("list")
def list_names() -> None:
    """Show the problems, algorithms, operators and settings that can be named."""
    for kind, listed in parsing.catalogue().items():
        line = f"{kind}: {', '.join(listed)}"
        typer.echo(textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False))


@app.command()
def report(
    study: Annotated[Path, typer.Argument(help="A saved study, or the --out folder of a sweep.")],
    out: Annotated[Path | None, Option(help="The page. Default: beside the study.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the page.")] = False,
    on: Annotated[
        Text, Option(help="The column to judge by: error, nfev, aocc or your own.")
    ] = None,
    higher_is_better: Annotated[
        bool, Option("--higher-is-better", help="More is better in your own column.")
    ] = False,
) -> None:
    """Turn a saved study into one self-contained HTML page."""
    saved = study / "study.npz" if study.is_dir() else study
    page = out or saved.with_suffix(".html")
    if page.resolve() == saved.resolve():
        raise ValueError(f"the page would replace the study {saved}: give another --out.")
    jaxde.plots.write_report(
        jaxde.load(saved),
        page,
        on=on,
        higher_is_better=higher_is_better or None,
        overwrite=overwrite,
    )
    typer.echo(f"Wrote {page}")
