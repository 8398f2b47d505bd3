import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxde

SWEEP = (
    "jaxde.sweep(jaxde.problems.rastrigin(4, rotate=True), jaxde.SHADE(12), {'p_max': [0.2]}, "
    "seeds=7, max_evals=1500, target=3.0, record='best', **options)"
)

DEVICES = f"""
import sys, jax, jaxde
from jaxde.compilation import programs
jax.config.update("jax_num_cpu_devices", 4)
texts, compile_ = [], programs._compile
programs._compile = lambda *a: (done := compile_(*a), texts.append(done.as_text()))[0]
for count, batching in ((1, "auto"), (3, "wide"), (4, "auto")):
    options = dict(devices=count, batching=batching)
    {SWEEP}.save(f"{{sys.argv[1]}}/{{count}}.npz")
    assert (f"num_partitions={{count}}" in texts[-1]) == (count > 1)
suite = (jaxde.problems.suite("bbob", dim=2, functions=[1, 8]), jaxde.DE(8), None, 2, 200)
together, apart = jaxde.sweep(*suite, devices=3, batching="wide"), jaxde.sweep(*suite, devices=1)
assert abs(together.x - apart.x).max() < 1e-9
assert not any(word in "".join(texts) for word in ("all-reduce", "all-gather", "collective"))
"""

MESHES = """
import jax, jax.numpy as jnp, numpy as np, jaxde
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from jaxde.runtime.steppers import CompiledStepper
jax.config.update("jax_num_cpu_devices", 2)
used, start = [], CompiledStepper.start
CompiledStepper.start = lambda *a: (run := start(*a), used.append(run.outcome.x.devices()))[0]
bowl, box, small = lambda x, c: ((x - c) ** 2).sum(), [(-5, 5)] * 2, jaxde.SHADE(12)

def fit(centre, **options):
    return jaxde.minimize(bowl, box, small, (centre,), 900, **options).x

first, second = jax.devices()
with jax.default_device(second):
    fit(np.ones(2))
    fit(np.ones(2), devices=first)
assert used == [{second}, {first}], used

centres = np.arange(8, dtype="float32").reshape(4, 2) / 2
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("data",), (kind,))
    with jax.set_mesh(mesh):
        sharded = jax.device_put(centres, NamedSharding(mesh, P("data")))
        np.testing.assert_allclose(fit(sharded), centres.mean(axis=0), atol=1e-2)
        study = jaxde.sweep(jaxde.Problem(bowl, box, (1.0,)), small, None, 2, 900)
        np.testing.assert_allclose(study.x, 1, atol=1e-2)
        np.testing.assert_allclose(jax.jit(jax.vmap(fit))(sharded), centres, atol=1e-2)
        mapped = jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=P("data"), out_specs=P("data"))
        np.testing.assert_allclose(jax.jit(mapped)(sharded), centres, atol=1e-2)
"""

HOSTS = f"""
import sys, jax
folder, port, process = sys.argv[1:]
address = f"127.0.0.1:{{port}}"
jax.distributed.initialize(
    address, 2, int(process),
    cluster_detection_method="deactivate", coordinator_bind_address=address,
)
import jaxde
options = dict(checkpoint=f"{{folder}}/checkpoint")
study = {SWEEP}
study.save(f"{{folder}}/from-{{process}}.npz")
study.runs.to_pickle(f"{{folder}}/seen-{{process}}.pickle")
"""


@pytest.fixture(scope="module")
def expected():
    return eval(SWEEP, {"jaxde": jaxde, "options": {}})


def assert_same(study, expected):
    pd.testing.assert_frame_equal(study.runs, expected.runs, rtol=1e-9)
    pd.testing.assert_frame_equal(study.history, expected.history, rtol=1e-9)
    np.testing.assert_allclose(study.x, expected.x, rtol=1e-9)


@pytest.mark.slow
def test_one_three_and_four_devices_without_communication(tmp_path, expected):
    subprocess.run([sys.executable, "-c", DEVICES, tmp_path], check=True, timeout=300)
    assert expected.runs["nfev"].nunique() > 2
    for count in (1, 3, 4):
        study = jaxde.load(tmp_path / f"{count}.npz")
        assert study.info["device"].startswith(f"{count} x")
        assert_same(study, expected)


@pytest.mark.slow
def test_the_default_device_meshes_and_shard_map():
    subprocess.run([sys.executable, "-c", MESHES], check=True, timeout=300)


@pytest.mark.slow
def test_two_processes_share_the_runs_and_one_writes(tmp_path, expected):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    processes = [subprocess.Popen([sys.executable, "-c", HOSTS, tmp_path, port, k]) for k in "01"]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert [path.name for path in tmp_path.glob("from-*")] == ["from-0.npz"]
    assert_same(jaxde.load(tmp_path / "from-0.npz"), expected)
    pd.testing.assert_frame_equal(
        pd.read_pickle(tmp_path / "seen-1.pickle"), expected.runs, rtol=1e-9
    )
    computed = [np.load(piece)["seed"] for piece in tmp_path.glob("checkpoint/runs-*")]
    assert sorted(np.concatenate(computed)) == list(range(7))
    assert all(len(set(seeds % 2)) == 1 for seeds in computed)
