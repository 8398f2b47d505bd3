"""The devices, cores and memory that this process may use."""

import dataclasses
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import psutil

from jaxde._checks import check_count, match_name

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_SHARE = 0.75  # of what is free
_UNREPORTED = 4 * 10**9  # for a device that keeps no statistics; a batch that fails is halved
_ROOT = Path("/")


def format_bytes(size: float) -> str:
    """A size for people to read."""
    power = min(int(math.log10(max(size, 1))) // 3, 5)
    return f"{size / 1000**power:.3g} {' kMGTP'[power].strip()}B"


def _parse_bytes(given: Any) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]i?)?b?", str(given).strip().lower())
    if not match or float(match[1]) <= 0:
        raise ValueError(f"max_memory must be bytes or a size such as '2GB', not {given!r}.")
    return int(float(match[1]) * _UNITS[match[2] or ""])


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _memory_limits() -> Iterator[int]:
    """Those of this process's control groups and their parents, in v2 and v1, and Slurm's."""
    mount = _ROOT / "sys/fs/cgroup"
    for line in (_read(_ROOT / "proc/self/cgroup") or "0::/").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "" or "memory" in controllers.split(","):
            base, name = (mount / "memory", "limit_in_bytes") if controllers else (mount, "max")
            own = Path(group.lstrip("/"))
            limits = (_read(base / folder / f"memory.{name}") for folder in (own, *own.parents))
            yield from (int(limit) for limit in limits if limit.isdigit())
    for name, count in (("NODE", 1), ("CPU", int(os.environ.get("SLURM_CPUS_ON_NODE", cores())))):
        if (megabytes := os.environ.get(f"SLURM_MEM_PER_{name}", "")).isdigit() and int(megabytes):
            yield int(megabytes) * count * 2**20


def host_memory() -> int:
    """The memory that this process may still take."""
    used = psutil.Process().memory_info().rss
    room = (max(limit - used, limit // 8) for limit in _memory_limits())
    return min([psutil.virtual_memory().available, *room])


def _free_memory(device: Any) -> int:
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", _UNREPORTED) - stats.get("bytes_in_use", 0)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _devices(given: Any) -> tuple[Any, ...]:
    if hasattr(given, "platform"):
        given = [given]
    if isinstance(given, list | tuple):
        platforms = {getattr(device, "platform", None) for device in given}
        if len(platforms) != 1 or None in platforms or len(set(given)) < len(given):
            raise ValueError(f"devices must be a count, or different devices of one kind: {given}.")
        if not set(given) <= set(local := jax.local_devices(backend=given[0].platform)):
            raise ValueError(f"devices must be a count, or some of {local}.")
        return tuple(given)
    default = jax.config.values["jax_default_device"]
    local = jax.local_devices(backend=getattr(default, "platform", default))
    if default in local:
        local = [default] + [one for one in local if one != default and given is not None]
    return tuple(local[: None if given is None else check_count("devices", given, high=len(local))])


@dataclasses.dataclass(frozen=True)
class Hardware:
    """What a call may use."""

    devices: tuple[Any, ...]
    memory: int  # for all devices together
    wide: bool

    @property
    def on_cpu(self) -> bool:
        """Whether the devices are the host itself."""
        return bool(self.devices[0].platform == "cpu")

    @classmethod
    def choose(
        cls, devices: Any = None, max_memory: Any = None, batching: str = "auto"
    ) -> "Hardware":
        """JAX's default device or else all local ones, and most of their free memory."""
        chosen = _devices(devices)
        on_cpu = chosen[0].platform == "cpu"
        if max_memory is None:
            free = host_memory() if on_cpu else len(chosen) * min(map(_free_memory, chosen))
        memory = int(_SHARE * free) if max_memory is None else _parse_bytes(max_memory)
        batching = match_name("batching", batching, ("auto", "tiles", "wide"))
        return cls(chosen, memory, batching == "wide" or (batching == "auto" and not on_cpu))
