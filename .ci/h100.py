"""Compile the main sweeps for an H100 that need not be there, and check their loops.

It needs JAX's CUDA plugin, so `.ci/run` gives it an environment of its own.
"""

import os
import re
from collections.abc import Iterator

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

import jaxde
from jaxde import problems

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
ROTATED, RATES = problems.cec2015(4, 30), {"CR": np.linspace(0, 0.99, 10)}
# Each sweep, and the most kernels that a generation may launch.
SWEEPS = {
    "DE": ((problems.rastrigin(100, shift=True), jaxde.DE(100), RATES, 30), 9),
    "SHADE": ((ROTATED, jaxde.SHADE(100), None, 51), 18),
    "LSHADE": ((ROTATED, jaxde.LSHADE(540), None, 51), 20),
    "LSRTDE": ((ROTATED, jaxde.LSRTDE(600), None, 51), 32),
}


def on_the_card() -> jax.sharding.Sharding:
    """A place on a device that can only be compiled for."""
    jax.devices()  # finds the plugin
    facts = " ".join(f"{name}: {value}" for name, value in CARD.items())
    config = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {facts} }}"
    )
    topology = topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def counted_loops(program: str) -> Iterator[list[tuple[str, str]]]:
    """The (shape, operation) of each kernel, in each loop whose trip count XLA knows."""
    for name in re.findall(r"body=(%[\w.-]+).*known_trip_count", program):
        body = program.split(f"\n{name} (")[1].split("\n}")[0]
        steps = re.findall(r"^ +(?:ROOT )?%\S+ = (.*?) ([a-z-]+)\(", body, re.M)
        yield [(shape, operation) for shape, operation in steps if operation not in NO_KERNEL]


def main() -> None:
    """Fail unless generations are scanned, launch few kernels, and never just copy a population."""
    place = on_the_card()
    for name, (arguments, most) in SWEEPS.items():
        with jax.enable_x64(True):
            function, inputs = jaxde.pure.sweep(*arguments, 300_000, 1e-8)
            shapes = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(np.shape(a), jax.typeof(a).dtype, sharding=place),
                inputs,
            )
            program = jax.jit(function).lower(shapes).compile().as_text()
        kernels = max(counted_loops(program), key=len, default=[])
        print(f"{name}: {len(kernels)} kernels in a generation", flush=True)
        assert 0 < len(kernels) <= most, kernels
        population = re.compile(rf"f64\[\d+,\d+,{arguments[0].dim}\]")
        for shape, operation in kernels:
            assert operation not in ("while", "conditional", "call"), operation
            assert not (operation == "copy" and population.match(shape)), shape


if __name__ == "__main__":
    main()
