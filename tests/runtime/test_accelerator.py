"""Test an accelerator's plan on a CPU, which `batching="wide"` gives the same plan."""

import dataclasses
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import problems
from jaxde.machine import hardware
from jaxde.runtime import accelerator, checkpointing, placement, sweeping
from jaxde.runtime.steppers import CompiledStepper


class Planned(Exception):
    pass


def plan_of(*arguments, **options):
    """Return the first batch of each launcher that a sweep would run, and compile nothing."""

    def stop(groups, *_):
        raise Planned([next(batches) for batches in groups])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweeping, "_run_groups", stop)
        with pytest.raises(Planned) as stopped:
            jaxde.sweep(*arguments, **options)
    return stopped.value.args[0]


def placed_wide(*arguments):
    (batch,) = plan_of(*arguments, batching="wide")
    return batch.launcher.placed


def test_a_usual_sweep_gets_one_stage_and_one_width():
    rates = {"CR": [0, 0.1, 0.2, 0.5, 0.9]}
    classic = placed_wide(problems.rastrigin(30), jaxde.DE(50), rates, 60, 250_000, 1e-6)
    assert (classic.width, classic.narrower, classic.block) == (300, (), 16)
    shrinking = placed_wide(problems.rastrigin(30), jaxde.LSHADE(), None, 51, 300_000)
    assert (shrinking.capacities, shrinking.narrower) == ((540,), ())


def test_only_a_sweep_of_minutes_gets_more_programs(monkeypatch):
    long = (problems.rastrigin(30), jaxde.LSHADE(), None, 51, 2 * 10**9)
    placed = placed_wide(*long)
    assert len(placed.capacities) > 1
    assert placed.narrower
    monkeypatch.setattr(placement, "host_memory", lambda: 10**6)
    assert not placed_wide(*long).narrower


def test_a_costly_function_is_looked_at_after_each_generation():
    matrix = np.ones((1000, 1000), np.float32)
    problem = jaxde.Problem(lambda x, a: (a @ (a[0] * x[0])).sum(), [(0, 1)], (matrix,))
    assert placed_wide(problem, jaxde.DE(4), None, 2, 40).block == 1


def test_groups_get_a_thread_each(monkeypatch):
    monkeypatch.setattr(placement, "cores", lambda: 64)
    algorithms = [jaxde.DE(8), jaxde.JADE(8), jaxde.SHADE(8)]
    batches = plan_of(problems.sphere(2), algorithms, batching="wide")
    assert [batch.launcher.placed.threads for batch in batches] == [3, 3, 3]


SUITE = problems.suite("bbob", dim=2, functions=[1, 2, 8])


def test_a_suite_shares_a_batch_only_if_each_function_has_few_runs():
    def widths(seeds, batching):
        batches = plan_of(SUITE, jaxde.DE(8), None, seeds, batching=batching)
        return [batch.width for batch in batches]

    assert widths(2, "wide") == [6]
    assert widths(100_000, "wide") == [100_000] * 3
    assert len(widths(2, "tiles")) == 3


@pytest.mark.slow
def test_a_shared_batch_makes_and_resumes_each_functions_own_runs(monkeypatch, tmp_path):
    suite = {**SUITE, "elsewhere": problems.rastrigin(2, shift=True)}
    arguments = (suite, jaxde.DE(8), {"CR": [0.2, 0.9]}, 2, 800, 1e-3)
    alone = jaxde.sweep(*arguments, record="best")
    assert alone.runs["nfev"].nunique() > 2

    advance = CompiledStepper.advance
    widths = []

    def interrupted_once(stepper, run, min_running):
        widths.append(len(stepper.task.key))
        if len(widths) == 2:
            raise KeyboardInterrupt
        return advance(stepper, run, min_running)

    monkeypatch.setattr(CompiledStepper, "advance", interrupted_once)
    monkeypatch.setattr(checkpointing, "SAVE_SECONDS", 0)
    options = {"record": "best", "batching": "wide", "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        jaxde.sweep(*arguments, **options)
    assert list(tmp_path.glob("state-*"))
    together = jaxde.sweep(*arguments, **options)
    assert set(widths) == {16}
    pd.testing.assert_frame_equal(together.runs, alone.runs, rtol=1e-6)
    pd.testing.assert_frame_equal(together.history, alone.history, rtol=1e-6)


@dataclasses.dataclass(frozen=True)
class Card:
    device_kind: str
    compute_capability: str
    platform = "gpu"


@pytest.mark.parametrize(
    ("card", "x64", "notices"),
    [
        (Card("Tesla T4", "7.5"), True, 1),
        (Card("Tesla T4", "7.5"), False, 0),
        (Card("NVIDIA H100", "9.0"), True, 0),
        (Card("AMD Instinct MI250", "gfx90a"), True, 0),
    ],
)
def test_slow_float64_is_named_once(card, x64, notices):
    accelerator._warn_of_slow_float64.cache_clear()
    with warnings.catch_warnings(record=True) as caught, jax.enable_x64(x64):
        warnings.simplefilter("always")
        for _ in range(2):
            accelerator.for_sweep(hardware.Hardware((card,), 10**9, wide=True), [])
    assert len(caught) == notices
    assert all("Tesla T4" in str(one.message) for one in caught)


# The first of two CPU devices passes for a card, and the second for its host.
SMALL_WORK = """
import jax, jax.numpy as jnp, numpy as np, jaxde
from jaxde.machine import hardware
from jaxde.runtime import launching
from jaxde.scipy import differential_evolution
jax.config.update("jax_num_cpu_devices", 2)
card, host = jax.devices()
hardware.is_accelerator = launching.is_accelerator = lambda device: device == card
hardware._host_devices = lambda: (host,)
choose = hardware.choose_devices
hardware.choose_devices = lambda given: choose(given or 1)

used, call = set(), launching.Launcher.call
def noting(*arguments, **options):
    results = call(*arguments, **options)
    used.update(jax.tree.leaves(results)[0].devices())
    return results
launching.Launcher.call = noting

def check(expected, search, *arguments, **options):
    used.clear()
    search(*arguments, **options)
    assert used == {expected}, (used, arguments, options)

def bowl(x):
    return ((x - 1) ** 2).sum()

def on_the_card(x):
    value = jnp.sum(jnp.asarray(x))
    assert value.devices() == {card}
    return float(value)

def costly(x):
    return (jnp.arange(1e6) * x[0]).mean()

box, small, in_turn = [(-5, 5)] * 2, jaxde.DE(8), jaxde.DE(8, updating="immediate")
check(host, jaxde.minimize, bowl, box, small, max_evals=400, polish=True)
check(card, jaxde.minimize, bowl, box, small, max_evals=40, devices=1)
check(card, jaxde.minimize, costly, box, small, max_evals=16)
check(host, jaxde.minimize, on_the_card, box, small, max_evals=40, host=True)
check(host, differential_evolution, bowl, box, maxiter=2, compile=True)
check(card, jaxde.sweep, jaxde.problems.sphere(2), small, None, 1000, 16)
check(host, jaxde.sweep, jaxde.problems.sphere(2), in_turn, None, 1000, 16)
"""


@pytest.mark.slow
def test_small_work_stays_on_the_cpu_unless_a_device_is_asked_for():
    quickly = "import jax; jax.config.update('jax_disable_most_optimizations', True)"
    subprocess.run([sys.executable, "-c", quickly + SMALL_WORK], check=True, timeout=300)
