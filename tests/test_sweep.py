import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxde
from jaxde import DE, Problem, operators, problems, pure

SPHERE = problems.sphere(5, shift=True)
RATES = {"CR": [0.1, 0.5]}


def test_the_tables():
    study = jaxde.sweep(SPHERE, DE(20), {"Crossover": ["BIN", "exp"], **RATES}, 4, 3010, 1e-3)
    runs, summary = study.runs, study.summary()
    assert list(runs) == "crossover CR seed fun error nfev nit success status mutated".split()
    assert runs["crossover"].tolist() == ["bin"] * 8 + ["exp"] * 8
    np.testing.assert_allclose(SPHERE(study.x), runs["fun"], rtol=1e-12)
    assert (runs["success"] == (runs["error"] <= 1e-3)).all()
    assert runs["nfev"].nunique() > 4
    assert (runs["nfev"] == np.minimum(20 * (runs["nit"] + 1), 3010)).all()
    first = runs[:4]
    assert summary["error_median"][0] == first["error"].median()
    assert summary["ert"][0] == first["nfev"].sum() / first["success"].sum()
    assert summary["p_m_theory"][:2].tolist() == pytest.approx([0.28, 0.6])
    np.testing.assert_allclose(summary["p_m_measured"], summary["p_m_theory"], atol=0.01)


def test_changing_numbers_compiles_nothing(compilations):
    def run(shift, F, rates, seeds, budget, target):
        problem = Problem(
            lambda x, a: ((x - a) ** 2).sum(), [(-5, 5 + F)] * 3, (np.full(3, shift),)
        )
        return jaxde.sweep(problem, DE(11, F), rates, seeds, budget, target).runs["fun"].min()

    run(1.0, 0.5, RATES, 4, 500, None)
    before = compilations()
    assert before > 0
    assert run(2.0, 0.7, {"p_m": [0.4, 0.9]}, [9, 3, 5, 7], 2000, 1e-4) <= 1e-4
    assert compilations() == before


def test_a_changed_global_is_seen():
    data = {"centre": np.ones(2)}
    problem = Problem(lambda x: ((x - data["centre"]) ** 2).sum(), [(-5, 5)] * 2)
    for centre in (1.0, 3.0):
        data["centre"] = np.full(2, centre)
        np.testing.assert_allclose(
            jaxde.sweep(problem, DE(20), seeds=1, max_evals=3000).x, centre, 1e-5
        )


@pytest.mark.optimised
def test_a_row_is_the_same_alone_in_one_call_and_in_any_batch(x64):
    arguments = ({"a": SPHERE, "b": problems.rastrigin(3)}, DE(20), RATES, [7, 3, 11], 2000, 0.01)
    study = jaxde.sweep(*arguments)
    assert np.isnan(study.x[6:, 3:]).all()
    for options in ({"batching": "wide"}, {"max_memory": "30kB"}):
        other = jaxde.sweep(*arguments, **options)
        pd.testing.assert_frame_equal(other.runs, study.runs, rtol=1e-9)
    alone = jaxde.minimize(
        SPHERE, SPHERE.bounds, DE(20, CR=0.5), max_evals=2000, target=0.01, seed=3
    )
    assert (alone.nfev, alone.fun) == (study.runs["nfev"][4], pytest.approx(study.runs["fun"][4]))
    function, inputs = pure.sweep(*arguments)
    arrays = jax.jit(function)(inputs)
    np.testing.assert_array_equal(arrays["nfev"], study.runs["nfev"])
    np.testing.assert_allclose(arrays["x"], study.x, rtol=1e-9)


def test_schedules_and_dither():
    algorithms = {
        "scheduled": DE(50, F=optax.linear_schedule(0.9, 0.5, 4), CR=lambda g: 1 - g / 2),
        "dithered": DE(50, F=(0.4, 1.0)),
    }
    study = jaxde.sweep(
        SPHERE, algorithms, seeds=1, max_generations=5, record=["F", "CR", "F_first"]
    )
    scheduled, dithered = (study.select(algorithm=name).history[1:] for name in algorithms)
    np.testing.assert_allclose(scheduled["F_mean"], [0.9, 0.8, 0.7, 0.6, 0.5], rtol=1e-6)
    np.testing.assert_allclose(scheduled["CR_mean"], [1, 0.5, 0, 0, 0])
    assert dithered["F_mean"].nunique() == 5
    np.testing.assert_allclose(dithered["F_mean"], 0.7, atol=0.08)
    assert set(study.runs["status"]) == {"max_generations"}


def test_users_operators_plug_in():
    def towards_best(key, population, i, F):
        return population.best + 0.1 * F * jax.random.normal(key, population.x[i].shape)

    def blend(key, target, mutant, CR):
        return (1 - CR) * target + CR * mutant

    grid = {"mutation": [towards_best, functools.partial(operators.ring, radius=3)]}
    runs = jaxde.sweep(problems.sphere(2), DE(20, CR=0.75, crossover=blend), grid, 1, 4000).runs
    assert runs["mutation"].tolist() == ["towards_best", "ring(radius=3)"]
    assert runs["mutated"].tolist() == [0.75, 0.75]
    assert runs["error"].max() < 0.1


def test_starts_and_a_start_range_inside_infinite_bounds():
    problem = Problem(
        lambda x: ((x + 1) ** 2).sum(), [(-np.inf, np.inf)] * 2, start_bounds=[(0, 6)] * 2
    )
    given = np.random.default_rng(0).uniform(0, 6, (16, 2))
    grid = {"start": ["sobol", "lhs", given]}
    first = jaxde.sweep(problem, DE(16, F=0.9), grid, 1, max_evals=16)
    assert ((first.x >= 0) & (first.x <= 6)).all()
    assert first.runs["fun"][2] == pytest.approx(problem(given).min())
    np.testing.assert_allclose(jaxde.sweep(problem, DE(16, F=0.9), grid, 1, 4000).x, -1, atol=1e-4)


def test_premature_and_slow_convergence_are_counted():
    options = {"target": 1e-5, "min_variance": 1e-12, "max_generations": 400}
    with pytest.warns(jaxde.CriticalFWarning, match="in 1 of 3 settings") as caught:
        study = jaxde.sweep(SPHERE, DE(20), {"F": [0.05, 0.7, 2.0]}, 2, **options)
    assert [warning.filename for warning in caught] == [__file__]
    counts = study.summary()[["successes", "premature", "slow"]]
    assert counts.to_numpy().tolist() == [[0, 2, 0], [2, 0, 0], [0, 0, 2]]


def test_float32_does_not_drown_the_error_in_the_bias():
    problem = Problem(lambda x: (x**2).sum(), [(-1, 1)] * 2, f_opt=1500.0, bias=1500.0)
    study = jaxde.sweep(problem, DE(20), seeds=2, target=1e-9, dtype="float32")
    assert study.x.dtype == np.float32
    assert study.runs["error"].between(1e-15, 1e-9).all()


@pytest.mark.optimised
def test_a_function_called_from_python_is_called_nfev_times():
    calls = []
    problem = Problem(lambda x: calls.append(1) or np.sum(x**2), [(-1, 1)] * 2, host=True)
    study = jaxde.sweep(problem, DE(10), RATES, 2, 105)
    compiled = jaxde.sweep(Problem(lambda x: jnp.sum(x**2), problem.bounds), DE(10), RATES, 2, 105)
    assert len(calls) == study.runs["nfev"].sum() == 420
    pd.testing.assert_frame_equal(study.runs, compiled.runs)


def test_the_bar_is_quiet_in_a_pipe_unless_asked(capsys):
    jaxde.sweep(SPHERE, DE(20), RATES, 4, 100)
    assert capsys.readouterr() == ("", "")
    jaxde.sweep(SPHERE, DE(20), RATES, 4, 100, progress=True)
    assert "/8 runs" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"CR": [0.5, 1.5]}}, r"CR must be a number in \[0, 1\]"),
        ({"grid": {"CR": [np.nan]}}, "CR must be"),
        ({"grid": {"CR": []}}, "is empty"),
        ({"grid": {"CR": 0.5}}, "must be a list"),
        ({"grid": {"crossover": "bin"}}, "must be a list"),
        ({"grid": {"CR": [0.5, 0.5]}}, "twice"),
        ({"grid": {"crosover": ["bin"]}}, "Did you mean 'crossover'"),
        ({"grid": {"mutation": ["rand1"]}}, "Did you mean 'rand/1'"),
        ({"grid": {"CR": [0.5], "p_m": [0.5]}}, "not both"),
        ({"grid": {"p_m": [0.01]}}, r"choose p_m in \[0.2, 1\]"),
        ({"grid": {"F": [-1]}}, "F must be"),
        ({"grid": {"pop_size": [5], "mutation": ["rand/2"]}}, "at least 6"),
        ({"grid": {"start": [np.full((20, 5), 1e3)]}}, "inside the bounds"),
        (
            {"grid": {"F": np.linspace(0, 1, 10**4), "CR": np.linspace(0, 1, 10**4)}},
            "limited to 10,000,000",
        ),
        ({"algorithm": jaxde.Islands(jaxde.LSHADE())}, "fixed-size"),
        ({"algorithm": DE}, r"such as jaxde.DE\(\)"),
        ({"algorithm": DE(10**9), "max_evals": 2 * 10**9}, "is too large"),
        (
            {"problem": problems.sphere(500), "algorithm": DE(5 * 10**7), "max_evals": 2 * 10**9},
            r"needs about \d+ GB",
        ),
        ({"max_evals": 10}, "below one population"),
        ({"max_evals": 10**10}, "at most 2,147,483,647"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"seeds": [-1]}, "seeds"),
        ({"seeds": 10**6, "max_memory": "1MB"}, "results of 1,000,000 runs"),
        ({"max_memory": "lots"}, "such as '2GB'"),
        ({"target": np.nan}, "target"),
        ({"dtype": "float16"}, "dtype"),
        ({"devices": 99}, "devices"),
        ({"record": "varience"}, "Did you mean 'variance'"),
        ({"problem": Problem(lambda x: x**2, [(0, 1)] * 2)}, "must return a real scalar"),
        ({"problem": Problem(lambda x: None, [(0, 1)] * 2)}, "must return a real scalar"),
        ({"problem": Problem(lambda x: (x[0], x[1]), [(0, 1)] * 2)}, "must return a real scalar"),
        ({"problem": sum}, "jaxde.Problem"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(compilations, arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxde.sweep(**{"problem": SPHERE, "algorithm": DE(20)} | arguments)
    assert compilations() == 0


def test_algorithms_are_immutable_values():
    assert {DE(F=1), DE(F=1.0)} == {DE(F=1.0)} != {DE(F=0.5)}
    with pytest.raises(AttributeError):
        DE().F = 1


def test_importing_changes_nothing_and_stays_light():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxde\n"
        "assert jax.config.values == before\n"
        "assert not {'pandas', 'matplotlib', 'optax', 'scipy.stats'} & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 2)"  # an error once a backend has started
    )
    subprocess.run([sys.executable, "-c", script], check=True)
