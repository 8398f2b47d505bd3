"""Run SciPy's installed tests of `differential_evolution` against ours."""

import functools
import pickle
from unittest import mock

import numpy as np
import pytest
import scipy.optimize

from jaxde.scipy import differential_evolution

theirs = pytest.importorskip("scipy.optimize.tests.test__differential_evolution")
SCIPYS_SEARCH = scipy.optimize.differential_evolution

# These need only the public call, or a solver that is built and solved. Every call is compiled.
COMPILED = """
    invalid_functional differential_evolution best_solution_retrieval callback_terminates
    args_tuple_is_passed init_with_invalid_strategy bounds_checking maxiter_stops_solve quadratic
    quadratic_from_diff_ev rng_gives_repeatability random_generator exp_runs gh_4511_regression
    maxiter_none_GH5731 x0 converged polish_function
""".split()

# Their functions or arguments rule compiling out. test_compiled_search.py has a twin of each of the
# first four that compiles.
LEFT_TO_SCIPY = """
    intermediate_result infinite_objective_function integrality vectorized
    constraint_solve vectorized_constraints constraint_violation_error_message
""".split()
LEFT_TO_SCIPY += [
    pytest.param(name, marks=pytest.mark.slow)
    for name in "strategy_fn L1 L2 L3 L4 L5 L6 L7 L8 L9".split()
]

pytestmark = pytest.mark.filterwarnings("ignore")


def rosen(x):
    """Compute Rosenbrock's function traceably. SciPy's own converts x to a NumPy array."""
    if isinstance(x, list | tuple):
        x = np.array(x)
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(axis=0)


class Solver:
    """Provides what SciPy's tests use of its private solver."""

    def __init__(self, search, func, bounds, maxfun=None, **options):
        assert maxfun is None
        self.search = functools.partial(search, func, bounds, **options)
        self.strategy = options.get("strategy")

    def solve(self):
        result = self.search()
        self.x = result.x
        self.population_energies = result.population_energies
        self.converged = lambda: result.success
        return result


def run(name, search, monkeypatch, seeds):
    """Run one of SciPy's tests for each global seed, with `search` in place of SciPy's function."""
    monkeypatch.setattr(theirs, "differential_evolution", search)
    monkeypatch.setattr(theirs, "DifferentialEvolutionSolver", functools.partial(Solver, search))
    case = theirs.TestDifferentialEvolutionSolver()
    if not hasattr(case, f"test_{name}"):
        pytest.skip("this release of SciPy does not have that test")
    for seed in seeds:
        np.random.seed(seed)  # for those that give none
        case.setup_method()
        try:
            getattr(case, f"test_{name}")()
        finally:
            case.teardown_method()


@pytest.mark.parametrize("name", COMPILED)
def test_against_the_compiled_search(name, monkeypatch):
    monkeypatch.setattr(theirs, "rosen", rosen)
    run(name, functools.partial(differential_evolution, compile=True), monkeypatch, range(3))


def random_states(options):
    """Return the states of NumPy's global generator and of any that the call was given."""
    seeds = [options.get(name) for name in ("rng", "seed")]
    return pickle.dumps([np.random.get_state(), seeds])


class Spy:
    """Replaces SciPy's function, and records the one call that it may receive."""

    def __init__(self):
        self.arguments = None

    def __call__(self, *positional, **named):
        assert self.arguments is None, "SciPy was called twice"
        self.arguments = (positional, named)
        self.states_before = random_states(named)
        try:
            self.outcome = SCIPYS_SEARCH(*positional, **named)
        except Exception as error:
            self.outcome = error
            raise
        finally:
            self.states_after = random_states(named)
        self.content = pickle.dumps(self.outcome)
        return self.outcome


def handed_over(func, *positional, **named):
    """Call jaxde, and require that SciPy gets the call as it is and has the last word."""
    states = random_states(named)
    with mock.patch.object(scipy.optimize, "differential_evolution", Spy()) as spy:
        try:
            outcome = differential_evolution(func, *positional, **named)
        except Exception as error:
            outcome = error

    (given_func, *given_positional), given_named = spy.arguments
    assert list(map(id, given_positional)) == list(map(id, positional))
    assert given_named.keys() == named.keys()
    assert all(given_named[key] is named[key] for key in named)
    if named.get("constraints") or "workers" in named or callable(named.get("strategy")):
        assert given_func is func  # such a call needs no purity check
    assert (spy.states_before, spy.states_after) == (states, random_states(named))
    assert outcome is spy.outcome
    if isinstance(outcome, Exception):
        raise outcome
    assert pickle.dumps(outcome) == spy.content
    return outcome


@pytest.mark.parametrize("name", LEFT_TO_SCIPY)
def test_a_call_is_handed_to_scipy_unchanged(name, monkeypatch, compilations):
    search = mock.Mock(wraps=handed_over)
    run(name, search, monkeypatch, [0])
    assert search.called
    assert compilations() == 0
