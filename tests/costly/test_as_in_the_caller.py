"""A function runs in a worker as it would in the caller."""

import concurrent.futures
import contextlib
import ctypes
import functools
import importlib
import importlib.util
import multiprocessing
import os
import shutil
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest

import jaxde
from jaxde.evaluation import executors

BOX = [(-2, 2)] * 2
DE = jaxde.DE(8)


def run(function, **options):
    return jaxde.minimize(function, BOX, **{"algorithm": DE, "max_evals": 8} | options)


def values(function, **options):
    return run(function, **options).evaluations["value"].tolist()


def command_for(script, folder, *before):
    (folder / "script.py").write_text(textwrap.dedent(script))
    environment = os.environ | {"PYTHONPATH": str(Path(jaxde.__file__).parent.parent)}
    return {"args": [*(before or [sys.executable]), "script.py"], "cwd": folder, "env": environment}


# The globals of modules

FILES = {
    "users_model.py": """
        import ctypes, os, tempfile, threading
        import numpy as np
        from users_package import constants

        SCALE = 1
        WEIGHTS = np.ones(2)
        OPTIONS = {"offset": 0}
        FOLDER = tempfile.mkdtemp(dir=os.path.dirname(__file__))
        PATHS = {"input": os.path.join(FOLDER, "input"), "shift": 0}
        LOG = f"{os.getpid()}.log"
        LIBRARY = ctypes.CDLL(None)
        _connection = None
        _is_ready = False

        class Solver:
            order = 1
            def __init__(self):
                self.lock = threading.Lock()
                self.steps = 1

        SOLVER = Solver()

        def shape(x):
            return x

        def prepare():
            global _connection, _is_ready
            if not _is_ready:
                _connection, _is_ready = threading.Lock(), True
            if _connection is None:
                raise RuntimeError("it was not prepared in this process")

        def cost(x, options=OPTIONS):
            from users_package import late
            prepare()
            assert LOG == f"{os.getpid()}.log" and PATHS["input"].startswith(FOLDER)
            open(os.path.join(FOLDER, LOG), "w").close()
            terms = [SCALE, options["offset"], Solver.order, SOLVER.steps, constants.G, late.H]
            return float(WEIGHTS @ shape(x) + np.polyval([*terms, PATHS["shift"]], x[0]))
    """,
    "users_package/__init__.py": "",
    "users_package/constants.py": "G = 9.8",
    "users_package/late.py": "H = 1",
}


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "users_package").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(textwrap.dedent(text))
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("users_model")
    for name in [name for name in sys.modules if name.startswith("users_")]:
        del sys.modules[name]


def test_workers_get_what_was_set_at_run_time_and_keep_what_is_their_own(model, tmp_path):
    model.SCALE = 3
    model.WEIGHTS[0] = 5
    model.OPTIONS["offset"] = 7
    model.PATHS["shift"] = 2
    model.Solver.order = 4
    model.SOLVER.steps = 6
    model.shape = lambda x: x**2
    model.constants.G = 1.6
    importlib.import_module("users_package.late").H = 8
    here = values(model.cost, host=True)
    assert values(lambda x: model.cost(x), workers=1) == here
    assert sorted(len(list(folder.iterdir())) for folder in tmp_path.glob("tmp*")) == [1, 1]


@pytest.mark.slow
def test_a_global_that_cannot_follow_is_refused_or_missed_aloud(model):
    model.figure = threading.Lock()
    model.SCALE = threading.Lock()
    with pytest.raises(TypeError, match=r"users_model\.SCALE has changed since"):
        run(model.cost, workers=1, on_error="nan")
    model.SCALE = 1
    with pytest.warns(jaxde.FallbackWarning, match=r"users_model\.figure .* keep what the import"):
        run(model.cost, workers=1)


def test_a_limit_on_threads_is_not_overridden(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    assert run(lambda x: float("OPENBLAS_NUM_THREADS" in os.environ), workers=1).fun == 0


# JAX's settings


def draws():
    def cost(x):
        import jax  # only now, in a worker

        return float(x @ jax.random.normal(jax.random.key(0), (2,)))

    return cost


@pytest.mark.parametrize("way", ["threads", pytest.param("workers", marks=pytest.mark.slow)])
def test_a_call_has_the_callers_jax_settings(way):
    usual = values(draws(), host=True)
    with concurrent.futures.ThreadPoolExecutor(1) as threads, jax.threefry_partitionable(False):
        options = {"executor": threads} if way == "threads" else {"workers": 1}
        assert values(draws(), **options) == values(draws(), host=True) != usual


# Timeouts


@pytest.mark.parametrize("way", ["executor", pytest.param("map", marks=pytest.mark.slow)])
def test_a_timeout_keeps_the_call_in_the_pools_thread_and_replaces_one_that_hangs(way):
    own = threading.local()
    released = threading.Event()
    hangs = [[1.5, 0.0], [1.5, 1.0]]

    def connect():
        own.thread = threading.current_thread()

    def simulate(x):
        if x.tolist() in hangs:
            released.wait()
        return float(own.thread is threading.current_thread())

    with contextlib.ExitStack() as stack:
        stack.callback(released.set)
        pool = stack.enter_context(concurrent.futures.ThreadPoolExecutor(1, initializer=connect))
        options = {"executor": pool} if way == "executor" else {"map": pool.map}
        with pytest.warns(jaxde.EvaluationWarning, match="2 calls .* timeout = 0.4 s"):
            found = values(simulate, timeout=0.4, on_error="nan", known=hangs, **options)
    np.testing.assert_array_equal(found, [np.nan] * 2 + [1] * 6)


def test_a_process_that_cannot_be_stopped_does_not_hang_the_search(monkeypatch):
    class Stuck(concurrent.futures.ProcessPoolExecutor):
        def submit(self, *call):
            future = concurrent.futures.Future()
            future.set_running_or_notify_cancel()
            return future

    monkeypatch.setattr(executors, "_STARTING_SECONDS", 0)
    with (
        Stuck(2) as pool,
        pytest.raises(RuntimeError, match="every worker of the executor is held"),
    ):
        run(lambda x: 0.0, executor=pool, timeout=0.01, on_error="nan")


@pytest.mark.slow
def test_a_pool_of_processes_keeps_its_model_gets_globals_and_stops_compiled_code(model, tmp_path):
    @functools.cache
    def load():
        with (tmp_path / "loads").open("a") as log:
            log.write("x")

    def simulate(x):
        load()
        if x[0] == 2:
            ctypes.PyDLL(None).sleep(3600)  # it holds Python's lock
        return model.cost(x)

    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for model.SCALE in (3, 4, 1):
            assert values(simulate, executor=pool) == values(model.cost, host=True)
        assert (tmp_path / "loads").read_text() == "xxx"
        with pytest.warns(jaxde.EvaluationWarning, match="1 call .* timeout = 2 s"):
            run(simulate, executor=pool, timeout=2, on_error="nan", x0=[2, 0])


@pytest.mark.slow
def test_on_dask_a_call_knows_its_worker_and_survives_its_neighbours_crash(tmp_path):
    import dask
    import distributed

    def simulate(x):
        distributed.get_worker()
        marker = tmp_path / "innocent"
        if x[0] == 2:
            while not marker.exists():
                time.sleep(0.01)
            os._exit(1)
        if not marker.exists():
            marker.touch()
            time.sleep(3600)
        return 0.0 + x[0]

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        dask.config.set(
            {"distributed.deploy.lost-worker-timeout": "1ms"}
        ),  # it would drop the worker
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(jaxde.EvaluationWarning, match="1 call .*KilledWorker"),
    ):
        found = values(simulate, executor=client, timeout=600, on_error="nan", x0=[2, 0])
    assert np.isnan(found).tolist() == [True] + [False] * 7


# Scripts

WITH_MPI = """
    from mpi4py.futures import MPIPoolExecutor

    CENTRE = 0.0
    SCALE = 1.0

    def load():
        global CENTRE
        CENTRE = 1.5

    def cost(x):
        if x[0] == -2:
            raise ArithmeticError("no mesh")
        return float(SCALE * (x[0] - CENTRE) ** 2 + offset)

    if __name__ == "__main__":
        import jaxde

        SCALE, offset = 2.0, 7.0
        with MPIPoolExecutor(initializer=load) as pool:
            for function in (cost, lambda x: cost(x)):
                options = {"max_evals": 16, "on_error": "nan", "x0": [-2], "timeout": 600}
                result = jaxde.minimize(function, [(-2, 2)], jaxde.DE(8), executor=pool, **options)
                first, rest = result.evaluations.iloc[0], result.evaluations[1:]
                assert first["error"] == "ArithmeticError: no mesh"
                assert (abs(rest["value"] - 2 * (rest["x0"] - 1.5) ** 2 - 7) < 1e-12).all(), rest
        print("agreed")
"""


@pytest.mark.slow
def test_under_mpi_the_function_sees_the_initializer_and_the_scripts_own_values(tmp_path):
    if not (shutil.which("mpiexec") and importlib.util.find_spec("mpi4py")):
        pytest.skip("it needs mpi4py, and an MPI whose mpiexec is on the PATH")
    launcher = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py.futures"]
    command = command_for(WITH_MPI, tmp_path, *launcher)
    ended = subprocess.run(**command, capture_output=True, text=True, timeout=300)
    assert (ended.returncode, ended.stdout) == (0, "agreed\n"), ended.stderr


WITH_POOLS = """
    import ctypes, functools, multiprocessing, os, time

    def square(gap):
        return gap**2

    @functools.cache
    def model():
        print(os.getpid(), flush=True)
        return b"x" * 400_000_000

    def cost(x):
        model()
        time.sleep(1.1)  # loky looks for leaks once a second
        with multiprocessing.get_context(("fork", "spawn")[int(x[0] > 0)]).Pool(1) as pool:
            total = sum(pool.map(square, x.tolist()))
        if x[1] == 2:
            print(os.getpid(), flush=True)
            ctypes.PyDLL(None).sleep(3600)  # it holds Python's lock
        return total

    if __name__ == "__main__":
        import jaxde

        jaxde.minimize(cost, [(-2, 2)] * 2, jaxde.DE(8), workers=1, known=[[1, 0], [-1, 2]])
"""


@pytest.mark.slow
def test_a_worker_keeps_its_model_starts_pools_and_dies_with_its_parent(tmp_path):
    with subprocess.Popen(**command_for(WITH_POOLS, tmp_path), stdout=subprocess.PIPE) as main:
        try:
            loaded_in, hangs_in = (int(main.stdout.readline()) for _ in range(2))
            worker = psutil.Process(hangs_in)
        finally:
            main.kill()
        assert loaded_in == hangs_in
        with contextlib.suppress(psutil.NoSuchProcess):
            for _ in range(1200):
                if worker.status() == psutil.STATUS_ZOMBIE:
                    return
                time.sleep(0.05)
            worker.kill()
            pytest.fail("the worker has outlived its parent")
