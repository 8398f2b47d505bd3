"""Define `jaxde check-device`, which prints one table of a device's correctness and speed."""

import contextlib
import functools
import os
import platform
import subprocess
from collections.abc import Callable, Iterator
from typing import Annotated

import jax
import typer
from typer import Option

import jaxde
from jaxde._checks import match_name
from jaxde._jax_internals import platform_version
from jaxde._precision import wants_x64
from jaxde.algorithms import ALGORITHMS
from jaxde.cli.device_check import correctness, speed
from jaxde.cli.device_check.common import Row, Subject
from jaxde.compilation import disk_cache
from jaxde.machine.hardware import Hardware, cores, format_bytes

_FAMILIES = ("DE", "JDE", "SHADE", "LSHADE", "LSRTDE", "Auto")
_CHECKS: dict[str, Callable[[Subject], Iterator[Row]]] = {
    **{name: functools.partial(correctness.algorithm, name) for name in ALGORITHMS},
    "paper": correctness.paper,
    "products": correctness.products,
    "checkpoint": correctness.checkpoint,
    "speed": speed.rows,
}
_USUAL = ("cache", *_FAMILIES, "paper", "products", "checkpoint", "speed")
_VERDICTS = {True: "ok", False: "FAILED", None: ""}


def _driver() -> str:
    """Return the version of NVIDIA's driver, or "unknown"."""
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        return subprocess.check_output(query, text=True, timeout=30).partition("\n")[0]
    return "unknown"


def _print_machine(subject: Subject) -> None:
    device = subject.devices[0]
    runtime = " ".join(platform_version(device).split())
    if device.platform == "gpu":
        runtime += f", driver {_driver()}"
    memory = format_bytes(Hardware.choose(subject.devices).memory)
    python = platform.python_version()
    typer.echo(f"jaxde {jaxde.__version__}, jax {jax.__version__}, Python {python}")
    typer.echo(f"device: {len(subject.devices)} x {device.device_kind} ({runtime})")
    typer.echo(f"memory for a sweep: {memory}, cores: {cores()}, precision: {subject.dtype}")
    if device.platform == "cpu":
        typer.echo("JAX has no accelerator here, so the CPU runs an accelerator's plan.")


def _guarded(name: str, rows: Iterator[Row]) -> Iterator[Row]:
    """Turn a check's error into a row that has failed, so that the others still run."""
    try:
        yield from rows
    except Exception as error:
        yield Row(name, " ".join(f"{type(error).__name__}: {error}".split()), is_right=False)


@contextlib.contextmanager
def _without_disk_cache() -> Iterator[None]:
    """Make each first call compile, and leave the user's cache as it is."""
    before = os.environ.get(disk_cache.SWITCH, "on")
    os.environ[disk_cache.SWITCH] = "off"
    try:
        yield
    finally:
        os.environ[disk_cache.SWITCH] = before


def _rows(names: list[str], dtype: str | None, quick: bool | None) -> Iterator[Row]:
    of_the_cache = []
    if "cache" in names:  # before this process takes the device, which may serve one at a time
        typer.echo("Trying the cache in two new processes.", err=True)
        of_the_cache = list(_guarded("cache", correctness.cache(dtype)))
    subject = Subject.choose(dtype, quick)
    _print_machine(subject)
    yield from of_the_cache
    for name in names:
        if name in _CHECKS:
            yield from _guarded(name, _CHECKS[name](subject))


def check_device(
    only: Annotated[
        str | None,
        Option(help="Some of cache, paper, products, checkpoint, speed and algorithms' names."),
    ] = None,
    quick: Annotated[
        bool | None, Option("--quick/--full", help="Cut the work down. Default: only on a CPU.")
    ] = None,
    dtype: Annotated[str | None, Option(help="float64 or float32, for the checks.")] = None,
) -> None:
    """Check that JAX's device gives the right answers, and time it. Exit with 1 on a mismatch."""
    given = _USUAL if only is None else only.split(",")
    names = [match_name("check", name.strip(), ("cache", *_CHECKS)) for name in given]
    if dtype is not None:
        dtype = "float64" if wants_x64(dtype.lower()) else "float32"

    failed = []
    with _without_disk_cache():
        for row in _rows(names, dtype, quick):
            typer.echo(f"{_VERDICTS[row.is_right]:<7}{row.name:<34}{row.details}")
            if row.is_right is False:
                failed.append(row.name)
    if failed:
        typer.echo(f"These checks failed: {'; '.join(failed)}.")
        raise typer.Exit(1)
    typer.echo("No check failed.")
