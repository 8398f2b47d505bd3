"""Ctrl-C is obeyed even if it lands where Python ignores exceptions."""

import contextlib
import gc
import signal
import subprocess
import sys
import time

import jax
import pytest

import jaxde
from jaxde.scipy import differential_evolution

BOX = [(-1, 1)] * 2
CALLS = {
    "minimize": lambda f: jaxde.minimize(f, BOX, jaxde.DE(10), max_evals=1000, tol=0, host=True),
    "sweep": lambda f: jaxde.sweep(jaxde.Problem(f, BOX, host=True), jaxde.DE(10), None, 1, 1000),
    "scipy": lambda f: differential_evolution(lambda x: f(x.tolist()), BOX, maxiter=30),
}


def in_a_collection(action):
    def callback(phase, _):
        if phase == "stop":
            action()

    gc.callbacks.append(callback)
    gc.collect(0)
    gc.callbacks.remove(callback)


@pytest.fixture
def ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.mark.filterwarnings("ignore::jaxde.FallbackWarning")
@pytest.mark.parametrize("call", CALLS)
def test_ctrl_c_during_a_garbage_collection(call, ctrl_c):
    hook, pressed = sys.unraisablehook, []

    def slow(x):
        if not pressed:
            pressed.append(True)
            in_a_collection(ctrl_c)
        time.sleep(0.002)
        return x[0] ** 2 + x[1] ** 2

    with pytest.raises(KeyboardInterrupt):
        CALLS[call](slow)
    assert sys.unraisablehook is hook


def test_other_ignored_errors_reach_the_callers_hook(monkeypatch):
    seen = []
    monkeypatch.setattr(sys, "unraisablehook", lambda ignored: seen.append(ignored.exc_type))

    def failing(x):
        in_a_collection(lambda: 1 / 0)
        return x[0]

    assert jaxde.minimize(failing, BOX, jaxde.DE(10), max_evals=10, host=True).nfev == 10
    assert seen == [ZeroDivisionError] * 10


def test_ctrl_c_before_the_search_has_begun_has_no_result():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxde.minimize(interrupted, BOX)
    assert caught.value.result is None


PRESSED_TWICE = """
import os, signal, threading, time
import jax, jaxde

signal.signal(signal.SIGINT, signal.default_int_handler)
compile, is_first = jax.stages.Lowered.compile, threading.Lock()
own = threading.local()

def pressing(*arguments):
    if threading.current_thread().name == "jaxde" and is_first.acquire(blocking=False):
        os.kill(os.getpid(), signal.SIGINT)
        while threading.main_thread().is_alive():
            time.sleep(0.05)
        time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(1)
        own.has_pressed = True
    compiled = compile(*arguments)  # if XLA refuses an option, this thread comes again without it
    if getattr(own, "has_pressed", False):
        print("compiled", flush=True)
    return compiled

jax.stages.Lowered.compile = pressing
jaxde.sweep(jaxde.problems.sphere(2), jaxde.DE(8), seeds=2, max_evals=40)
"""


@pytest.mark.slow
def test_a_second_ctrl_c_does_not_end_python_under_a_compilation(monkeypatch):
    monkeypatch.setenv("JAXDE_CACHE", "off")
    command = [sys.executable, "-c", PRESSED_TWICE]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert "compiled" in ended.stdout
    assert ended.returncode == -signal.SIGINT


@pytest.mark.parametrize("entry_point", ["sweep", "minimize"])
def test_a_ctrl_c_that_is_swallowed_while_the_loop_is_traced_still_ends_the_call(
    ctrl_c, entry_point
):
    swallowed = []

    @jax.custom_batching.custom_vmap
    def square(x):
        return x * x

    @square.def_vmap
    def swallowing(size, is_batched, x):
        if size == 9:  # the population, which only the loop's own programs have
            with contextlib.suppress(KeyboardInterrupt):
                ctrl_c()
            swallowed.append(True)
        return x * x, True

    problem = jaxde.Problem(lambda x: square(x).sum(), BOX, host=False)
    with pytest.raises(KeyboardInterrupt):
        getattr(jaxde, entry_point)(problem, algorithm=jaxde.DE(9), max_evals=45)
    assert swallowed
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
