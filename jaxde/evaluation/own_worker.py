"""Run inside one of the processes that `workers=` starts.

Like `worker.py`, this module is sent whole, and imports neither jaxde nor JAX.
"""

import contextlib
import importlib.machinery
import io
import multiprocessing
import os
import pickle
import sys
import types

from jaxde.evaluation.digests import put
from jaxde.evaluation.worker import Given, Job, pickle_answer

_HOME = "_jaxde_worker"  # of what a worker keeps, since functions that are sent bring no module


def _configure_jax() -> None:
    """Give JAX the caller's flags, if it has been imported."""
    if "jax" in sys.modules:
        config = sys.modules["jax"].config
        for name, value in pickle.loads(sys.modules[_HOME].pickled_flags).items():
            with contextlib.suppress(AttributeError):  # it belongs to a part that is not imported
                now = getattr(config, name) if hasattr(config, name) else config.read(name)
                if now != value:
                    config.update(name, value)


class _JaxFinder:
    """Has JAX configured as soon as it is imported, be that in the middle of a call."""

    def find_spec(self, name: str, *where: Given) -> importlib.machinery.ModuleSpec | None:
        spec: Given = importlib.machinery.PathFinder.find_spec(name) if name == "jax" else None
        if spec is not None:
            run = spec.loader.exec_module

            def run_and_configure(module: types.ModuleType) -> None:
                run(module)
                _configure_jax()

            spec.loader.exec_module = run_and_configure
        return spec


def initialize(pickled_flags: bytes, script: dict[str, Given]) -> None:
    """Start a worker. `script` has the attributes by which a spawned process finds the caller's."""
    if sys.platform != "win32":
        # It and the programs that it starts can now be killed as a group, and Ctrl-C passes by.
        os.setsid()
    home = sys.modules[_HOME] = types.ModuleType(_HOME)
    vars(home).update(pickled_flags=pickled_flags, former_main=sys.modules["__main__"])
    sys.meta_path.insert(0, _JaxFinder())
    _configure_jax()

    # The function may start a pool, which cannot use loky's method, and looks for the script.
    multiprocessing.set_start_method(None, force=True)
    main = sys.modules["__main__"] = sys.modules["__mp_main__"] = types.ModuleType("__main__")
    vars(main).update(script)


def load(pickled_globals: bytes, pickled_functions: bytes) -> None:
    """Take the values that the caller has given to the modules' globals, and load the functions."""
    _configure_jax()  # an import may have changed a flag, which the caller has changed back
    for path, value in pickle.loads(pickled_globals):
        put(path, value)
    reader = pickle.Unpickler(io.BytesIO(pickled_functions))
    vars(sys.modules[_HOME]).update(work=reader.load())
    vars(sys.modules["__main__"]).update(reader.load())
    _configure_jax()


class _JobReader(pickle.Unpickler):
    def persistent_load(self, pid: int) -> Given:
        return sys.modules[_HOME].work.items[pid]


def do(pickled_job: bytes) -> bytes:
    """Evaluate a job, and return its pickled answer."""
    job = Job(*_JobReader(io.BytesIO(pickled_job)).load())
    answer = sys.modules[_HOME].work.call_as_caller(job)
    sys.stdout.flush()  # the worker may be killed later
    return pickle_answer(answer)
