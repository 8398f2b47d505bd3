"""Keep small work off an accelerator, and fill it with several problems where each has few runs."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from jaxde._precision import current_float, in_float64
from jaxde._warnings import warn
from jaxde.core.task import Task
from jaxde.machine.hardware import Hardware, has_slow_float64
from jaxde.objective.compiled import OneOf
from jaxde.parts import Algorithm
from jaxde.runtime.placement import Placement, cost_per_evaluation
from jaxde.runtime.plan import Group

# Estimates, in the units of placement.py. An accelerator launches some 40 kernels in a step.
_SMALL_STEP = 3e6  # what a few cores do in that time
_FREE_WORK = 2e7  # what the accelerator does in a small part of that time
_MOST_COPIED_BYTES = 500 * 10**6  # of problems, which are put together on the host

PlacedGroup = tuple[Group, Placement]


def _is_small(algorithm: Algorithm, task: Task, runs: int) -> bool:
    """Return True if an accelerator would spend its time in launching kernels, or in waiting."""
    if task.objective is None:
        return True
    trials_at_once = runs if algorithm.immediate else runs * algorithm.pop_size
    return trials_at_once * cost_per_evaluation(task) < _SMALL_STEP


@functools.cache  # so that it is said once
def _warn_of_slow_float64(card: str) -> None:
    warn(
        f"The {card} computes in float64 at a 32nd or less of its rate in float32. If seven digits "
        "are enough, dtype='float32' (--dtype float32) may be several times faster.",
        UserWarning,
    )


def _suited(hardware: Hardware, is_small: bool) -> Hardware:
    if is_small and hardware.host is not None:
        return hardware.host
    if in_float64() and has_slow_float64(hardware.devices[0]):
        _warn_of_slow_float64(hardware.devices[0].device_kind)
    return hardware


def for_run(hardware: Hardware, task: Task) -> Hardware:
    """Return the hardware for one run: the CPU if that is small, and no device was asked for."""
    return _suited(hardware, _is_small(task.algorithm, task, runs=1))


def for_sweep(hardware: Hardware, groups: Sequence[Group]) -> Hardware:
    """Return the hardware for a sweep: the CPU if each group is small, and none was asked for."""
    small = (_is_small(one.example, one.stacked, len(one.run_ids) * one.sharers) for one in groups)
    return _suited(hardware, all(small))


@dataclasses.dataclass(frozen=True)
class _MixedGroup(Group):
    """Holds groups on several problems, whose runs share a batch. Its fields are the first's."""

    members: tuple[Group, ...] = dataclasses.field(kw_only=True)

    @functools.cached_property
    def run_ids(self) -> np.ndarray:
        """Return the rows of the study, member by member."""
        return np.concatenate([member.run_ids for member in self.members])

    def task(self, run_ids: np.ndarray, width: int) -> Task:
        """Make the task of these runs, in which each has its own copy of its problem."""
        filled = np.pad(run_ids, (0, width - len(run_ids)), "edge")
        tasks = []
        lanes = []
        for member in self.members:
            its_lanes = np.flatnonzero(np.isin(filled, member.run_ids))
            if len(its_lanes):
                tasks.append(_with_copies(member.task(filled[its_lanes], len(its_lanes))))
                lanes.append(its_lanes)
        order = np.argsort(np.concatenate(lanes))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *tasks)


def _with_copies(task: Task) -> Task:
    """Give each run of a batch a copy of what they share."""
    runs = len(task.key)
    shared = task.with_own((None, None))
    copies = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (runs, *np.shape(leaf))), shared)
    return copies.with_own(task.own)


def _program_of(group: Group) -> Hashable:
    """Return what is equal for groups that differ only in their numbers."""
    leaves, structure = jax.tree.flatten(group.task(group.run_ids[:1], 1))
    return structure, tuple(map(jax.typeof, leaves))


def _shared_numbers(group: Group) -> int:
    return sum(map(np.size, jax.tree.leaves(group.stacked.with_own((None, None)))))


def _pays_to_mix(group: Group) -> bool:
    """Return True if a mixed batch adds less work than a batch of its own would add launches."""
    objective = group.stacked.objective
    if objective is None or group.sharers == 1:  # only built-in problems have sharers
        return False
    # Each run reads its own data, and computes all functions of the suite to take one's values.
    functions = len(objective.value.branches) if isinstance(objective.value, OneOf) else 1
    of_a_run = group.example.pop_size * functions * objective.cost + _shared_numbers(group)
    return len(group.run_ids) * of_a_run < _FREE_WORK


def _joined(some: list[PlacedGroup], hardware: Hardware, all_runs: int) -> PlacedGroup:
    """Make one group of several, whose batches leave room for the copies of the problems."""
    first, placed = some[0]
    fields = {one.name: getattr(first, one.name) for one in dataclasses.fields(Group)}
    fields["sharers"] = 1  # their runs are now its own
    group = _MixedGroup(**fields, members=tuple(group for group, _ in some))

    copy_bytes = _shared_numbers(first) * current_float().itemsize
    fitting = hardware.memory // (placed.bytes_per_run + copy_bytes)
    runs = max(min(fitting, _MOST_COPIED_BYTES // copy_bytes), len(hardware.devices))
    for_states = dataclasses.replace(hardware, memory=runs * placed.bytes_per_run)
    return group, group.place(for_states, all_runs)


def mixed(placed_groups: Sequence[PlacedGroup], hardware: Hardware) -> list[PlacedGroup]:
    """Join a suite's groups, where each alone would leave an accelerator idle."""
    if not hardware.wide:
        return list(placed_groups)
    alike: dict[Hashable, list[PlacedGroup]] = {}
    for place, (group, placed) in enumerate(placed_groups):
        kind = _program_of(group) if _pays_to_mix(group) else place
        alike.setdefault(kind, []).append((group, placed))
    all_runs = sum(len(group.run_ids) for group, _ in placed_groups)
    return [
        _joined(some, hardware, all_runs) if len(some) > 1 else some[0] for some in alike.values()
    ]
