"""When a sweep writes to its checkpoint, and how it carries on from one."""

import contextlib
import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde._precision import current_float
from jaxde.core import snapshots
from jaxde.core.step import Run
from jaxde.core.task import Task
from jaxde.objective.compiled import CompiledObjective
from jaxde.runtime import fingerprint
from jaxde.runtime.checkpoint import Checkpoint, open_checkpoint
from jaxde.runtime.columns import Columns, fill
from jaxde.runtime.drivers import capacity
from jaxde.runtime.plan import Plan
from jaxde.runtime.threads import Batch, Report
from jaxde.study import storage
from jaxde.study.description import describe

SAVE_SECONDS = 2.0  # the shortest time between saves
_COST_RATIO = 50  # wait this many times as long as a save takes


def _manifest(plan: Plan) -> dict[str, Any]:
    problems = {}
    for label, problem in plan.design.problems.items():
        objective, probes = plan.objectives[label], None
        if isinstance(objective, CompiledObjective):
            points = fingerprint.probe_points(problem).astype(current_float())
            probes = np.asarray(jax.jit(CompiledObjective.__call__)(objective, points).fun)
        problems[str(label)] = fingerprint.problem_print(problem, probes)
    record = plan.recorder and [*plan.recorder.quantities, plan.recorder.points]
    return {
        "run": {"precision": current_float().name, **plan.limits, "record": record},
        "axes": sorted(plan.design.axes),
        "problem": problems,
        "algorithm": {str(label): describe(base) for label, base in plan.design.algorithms.items()},
    }


def _setting_names(plan: Plan) -> list[Any]:
    """What identifies each setting in any grid. Two functions may differ in their labels alone."""
    names = []
    for setting, algorithm in zip(plan.design.settings, plan.algorithms, strict=True):
        numbered = {axis: label for axis, label in setting.labels.items() if " #" in str(label)}
        name = {"problem": str(setting.problem), "base": str(setting.base), "numbered": numbered}
        names.append(name | {"algorithm": describe(algorithm)})
    return names


class Saver:
    """Keeps a checkpoint up to date, at a small share of the running time."""

    def __init__(self, checkpoint: Checkpoint, columns: Columns) -> None:
        self._checkpoint, self._columns = checkpoint, columns
        self._finished: list[np.ndarray] = []
        self._unfinished: dict[Batch, Run] = {}
        self._due = time.monotonic() + SAVE_SECONDS

    def restore(self) -> list[tuple[Path, np.ndarray]]:
        """Fill in the finished runs, and list the saved states that are still of use."""
        for rows, values in self._checkpoint.finished():
            fill(self._columns, rows, values)
        return self.useful_states()

    def useful_states(self) -> list[tuple[Path, np.ndarray]]:
        """Delete the states of finished runs, and list the others with each lane's row."""
        useful = []
        for path, rows in self._checkpoint.states():
            if (rows >= 0).all() and self._columns["status"][rows].all():
                path.unlink(missing_ok=True)
            else:
                useful.append((path, rows))
        return useful

    def load(self, path: Path, lanes: np.ndarray, task: Task) -> Run | None:
        """Some lanes of a saved batch, filled to the width of `task`."""
        try:
            with storage.expecting_contents(path):
                rows, arrays = self._checkpoint.load_state(path)
                lanes = np.pad(lanes, (0, len(task.key) - len(lanes)), "edge")
                template = jax.eval_shape(functools.partial(snapshots.blank, rows=rows), task)
                return snapshots.from_arrays(template, {k: v[lanes] for k, v in arrays.items()})
        except FileNotFoundError:  # set aside, or finished by another process
            return None
        except ValueError as fault:
            self._checkpoint.report_damage(path, fault)
            return None

    def note(self, report: Report) -> None:
        """Take in a report, and save if it is time."""
        if report.finished:
            self._unfinished.pop(report.batch, None)
            self._finished.append(report.batch.rows)
        else:
            self._unfinished[report.batch] = report.run
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Write whatever is not yet on disk."""
        began, finished, unfinished = time.monotonic(), self._finished, self._unfinished
        if finished:
            rows = np.concatenate(finished)
            self._checkpoint.save_finished(rows, {k: v[rows] for k, v in self._columns.items()})
        self._finished, self._unfinished = [], {}
        for rows in finished:
            self._checkpoint.drop_state(rows)
        for batch, run in unfinished.items():
            arrays = {k: v[: len(batch.rows)] for k, v in snapshots.to_arrays(run).items()}
            self._checkpoint.save_state(batch.rows, capacity(run), arrays)
        now = time.monotonic()
        self._due = now + max(SAVE_SECONDS, _COST_RATIO * (now - began))


@contextlib.contextmanager
def open_saver(folder: storage.PathLike, plan: Plan, columns: Columns) -> Iterator[Saver]:
    """A saver that also saves on the way out, whether the sweep ended or was stopped."""
    arguments = (_manifest(plan), _setting_names(plan), plan.design.seeds, jax.process_index())
    with open_checkpoint(folder, *arguments) as checkpoint:
        saver = Saver(checkpoint, columns)
        try:
            yield saver
        except BaseException:
            with contextlib.suppress(OSError):  # the first error says more
                saver.save()
            raise
        saver.save()
        saver.useful_states()
