"""Hold what the checks of a device share: the device itself, a row of output, and a count."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax

import jaxde
from jaxde._precision import wants_x64
from jaxde._types import Device, Given
from jaxde.machine.hardware import choose_devices, is_accelerator


class Row(NamedTuple):
    """Holds a line of the table. A measurement has no verdict."""

    name: str
    details: str
    is_right: bool | None = None


class Subject(NamedTuple):
    """Says which devices are checked, in which precision, and whether the work is cut down."""

    devices: tuple[Device, ...]
    dtype: str
    quick: bool

    @classmethod
    def choose(cls, dtype: str | None, quick: bool | None) -> "Subject":
        """Choose JAX's devices. By default the work is cut down only on a CPU."""
        devices = choose_devices(None)
        if quick is None:
            quick = not is_accelerator(devices[0])
        return cls(devices, "float64" if wants_x64(dtype, devices[0]) else "float32", quick)

    @property
    def cpu(self) -> Device:
        """Return the device that the others are compared with."""
        return jax.local_devices(backend="cpu")[0]

    def sweep(self, *arguments: Given, **options: Given) -> "jaxde.Study":
        """Run a sweep on the devices, by an accelerator's plan."""
        options |= {"devices": self.devices, "batching": "wide"}
        return jaxde.sweep(*arguments, dtype=self.dtype, progress=False, **options)

    def sweep_on_cpu(self, *arguments: Given, **options: Given) -> "jaxde.Study":
        """Run a sweep on the CPU, by its own plan."""
        options |= {"devices": self.cpu, "batching": "tiles"}
        return jaxde.sweep(*arguments, dtype=self.dtype, progress=False, **options)


@contextlib.contextmanager
def compilations() -> Iterator[list[float]]:
    """List the seconds of each program that XLA compiles during the block."""
    found: list[float] = []

    def note(event: str, duration_secs: float, **_: str | int) -> None:
        if event.endswith("backend_compile_duration"):
            found.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
