"""Each thing that we take from JAX's internals still does what we take it for."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.extend.core
import jax.extend.source_info_util
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxde
from jaxde import _jax_internals as internals


def equations(function, *inputs):
    def walk(jaxpr):
        for equation in jaxpr.eqns:
            yield equation
            for inner in internals.inner_jaxprs(equation):
                yield from walk(inner)

    return list(walk(jax.make_jaxpr(function)(*inputs).jaxpr))


def only(name, function, *inputs):
    (found,) = [one for one in equations(function, *inputs) if one.primitive.name == name]
    return found


def test_a_jaxpr_is_made_of_the_types_that_we_name():
    def double(x):
        assert isinstance(x, internals.Tracer)
        return x * 2.0

    closed = jax.make_jaxpr(double)(1.0)
    variable, number = closed.eqns[0].invars
    assert isinstance(closed, internals.ClosedJaxpr)
    assert isinstance(variable, internals.Var)
    assert isinstance(number, internals.Literal)
    assert internals.is_jaxpr(closed) and internals.is_jaxpr(closed.jaxpr)
    assert not internals.is_jaxpr(closed.eqns[0])


def test_a_part_of_a_jaxpr_can_be_run():
    jaxpr = jax.make_jaxpr(lambda x, y: x * 2.0 + y)(1.0, 1.0).jaxpr
    first = jaxpr.eqns[0]
    part = internals.part_of_jaxpr(jaxpr, jaxpr.invars[:1], first.outvars, [first])
    assert internals.eval_jaxpr(part, [], 3.0) == [6.0]


@pytest.mark.parametrize("transform", [jax.vmap, jax.make_jaxpr])
def test_a_transformation_is_noticed_and_can_be_left(transform):
    seen = []

    def note(x):
        seen.append(internals.under_transformation())
        with internals.outside_transformations():
            seen.append(internals.under_transformation())
        return x

    transform(note)(np.ones(2))
    assert seen == [True, False]


def test_the_axes_of_a_shard_map_are_read_from_a_type():
    seen = []

    def note(x):
        seen.append(internals.varying_axes(jax.typeof(x)))
        return x

    mesh = jax.sharding.Mesh(jax.devices()[:1], "runs")
    split = jax.sharding.PartitionSpec("runs")
    jax.eval_shape(note, np.ones(2))
    jax.eval_shape(jax.shard_map(note, mesh=mesh, in_specs=split, out_specs=split), np.ones(2))
    assert seen == [set(), {"runs"}]


def test_jit_and_the_callbacks_live_in_the_modules_that_we_name():
    modules = set()

    def note(x):
        frame = sys._getframe()
        while frame := frame.f_back:
            modules.add(frame.f_globals["__name__"])
        return x

    jax.jit(note)(1.0)
    modules |= {jax.pure_callback.__module__, jax.debug.callback.__module__}
    assert modules >= set(internals.JIT_AND_CALLBACK_MODULES)


def test_bodies_and_branches_are_found():
    def nested(x):
        looped = lax.while_loop(lambda y: y < 1, jnp.exp, x)
        return lax.cond(x > 0, jnp.sin, jnp.cos, looped)

    names = {one.primitive.name for one in equations(nested, 1.0)}
    assert names >= {"while", "lt", "exp", "cond", "sin", "cos"}


def test_parameters_are_read_and_replaced():
    square = only("integer_pow", lambda x: x**2, 1.0)
    assert internals.parameters(square) == {"y": 2}
    assert internals.parameters(internals.with_parameters(square, {"y": 3})) == {"y": 3}


def test_named_parameters_are_where_we_look_for_them():
    scan = only("scan", lambda x: lax.scan(lambda y, _: (y, None), x, length=7), 1.0)
    assert internals.scan_length(scan) == 7

    where = only("jit", lambda x: jnp.where(x > 0, x, 0), 1.0)
    assert internals.jitted_name(where) == "_where"
    assert internals.scan_length(where) == 1

    bits = only("random_bits", lambda: jax.random.bits(jax.random.key(0), (), np.uint16))
    assert internals.random_bit_width(bits) == 16
    assert internals.random_bit_width(where) is None

    callback = only("pure_callback", lambda x: jax.pure_callback(np.sin, x, x), 1.0)
    assert internals.callback_function(callback) is np.sin


def test_jaxs_primitives_are_told_from_others_of_the_same_name():
    assert internals.is_jax_primitive(lax.sin_p)
    assert internals.is_jax_primitive(lax.linalg.cholesky_p)
    assert not internals.is_jax_primitive(jax.extend.core.Primitive("sin"))


def test_a_random_generator_is_known_by_its_name():
    seeding = only("random_seed", lambda: jax.random.key(0, impl="rbg"))
    assert list(map(internals.prng_name, internals.parameters(seeding).values())) == ["rbg"]
    assert internals.prng_name("rbg") is None


def test_an_operation_of_jax_numpy_shows_its_settings():
    def settings(side):
        traced = equations(lambda x: jnp.searchsorted(x, x, side), np.ones(3))
        values = [value for one in traced for value in internals.parameters(one).values()]
        objects = [value for value in values if type(value).__module__.startswith("jax._src.numpy")]
        return [internals.numpy_operation_parameters(one) for one in objects]

    assert settings("left") != settings("right") or settings("left") == []  # jax 0.10 has none
    assert internals.numpy_operation_parameters(3) is None


@pytest.mark.parametrize("value", [False, True])
def test_flags_are_those_of_this_thread(value):
    with jax.enable_x64(value):
        assert internals.flag("jax_enable_x64") is value
        assert internals.flags()["jax_enable_x64"] is value
    assert internals.flag("jax_never_had_this", 3) == 3


def test_a_started_backend_is_noticed():
    device = jax.devices()[0]
    assert internals.backend_has_started()
    assert internals.platform_version(device)


@pytest.mark.slow
def test_asking_for_the_backend_does_not_start_it():
    code = "from jaxde._jax_internals import *; assert not backend_has_started()"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_one_process_gathers_its_own_array():
    assert internals.gather_from_processes(np.arange(3, dtype=np.uint8)).tolist() == [[0, 1, 2]]


def dtype_in_float64_after_float32(between):
    array = np.arange(3.0)
    with jax.enable_x64(False):
        held = jax.make_jaxpr(lambda x: x * array)(np.ones(3))
    between(array)
    with jax.enable_x64(True):
        (constant,) = jax.make_jaxpr(lambda x: x * array)(np.ones(3)).consts
    assert held.consts[0].dtype == np.float32
    return np.asarray(constant).dtype


def test_jaxlib_can_be_made_to_forget_a_converted_array():
    assert dtype_in_float64_after_float32(internals.forget_converted_copy) == np.float64


def test_jaxlib_still_remembers_a_converted_array_in_the_wrong_precision():
    assert dtype_in_float64_after_float32(lambda array: None) == np.float32, (
        "jaxlib is mended. Once this is the lowest release that jaxde allows, delete "
        "tracing/shared_arrays.py and forget_converted_copy."
    )


def test_operations_share_one_traceback():
    def two_lines(x):
        with internals.one_traceback():
            y = lax.sin(x)
            return lax.cos(y)

    first, second = equations(two_lines, 1.0)
    assert first.source_info.traceback is second.source_info.traceback


def test_equations_are_counted_as_they_are_traced():
    counts = []

    def two_steps(x):
        internals.count_equations(x, counts.append)
        y = lax.sin(x)
        assert counts == [1]
        return jax.vmap(lax.cos)(y)

    assert len(equations(two_steps, np.ones(2))) == 2
    assert counts == [1, 2]


def test_an_executable_is_saved_and_loaded():
    x = np.float32(2)
    content, results = internals.serialize_executable(jax.jit(lax.neg).lower(x).compile())
    arguments = jax.tree.structure(((x,), {}))
    assert internals.load_executable(content, arguments, results, jax.devices()[:1])(x) == -2


@pytest.mark.parametrize("module", ["extend.source_info_util", "experimental.serialize_executable"])
def test_a_search_runs_without_a_module_that_only_saves_time(module, monkeypatch):
    monkeypatch.setitem(sys.modules, f"jax.{module}", None)
    power = len(module)  # so that each case has something to compile
    found = jaxde.minimize(lambda x: (x**power).sum(), [(1, 2)] * 2, jaxde.DE(12), max_evals=12)
    assert found.fun == pytest.approx((found.x**power).sum())


INTERNAL_MODULE = re.compile(
    r"\bjax(lib\.|\.(_[a-z]|(core|extend|experimental|interpreters|lib)\b))"
)
INTERNAL_ATTRIBUTES = {"_impl", "_trace", "client", "debug_info", "manual_axis_type", "params"}


def uses_of_internals(source):
    tree = ast.parse(source)
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute):
            names = [node.attr, ast.unparse(node)]
        elif isinstance(node, ast.Constant) and node not in docstrings:
            names = [str(node.value)]
        else:
            continue
        for name in names:
            is_flag_table = name == "jax.config.values"
            if INTERNAL_MODULE.match(name) or name in INTERNAL_ATTRIBUTES or is_flag_table:
                yield f"line {node.lineno}: {name}"


@pytest.mark.parametrize(
    "source",
    [
        "import jax.extend.core as core",
        "from jax import core",
        "from jax.experimental import io_callback",
        "jax.core.Tracer",
        "sys.modules.get('jax._src.xla_bridge')",
        "equation.params['length']",
        "jax.config.values",
    ],
)
def test_a_use_of_internals_is_recognised(source):
    assert list(uses_of_internals(source))


def test_no_other_module_uses_jaxs_internals():
    files = set(Path(jaxde.__file__).parent.rglob("*.py")) - {Path(internals.__file__)}
    uses = [f"{file}, {use}" for file in files for use in uses_of_internals(file.read_text())]
    assert files
    assert sorted(uses) == []
