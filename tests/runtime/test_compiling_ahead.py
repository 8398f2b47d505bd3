"""Tracing and compiling ahead must cost a user nothing."""

import threading

import jax
import pytest

import jaxde
from jaxde import problems
from jaxde.compilation import programs


def test_a_scan_in_a_users_crossover_is_not_unrolled():
    traces = []

    def step(count, _):
        traces.append(None)
        return count + 1, None

    def crossover(key, target, mutant, CR):
        count, _ = jax.lax.scan(step, 0, length=200)
        return jax.numpy.where(count == 200, mutant, target)

    study = jaxde.sweep(problems.sphere(2), jaxde.DE(8, crossover=crossover), None, 2, 40)
    assert (study.runs["nfev"] == 40).all()
    assert 0 < len(traces) < 200


def test_ctrl_c_while_a_sweep_is_traced_does_not_wait_for_its_queue(monkeypatch):
    lowered, begun = [], []
    may_end = threading.Event()

    def lower(program, *arguments):
        lowered.append(program)
        if len(lowered) == 6:
            raise KeyboardInterrupt
        return True

    def prepare(program):
        begun.append(program)
        assert may_end.wait(60)

    monkeypatch.setattr(programs.Program, "lower", lower)
    monkeypatch.setattr(programs.Program, "prepare", prepare)
    algorithms = {f"DE {size}": jaxde.DE(size) for size in (5, 6, 7)}
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        jaxde.sweep(problems.sphere(2), algorithms, seeds=1, max_evals=30)

    helpers = set(threading.enumerate()) - before
    assert helpers  # the call has ended while they were still at work
    may_end.set()
    for helper in helpers:
        helper.join()
    assert len(begun) <= len(helpers) < 5
