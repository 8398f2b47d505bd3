"""Find the devices, cores and memory that this process may use."""

import dataclasses
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

from jaxde._checks import check_count, match_name
from jaxde._jax_internals import flag
from jaxde._types import Device, Given
from jaxde.machine.forks import refuse_if_jax_is_lost

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_SIZE = re.compile(r"(?P<number>\d+\.?\d*(?:e\+?\d+)?)\s*(?P<unit>[kmgt]i?)?b?")
_SHARE = 0.75  # of the memory that is free
_UNREPORTED = 4 * 10**9  # for a device that keeps no statistics; a batch that fails is halved
_ROOT = Path("/")


def format_bytes(size: float) -> str:
    """Format a size for people to read."""
    units = ("B", "kB", "MB", "GB", "TB", "PB")
    power = min(int(math.log10(max(size, 1))) // 3, len(units) - 1)
    return f"{size / 1000**power:.3g} {units[power]}"


def _parse_bytes(given: Given) -> int:
    match = _SIZE.fullmatch(str(given).strip().lower())
    if not match or float(match["number"]) <= 0:
        raise ValueError(f"max_memory must be bytes or a size such as '2GB', not {given!r}.")
    return int(float(match["number"]) * _UNITS[match["unit"] or ""])


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups and of their parents, in v2 and v1."""
    mount = _ROOT / "sys/fs/cgroup"
    memberships = _read(_ROOT / "proc/self/cgroup") or "0::/"
    for line in memberships.splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "":  # v2 has one tree for all controllers
            base = mount
        elif controller in controllers.split(","):
            base = mount / controller
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            yield base / folder


def _memory_limits() -> Iterator[int]:
    """Yield the memory limits of a container and of a Slurm job."""
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limit = _read(folder / name)
            if limit.isdigit():
                yield int(limit)

    slurm_cores = int(os.environ.get("SLURM_CPUS_ON_NODE", cores()))
    for variable, count in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", slurm_cores)):
        megabytes = os.environ.get(variable, "")
        if megabytes.isdigit() and int(megabytes) > 0:
            yield int(megabytes) * count * 2**20


def _core_quotas() -> Iterator[int]:
    """Yield a container's quotas: it may see every core, and yet get the time of only a few."""
    for folder in _control_groups("cpu"):
        quota, _, period = _read(folder / "cpu.max").partition(" ")
        if not quota:
            quota = _read(folder / "cpu.cfs_quota_us")
            period = _read(folder / "cpu.cfs_period_us")
        if quota.isdigit() and period.isdigit():
            yield math.ceil(int(quota) / int(period))


def cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        visible = len(os.sched_getaffinity(0))
    else:
        visible = os.cpu_count() or 1
    return min([visible, *_core_quotas()])


def host_memory() -> int:
    """Return the memory that this process may still take."""
    used = psutil.Process().memory_info().rss
    room = [max(limit - used, limit // 8) for limit in _memory_limits()]
    return min([psutil.virtual_memory().available, *room])


def _free_memory(devices: tuple[Device, ...]) -> int:
    if devices[0].platform == "cpu":
        return host_memory()
    free = []
    for device in devices:
        stats = device.memory_stats() or {}
        free.append(stats.get("bytes_limit", _UNREPORTED) - stats.get("bytes_in_use", 0))
    # Each gets an equal share of a batch, so the fullest decides.
    return len(devices) * min(free)


def _listed_devices(given: Given) -> tuple[Device, ...]:
    platforms = {getattr(device, "platform", None) for device in given}
    if len(platforms) != 1 or None in platforms or len(set(given)) < len(given):
        raise ValueError(f"devices must be a count, or different devices of one kind: {given}.")
    local = jax.local_devices(backend=given[0].platform)
    if not set(given) <= set(local):
        raise ValueError(f"devices must be a count, or some of {local}.")
    return tuple(given)


def choose_devices(given: Given) -> tuple[Device, ...]:
    """Choose the listed devices or so many local ones; for None, JAX's default or else all."""
    refuse_if_jax_is_lost()
    if hasattr(given, "platform"):
        return _listed_devices([given])
    if isinstance(given, list | tuple):
        return _listed_devices(given)

    default = flag("jax_default_device")  # a device, a platform's name or None
    local = jax.local_devices(backend=getattr(default, "platform", default))
    if given is None:
        return (default,) if default in local else tuple(local)
    default_first = sorted(local, key=lambda device: device != default)
    return tuple(default_first[: check_count("devices", given, high=len(local))])


@dataclasses.dataclass(frozen=True)
class Hardware:
    """Holds the devices and the memory that a call may use."""

    devices: tuple[Device, ...]
    memory: int  # for all devices together
    wide: bool  # one vmap over all runs, and not small tiles of them

    @property
    def on_cpu(self) -> bool:
        """Return True if the devices are the host itself."""
        return bool(self.devices[0].platform == "cpu")

    @classmethod
    def choose(
        cls, devices: Given = None, max_memory: Given = None, batching: str = "auto"
    ) -> "Hardware":
        """Choose JAX's default device or else all local ones, and most of their free memory."""
        chosen = choose_devices(devices)
        if max_memory is None:
            memory = int(_SHARE * _free_memory(chosen))
        else:
            memory = _parse_bytes(max_memory)
        batching = match_name("batching", batching, ("auto", "tiles", "wide"))
        if batching == "auto":
            return cls(chosen, memory, wide=chosen[0].platform != "cpu")
        return cls(chosen, memory, wide=batching == "wide")
