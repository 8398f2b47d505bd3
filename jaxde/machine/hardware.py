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
_RECLAIMABLE = ("active_file", "inactive_file", "slab_reclaimable")
# The compute capabilities of the P100, V100, A100, H100 and B200.
_FAST_IN_FLOAT64 = ("6.0", "7.0", "8.0", "9.0", "10.0")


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


def _room_beside_this_process(limit: int) -> int:
    # Its resident size also counts shared libraries, so some room is always assumed.
    return max(limit - psutil.Process().memory_info().rss, limit // 8)


def _room_in_group(folder: Path, limit: int) -> int:
    """Subtract what all of a control group's processes hold, less what the kernel can take back."""
    used = _read(folder / "memory.current") or _read(folder / "memory.usage_in_bytes")
    if not used.isdigit():
        return _room_beside_this_process(limit)
    counts = dict(re.findall(r"^(\w+) (\d+)$", _read(folder / "memory.stat"), re.MULTILINE))
    # In v1 only the totals include the group's children.
    cached = sum(int(counts.get(f"total_{name}", counts.get(name, 0))) for name in _RECLAIMABLE)
    return max(limit - int(used) + cached, 0)


def _room_within_limits() -> Iterator[int]:
    """Yield the memory that is left within each limit of a container and of a Slurm job."""
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limit = _read(folder / name)
            if limit.isdigit():
                yield _room_in_group(folder, int(limit))

    slurm_cores = int(os.environ.get("SLURM_CPUS_ON_NODE", cores()))
    for variable, count in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", slurm_cores)):
        megabytes = os.environ.get(variable, "")
        if megabytes.isdigit() and int(megabytes) > 0:
            yield _room_beside_this_process(int(megabytes) * count * 2**20)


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
    return min([psutil.virtual_memory().available, *_room_within_limits()])


def is_accelerator(device: Device) -> bool:
    """Return True for any device but the host's own processor."""
    return bool(device.platform != "cpu")


def has_slow_float64(device: Device) -> bool:
    """Return True for an NVIDIA card on which float64 has a 32nd or less of float32's rate."""
    capability = str(getattr(device, "compute_capability", ""))
    is_nvidia = re.fullmatch(r"\d+\.\d+", capability) is not None
    return is_nvidia and capability not in _FAST_IN_FLOAT64


def _free_memory(devices: tuple[Device, ...]) -> int:
    if not is_accelerator(devices[0]):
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


def default_device() -> Device:
    """Return the device on which JAX computes unless it is told otherwise."""
    return choose_devices(1)[0]


def _host_devices() -> tuple[Device, ...]:
    try:
        return (jax.local_devices(backend="cpu")[0],)
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return ()


def _allowed_memory(devices: tuple[Device, ...], max_memory: Given) -> int:
    if max_memory is None:
        return int(_SHARE * _free_memory(devices))
    return _parse_bytes(max_memory)


@dataclasses.dataclass(frozen=True)
class Hardware:
    """Holds the devices and the memory that a call may use."""

    devices: tuple[Device, ...]
    memory: int  # for all devices together
    wide: bool  # an accelerator's plan: one vmap over all runs, and not small tiles of them
    host: "Hardware | None" = None  # takes small work from an accelerator that nobody asked for

    @property
    def on_cpu(self) -> bool:
        """Return True if the devices are the host itself."""
        return not is_accelerator(self.devices[0])

    @classmethod
    def choose(
        cls, devices: Given = None, max_memory: Given = None, batching: str = "auto"
    ) -> "Hardware":
        """Choose JAX's default device or else all local ones, and most of their free memory."""
        chosen = choose_devices(devices)
        memory = _allowed_memory(chosen, max_memory)
        batching = match_name("batching", batching, ("auto", "tiles", "wide"))
        if batching != "auto":
            return cls(chosen, memory, wide=batching == "wide")
        if not is_accelerator(chosen[0]):
            return cls(chosen, memory, wide=False)

        host = None
        is_asked_for = devices is not None or flag("jax_default_device") is not None
        if not is_asked_for and (cpu := _host_devices()):
            host = cls(cpu, _allowed_memory(cpu, max_memory), wide=False)
        return cls(chosen, memory, wide=True, host=host)

    @classmethod
    def for_one_run(cls, devices: Given = None, max_memory: Given = None) -> "Hardware":
        """Choose the one device that is given, or else JAX's default."""
        hardware = cls.choose(devices, max_memory)
        if len(hardware.devices) == 1:
            return hardware
        if devices is not None:
            raise ValueError("one run uses one device: give devices=1, or that device.")
        return dataclasses.replace(cls.choose(1, max_memory), host=hardware.host)
