"""Compile the main sweeps for an H100 that need not be there, and check their loops.

It needs JAX's CUDA plugin and evosax, so `.ci/run` gives it an environment of its own.
"""

import functools
import os
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

import jaxde
from jaxde import problems
from jaxde._types import PyTree
from jaxde.benchmark import evosax_peer
from jaxde.core.performance import BLOCK

# NVIDIA's figures for the SXM card with 80 GB, under the names that XLA gives them.
CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 1024,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
RASTRIGIN, ROTATED = problems.rastrigin(100, shift=True), problems.cec2015(4, 30)
RATES = {"CR": np.linspace(0, 0.99, 10)}
OPERATORS = {
    "mutation": ["rand/1", "rand/2", "best/1", "current-to-best/1"],
    "crossover": ["bin", "exp"],
    "repair": ["resample", "clip"],
    "pop_size": [40, 60, 100],
}
COMPONENTS = {
    "mutation": ["rand/1", "current-to-pbest/1"],
    "archive": [0, 1],
    "final_size": [None, 4],
    "adapt_F": ["jde", "shade"],
    "adapt_CR": ["jade", "cobide"],
}
# Each sweep, and the most kernels that a generation may launch. The plan is made for this CPU, so
# the mixed grid has a budget that is too small to repay a second program.
SWEEPS = {
    "DE": ((RASTRIGIN, jaxde.DE(100), RATES, 30, 300_000), 9),
    "DE, a mixed grid": ((RASTRIGIN, jaxde.DE(), OPERATORS, 6, 1000), 10),
    "DE, a grid of components": ((RASTRIGIN, jaxde.DE(100), COMPONENTS, 6, 1000), 20),
    "SHADE": ((ROTATED, jaxde.SHADE(100), None, 51, 300_000), 18),
    "LSHADE": ((ROTATED, jaxde.LSHADE(540), None, 51, 300_000), 20),
    "LSRTDE": ((ROTATED, jaxde.LSRTDE(600), None, 51, 300_000), 32),
}
PEER_GENERATIONS = 2999


class Step(NamedTuple):
    """An instruction of a compiled program."""

    shape: str
    operation: str
    rest: str


@functools.cache
def on_the_card() -> jax.sharding.Sharding:
    """A place on a device that can only be compiled for."""
    jax.devices()  # finds the plugin
    facts = " ".join(f"{name}: {value}" for name, value in CARD.items())
    config = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {facts} }}"
    )
    topology = topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(topology.devices[0])


def compiled(function: Callable[..., PyTree], *inputs: PyTree) -> str:
    """The text of a function's program for the card."""
    place = on_the_card()
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(np.shape(a), jax.typeof(a).dtype, sharding=place), inputs
    )
    return jax.jit(function).lower(*shapes).compile().as_text()


def steps(program: str, name: str) -> list[Step]:
    """The instructions of a computation that launch something."""
    body = program.split(f"\n{name} (")[1].split("\n}")[0]
    found = re.findall(r"^ +(?:ROOT )?%\S+ = (.*?) ([a-z-]+)\((.*)", body, re.M)
    return [step for step in map(Step._make, found) if step.operation not in NO_KERNEL]


def counted_loops(text: str) -> Iterator[tuple[str, int]]:
    """The body and the trip count of each loop for which XLA knows that."""
    for body, trips in re.findall(r'body=(%[\w.-]+).*known_trip_count":\{"n":"(\d+)', text):
        yield body, int(trips)


def launches(program: str, name: str) -> int:
    """Count a computation's kernels, with those of each turn of the loops inside it."""
    count = 0
    for step in steps(program, name):
        if step.operation == "while":
            ((body, trips),) = counted_loops(step.rest)
            count += trips * launches(program, body)
        else:
            count += 1
    return count


def check_sweep(name: str) -> None:
    """Fail unless generations are scanned, launch few kernels, and never just copy a population."""
    arguments, most = SWEEPS[name]
    program = compiled(*jaxde.pure.sweep(*arguments, 1e-8))
    loops = [steps(program, body) for body, trips in counted_loops(program) if trips == BLOCK]
    kernels = max(loops, key=len, default=[])
    print(f"{name}: {len(kernels)} kernels in a generation", flush=True)
    assert 0 < len(kernels) <= most, [step[:2] for step in kernels]
    assert len(loops) == 1 or not isinstance(arguments[1], jaxde.DE), "a grid was split"
    population = re.compile(rf"f64\[\d+,\d+,{arguments[0].dim}\]")
    for shape, operation, _ in kernels:
        assert operation not in ("while", "conditional", "call"), operation
        assert not (operation == "copy" and population.match(shape)), shape


def count_evosax() -> None:
    """Count the kernels of evosax's DE, for the runs of the sweep "DE"."""
    run = evosax_peer.one_run(100, RASTRIGIN.dim, PEER_GENERATIONS, F=0.5)
    program = compiled(jax.vmap(run), np.repeat(RATES["CR"], 30), np.tile(np.arange(30), 10))
    (body,) = (body for body, trips in counted_loops(program) if trips == PEER_GENERATIONS)
    print(f"evosax's DE: {launches(program, body)} kernels in a generation", flush=True)


def main() -> None:
    """Count and check the kernels, in float64."""
    with jax.enable_x64(True):
        for name in SWEEPS:
            check_sweep(name)
        count_evosax()


if __name__ == "__main__":
    main()
