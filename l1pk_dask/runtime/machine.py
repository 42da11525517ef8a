"""The memory and the cores that this process may use."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def system_memory() -> int:
    """Return the machine's memory, or the limit of this process's control group if less."""
    import psutil

    return min([psutil.virtual_memory().total, *memory_limits(Path("/"))])


def system_cores() -> int:
    """Return the cores that this process may run on, or its control group's quota if less."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *core_limits(Path("/"))])


def memory_limits(root: Path) -> list[int]:
    """List the memory limits of this process's control group and those above it."""
    limits = []
    for group in _groups(root, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((group / name).read_text()))
    return limits


@cache
def core_limits(root: Path) -> list[int]:
    """List the processor quotas of this process's control group and those above it, in cores."""
    limits = []
    for group in _groups(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                limits += [math.ceil(quota / period)] if quota > 0 else []
    return limits


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """A batch system sets its limits on the job, some levels above the process."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / g for g in (own, *own.parents))
