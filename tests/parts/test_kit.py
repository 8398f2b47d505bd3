"""A user's own algorithm gets all that the built-in ones get."""

import ast
import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mine import LastWinners, TowardsBest
from scipy.optimize import LinearConstraint

import jaxde
from jaxde import operators, parts, problems, pure
from jaxde.algorithms import ALGORITHMS

SPHERE = problems.sphere(3)


@pytest.mark.parametrize("algorithm", [TowardsBest(12), LastWinners(12)], ids=type)
def test_it_passes_the_contract(algorithm):
    assert parts.check(algorithm) is None


def test_grids_records_checkpoints_and_files(tmp_path):
    def run():
        named = [TowardsBest(12), jaxde.Islands(TowardsBest(6), 2)]
        options = {"record": "best", "checkpoint": tmp_path / "work"}
        return jaxde.sweep(SPHERE, named, {"F": [0.6, 0.8]}, 2, 1200, **options)

    study = run()
    assert study.runs.equals(run().runs)
    assert study.runs["fun"].nunique() == 8
    assert study.history.groupby("run")["best"].last().tolist() == study.runs["fun"].tolist()
    study.save(tmp_path / "mine.npz")
    script = "import jaxde; print(jaxde.load('mine.npz').summary()['algorithm'][0])"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.strip() == "TowardsBest"


def test_minimize_with_constraints_and_an_optimizer(tmp_path):
    mine, above = TowardsBest(30, F=0.8), LinearConstraint([[1, 0, 0]], 1, np.inf)
    assert jaxde.minimize(SPHERE, None, mine, constraints=above).fun == pytest.approx(1, abs=1e-6)
    optimizer = jaxde.Optimizer(mine, SPHERE.bounds)
    optimizer.tell(SPHERE(optimizer.ask()))
    optimizer.save(tmp_path / "mine.npz")
    with pytest.raises(ValueError, match="algorithm"):
        jaxde.Optimizer.load(tmp_path / "mine.npz")
    assert (jaxde.Optimizer.load(tmp_path / "mine.npz", mine).ask() == optimizer.ask()).all()


def variant(**methods):
    return parts.algorithm(type("Variant", (TowardsBest,), methods))(12)


def test_numbers_on_a_grid_share_one_trace_of_the_loop(compilations):
    chex.clear_trace_counter()
    # Each of the two calls also traces it once, to see whether it has been edited.
    counted = variant(ask=chex.assert_max_traces(lambda *a: TowardsBest.ask(*a), n=1 + 2))
    compiled = []
    for values in ([0.4, 0.6], [0.7, 0.9]):
        assert jaxde.sweep(SPHERE, counted, {"F": values}, 2, 120).runs["fun"].nunique() == 4
        compiled.append(compilations())
    assert compiled[0] == compiled[1]


class TestPureSteps(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_tell_keeps_the_states_form(self):
        state = pure.init(TowardsBest(12), SPHERE.bounds)
        values = (pure.ask(state) ** 2).sum(axis=1)
        told = self.variant(pure.tell)(state, values)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, told)
        assert told.result.fun == values.min()


def growing(self, keys, state, trials, fitness, context):
    return state._replace(memory=jnp.zeros(2)), fitness < 0


@pytest.mark.parametrize(
    ("methods", "remedy"),
    [
        ({"ask": lambda self, *rest: self.F > 0.5 and TowardsBest.ask(self, *rest)}, "jnp.where"),
        ({"ask": lambda self, keys, state, _: parts.Trials(state.population.best)}, "jax.vmap"),
        ({"ask": lambda self, keys, state, _: state.population.x}, "parts.Trials"),
        ({"tell": growing}, "full size"),
    ],
)
def test_a_usual_mistake_is_told_its_remedy(methods, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        jaxde.sweep(SPHERE, variant(**methods), seeds=1, max_evals=24)


@pytest.mark.parametrize(
    ("move", "fault"),
    [
        (lambda x, state: 3 * x, "outside the bounds"),
        (lambda x, state: x + 0 * state.population.fitness[:, None], "NaN"),
        (lambda x, state: x[np.random.default_rng().permutation(len(x))], "same seed"),
    ],
)
def test_check_says_what_broke(move, fault):
    def ask(self, keys, state, context):
        return parts.Trials(move(TowardsBest.ask(self, keys, state, context).x, state))

    with pytest.raises(AssertionError, match=fault):
        parts.check(variant(ask=ask))


def test_settings_are_checked_and_frozen():
    with pytest.raises(ValueError, match="F must be"):
        TowardsBest(F=3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        TowardsBest().F = 1


PUBLIC = {
    "jaxde": ["parts", "operators", "theory"],
    "jaxde.parts": parts.__all__,
    "jaxde.operators": operators.__all__,
    "jaxde.operators.draws": operators.draws.__all__,
    "jaxde.theory": jaxde.theory.__all__,
}


def syntax_of(*files):
    return [node for file in files for node in ast.walk(ast.parse(Path(file).read_text("utf-8")))]


def private_names_defined_in(nodes):
    names = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    names |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return {name for name in names if re.match("_[a-zA-Z]", name)}


def uses_of_internals(nodes):
    """Return what the code imports, reads or overrides of jaxde, other than its public kit."""
    modules = {module.rpartition(".")[2]: names for module, names in PUBLIC.items()}
    own = private_names_defined_in(nodes)
    found = own & {*dir(parts.Algorithm), *dir(parts.PBest)}
    for node in nodes:
        if isinstance(node, ast.Import):
            found |= {one.name for one in node.names if one.name.startswith("jaxde")}
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jaxde"):
            allowed = PUBLIC.get(node.module, ())
            if node.module in PUBLISHED or node.module == "jaxde.algorithms.auto":
                allowed = [*ALGORITHMS, *PUBLISHED.get(node.module, ())]
            found |= {one.name for one in node.names if one.name not in allowed}
        elif isinstance(node, ast.Attribute):
            owner = getattr(node.value, "id", None)
            is_private = re.match("_[a-zA-Z]", node.attr) and node.attr not in own
            if is_private or (owner in modules and node.attr not in modules[owner]):
                found.add(node.attr)
    return found - {"_replace"}  # a named tuple's, and public


# Every algorithm but the default, which is jaxde's own design, with the names in its module.
PUBLISHED = {
    family.__module__: dir(sys.modules[family.__module__])
    for family in ALGORITHMS.values()
    if family is not jaxde.Auto
}


def test_the_built_in_algorithms_use_the_public_kit_alone():
    files = [sys.modules[module].__file__ for module in PUBLISHED]
    assert len(files) > 10
    assert uses_of_internals(syntax_of(*files)) == set()


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("from jaxde.parts.quasi_newton import Box", "Box"),
        ("descent._told_line(value, False)", "_told_line"),
        ("draws.bits(key, 'mine')", "bits"),
        ("def _for_bounds(self, lower, upper): ...", "_for_bounds"),
    ],
)
def test_a_use_of_internals_is_seen(code, name):
    assert uses_of_internals(list(ast.walk(ast.parse(code)))) == {name}


def test_a_descent_solves_an_ill_conditioned_quadratic(x64):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]

    def fun(x):
        return ((x @ rotation) ** 2 * np.logspace(0, 8, 5)[None]).sum(axis=-1)

    def body(descent, _):
        return descent.tell(fun(descent.ask(3)), jnp.minimum(descent.wanted, 3)), None

    first = parts.Descent.begin(jnp.ones(5), fun(jnp.ones((1, 5)))[0], jnp.full(5, 10.0))
    assert jax.lax.scan(body, first, length=60)[0].value < 1e-10


def descended(fun, starts, steps, **rule):
    """Return the values that descents from these starts reach."""

    def body(descent, _):
        told = descent.tell(fun(descent.ask(3)), jnp.minimum(descent.wanted, 3), **rule)
        return parts.choose(descent.over, descent, told), None

    def value_from(x):
        first = parts.Descent.begin(x, fun(x[None])[0], jnp.full_like(x, 10))
        return jax.lax.scan(body, first, length=steps)[0].value

    return np.asarray(jax.jit(jax.vmap(value_from))(starts))


def rotated_quadratic(n, condition):
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(n, n)))[0]
    weights = np.geomspace(1, condition, n)[None]
    return lambda x: ((x @ rotation) ** 2 * weights).sum(axis=-1)


@pytest.mark.parametrize(("n", "steps"), [(2, 60), (5, 60), (10, 160)])
def test_a_descent_solves_other_quadratics_from_most_starts(x64, n, steps):
    starts = np.random.default_rng(2).uniform(-2, 2, (100, n))
    values = descended(rotated_quadratic(n, 1e8), starts, steps)
    assert (values < 1e-10).mean() >= 0.85


def test_a_descent_widens_its_differences_when_rounding_swallows_them(x64):
    quadratic = rotated_quadratic(5, 10)

    def rounded(x):
        return parts.stored(quadratic(x) + 1000) - 1000

    starts = np.random.default_rng(2).uniform(-2, 2, (200, 5))
    assert (descended(rounded, starts, 60) < 1e-8).mean() >= 0.99


@pytest.mark.parametrize("seek_quadratic", [True, False])
def test_either_rule_of_a_descent_solves_a_quartic(x64, seek_quadratic):
    starts = np.random.default_rng(2).uniform(-2, 2, (20, 5))
    values = descended(lambda x: (x**4).sum(axis=-1), starts, 80, seek_quadratic=seek_quadratic)
    assert values.max() < 1e-10


def test_a_fold_is_the_identity_inside_a_parabola_at_a_bound_and_a_mirror_beyond(x64):
    fold = parts.Fold(*jnp.array([[0, 0, 0, 0, -np.inf, 3], [10] * 4 + [np.inf, 3], [1] * 5 + [0]]))
    y = jnp.array([5.0, 0.0, -1.0, 15.0, 1e9, 7.0])
    assert fold.inside(y).tolist() == [5, 0.25, 0, 7, 1e9, 3]
    x = jnp.array([5.0, 0.25, 0.0, 9.75, 1e9, 3.0])
    assert fold.outside(x).tolist() == [5, 0, -1, 10, 1e9, 3]
