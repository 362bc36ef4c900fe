"""One description of the device, from which every size and every choice of kernel follows.

None of them changes an answer beyond rounding. Sizes that would, such as those of a schedule's
batches and of a solver's rounds, are the same on every device.
"""

import dataclasses
import functools
import math
import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Self

import jax

# The name of the one axis along which work is shared among devices.
AXIS = "devices"


@dataclasses.dataclass(frozen=True)
class Device:
    """What the code needs to know of the hardware.

    Attributes:
        is_cpu: A CPU branches for free and likes short loops that stay in its cache. At a branch
            or a loop of unknown length, any other device waits for the host.
        memory: Its bytes.
        cores: How many programs it can run at once.
        lanes: How many draws are worth working on side by side.
        block: How many numbers an intermediate array should hold, where there is a choice.
        speed: Roughly how many numbers one core computes in a second.
        rounds_as_version_1: Whether sums and products are to round as they did when that format
            of checkpoint was written. Such a file finds a black box's values by their exact points.
    """

    is_cpu: bool
    memory: float
    cores: int
    lanes: int
    block: int
    speed: float
    rounds_as_version_1: bool = False

    @classmethod
    def cpu(cls, memory: float, cores: int) -> Self:
        """A CPU with this much memory and these cores."""
        return cls(True, memory, cores, lanes=256, block=1 << 15, speed=1e10)

    @classmethod
    def gpu(cls, memory: float) -> Self:
        """A GPU with this much memory."""
        return cls(False, memory, 1, lanes=1 << 25, block=1 << 22, speed=3e12)

    @property
    def is_tuned_cpu(self) -> bool:
        """Whether it is a CPU whose sums and products may be ordered for speed."""
        return self.is_cpu and not self.rounds_as_version_1

    @property
    def working_memory(self) -> float:
        """The bytes that the work in hand may take. The rest is for results and other programs."""
        return 0.4 * self.memory

    @property
    def evaluation_memory(self) -> float:
        """The bytes that one call of a user's function may take. More would not speed up a CPU."""
        return min(self.working_memory / 2, 2**28 if self.is_cpu else math.inf)


# JAX keeps what it compiles under one description apart from what it compiles under another.
_ASSUMED = jax.make_user_context(default_value=None)


def device() -> Device:
    """The description of the device on which JAX now puts its work."""
    return assumed() or _describe(jax.default_device.value)


def assumed() -> Device | None:
    """What :func:`assume` has been given."""
    description: Device | None = _ASSUMED.value
    return description


def assume(description: Device | None) -> AbstractContextManager[Any]:
    """Meanwhile code is written for this device, whatever it runs on."""
    context: AbstractContextManager[Any] = _ASSUMED(description)
    return context


def local_devices() -> list[Any]:
    """This process's devices, or the one that ``jax.default_device`` has chosen."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


@functools.cache
def _describe(_chosen: Any) -> Device:
    hardware = local_devices()[0]
    memory = (hardware.memory_stats() or {}).get("bytes_limit") or _host_memory()
    if hardware.platform != "cpu":
        return Device.gpu(float(memory))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return Device.cpu(float(memory), cores or 1)


def _host_memory(root: Path = Path("/")) -> float:
    """The machine's memory, or less if a container or a batch scheduler has set a limit."""
    sizes = [math.inf]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {}):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 2 of Linux's control groups has one tree, and version 1 one for each controller.
        tree = root / "sys/fs/cgroup" / controllers
        name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(group[1:])
        limits = (_text(tree / folder / name) for folder in (own, *own.parents))
        sizes += [int(limit) for limit in limits if limit.isdigit()]
    return min(sizes)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def refuse_oversized(num_numbers: float, itemsize: int, remedy: str) -> None:
    """Raise at once if this many stored numbers, and one copy of them, cannot fit in memory."""
    needed, available = 2 * num_numbers * itemsize, device().memory
    if needed > available:
        raise ValueError(
            f"Storing the draws needs {needed / 2**30:,.1f} GiB of memory, and the device has "
            f"{available / 2**30:,.1f} GiB. {remedy}"
        )
