"""The manual's published variants, and the parts of the kit that they stand on."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from mine import LastWinners, TowardsBest
from scipy.optimize import NonlinearConstraint

import jaxde
from jaxde import operators, parts, problems, stats

PAGE = Path(__file__).parents[2] / "docs" / "own-algorithm.md"
SPHERE = problems.sphere(3)
BALL = NonlinearConstraint(lambda x: (x**2).sum(), -np.inf, 1)
IN_A_BALL = jaxde.Problem(lambda x: x.sum(), [(-5, 5)] * 4, f_opt=-2, constraints=BALL)


def from_the_manual(file, name):
    code = re.search(rf"```python\n(# {file}\n.*?)```", PAGE.read_text("utf-8"), re.S)[1]
    namespace = {"__name__": "manual"}
    exec(code, namespace)
    return namespace[name]


CoDE = from_the_manual("composite.py", "CoDE")
EpsilonDE = from_the_manual("epsilon.py", "EpsilonDE")
EigenLSHADE = from_the_manual("eigen.py", "EigenLSHADE")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [CoDE, EpsilonDE, EigenLSHADE])
def test_each_passes_the_contract(kind):
    assert parts.check(kind(20)) is None


def test_code_evaluates_three_trials_a_member():
    run = jaxde.sweep(SPHERE, CoDE(10), seeds=1, max_generations=60).runs.iloc[0]
    assert (run["nit"], run["nfev"], run["error"] < 1e-6) == (60, 10 + 60 * 30, True)


@pytest.mark.slow
def test_more_trials_than_members_by_ask_and_tell_and_in_python(tmp_path):
    optimizer = jaxde.Optimizer(CoDE(10), SPHERE.bounds, 85)
    sizes = []
    while not optimizer.done:
        optimizer.save(tmp_path / "saved.npz", overwrite=True)
        optimizer = jaxde.Optimizer.load(tmp_path / "saved.npz", CoDE(10))
        points = optimizer.ask()
        sizes.append(len(points))
        optimizer.tell((points**2).sum(axis=1))
    assert sizes == [10, 30, 30, 15]
    options = {"max_evals": 85, "host": True}
    result = jaxde.minimize(lambda x: (x**2).sum(), SPHERE.bounds, CoDE(10), **options)
    assert (result.nfev, result.fun) == (85, pytest.approx(optimizer.result.fun))


def test_the_epsilon_level_keeps_infeasible_members_but_answers_feasibly():
    options = {"seeds": 3, "max_evals": 6000, "record": ["best", "epsilon"]}
    study = jaxde.sweep(IN_A_BALL, EpsilonDE(30, until=0.5), **options)
    assert study.runs["error"].between(-1e-6, 1e-2).all()
    for _, course in study.history.groupby("run"):
        assert course["epsilon"].is_monotonic_decreasing
        assert (course["epsilon"].iloc[0] > 1, course["epsilon"].iloc[-1]) == (True, 0)
        assert course["best_error"].is_monotonic_decreasing
    assert (study.history["best_error"].min() > -1e-6, study.history["best"].max()) == (
        True,
        np.inf,
    )


@pytest.mark.slow
def test_the_eigenvector_crossover_helps_on_a_rotated_valley():
    named = {"plain": EigenLSHADE(60, share=0), "eigen": EigenLSHADE(60), "L": jaxde.LSHADE(60)}
    study = jaxde.sweep(problems.bbob(10, 10), named, seeds=10, max_evals=8000)
    assert stats.compare(study, "L")["mark"].tolist() == ["=", "+"]


def test_another_mutation_and_another_rule_for_the_size():
    @parts.algorithm
    class Halving(LastWinners):
        def mutant(self, key, i, target, controls, state, context):
            return jnp.zeros_like(target)

        def crossover_for(self, controls, state, context):
            return lambda key, target, mutant, CR: mutant

        def draw(self, key, control, context):
            return {"F": 0.5, "CR": 0.5, "clock": context.generation}

        def last_size(self):
            return 5

        def next_size(self, state, context):
            return state.population.members / 2

    history = jaxde.sweep(
        SPHERE, Halving(32), None, 1, 98, record=["members", "clock", "best"]
    ).history
    assert history["members"].tolist() == [32, 16, 8, 5, 5, 5]
    assert history["clock"].tolist()[1:] == [0, 1, 2, 3, 4]
    assert history["best"].iloc[1] == 0


@pytest.mark.slow
def test_lshade_takes_a_draw_of_f_and_cr_alone():
    fixed = {"draw": lambda self, key, control, context: {"F": 0.5, "CR": 0.9}}
    kind = parts.algorithm(type("Fixed", (jaxde.LSHADE,), fixed))
    history = jaxde.sweep(SPHERE, kind(20), seeds=1, max_evals=200, record="CR").history
    assert history["CR_mean"][1:].tolist() == pytest.approx([0.9] * (len(history) - 1))
    with pytest.raises(TypeError, match=r"draw .*exp_share"):
        jaxde.sweep(SPHERE, kind(20, crossover="compete"), seeds=1)


@pytest.mark.parametrize(
    ("record", "message"),
    [("epsilom", "Did you mean 'epsilon'"), ("varianse", "Did you mean 'variance'")],
)
def test_a_quantity_that_no_algorithm_has_is_refused(record, message):
    with pytest.raises(ValueError, match=message):
        jaxde.sweep(SPHERE, EpsilonDE(10), record=record)
    with pytest.raises(ValueError, match=message):
        jaxde.minimize(SPHERE, None, EpsilonDE(10), record=record)


def test_more_trials_need_a_tell_of_ones_own():
    kind = parts.algorithm(type("Mine", (CoDE,), {"tell": jaxde.Algorithm.tell}))
    with pytest.raises(ValueError, match="asks gives 30 rows for 10 members"):
        jaxde.sweep(SPHERE, kind(10))


@pytest.mark.slow
def test_a_start_function_is_a_named_start_and_part_of_a_checkpoint(tmp_path):
    scale = [1.0]

    def start(key, size, lower, upper):
        return scale[0] * operators.sobol(key, size, lower, upper)

    def run(start, **options):
        return jaxde.sweep(SPHERE, jaxde.DE(8, start=start), None, 2, 80, **options).x

    np.testing.assert_allclose(run(start, checkpoint=tmp_path), run("sobol"))
    scale[0] = 0.5
    with pytest.raises(ValueError, match="what it computes"):
        run(start, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_changed_measure_is_not_served_by_an_old_program():
    factor = [1]
    measures = {"measures": lambda self, state: {"size": factor[0] * state.population.members}}
    algorithm = parts.algorithm(type("Mine", (TowardsBest,), measures))(10)
    for factor[0] in (1, 2):
        history = jaxde.minimize(SPHERE, None, algorithm, max_evals=20, record="size").history
        assert history["size"].tolist() == [10 * factor[0]] * 2


@pytest.mark.slow
def test_islands_honour_or_refuse_the_kit():
    islands = jaxde.Islands(CoDE(6, start=operators.sobol), 2)
    run = jaxde.sweep(SPHERE, islands, seeds=1, max_generations=5).runs.iloc[0]
    assert (run["nit"], run["nfev"]) == (5, 12 + 5 * 36)
    fewer = parts.algorithm(type("Fewer", (TowardsBest,), {"asks": lambda self, state: (6, 3)}))
    with pytest.raises(ValueError, match="asks"):
        jaxde.sweep(SPHERE, jaxde.Islands(fewer(6), 2))
