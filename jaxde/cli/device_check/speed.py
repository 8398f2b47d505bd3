"""Time a device beside the CPU and evosax, on classic DE and Rastrigin's function."""

import functools
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxde
from jaxde import problems, pure
from jaxde._precision import wants_x64
from jaxde._types import Device, Given, PyTree
from jaxde.benchmark import evosax_peer
from jaxde.cli.device_check.common import Row, Subject, compilations

_F = 0.5
_CR = 0.5
_FEWEST_GENERATIONS = 16
_FIXED_GENERATIONS = 96  # of a program that is called again and again
# They ask XLA to launch a GPU's whole loop as one graph.
_ONE_GRAPH = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_gpu_command_buffer_unroll_loops": True,
}


class _Shape(NamedTuple):
    runs: int
    m: int
    n: int

    @property
    def sweep(self) -> tuple[jaxde.Problem, jaxde.DE, None, int]:
        """Return the first arguments of a sweep of this shape."""
        return problems.rastrigin(self.n), jaxde.DE(self.m, _F, _CR), None, self.runs

    def __str__(self) -> str:
        return f"{self.runs} x {self.m} x {self.n}"


_SHAPES = (_Shape(30, 50, 30), _Shape(300, 50, 30), _Shape(300, 100, 100), _Shape(10_000, 20, 10))


def _timed(call: Callable[[], Given]) -> tuple[float, Given]:
    began = time.perf_counter()
    answer = call()
    return time.perf_counter() - began, answer


def _figures(cold: float, programs: int, generation: float) -> str:
    return f"cold {cold:5.1f} s, programs {programs}, warm {1e6 * generation:9,.0f} us a generation"


def _time_sweep(sweep: Callable[..., "jaxde.Study"], shape: _Shape, seconds: float) -> str:
    """Time a first call, and then ever longer ones, until one takes so many seconds."""
    call = functools.partial(sweep, *shape.sweep)
    generations = _FEWEST_GENERATIONS
    with compilations() as compiled:
        cold, _ = _timed(functools.partial(call, max_generations=generations))
    while True:
        warm, study = _timed(functools.partial(call, max_generations=generations))
        made = study.runs["nit"].mean()
        if warm >= seconds or made < generations:
            return _figures(cold, len(compiled), warm / made)
        generations *= max(2, round(1.5 * seconds / warm))


def _time_program(
    function: Callable[..., PyTree],
    inputs: tuple[PyTree, ...],
    device: Device,
    seconds: float,
    options: dict[str, Given] | None = None,
) -> str:
    """Compile a function of a fixed number of generations, and call it for so many seconds."""
    inputs = jax.device_put(inputs, device)
    jitted = jax.jit(function, compiler_options=options)

    def call() -> None:
        jax.block_until_ready(jitted(*inputs))

    with compilations() as compiled:
        cold, _ = _timed(call)
    times: list[float] = []
    while sum(times) < seconds:
        times.append(_timed(call)[0])
    return _figures(cold, len(compiled), float(np.mean(times)) / _FIXED_GENERATIONS)


def _time_evosax(subject: Subject, shape: _Shape, seconds: float) -> str:
    with jax.enable_x64(wants_x64(subject.dtype)):
        run = evosax_peer.one_run(shape.m, shape.n, _FIXED_GENERATIONS, _F)
        inputs = (np.full(shape.runs, _CR), np.arange(shape.runs))
        return _time_program(jax.vmap(run), inputs, subject.devices[0], seconds)


def _time_pure(subject: Subject, shape: _Shape, options: dict[str, Given] | None) -> str:
    with jax.enable_x64(wants_x64(subject.dtype)):
        function, inputs = pure.sweep(*shape.sweep, max_generations=_FIXED_GENERATIONS)
        return _time_program(function, (inputs,), subject.devices[0], 1.0, options)


def _if_it_runs(measure: Callable[..., str], *arguments: Given) -> str:
    """Measure what is no part of jaxde's own plan, and so cannot fail the check."""
    try:
        return measure(*arguments)
    except Exception as error:
        return f"did not run: {error!r:.200}"


def _time_minimize(subject: Subject, device: Device) -> str:
    call = functools.partial(
        jaxde.minimize, problems.rosenbrock(10), dtype=subject.dtype, devices=device, progress=False
    )
    with compilations() as compiled:
        cold, _ = _timed(call)
    warm, result = _timed(call)
    return _figures(cold, len(compiled), warm / result.nit)


def rows(subject: Subject) -> Iterator[Row]:
    """Time each shape in each precision, on one device."""
    device = subject.devices[0]
    subject = subject._replace(devices=(device,))
    seconds = 0.2 if subject.quick else 1.0
    dtypes = ["float64", "float32"] if wants_x64(None, device) else ["float32"]
    has_evosax = importlib.util.find_spec("evosax") is not None
    if not has_evosax:
        yield Row("evosax", "is not installed; `pip install evosax` to time it too")

    for shape in _SHAPES[:1] if subject.quick else _SHAPES:
        for dtype in dtypes:
            timed = subject._replace(dtype=dtype)
            name = f"{shape}, {dtype}"
            yield Row(f"{name}, device", _time_sweep(timed.sweep, shape, seconds))
            yield Row(f"{name}, CPU", _time_sweep(timed.sweep_on_cpu, shape, seconds))
            if has_evosax:
                yield Row(f"{name}, evosax", _if_it_runs(_time_evosax, timed, shape, seconds))
    if subject.quick:
        return

    shape = _SHAPES[0]
    yield Row(f"{shape}, pure.sweep", _time_pure(subject, shape, None))
    yield Row(f"{shape}, as one graph", _if_it_runs(_time_pure, subject, shape, _ONE_GRAPH))
    yield Row("minimize, device", _time_minimize(subject, device))
    yield Row("minimize, CPU", _time_minimize(subject, subject.cpu))
