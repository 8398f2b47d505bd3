"""Code is known by what it computes: by programs, checkpoints, optimizers and joined studies."""

import functools
import json
import pickle

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import batching, mlir
from scipy import sparse

import jaxde
from jaxde import DE, CheckpointWarning, Problem, Study, operators, parts, problems
from jaxde.tracing import hashing

pytestmark = pytest.mark.filterwarnings("error::jaxde.CheckpointWarning")

SPHERE = problems.sphere(2)
BOX = [(-5, 5)] * 2

# Run as a notebook's cell would be, again and again in one namespace.
CELL = """
import jaxde
from jaxde import operators, parts

def helper(F):
    return F * SCALE  # a comment

def mutation(key, population, i, F):
    return operators.rand_1(key, population, i, helper(F))

@parts.algorithm
class Mine(jaxde.Algorithm):
    def trial(self, key, i, state, context):
        mutant = mutation(key, state.population, i, 0.5)
        return parts.breed(key, state.population.x[i], mutant, "bin", "clip", context, CR=0.9)
"""
KINDS = {
    "class": lambda cell: cell["Mine"](12),
    "mutation": lambda cell: DE(12, mutation=cell["mutation"]),
    "schedule": lambda cell: DE(12, F=cell.setdefault("F", lambda _: cell["helper"](0.5))),
}


def run_cell(text=CELL):
    cell = {"__name__": "notebook", "SCALE": 1.0}
    exec(text, cell)
    return cell


def swept(algorithm, seeds=(0, 1), problem=SPHERE, **options):
    return jaxde.sweep(problem, algorithm, None, seeds, 120, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_an_edited_global_is_seen_by_programs_checkpoints_and_joins(kind, tmp_path):
    cell = run_cell()
    algorithm = KINDS[kind](cell)
    before = swept(algorithm, checkpoint=tmp_path)
    cell["SCALE"] = 3.0
    written_so = KINDS[kind](run_cell(CELL.replace("F * SCALE", "F * 1.5 * 2")))
    after = swept(algorithm)
    np.testing.assert_allclose(after.x, swept(written_so).x)
    assert not np.allclose(before.x, after.x)
    with pytest.raises(ValueError, match="differs"):
        swept(algorithm, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="different algorithms"):
        Study.concat([before, swept(algorithm, seeds=[2, 3])])


@pytest.mark.parametrize("kind", ["class", "mutation"])
def test_an_edited_comment_changes_nothing(kind, tmp_path, compilations):
    before = swept(KINDS[kind](run_cell()), checkpoint=tmp_path)
    compiled = compilations()
    edited = KINDS[kind](run_cell(CELL.replace("a comment", "another\n\n")))
    assert swept(edited, checkpoint=tmp_path).runs.equals(before.runs)
    assert len(Study.concat([before, swept(edited, seeds=[2, 3])]).runs) == 4
    assert compilations() == compiled


def test_minimize_and_an_optimizer_see_an_edited_helper(tmp_path):
    cell = run_cell()
    algorithm = cell["Mine"](12)

    def asked_after_a_generation():
        optimizer = jaxde.Optimizer(algorithm, BOX)
        optimizer.tell(optimizer.ask().sum(axis=1))
        optimizer.save(tmp_path / f"{cell['helper'](1)}.npz")
        return optimizer.ask()

    def minimized(**options):
        return jaxde.minimize(SPHERE, None, algorithm, max_evals=120, **options).x

    first = (asked_after_a_generation(), minimized(checkpoint=tmp_path / "run"))
    jaxde.Optimizer.load(tmp_path / "1.0.npz", algorithm)
    exec("def helper(F): return 3 * F", cell)
    assert not np.allclose(first[0], asked_after_a_generation())
    np.testing.assert_allclose(minimized(), swept(DE(12, F=1.5, repair="clip")).x[0])
    with pytest.raises(ValueError, match="what it computes"):
        minimized(checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="what it computes"):
        jaxde.Optimizer.load(tmp_path / "1.0.npz", algorithm)


def test_under_another_release_of_jax_the_source_decides_with_a_warning(tmp_path, monkeypatch):
    cell = run_cell()
    swept(cell["Mine"](12), checkpoint=tmp_path)
    monkeypatch.setattr(jax, "__version__", "another")
    swept(cell["Mine"](12), checkpoint=tmp_path)  # equal texts need no more
    cell["SCALE"] = 3.0
    with pytest.warns(CheckpointWarning, match="would go unnoticed"):
        swept(cell["Mine"](12), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="differs"):
        swept(run_cell(CELL.replace("CR=0.9", "CR=0.8"))["Mine"](12), checkpoint=tmp_path)


def test_an_older_file_knows_an_algorithm_by_its_jaxpr(tmp_path):
    cell = run_cell()
    jaxde.Optimizer(cell["Mine"](12), BOX).save(tmp_path / "new.npz")
    arrays = dict(np.load(tmp_path / "new.npz"))
    header = json.loads(arrays["header"].tobytes())
    del header["code"]["lowered"]
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "old.npz", **arrays)

    jaxde.Optimizer.load(tmp_path / "old.npz", cell["Mine"](12))
    cell["SCALE"] = 3.0
    with pytest.raises(ValueError, match="what it computes"):
        jaxde.Optimizer.load(tmp_path / "old.npz", cell["Mine"](12))


def wrapped(cell):
    return DE(12, mutation=functools.wraps(operators.rand_1)(cell["mutation"]))


def in_a_partial(cell):
    return DE(12, mutation=functools.partial(wrapped(cell).mutation))


def in_a_subclass_of_partial(cell):
    class Calling(functools.partial):
        def __call__(self, *arguments):
            return cell["mutation"](*arguments)

    return DE(12, mutation=Calling(operators.rand_1))


def from_a_package_named_like_ours(cell):
    cell["mutation"].__module__ = "jaxde.contrib"
    return DE(12, mutation=cell["mutation"])


def under_the_name_of_our_class(cell):
    members = {"__module__": DE.__module__, "trial": cell["Mine"].trial}
    return parts.algorithm(type("DE", (jaxde.Algorithm,), members))(12)


@pytest.mark.parametrize(
    "disguise",
    [
        wrapped,
        in_a_partial,
        in_a_subclass_of_partial,
        from_a_package_named_like_ours,
        under_the_name_of_our_class,
    ],
)
def test_no_name_makes_the_users_code_built_in(disguise, tmp_path):
    cell = run_cell()
    algorithm = disguise(cell)
    before = swept(algorithm, checkpoint=tmp_path)
    cell["SCALE"] = 3.0
    assert not np.allclose(before.x, swept(algorithm).x)
    with pytest.raises(ValueError, match="what it computes"):
        swept(algorithm, checkpoint=tmp_path)


def test_a_file_of_our_operator_refuses_a_function_under_its_name(tmp_path):
    jaxde.Optimizer(DE(12, mutation=operators.rand_1), BOX).save(tmp_path / "ours.npz")
    with pytest.raises(ValueError, match="what it computes"):
        jaxde.Optimizer.load(tmp_path / "ours.npz", wrapped(run_cell()))


def scaled_by_a_new_primitive(factor):
    primitive = jax.extend.core.Primitive("scale")
    primitive.def_impl(lambda x: factor * x)
    primitive.def_abstract_eval(lambda x: x)
    lowering = mlir.lower_fun(lambda x: factor * x, multiple_results=False)
    mlir.register_lowering(primitive, lowering)
    batching.defvectorized(primitive)
    return lambda x: primitive.bind((x**2).sum() + 1)


def test_an_operation_is_known_by_its_lowering_and_not_by_its_name(tmp_path):
    def search(factor, **options):
        problem = Problem(scaled_by_a_new_primitive(factor), BOX, host=False)
        return swept(DE(12), problem=problem, **options).runs["fun"]

    np.testing.assert_allclose(2 * search(1.0, checkpoint=tmp_path), search(2.0))
    with pytest.raises(ValueError, match="function differs"):
        search(2.0, checkpoint=tmp_path)


def text_hash(function):
    jaxpr = jax.make_jaxpr(lambda x: function(x).sum())(np.ones(2, np.float32)).jaxpr
    return hashing.lowered_hash(jaxpr, varying=1, differentiated=True)


def test_the_hash_of_the_text_covers_gradients_and_batching_but_no_names():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return function

    def batched_as(factor):
        function = jax.custom_batching.custom_vmap(lambda x: x)
        function.def_vmap(lambda size, is_batched, x: (factor * x, True))
        return function

    def square(x):
        return x * x

    unlike = [lambda x: x, jax.lax.stop_gradient, with_slope(1.0), with_slope(2.0)]
    unlike += [batched_as(1.0), batched_as(2.0)]
    unlike += [jax.jit(lambda x: x * np.arange(2.0)), jax.jit(lambda x: x * np.arange(1.0, 3.0))]
    assert len({text_hash(function) for function in unlike} - {None}) == len(unlike)
    assert text_hash(jax.jit(square)) == text_hash(jax.jit(lambda y: y * y))
    assert text_hash(lambda x: jax.pure_callback(np.square, x, x)) is None


def in_python(scale):
    matrix = sparse.csr_array(scale * np.eye(2))
    return Problem(lambda x: float(np.sum((matrix @ x - 4) ** 2)), BOX, host=True)


def test_a_python_function_is_tried_at_saved_points_on_every_resume(tmp_path):
    first = swept(DE(12), problem=in_python(1), checkpoint=tmp_path)
    assert swept(DE(12), problem=in_python(1), checkpoint=tmp_path).runs.equals(first.runs)
    with pytest.raises(ValueError, match="function differs"):
        swept(DE(12), problem=in_python(1.001), checkpoint=tmp_path)


def test_a_changed_file_or_constraint_is_noticed_and_noise_draws_a_warning(tmp_path):
    centre = tmp_path / "centre.txt"
    limit = [1.0]

    def run(fun, folder):
        constraint = {"type": "ineq", "fun": lambda x: limit[0] + 100 - x[0]}
        options = {"constraints": constraint, "host": True, "checkpoint": tmp_path / folder}
        return jaxde.minimize(fun, BOX, DE(12), max_evals=36, **options)

    def from_file(x):
        return abs(x - float(centre.read_text())).sum()

    centre.write_text("1")
    run(from_file, "file")
    limit[0] = 2.0
    with pytest.raises(ValueError, match="function differs"):
        run(from_file, "file")
    limit[0] = 1.0
    centre.write_text("2")
    with pytest.raises(ValueError, match="function differs"):
        run(from_file, "file")

    random = np.random.default_rng(0)
    run(lambda x: random.normal(), "noise")
    with pytest.warns(CheckpointWarning, match="noise"):
        run(lambda x: random.normal(), "noise")


def test_a_join_tells_python_functions_apart(tmp_path):
    def saved(study):
        study.save(tmp_path / "study.npz", overwrite=True)
        return jaxde.load(tmp_path / "study.npz")

    first = swept(DE(12), problem=in_python(1))
    same = swept(DE(12), [2, 3], in_python(1))
    other = swept(DE(12), [2, 3], in_python(2))
    assert len(Study.concat([saved(first), same]).runs) == 4
    with pytest.raises(ValueError, match="what they compute"):
        Study.concat([saved(first), other])
    # Two files can be compared where their runs began at the same points.
    with pytest.raises(ValueError, match="what they compute"):
        Study.concat([saved(first), saved(swept(jaxde.JDE(12), problem=in_python(2)))])
    with pytest.warns(CheckpointWarning, match="too little to tell"):
        Study.concat([saved(first), pickle.loads(pickle.dumps(same))])


def test_a_sweep_reads_no_array_that_its_function_does_not_use():
    class Closed:
        def __array__(self, *_, **__):
            pytest.fail("it was read")

    class Model:
        def __init__(self):
            self.donated = jnp.ones(2)
            self.weights = jax.jit(lambda a: a + 1, donate_argnums=0)(self.donated)
            self.closed = Closed()

        def loss(self, x):
            return ((x - self.weights) ** 2).sum()

    for host in (None, True):
        study = swept(DE(12), problem=Problem(Model().loss, BOX, host=host))
        assert (study.runs["fun"] < 1).all()


STEP = 0.5


def stepping(key, population, i, F):
    return operators.rand_1(key, population, i, STEP * F)


def test_a_pickled_optimizer_knows_its_code_again(monkeypatch):
    optimizer = jaxde.Optimizer(DE(8, mutation=stepping), BOX, max_evals=100)
    optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
    pickled = pickle.dumps(optimizer)
    np.testing.assert_array_equal(pickle.loads(pickled).ask(), optimizer.ask())

    monkeypatch.setitem(globals(), "STEP", 0.25)
    with pytest.raises(ValueError, match="what it computes"):
        pickle.loads(pickled)
