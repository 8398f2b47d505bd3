"""Say how a sweep would be run, without compiling it. `jaxde info` prints this."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from jaxde.algorithms.mixed import MixedDE
from jaxde.machine.hardware import Hardware, format_bytes
from jaxde.runtime import accelerator
from jaxde.runtime.accelerator import PlacedGroup
from jaxde.runtime.launching import Launcher
from jaxde.runtime.placement import Placement
from jaxde.runtime.plan import Group, Plan
from jaxde.runtime.runner import Batch
from jaxde.runtime.sweeping import Launchers


def _count_programs(placed_groups: Sequence[PlacedGroup], hardware: Hardware) -> int:
    """Count the programs that the groups' first batches would compile ahead."""
    # Only one device's can be listed, and several devices need as many.
    hardware = dataclasses.replace(hardware, devices=hardware.devices[:1])
    programs = set()
    for group, placed in placed_groups:
        launcher = Launcher(group.objective, placed, hardware, math.inf)
        run_ids = group.run_ids[: placed.width]
        batch = Batch(run_ids, placed.width, group.stacked.budget, launcher, group.task)
        programs |= {pending.program for pending in batch.programs()}
    return len(programs)


def _batching(plan: Plan, group: Group, placed: Placement) -> str:
    algorithms = [plan.bound[point].algorithm for point in group.points]
    members = f"{group.example.pop_size} members"
    if isinstance(group.example, MixedDE) and group.example.members is not None:
        members = f"{min(one.pop_size for one in algorithms)} to {members}"
    return (
        f"n = {group.problem.dim}, {type(algorithms[0]).__name__} with {members}: "
        f"{len(group.run_ids):,} runs of up to {int(group.stacked.limits.max_evals):,} "
        f"evaluations, {placed.width} to a batch, on {placed.threads} threads, "
        f"in {len(placed.capacities)} stages, "
        f"{format_bytes(placed.bytes_per_run * placed.width * placed.threads)} at a time"
    )


def lines(plan: Plan, hardware: Hardware) -> Iterator[str]:
    """Describe a plan that has its objectives: its size, its programs and its groups."""
    runs = plan.design.runs
    hardware = plan.beside_the_results(accelerator.for_sweep(hardware, plan.groups), runs)
    placed_groups = Launchers(hardware, has_checkpoint=False).placed(plan)

    yield f"plan: {runs:,} runs, with {format_bytes(plan.result_bytes(runs))} of results"
    programs = f"programs: {_count_programs(placed_groups, hardware)}"
    if any(placed.narrower or group.stacked.reserve for group, placed in placed_groups):
        programs += ", and more as runs end"
    yield programs
    alike: dict[str, list[str]] = {}
    for group, placed in placed_groups:
        name = group.problem.name
        if len(group.run_ids) > len(group.points) * len(group.seeds):
            name += " with others"
        alike.setdefault(_batching(plan, group, placed), []).append(name)
    for batching, (first, *others) in alike.items():
        more = f" and each of {len(others)} more" if others else ""
        yield f"  {first}{more}, {batching}"
