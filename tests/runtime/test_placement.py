import jax
import numpy as np
import pytest

import jaxde
from jaxde import problems
from jaxde.core import loop
from jaxde.objective.values import Values, fitness
from jaxde.runtime import placement
from jaxde.runtime.drivers import Driver
from jaxde.runtime.plan import Plan
from jaxde.study.design import make_design


@pytest.mark.parametrize(
    "algorithm", [jaxde.LSHADE(30), jaxde.LSRTDE(30), jaxde.JDE(16, halvings=2)], ids=type
)
def test_stages_change_no_run(monkeypatch, algorithm):
    arguments = (problems.rastrigin(4), algorithm, None, 2, 900)
    padded = jaxde.sweep(*arguments).runs
    monkeypatch.setattr(placement, "_STAGING_WORK", 0)
    staged = jaxde.sweep(*arguments).runs
    assert staged["nit"].tolist() == padded["nit"].tolist()
    np.testing.assert_allclose(staged["fun"], padded["fun"], rtol=1e-9)


@pytest.mark.parametrize(
    ("problem", "algorithm"),
    [(problems.rastrigin(300), jaxde.DE(300)), (problems.cec2015(11, 30), jaxde.LSHADEcom())],
    ids=["DE", "LSHADEcom"],
)
def test_the_memory_estimate_covers_what_the_compiler_reserves(x64, problem, algorithm):
    (group,) = Plan(make_design(problem, algorithm, None, 1), None).groups
    estimate = group.place(placement.Hardware.choose(), 1).bytes_per_run
    task, driver = group.task(group.rows, 1), Driver((group.example.pop_size,), (jax.devices()[0],))
    arguments = (task, jax.eval_shape(loop.start, task), np.int32(1), np.int32(0))
    used = driver.program(loop.advance, *arguments).prepare(*arguments).memory_analysis()
    reserved = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    assert reserved <= estimate <= 5 * reserved


@pytest.mark.parametrize("batching", ["tiles", "wide"])
def test_batches_fit_max_memory(x64, batching):
    plan = Plan(make_design(problems.rastrigin(1000), jaxde.DE(1000), None, 49), None)
    (placed,) = plan.placements(placement.Hardware.choose(1, "0.5 GB", batching))
    assert placed.width * placed.threads * placed.bytes_per_run <= 5e8
    assert (placed.width > 1) == (batching == "wide")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fitness_follows_the_feasibility_rules(x64, dtype):
    huge, tiny = np.finfo(dtype).max, np.finfo(dtype).eps
    ascending = [
        (-np.inf, 0),
        (1, 0),
        (1 + tiny, 0),
        (huge / 9, 0),
        (np.inf, 0),
        (9, 1e-9),
        (8, 1),
        (7, 1 + tiny),
        (6, np.inf),
        (np.nan, 0),
    ]
    fun, violation = np.array(ascending, dtype).T
    assert (np.diff(fitness(Values(fun, violation, violation))) > 0).all()
