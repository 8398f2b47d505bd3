"""Test that an absurd size is refused before anything is allocated for it."""

import json
import subprocess
import sys

import pytest

CALLS = [
    "problems.sphere(10**9)",
    "problems.rastrigin(10**5, rotate=True)",
    "problems.bbob(1, 10**9)",
    "problems.bbob(10, 10**5)",
    "problems.cec2005(9, 10**9)",
    "problems.cec2005(10, 10**5)",
    "problems.suite('bbob', dim=range(2, 10**9))",
    "problems.suite('bbob', instance=range(10**5))",
    "theory.mutation_probability('exp', 0.5, 10**9)",
    "minimize(sum, np.broadcast_to([0.0, 1.0], (10**9, 2)))",
    "minimize(sum, {'w': (np.broadcast_to(0.0, (10**5, 10**5)), 1.0)})",
    "minimize(sum, (0, 1), x0=np.broadcast_to(0.0, 10**9))",
    "minimize(sum, nested(5000))",
    "minimize(sum, (0, 1), x0=nested(5000))",
    "minimize(sum, [Choice([nested(5000), 1])])",
    "minimize(sum, [Choice(range(10**9))])",
    "minimize(sum, [Choice(itertools.count())])",
    "minimize(sum, BOX, workers=10**9, max_evals=100)",
    "minimize(sum, BOX, record=True, record_points=10**9)",
    "minimize(sum, BOX, DE(10**9), max_evals=2 * 10**9)",
    "minimize(sum, np.tile([0, 1], (10**5, 1)), DE(4), constraints=Bounds(0, 1))",
    "Optimizer(DE(10**9), BOX, 2 * 10**9)",
    "Optimizer(DE(10**7), BOX * 10**5, 2 * 10**9)",
    "Optimizer(SHADE(10, memory_size=2 * 10**9), BOX)",
    "sweep(SPHERE, seeds=10**9)",
    "sweep(SPHERE, seeds=range(10**30))",
    "sweep(SPHERE, seeds=itertools.count())",
    "sweep(SPHERE, DE(), {'pop_size': range(4, 10**8)})",
    "sweep(SPHERE, DE(), {'pop_size': itertools.count(4)})",
    "sweep(SPHERE, DE(), {'pop_size': range(4, 10**4), 'F': np.linspace(0.1, 1, 10**4)}, 1)",
    "sweep(SPHERE, max_evals=2 * 10**9, record_at=range(1, 10**9))",
    "sweep(SPHERE, max_evals=2 * 10**9, record_at=lambda n: itertools.count(1))",
    "minimize(sum, BOX, retries=10**9)",
    "minimize(sum, BOX, DE('100000000n'))",
    "sweep(SPHERE, workers=10**9)",
]
SCRIPT = """
import itertools, json, resource, sys, time
import numpy as np
from scipy.optimize import Bounds
from jaxde import DE, SHADE, Choice, Optimizer, minimize, problems, sweep, theory

BOX = [(0, 1)] * 3
SPHERE = problems.sphere(3)

def nested(levels):
    bounds = (0, 1)
    for _ in range(levels):
        bounds = {"inner": bounds}
    return bounds

resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for call in sys.argv[1:]:
    began = time.process_time()
    try:
        eval(call)
    except Exception as error:
        print(json.dumps([call, repr(error)[:300], time.process_time() - began]), flush=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux holds a process to this cap")
def test_each_absurd_size_is_refused_within_2_processor_seconds_and_1_gb():
    ended = subprocess.run([sys.executable, "-c", SCRIPT, *CALLS], capture_output=True, text=True)
    refusals = [json.loads(line) for line in ended.stdout.splitlines()]
    assert [call for call, _, _ in refusals] == CALLS, ended.stderr
    for call, error, seconds in refusals:
        assert error.startswith("ValueError"), (call, error)
        assert "is too large" in error or "needs about" in error, (call, error)
        assert seconds < 2, call
