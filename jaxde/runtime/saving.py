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
from jaxde.core.recording import Recorder
from jaxde.core.step import Run
from jaxde.core.task import Task
from jaxde.objective.choice import Objective
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.runtime import fingerprint
from jaxde.runtime.batches import Batch, Report
from jaxde.runtime.checkpoint import Checkpoint, open_checkpoint
from jaxde.runtime.columns import Columns, fill
from jaxde.runtime.drivers import capacity
from jaxde.runtime.plan import Group, Plan
from jaxde.study import storage
from jaxde.study.description import describe

SAVE_SECONDS = 2.0  # the shortest time between saves
_COST_RATIO = 50  # wait this many times as long as a save takes


def pause_after(began: float) -> float:
    """When to save next, after a save that began then and ends now."""
    now = time.monotonic()
    return now + max(SAVE_SECONDS, _COST_RATIO * (now - began))


def run_print(limits: dict[str, Any], recorder: Recorder | None) -> dict[str, Any]:
    """What all runs of a checkpoint share."""
    record = recorder and [*recorder.quantities, recorder.points]
    return {"precision": current_float().name, **limits, "record": record}


def manifest(plan: Plan, portable: bool = False) -> dict[str, Any]:
    """What a sweep's folder is written for. If `portable`, it is the same on any machine."""
    design = plan.design
    return {
        "run": run_print(plan.limits, plan.recorder)
        | ({"record": "at counts"} if plan.milestones else {}),
        "axes": sorted(design.axes),
        "problem": {
            str(label): fingerprint.problem_print(problem, plan.objectives[label], portable)
            | ({"max_evals": plan.budget(problem)} if plan.budget_varies else {})
            | {"record_at": plan.counts(problem)}
            for label, problem in design.problems.items()
        },
        "algorithm": {
            str(label): fingerprint.algorithm_print(base)
            for label, base in design.algorithms.items()
        },
    }


def _setting_names(plan: Plan) -> list[Any]:
    """What identifies each setting in any grid. Two functions may differ in their labels alone."""
    names = []
    for setting, algorithm in zip(plan.design.settings, plan.algorithms, strict=True):
        numbered = {axis: label for axis, label in setting.labels.items() if " #" in str(label)}
        name = {"problem": str(setting.problem), "base": str(setting.base), "numbered": numbered}
        names.append(name | {"algorithm": describe(algorithm)})
    return names


def load_state(checkpoint: Checkpoint, path: Path, lanes: Any, task: Task) -> Run | None:
    """Some lanes of a saved batch, as the runs of `task`; None if they cannot be had."""
    try:
        with storage.expecting_contents(path):
            rows, arrays = checkpoint.load_state(path)
            template = jax.eval_shape(functools.partial(snapshots.blank, rows=rows), task)
            if "state/outcome/values/violation" in arrays:
                template = snapshots.constrained(template)
            return snapshots.from_arrays(template, {k: v[lanes] for k, v in arrays.items()})
    except FileNotFoundError:  # set aside, or finished by another process
        return None
    except storage.NewerFormatError:
        raise
    except ValueError as fault:
        checkpoint.report_damage(path, fault)
        return None


class Saver:
    """Keeps a checkpoint up to date, at a small share of the running time."""

    def __init__(self, checkpoint: Checkpoint, columns: Columns) -> None:
        self._checkpoint, self._columns = checkpoint, columns
        self._finished: list[np.ndarray] = []
        self._unfinished: dict[Batch, Run] = {}
        self._on_disk: list[tuple[Path, np.ndarray]] = []
        self._due = time.monotonic() + SAVE_SECONDS

    def restore(self) -> None:
        """Fill in the finished runs, and find the saved states that are still of use."""
        for rows, values in self._checkpoint.finished():
            fill(self._columns, rows, values)
        self.drop_used_states()

    def drop_used_states(self) -> None:
        """Delete the states of finished runs, and note the others with each lane's row."""
        self._on_disk = []
        for path, rows in self._checkpoint.states():
            if (rows >= 0).all() and self._columns["status"][rows].all():
                path.unlink(missing_ok=True)
            else:
                self._on_disk.append((path, rows))

    def states(self, group: Group, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, Run]]:
        """Each wanted row that has a saved state, once; the narrowest batch is the latest."""
        for path, rows in sorted(self._on_disk, key=lambda piece: len(piece[1])):
            if (lanes := np.flatnonzero(np.isin(rows, wanted))).size:
                task = group.task(rows[lanes], len(lanes))
                if state := load_state(self._checkpoint, path, lanes, task):
                    wanted = np.setdiff1d(wanted, rows)
                    yield rows[lanes], state

    def wants_state(self, batch: Batch) -> bool:
        """Whether a save is near, and lacks this batch."""
        return time.monotonic() >= self._due - SAVE_SECONDS / 4

    def note(self, report: Report) -> None:
        """Take in a report, and save if it is time."""
        if report.finished:
            self._unfinished.pop(report.batch, None)
            self._finished.append(report.batch.rows)
        elif report.run.search is not None:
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
        self._due = pause_after(began)


@contextlib.contextmanager
def open_saver(folder: storage.PathLike, plan: Plan, columns: Columns) -> Iterator[Saver]:
    """A saver that also saves on the way out, whether the sweep ended or was stopped."""
    objectives = {str(label): objective for label, objective in plan.objectives.items()}
    names = (_setting_names(plan), plan.design.seeds)
    with open_checkpoint(folder, manifest(plan), objectives, *names) as checkpoint:
        saver = Saver(checkpoint, columns)
        try:
            yield saver
        except BaseException:
            with contextlib.suppress(OSError):  # the first error says more
                saver.save()
            raise
        saver.save()
        saver.drop_used_states()


def open_for_one_run(
    folder: storage.PathLike,
    problem: Problem,
    objective: Objective,
    task: Task,
    algorithm: Algorithm,
    polish: bool,
) -> contextlib.AbstractContextManager[Checkpoint]:
    """The checkpoint of a call of `minimize`."""
    given = task.limits._asdict() | {"seed": task.key, "x0": task.space.x0, "polish": polish}
    stops = {name: np.asarray(value).tolist() for name, value in given.items()}
    request = {
        "run": run_print(stops, task.recorder) | {"call": "minimize"},
        "axes": [],
        "problem": {"": fingerprint.problem_print(problem, objective)},
        "algorithm": {"": fingerprint.algorithm_print(algorithm)},
    }
    return open_checkpoint(folder, request, {"": objective}, [{"problem": ""}], np.zeros(1, int))
