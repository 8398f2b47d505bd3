"""Print and write the commands' output."""

import os
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import typer

from jaxde import _jax_internals
from jaxde._precision import wants_x64
from jaxde._version import __version__
from jaxde.cli import parsing
from jaxde.compilation import disk_cache, own_code
from jaxde.core.recording import Recorder
from jaxde.core.stopping import Stops
from jaxde.files import storage
from jaxde.machine.hardware import Hardware, cores, format_bytes
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.choice import choose_form
from jaxde.runtime.design import make_design
from jaxde.runtime.plan import Plan

if TYPE_CHECKING:
    from jaxde.study.results import Study

_FILES = ("study.npz", "runs.csv", "summary.csv", "sweep.png")


def print_catalogue() -> None:
    """Print every name that the options accept."""
    for kind, listed in parsing.catalogue().items():
        line = f"{kind}: {', '.join(listed)}"
        typer.echo(textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False))


def check_folder(out: Path, overwrite: bool, files: tuple[str, ...] = _FILES) -> None:
    """Refuse, before any work is done, a folder that could not take the results."""
    nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"--out must be a folder that can be written, but {nearest} is not.")
    for name in files:
        storage.refuse_existing(out / name, overwrite)


def write_results(study: "Study", out: Path, overwrite: bool) -> None:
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
        own_code.digest()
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


def print_machine(hardware: Hardware, dtype: str | None) -> None:
    """Print the versions, devices, precision and the state of the cache."""
    typer.echo(f"jaxde {__version__}, jax {jax.__version__}")
    for device in hardware.devices:
        typer.echo(f"device: {device} ({device.device_kind})")
    typer.echo(f"cores: {cores()}, processes: {jax.process_count()}")
    typer.echo(f"memory for a sweep: {format_bytes(hardware.memory)}")
    typer.echo(f"precision: {'float64' if wants_x64(dtype, hardware.devices[0]) else 'float32'}")
    typer.echo(f"cache of compiled programs: {_cache_state()}")


def print_plan(
    design_arguments: tuple[Any, ...],
    stops: Stops,
    recorder: Recorder | None,
    hardware: Hardware,
    dtype: str | None,
) -> None:
    """Print how a sweep would be batched, given its problems, algorithms, grid and seeds."""
    size = format_bytes
    design = make_design(*design_arguments)
    device = hardware.devices[0]
    x64 = wants_x64(dtype, device)
    with JaxConfig(x64).applied():
        plan = Plan(design, stops, recorder)
    caller = JaxConfig.current()
    functions = [CheckedFunction(one, caller, device) for one in design.problems.values()]
    config, objectives = choose_form(functions, x64, precision_is_fixed=dtype is not None)
    with config.applied():
        plan = plan.at_present_precision()
        plan.take_objectives(objectives)
        placements = plan.placements(plan.beside_the_results(hardware))
    typer.echo(f"plan: {plan.design.runs:,} runs, with {size(plan.result_bytes())} of results")
    for group, placed in zip(plan.groups, placements, strict=True):
        typer.echo(
            f"  {group.problem.name}, n = {group.problem.dim}, {type(group.example).__name__} with "
            f"{group.example.pop_size} members: {len(group.run_ids):,} runs of up to "
            f"{int(group.stacked.limits.max_evals):,} evaluations, {placed.width} to a batch, "
            f"on {placed.threads} threads, in {len(placed.capacities)} stages, "
            f"{size(placed.bytes_per_run * placed.width * placed.threads)} at a time"
        )
