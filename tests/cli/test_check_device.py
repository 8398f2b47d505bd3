"""Test `jaxde check-device`, and that it notices a device that is wrong."""

import numpy as np
import pytest

import jaxde
from jaxde.runtime import sweeper


def verdicts(output):
    rows = (line.split() for line in output.splitlines())
    return {words[1]: words[0] for words in rows if words[0] in ("ok", "FAILED")}


def test_an_unknown_check_is_refused(run):
    code, output, errors = run("check-device --only sped")
    assert (code, output) == (2, "")
    assert "speed" in errors


def test_an_error_fails_its_own_row_and_the_others_still_run(run, monkeypatch):
    def failing(*_, **__):
        raise RuntimeError("the card fell off the bus")

    monkeypatch.setattr(jaxde, "sweep", failing)
    code, output, _ = run("check-device --only shade,paper")
    assert code == 1
    assert verdicts(output) == {"SHADE": "FAILED", "paper": "FAILED"}
    assert output.count("the card fell off the bus") == 2


@pytest.mark.slow
def test_it_passes_until_a_mismatch_is_injected(run, monkeypatch):
    run_plan = sweeper.run_plan
    faults = []

    def spoiled(plan, request, *others, **options):
        columns = run_plan(plan, request, *others, **options)
        if request.batching == "wide":
            columns |= {name: change(columns[name]) for name, change in faults}
        return columns

    monkeypatch.setattr(sweeper, "run_plan", spoiled)
    code, output, _ = run("check-device --only de,checkpoint")
    assert (code, verdicts(output)) == (0, {"DE": "ok", "checkpoint": "ok"})

    def one_is_off(values):
        return values + 1e-3 * (np.arange(len(values)) == 5)

    for fault in [("fun", one_is_off), ("nfev", lambda counts: counts + 1)]:
        faults[:] = [fault]
        code, output, _ = run("check-device --only de")
        assert (code, verdicts(output)) == (1, {"DE": "FAILED"})
