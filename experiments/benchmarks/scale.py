"""Measure the time and memory of large sweeps, each in a new process."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from typing import Any

import numpy as np
import pandas as pd

import jaxde
from experiments.benchmarks.timing import fresh, peak_megabytes, timed
from experiments.lab import Lab
from jaxde import DE, problems


def _many(count: int) -> dict[str, Any]:
    arguments = (problems.rastrigin(10), DE(20), {"CR": np.linspace(0, 1, count // 30)}, 30)
    jaxde.sweep(*arguments, max_evals=40)
    seconds, _ = timed(jaxde.sweep, *arguments, max_evals=20_000)
    return {
        "runs": count,
        "seconds": seconds,
        "ms_per_run": 1e3 * seconds / count,
        "peak_MB": peak_megabytes(),
    }


def runs(lab: Lab) -> pd.DataFrame:
    """Time hundreds to tens of thousands of small runs, after compilation."""
    return pd.DataFrame([fresh(_many, count) for count in lab.size((300, 3000, 30_000), (60,))])


def _large(budget: int, repeats: int) -> list[dict[str, Any]]:
    arguments = (
        problems.cec2008(4, 1000),
        DE(1000, 0.3),
        {"CR": [0, 0.1, 0.25, 0.5, 0.75, 0.9, 1]},
        7,
    )
    jaxde.sweep(*arguments, max_evals=2000, max_memory="2GB")
    plain, saved = [], []
    for _ in range(repeats):
        plain.append(timed(jaxde.sweep, *arguments, budget, max_memory="2GB")[0])
        with tempfile.TemporaryDirectory() as folder:
            saved.append(
                timed(jaxde.sweep, *arguments, budget, max_memory="2GB", checkpoint=folder)[0]
            )
    return [
        {
            "checkpoint": times is saved,
            "seconds": np.median(times),
            "least": min(times),
            "most": max(times),
        }
        | {"ratio": np.median(times) / np.median(plain), "peak_MB": peak_megabytes()}
        for times in (plain, saved)
    ]


def large(lab: Lab) -> pd.DataFrame:
    """Time 49 runs at D = m = 1000 within 2 GB, alternately with and without a checkpoint."""
    return pd.DataFrame(fresh(_large, lab.size(200_000, 2000), lab.size(7, 1)))


def interrupt(lab: Lab) -> pd.DataFrame:
    """Time the command from Ctrl-C to its exit, with its state saved, at D = m = 1000."""
    rows = []
    for moment in lab.size((2.5, 3.5, 5, 8), (5,)):
        with tempfile.TemporaryDirectory() as folder:
            line = "-m jaxde sweep --problem rastrigin --dim 1000 --pop-size 1000 --checkpoint"
            process = subprocess.Popen(
                [sys.executable, *line.split(), folder],
                env=os.environ | {"XDG_CACHE_HOME": folder},
                stderr=subprocess.DEVNULL,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
            time.sleep(moment)
            process.send_signal(signal.SIGINT)
            limit = threading.Timer(30, process.kill)
            limit.start()
            seconds, code = timed(process.wait)
            limit.cancel()
        rows.append({"sent_after": moment, "seconds_to_exit": seconds, "exit_code": code})
    return pd.DataFrame(rows)


ITEMS = {"runs": runs, "large": large, "interrupt": interrupt}
