"""A grid of DE's operators and sizes shares programs, and each run is the one that it is alone."""

import shutil
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint

import jaxde
from jaxde import DE, Problem, operators, parts, problems, pure
from jaxde.core.stopping import Stops
from jaxde.machine.hardware import Hardware
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective.checking import CheckedFunction
from jaxde.request import Request
from jaxde.runtime import checkpointing, preview, sweeping
from jaxde.runtime.design import make_design
from jaxde.runtime.plan import Plan
from jaxde.runtime.stacking import Stacker

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxde.CriticalFWarning", "error::jaxde.CheckpointWarning"
)

# Written by release b6a20b1 for `python_sweep`, and stopped. It must never be written again.
RELEASED = Path(__file__).parent / "checkpoints" / "grid_v3"
RETRIES = 3  # the saved points at which a resume tries a function that is called from Python
BOX = [(-5, 5)] * 3
OPERATORS = {
    "mutation": ["rand/1", "best/2", "ring"],
    "crossover": ["bin", "exp"],
    "repair": ["resample", "clip"],
    "selection": ["strict", "ties"],
}


def terraces(x):
    """Has ties, and its optimum near a bound, so that selection and repair both matter."""
    return jnp.floor(4 * ((x - 4.5) ** 2).sum()) / 4


def sampled_settings(seed, count, **common):
    """Draw settings that use each name in turn, and sizes from the smallest that is allowed."""
    rng = np.random.default_rng(seed)
    tables = (operators.MUTATIONS, operators.CROSSOVERS, operators.REPAIRS, ("strict", "ties"))
    names = [np.resize(rng.permutation(list(table)), count).tolist() for table in tables]
    settings = {}
    for place, chosen in enumerate(zip(*names, strict=True)):
        size = operators.MUTATIONS[chosen[0]].smallest_population + rng.choice([0, 1, 7])
        numbers = {"F": rng.uniform(0.4, 1), "CR": rng.uniform(0.2, 0.9)}
        named = dict(zip(OPERATORS, chosen, strict=True))
        settings[f"setting {place}"] = DE(size, **numbers, **named, **common)
    return settings


def assert_as_alone(problem, settings, **options):
    together = jaxde.sweep(problem, settings, seeds=2, keep_population=True, **options)
    for label, algorithm in settings.items():
        alone = jaxde.sweep(problem, {label: algorithm}, seeds=2, keep_population=True, **options)
        own = (together.runs["algorithm"] == label).to_numpy()
        runs = together.runs.loc[own, alone.runs.columns].reset_index(drop=True)
        pd.testing.assert_frame_equal(runs, alone.runs, rtol=1e-9, check_categorical=False)
        np.testing.assert_allclose(together.x[own], alone.x, rtol=1e-9)
        kept = [together.populations[row] for row in np.flatnonzero(own)]
        np.testing.assert_allclose(kept, alone.populations, rtol=1e-9)
        if options.get("record") or options.get("record_at"):
            history = together.history[together.history["algorithm"] == label]
            pd.testing.assert_frame_equal(
                history.drop(columns="run").reset_index(drop=True),
                alone.history.drop(columns="run"),
                rtol=1e-9,
                check_categorical=False,
            )


@pytest.mark.slow
def test_a_run_in_a_mixed_grid_is_the_run_alone():
    settings = sampled_settings(0, len(operators.MUTATIONS))
    assert len(groups_of(settings, max_evals=100)) == 1
    assert_as_alone(Problem(terraces, BOX), settings, max_evals=100, target=0.5, patience=50)


@pytest.mark.slow
def test_a_run_among_other_components_is_the_run_alone():
    settings = {
        "plain": DE(9, mutation="rand/2"),
        "jade": DE(7, mutation="rand-to-pbest/1", p=0.5, adapt_F="jade", adapt_CR="cobide"),
        "jde": DE(12, mutation="best/1", archive=2, adapt_F="jde", final_size=5, repair="wrap"),
        "shade": DE(8, mutation="current-to-pbest/1", archive=0.5, final_size=3, adapt_CR="shade"),
    }
    assert len(groups_of(settings, max_evals=150)) == 1
    assert_as_alone(Problem(terraces, BOX), settings, max_evals=150, record=["members", "repaired"])


@pytest.mark.slow
def test_padding_is_in_no_record():
    below_a_plane = NonlinearConstraint(lambda x: x.sum(), -np.inf, 6)
    problem = Problem(terraces, BOX, constraints=below_a_plane)
    settings = {"small": DE(5, mutation="best/1"), "large": DE(11, crossover="exp")}
    assert_as_alone(problem, settings, max_evals=100, record=True, aocc=True, min_variance=0.1)


@pytest.mark.slow
def test_padding_never_wins_under_immediate_updating():
    settings = {
        "small": DE(4, mutation="best/1", updating="immediate", lam=0.3),
        "large": DE(12, mutation="current-to-best/1", updating="immediate", lam=0.3),
    }
    assert_as_alone(problems.sphere(3), settings, max_evals=60, record_at=[3, 8, 30])


def plan_of(algorithms, grid=None, seeds=2, wide=False, **stops):
    problem = problems.sphere(30)
    plan = Plan.of(make_design(problem, algorithms, grid, seeds), Request(Stops(**stops)))
    objective = CheckedFunction(problem, JaxConfig.current()).in_place()
    plan.make_groups(Stacker(plan.design.problems, [objective], wide))
    return plan


def groups_of(*arguments, **options):
    return plan_of(*arguments, **options).groups


@pytest.mark.slow
def test_info_counts_the_programs_that_the_sweep_compiles(x64, compilations, monkeypatch):
    monkeypatch.setenv("JAXDE_CACHE", "off")
    grid = OPERATORS | {"pop_size": [7, 13]}
    _, programs, group = preview.lines(plan_of(DE(), grid, 1, max_evals=40), Hardware.choose())
    assert programs == "programs: 2"
    assert "DE with 7 to 13 members: 48 runs" in group

    jaxde.sweep(problems.sphere(30), DE(5), seeds=1, max_evals=5)  # whatever the problem needs
    before = compilations()
    jaxde.sweep(problems.sphere(30), DE(), grid, 1, 40)
    assert compilations() - before == 2


def test_a_program_holds_only_what_its_sweep_varies():
    (plain,) = groups_of(DE(10), {"F": [0.5, 0.8], "crossover": ["exp"]}, max_evals=100)
    assert jax.tree.structure(plain.example) == jax.tree.structure(DE(10, CR=0.9, crossover="exp"))
    (mixed,) = groups_of(DE(10), {"repair": ["reflect", "clip"]}, max_evals=100)
    assert mixed.example.repair.names == ("clip", "reflect")
    assert (mixed.example.mutation, mixed.example.members) == ("rand/1", None)


def test_much_work_gets_programs_of_its_own_except_on_an_accelerator():
    grid = {"crossover": ["bin", "exp"], "pop_size": [20, 200]}
    assert len(groups_of(DE(), grid, 2, max_evals=1000)) == 1
    by_size = groups_of(DE(), grid, 100, max_evals=10_000)
    assert [group.example.pop_size for group in by_size] == [20, 200]
    assert len(groups_of(DE(), grid, 100, max_evals=1_000_000)) == 4
    assert len(groups_of(DE(), grid, 100, wide=True, max_evals=10_000)) == 1


def test_sampled_sizes_share_a_few_programs():
    rng = np.random.default_rng(0)
    settings = {k: DE(size, rng.random()) for k, size in enumerate(rng.integers(6, 201, 300))}
    groups = groups_of(settings, seeds=10, max_evals=10_000)
    assert 1 < len(groups) <= 6
    assert sorted(np.concatenate([group.points for group in groups])) == list(range(300))


def test_what_depends_on_the_size_is_not_padded():
    grid = {"crossover": ["bin", "exp"], "pop_size": [8, 16]}
    by_budget = groups_of(DE(), grid, max_generations=4)
    assert [group.stacked.budget for group in by_budget] == [40, 80]
    by_start = groups_of(DE(start="sobol"), grid, max_evals=100)
    assert [group.example.pop_size for group in by_start] == [8, 16]


def test_a_users_code_sees_plain_settings():
    @parts.algorithm
    class Mine(DE):
        pass

    grid = {"crossover": ["bin", "exp"]}
    for algorithm in (Mine(8), DE(8, mutation=operators.rand_1)):
        groups = groups_of(algorithm, grid, max_evals=100)
        assert [group.example.crossover for group in groups] == ["bin", "exp"]


def test_an_operator_that_a_user_has_put_in_a_table_is_not_padded(monkeypatch):
    mine = operators.MUTATIONS["rand/1"]._replace(function=lambda key, pop, i, F: pop.x.mean(0))
    monkeypatch.setitem(operators.MUTATIONS, "rand/1", mine)
    assert len(groups_of(DE(), {"pop_size": [8, 16]}, max_evals=100)) == 2


def test_a_pure_sweep_has_one_loop(x64):
    function, inputs = pure.sweep(problems.sphere(3), DE(), OPERATORS | {"pop_size": [9, 6]}, 1, 40)
    traced = jax.jit(function).trace(inputs)
    assert str(traced.jaxpr).count("while[") == 1
    columns = traced.lower().compile()(inputs)
    assert columns["nfev"].tolist() == [40] * 48
    assert columns["nit"].tolist() == [4, 6] * 24


class Counted:
    def __init__(self):
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        return (x**2).sum()


def python_sweep(checkpoint=None):
    function = Counted()
    grid = {"mutation": ["rand/1", "best/1"], "pop_size": [6, 9]}
    problem = Problem(function, BOX, host=True)
    return jaxde.sweep(problem, DE(F=0.8), grid, 2, 120, checkpoint=checkpoint), function.calls


def test_python_is_never_called_for_padding_and_a_released_checkpoint_carries_on(tmp_path):
    whole, calls = python_sweep()
    assert calls == whole.runs["nfev"].sum() == 8 * 120

    resumed, calls = python_sweep(shutil.copytree(RELEASED, tmp_path / "grid"))
    pd.testing.assert_frame_equal(resumed.runs, whole.runs, rtol=1e-9)
    saved = 2 * 120 + 2 * 54  # two runs had ended, and two were stopped half way
    assert 0 <= calls - (8 * 120 - saved) <= RETRIES


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm", [DE(), DE(archive=1, final_size=4, adapt_F="shade", adapt_CR="cobide")]
)
def test_a_padded_checkpoint_carries_on_in_another_grid(tmp_path, monkeypatch, algorithm):
    def sweep(sizes, **options):
        return jaxde.sweep(problems.sphere(3), algorithm, {"pop_size": sizes}, 2, 120, **options)

    def stop_after_a_generation(saver, report):
        receive(saver, report)
        if report.run.outcome.nit.any():
            raise KeyboardInterrupt

    receive = checkpointing.Saver.receive
    with monkeypatch.context() as patch:
        patch.setattr(checkpointing, "SAVE_SECONDS", 0)
        patch.setattr(checkpointing, "_COST_RATIO", 0)
        patch.setattr(checkpointing.Saver, "receive", stop_after_a_generation)
        for size in (6, 9):
            with pytest.raises(KeyboardInterrupt):
                sweep([6, 9], checkpoint=tmp_path / str(size))
            state = next((tmp_path / str(size)).glob("state-*.npz"))
            with np.load(state) as saved:
                assert "state/search/population/size" in saved

    whole = sweep([6, 9]).runs
    for size in (6, 9):  # one loses its padding, and the other only its count of members
        alone = sweep([size], checkpoint=tmp_path / str(size)).runs
        expected = whole[whole["pop_size"] == size].reset_index(drop=True)
        pd.testing.assert_frame_equal(alone, expected, rtol=1e-9)


def test_a_grid_of_all_components_shares_a_few_programs_without_stages():
    grid = {"pop_size": [10, 30, 100], "mutation": ["rand/1", "current-to-pbest/1"]}
    grid |= {"adapt_F": [None, "jde", "shade"], "archive": [None, 1], "final_size": [None, 4, 10]}
    groups = groups_of(DE(), grid, 10, max_evals=10_000)
    assert len(groups) <= 3
    assert {len(group.place(Hardware.choose(), 1080).capacities) for group in groups} == {1}


def test_a_shrinking_population_counts_for_its_generations():
    # From 40 to 4 a run has ln(10) / 36 = 1 / 15.6 generations for each evaluation.
    settings = [DE(16), DE(40), DE(40, final_size=4), DE(15)]
    (group,) = groups_of(dict(enumerate(settings)), max_evals=100)
    assert group.points.tolist() == [3, 2, 0, 1]


def test_a_field_without_effect_is_warned_of_unless_some_setting_uses_it(monkeypatch):
    monkeypatch.setattr(sweeping, "_run_groups", lambda *_: None)
    sphere = problems.sphere(2)
    calls = [
        lambda: jaxde.sweep(sphere, [DE(p=0.2), jaxde.JADE()], None, 1, 200),
        lambda: jaxde.sweep(sphere, DE(), {"p": [None, 0.1, 0.2]}, 1, 200),
        lambda: jaxde.minimize(sphere, algorithm=DE(10, p=0.2), max_evals=10),
        lambda: jaxde.Optimizer(DE(10, p=0.2), BOX),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="DE's p has no effect") as seen:
            call()
        assert len(seen) == 1
    with warnings.catch_warnings(action="error"):
        jaxde.sweep(sphere, DE(p=0.2), {"mutation": ["rand/1", "current-to-pbest/1"]}, 1, 200)
