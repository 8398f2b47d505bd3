import atexit
import contextlib
import functools
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jax._src import compiler

from jaxde.compilation import programs

# JAX's caches grow with every test, and each full collection would walk all of them.
gc.set_threshold(50_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# The tests and all their processes share a cache of programs, which begins empty.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)

# Taken out of the environment, so that only the tests that ask for the official data get it.
_OFFICIAL = os.environ.pop("JAXDE_CEC_DATA", None) or os.environ.get("JAXDE_TEST_CEC_DATA")
if _OFFICIAL:
    os.environ["JAXDE_TEST_CEC_DATA"] = _OFFICIAL  # for pytest's worker processes


@pytest.fixture
def cec_data():
    if not _OFFICIAL:
        pytest.skip("JAXDE_CEC_DATA does not point at the CEC organisers' data")
    return Path(_OFFICIAL)


@pytest.fixture
def x64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: (
        event.endswith("backend_compile_duration") and _compilations.append(event)
    )
)


@pytest.fixture
def compilations():
    """A function that tells how many programs have been compiled since the test began."""
    before = len(_compilations)
    return lambda: len(_compilations) - before


# Most tests compile much and compute little. So only those marked `optimised` are compiled as for
# a user. The others go without LLVM's optimiser, and with these options, which halve XLA's time:
# its older code generator, and no split between cores that the other worker is using.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_QUICK_FLAG = "jax_disable_most_optimizations"
_usual_compile_options = compiler.get_compile_options


@functools.cache
def _known_quick_options():
    """Return the quick options that this release of XLA has."""
    known = {}
    for name, value in _QUICK_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


def _quick_compile_options(*arguments, env_options_overrides=None, **others):
    options = {**(env_options_overrides or {}), **_known_quick_options()}
    return _usual_compile_options(*arguments, env_options_overrides=options, **others)


def _is_quick(item):
    return item.get_closest_marker("optimised") is None


def pytest_collection_modifyitems(items):
    """Put the optimised tests first, so that a process seldom has to drop its programs."""
    items.sort(key=_is_quick)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Choose how to compile, before any of the test's fixtures does."""
    is_quick = _is_quick(item)
    if is_quick:
        _known_quick_options()  # while JAX's own function is in place
    # No cache in memory tells the two kinds of program apart, and they round differently.
    if jax.config.values[_QUICK_FLAG] != is_quick:
        jax.clear_caches()
        programs._cache._programs.clear()
    jax.config.update(_QUICK_FLAG, is_quick)
    # JAX has no public way to give options to every compilation for a while.
    compiler.get_compile_options = _quick_compile_options if is_quick else _usual_compile_options
