"""Programs are kept on disk, and that changes no answer."""

import collections
import copyreg
import errno
import os
import platform
import stat
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import jaxde
from jaxde import problems
from jaxde.compilation import disk_cache, own_code, programs

BOX = [(-5, 5)] * 2
SPHERE = problems.sphere(2)


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXDE_CACHE", raising=False)
    return tmp_path / "jaxde" / "programs"


@pytest.fixture
def anew(monkeypatch, folder, compilations):
    """Give a function that searches as a new process would, and counts what it compiles."""

    def run(function=SPHERE, algorithm=None, bounds=None, **options):
        monkeypatch.setattr(programs._cache, "_programs", collections.OrderedDict())
        before = compilations()
        algorithm = algorithm or jaxde.DE(6)
        result = jaxde.minimize(function, bounds, algorithm, max_evals=60, **options)
        return (result.fun, result.population.tolist()), compilations() - before

    return run


def test_cold_warm_and_off_agree_and_a_hit_traces_no_loop(anew, folder, monkeypatch):
    settings = dict(jax.config.values)
    picklers = dict(copyreg.dispatch_table)
    cold, compiled = anew()
    assert copyreg.dispatch_table == picklers
    assert compiled >= 2
    assert jax.config.values == settings
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert {stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()} == {0o600}

    with monkeypatch.context() as patch:
        patch.setattr(lax, "while_loop", None)
        assert anew() == (cold, 0)

    monkeypatch.setenv("JAXDE_CACHE", "off")
    assert anew() == (cold, 2)


def test_the_results_of_a_loaded_program_can_enter_a_new_one(anew, monkeypatch):
    anew(lambda x: (x**4).sum(), bounds=BOX, polish=True)
    partly_warm, _ = anew(lambda x: ((x - 1) ** 2).sum(), bounds=BOX, polish=True)
    monkeypatch.setenv("JAXDE_CACHE", "off")
    assert anew(lambda x: ((x - 1) ** 2).sum(), bounds=BOX, polish=True)[0] == partly_warm


def test_a_damaged_a_cut_off_and_a_misnamed_entry_are_replaced(anew, folder):
    cold, _ = anew()
    first, second = sorted(folder.iterdir())
    whole = first.read_bytes()
    first.write_bytes(whole[:-100] + bytes(100))
    second.write_bytes(whole)
    assert anew() == (cold, 2)
    first.write_bytes(whole[:500])
    assert anew() == (cold, 1)
    assert anew() == (cold, 0)


def test_a_full_disk_costs_only_the_cache(anew, folder, monkeypatch):
    def refuse(descriptor, mode):
        os.close(descriptor)
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fdopen", refuse)
        answer, _ = anew()
    assert not list(folder.iterdir())

    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)  # no folder can be made there
    assert anew() == (answer, 2)


def test_a_folder_that_others_can_write_is_not_trusted(anew, folder):
    cold, _ = anew()
    folder.chmod(0o777)
    assert anew() == (cold, 2)


def test_another_processor_does_not_get_the_programs(anew, monkeypatch):
    def on(machine):
        monkeypatch.setattr(platform, "machine", lambda: machine)
        monkeypatch.setattr(platform, "node", lambda: machine)
        disk_cache._processor.cache_clear()
        try:
            return anew()[1]
        finally:
            disk_cache._processor.cache_clear()

    assert [on("x86_64"), on("aarch64"), on("x86_64")] == [2, 2, 0]


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 4200)
    for age, key in enumerate("abcd"):
        disk_cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    disk_cache.read("a")
    disk_cache.write("e", bytes(1000))
    assert [key for key in "abcde" if disk_cache.read(key)] == list("acde")


def test_an_edited_function_or_mutation_is_not_served_the_old_program(anew):
    def leaning(weight):
        def mutation(key, population, i, F):
            return weight * population.best

        return jaxde.DE(6, mutation=mutation)

    first, _ = anew(lambda x: jnp.cosh(x).sum(), leaning(0.5), BOX)
    assert anew(lambda x: jnp.cosh(x).sum(), leaning(0.5), BOX) == (first, 0)
    assert anew(lambda x: jnp.cosh(x).sum(), leaning(0.9), BOX)[0] != first
    assert anew(lambda x: jnp.sinh(x).sum(), leaning(0.5), BOX)[0][0] < 0 < first[0]


def test_a_patched_part_of_jaxde_is_not_served_the_old_program(anew, monkeypatch):
    first, _ = anew()
    monkeypatch.setitem(jaxde.operators.CROSSOVERS, "bin", lambda key, target, mutant, CR: mutant)
    assert anew()[0] != first


def test_a_patch_in_any_module_poisons_neither_the_memory_nor_the_disk(anew, folder, monkeypatch):
    def search():
        circle = {"type": "eq", "fun": lambda x: (x**2).sum() - 1}
        return jaxde.minimize(SPHERE, None, jaxde.DE(6), max_evals=54, constraints=circle).fun

    modules = [module for name, module in sys.modules.items() if name.startswith("jaxde.")]
    home = next(module for module in modules if hasattr(module, "NEWTON_STEPS"))
    with monkeypatch.context() as patch:
        patch.setattr(home, "NEWTON_STEPS", 0)
        assert search() > 2
    assert not list(folder.iterdir())
    assert search() == pytest.approx(1, abs=1e-4)
    assert list(folder.iterdir())


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (jaxde.Problem, "__call__", print),
        (jaxde.Problem, "__len__", print),
        (jaxde.parts.Algorithm, "tell", print),
        (jaxde.operators.rand_1, "__defaults__", (0.5,)),
        (jaxde.operators.rand_1, "__code__", jaxde.operators.best_1.__code__),
        (jaxde.operators.draws, "jnp", None),
    ],
)
def test_each_kind_of_patch_is_noticed_while_it_lasts(owner, name, value, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, value, raising=False)
        with pytest.raises(disk_cache.Unusable, match="this process has changed jaxde"):
            disk_cache.check_source()
    assert not own_code.patches()


def test_a_setting_that_changes_random_numbers_gets_its_own_program():
    def jitter(key, population, i, F):
        return population.best + jax.random.normal(key, population.best.shape)

    answers = []
    for flag in (True, False, True):
        with jax.threefry_partitionable(flag):
            study = jaxde.sweep(SPHERE, jaxde.DE(6, mutation=jitter), seeds=1, max_evals=60)
        answers.append(study.x.tolist())
    assert answers[0] == answers[2] != answers[1]


def test_a_path_in_place_of_the_switch_is_refused(anew, monkeypatch):
    monkeypatch.setenv("JAXDE_CACHE", "somewhere")
    with pytest.raises(ValueError, match=r"on or off.*XDG_CACHE_HOME"):
        anew()


def in_a_loop(a):
    return lambda x: lax.fori_loop(0, 3, lambda _, y: 0.5 * y + a, x).sum()


@pytest.mark.parametrize(
    ("family", "is_shared"),
    [
        (lambda a: lambda x: ((x - a) ** 2).sum() + a, True),
        (lambda a: lambda x: jnp.where(x > a, x, a).sum() / a, True),
        (lambda a: jax.jit(lambda x: jnp.sum(a * x**2) + a), False),
        (in_a_loop, False),
    ],
)
def test_another_python_number_gets_its_own_answer_and_may_share_a_program(family, is_shared):
    jaxde.minimize(family(1.5), BOX, jaxde.DE(6), max_evals=60, host=False)
    before = set(programs._cache._programs)
    result = jaxde.minimize(family(2.25), BOX, jaxde.DE(6), max_evals=60, host=False)
    assert (set(programs._cache._programs) == before) == is_shared
    with jax.enable_x64(True):
        assert result.fun == pytest.approx(float(family(2.25)(result.x)), rel=1e-12)


def test_a_checkpoint_still_tells_python_numbers_apart(tmp_path):
    def search(a):
        bowl = lambda x: ((x - a) ** 2).sum() + a  # noqa: E731
        return jaxde.minimize(bowl, BOX, jaxde.DE(6), max_evals=60, checkpoint=tmp_path)

    search(1.5)
    with pytest.raises(ValueError, match="function differs"):
        search(2.25)


SCRIPT = """
import jax, jax.numpy as jnp, jaxde

compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **more: event.endswith("backend_compile_duration") and compiled.append(more)
)
solved = jaxde.Problem(lambda x: jnp.linalg.solve(jnp.diag(x) + 1, x).sum(), [(1, 2)] * 2)
print(jaxde.sweep(solved, jaxde.DE(6), seeds=2, max_evals=60).x.tolist())
print(sum("own" in one["fun_name"] for one in compiled))
"""


@pytest.mark.slow
def test_two_processes_at_once_fill_the_cache_for_a_third(folder):
    def start():
        line = [sys.executable, "-c", SCRIPT]
        return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    def output(process):
        printed, errors = process.communicate()
        assert (process.returncode, errors) == (0, "")
        answer, compiled = printed.splitlines()
        return answer, int(compiled)

    (one, compiled), (other, also_compiled) = map(output, [start(), start()])
    assert one == other
    assert compiled + also_compiled >= 2
    assert output(start()) == (one, 0)
