import errno
import os
import signal
import subprocess
import sys
import time

import filelock
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import DE, Problem, problems
from jaxde.runtime import checkpointing

SPHERE = problems.sphere(3)
RETRIES = 3  # the saved points at which a resume tries a function that is called from Python

LONG = """
import signal, sys, jax, jaxde
from jaxde.runtime import checkpointing
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_compilation_cache_dir", sys.argv[1] + "/compiled")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
checkpointing.SAVE_SECONDS = checkpointing._COST_RATIO = 0
jaxde.sweep(
    jaxde.problems.rosenbrock(40), jaxde.JDE(128, halvings=1), seeds=4, max_evals=6_000_000,
    record="best", checkpoint=sys.argv[1] + "/" + sys.argv[2],
).save(sys.argv[1] + "/" + sys.argv[2] + ".npz")
"""


def assert_identical(one, other):
    pd.testing.assert_frame_equal(one.runs, other.runs, check_exact=True)
    np.testing.assert_array_equal(one.x, other.x)


class Counted:
    """A function that is called from Python, and can be made to fail."""

    def __init__(self, fails_at=None):
        self.calls, self.fails_at = 0, fails_at

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.fails_at:
            raise KeyboardInterrupt
        return (x**2).sum()

    def sweep(self, folder, rates=(0.5,), seeds=2):
        problem = Problem(self, SPHERE.bounds, host=True)
        return jaxde.sweep(problem, DE(10), {"CR": rates}, seeds, 200, checkpoint=folder)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_real_kills_at_arbitrary_moments(tmp_path):
    command, folder = [sys.executable, "-c", LONG, tmp_path], tmp_path / "broken"
    subprocess.run([*command, "whole"], check=True, timeout=300)
    delays = np.random.default_rng(0).uniform(0, 0.3, 3)
    for delay, how in zip(delays, [signal.SIGKILL, signal.SIGINT, signal.SIGKILL], strict=True):
        began, process = (
            time.time(),
            subprocess.Popen([*command, "broken"], stderr=subprocess.DEVNULL),
        )
        while process.poll() is None and not written_since(folder, began):
            time.sleep(0.01)
        time.sleep(delay)
        process.send_signal(how)
        assert process.wait(60) == -how
    assert list(folder.glob("state-*.npz")) or list(folder.glob("runs-*.npz"))
    finished = subprocess.run([*command, "broken"], check=True, timeout=300, capture_output=True)
    assert b"CheckpointWarning" not in finished.stderr
    whole, broken = (jaxde.load(tmp_path / f"{name}.npz") for name in ("whole", "broken"))
    assert_identical(whole, broken)
    pd.testing.assert_frame_equal(whole.history, broken.history, check_exact=True)
    assert not [*folder.glob("state-*"), *folder.glob("*.jaxde-tmp")]


def written_since(folder, moment):
    try:
        return any(path.stat().st_mtime > moment for path in folder.glob("state-*.npz"))
    except FileNotFoundError:
        return False


def test_an_interrupted_run_carries_on_from_its_last_generation(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        Counted(fails_at=275).sweep(tmp_path)
    resumed = Counted()
    assert_identical(resumed.sweep(tmp_path), Counted().sweep(None))
    assert resumed.calls == 400 - 260 + RETRIES  # a generation of both runs has 20 calls


def test_a_slow_function_loses_no_more_than_a_generation_of_one_run(tmp_path, monkeypatch):
    first = Counted(fails_at=275)
    now = time.monotonic()
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: now + 60 * first.calls)  # a minute for each call
        with pytest.raises(KeyboardInterrupt):
            first.sweep(tmp_path)
    resumed = Counted()
    assert_identical(resumed.sweep(tmp_path), Counted().sweep(None))
    assert resumed.calls == 400 - 270 + RETRIES


def test_more_seeds_and_values_compute_only_what_is_new(tmp_path):
    Counted().sweep(tmp_path)
    more = Counted()
    assert_identical(more.sweep(tmp_path, (0.1, 0.5), 3), Counted().sweep(None, (0.1, 0.5), 3))
    assert more.calls == 4 * 200 + RETRIES
    more.sweep(tmp_path, (0.1,), [2])
    assert more.calls == 4 * 200 + 2 * RETRIES


def test_a_full_disk(tmp_path, monkeypatch):
    real, writes = os.fsync, []

    def filling_up(descriptor):
        writes.append(1)
        if len(writes) > 25:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(checkpointing, "SAVE_SECONDS", 0)
        patch.setattr(checkpointing, "_COST_RATIO", 0)
        patch.setattr(os, "fsync", filling_up)
        with pytest.raises(OSError, match=r"could not write .*No space left"):
            Counted().sweep(tmp_path)
    assert not list(tmp_path.glob("*.jaxde-tmp"))
    resumed = Counted()
    assert_identical(resumed.sweep(tmp_path), Counted().sweep(None))
    assert 0 < resumed.calls < 200


@pytest.mark.parametrize("piece", ["runs-*", "state-*", "manifest*"])
@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_piece_is_reported_and_computed_again(tmp_path, piece, damage):
    Counted().sweep(tmp_path, seeds=1)
    with pytest.raises(KeyboardInterrupt):
        Counted(fails_at=75).sweep(tmp_path)
    path = next(tmp_path.glob(piece))
    content = bytearray(path.read_bytes())
    content[250] ^= 1
    path.write_bytes(content[:200] if damage == "cut" else content)
    with pytest.warns(jaxde.CheckpointWarning, match=path.name):
        study = Counted().sweep(tmp_path)
    assert_identical(study, Counted().sweep(None))


def scaled(power, scale=1.0, bounds=SPHERE.bounds):
    return Problem(lambda x, scale: scale * (x**power).sum(), bounds, (scale,))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": SPHERE}, "name was '<lambda>', and is now 'sphere'"),
        ({"problem": scaled(4)}, "function differs"),
        ({"problem": scaled(2, 2.0)}, "data differs"),
        ({"problem": scaled(2, bounds=[(0, 1)] * 3)}, "bounds differs"),
        ({"algorithm": jaxde.JDE(10)}, "class was 'DE'"),
        ({"algorithm": DE(10, F=0.7)}, "F was 0.5, and is now 0.7"),
        ({"dtype": "float32"}, "precision was 'float64'"),
        ({"max_evals": 60}, "max_evals was 50"),
    ],
)
def test_another_sweeps_folder_is_refused_with_the_difference(tmp_path, change, message):
    arguments = {
        "problem": scaled(2),
        "algorithm": DE(10),
        "seeds": 1,
        "max_evals": 50,
        "checkpoint": tmp_path,
    }
    first = jaxde.sweep(**arguments)
    with pytest.raises(ValueError, match=message):
        jaxde.sweep(**arguments | change)
    assert_identical(jaxde.sweep(**arguments), first)


def test_a_folder_in_use_is_refused(tmp_path):
    script = f"import jaxde; jaxde.sweep(jaxde.problems.sphere(2), checkpoint={str(tmp_path)!r})"
    with filelock.FileLock(tmp_path / "process-0.lock"):
        second = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "in use by another sweep" in second.stderr
    assert not list(tmp_path.glob("*.npz"))
