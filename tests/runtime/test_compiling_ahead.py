"""Tracing and compiling ahead must cost a user nothing."""

import os
import threading

import jax
import pytest

import jaxde
from jaxde import problems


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
    lowered, compiled = [], []
    may_end = threading.Event()
    as_text, compile_ = jax.stages.Lowered.as_text, jax.stages.Lowered.compile

    def interrupting(lowering, *arguments, **options):
        lowered.append(lowering)
        if len(lowered) == 6:
            raise KeyboardInterrupt
        return as_text(lowering, *arguments, **options)

    def waiting(lowering, *arguments):
        compiled.append(lowering)
        assert may_end.wait(60)
        return compile_(lowering, *arguments)

    monkeypatch.setenv("JAXDE_CACHE", "off")
    monkeypatch.setattr(jax.stages.Lowered, "as_text", interrupting)
    monkeypatch.setattr(jax.stages.Lowered, "compile", waiting)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    algorithms = {f"JDE {size}": jaxde.JDE(size) for size in (41, 42, 43)}  # a program each
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        jaxde.sweep(problems.sphere(2), algorithms, seeds=1, max_evals=99)

    helpers = set(threading.enumerate()) - before
    assert helpers  # the call has ended while they were still at work
    may_end.set()
    for helper in helpers:
        helper.join()
    assert len(helpers) <= 2
    assert len(set(compiled)) <= len(helpers)
