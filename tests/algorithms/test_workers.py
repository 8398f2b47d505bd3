"""The default for runs with workers treats fixed and many variables as `Auto` does."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jaxde

# Runs that an earlier release stopped after 24 of their 60 evaluations. Never write them anew.
CHECKPOINTS = Path(__file__).parent / "checkpoints"


def valley(x):
    return (100 * (x[-2:] - x[-3:-1] ** 2) ** 2 + (1 - x[-3:-1]) ** 2).sum()


def with_workers(fun, box, **options):
    with ThreadPoolExecutor(2) as pool:
        return jaxde.minimize(fun, box, executor=pool, **options)


def test_variables_with_equal_bounds_cost_nothing():
    box = [(7, 7)] * 100 + [(-5, 5)] * 3
    results = [with_workers(valley, box, max_evals=600, seed=seed) for seed in range(5)]
    assert sum(result.fun < 1e-8 for result in results) >= 4
    assert all((result.population[:, :100] == 7).all() for result in results)


def test_it_descends_beyond_a_hundred_variables_and_resumes(tmp_path):
    weights = np.linspace(1, 10, 120)

    def run(**options):
        box = [(7, 7)] + [(-5, 5)] * 120
        return with_workers(lambda x: weights @ (x[1:] - 1) ** 2, box, max_evals=4000, **options)

    whole = run()
    assert whole.fun < 1e-3
    assert run(checkpoint=tmp_path, callback=lambda so_far: so_far.nfev > 500).nfev < 4000
    assert run(checkpoint=tmp_path).fun == whole.fun


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "box", "released"),
    [
        ("workers_fixed", [(7, 7)] * 2 + [(-5, 5)] * 3, 1.0965793120504619),
        ("workers_many", [(-5, 5)] * 101, 161.22524711324846),
    ],
)
def test_an_older_checkpoint_carries_on_as_it_began(tmp_path, name, box, released):
    folder = shutil.copytree(CHECKPOINTS / name, tmp_path / name)
    stopped = with_workers(valley, box, max_evals=60, checkpoint=folder, callback=lambda _: True)
    assert 24 <= stopped.nfev < 60
    result = with_workers(valley, box, max_evals=60, checkpoint=folder)
    assert (result.nfev, result.fun) == (60, pytest.approx(released, rel=1e-4))
