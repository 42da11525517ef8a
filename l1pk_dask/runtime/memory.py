"""Sizes of memory: reading them, printing them, and what a process may spend."""

from __future__ import annotations

import ctypes
import math
import numbers
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from l1pk_dask.runtime.machine import system_memory

INTERPRETER = 300_000_000
"""What a process holds before any array: Python, the libraries and Numba's compiler."""

_LEAST_WORKING = 10_000_000
_DEFAULT_SHARE = 0.6
_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgtp])(i?))?b?\s*", re.IGNORECASE)


def parse_memory(memory: Any) -> int:
    """Turn a number of bytes, or a size with a unit, into bytes.

    Examples
    --------
    >>> parse_memory("700MB"), parse_memory("1.5 GiB")
    (700000000, 1610612736)
    """
    size = math.nan
    if isinstance(memory, str) and (match := _SIZE.fullmatch(memory)):
        number, prefix, binary = match.groups()
        power = "kmgtp".index(prefix.lower()) + 1 if prefix else 0
        size = float(number) * (1024 if binary else 1000) ** power
    elif isinstance(memory, numbers.Real) and not isinstance(memory, bool):
        size = float(memory)
    if not 1 <= size < math.inf:
        raise ValueError(
            f'memory is {memory!r}, which is not a size. Pass bytes, or text such as "2GB".'
        )
    return round(size)


def format_bytes(size: float) -> str:
    """Write a size in decimal units.

    Examples
    --------
    >>> format_bytes(2_400_000_000), format_bytes(610e6)
    ('2.4 GB', '610 MB')
    """
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def working_memory(memory: Any = None) -> int:
    """Return the bytes that a process may spend on arrays under the bound `memory`.

    Examples
    --------
    >>> working_memory("2GB") < 2e9
    True
    """
    bound = default_memory() if memory is None else parse_memory(memory)
    if bound < INTERPRETER + _LEAST_WORKING:
        raise too_little(INTERPRETER + _LEAST_WORKING, bound)
    return bound - INTERPRETER


def megabytes(size: int) -> int:
    """Round up to 10 MB, so that a figure given as a remedy is sure to do."""
    return -(-size // 10_000_000) * 10


class TooLittleMemory(ValueError):
    """A refusal that more memory would lift. `needed` is the bound that would do, in bytes.

    Examples
    --------
    >>> try:
    ...     working_memory("20MB")
    ... except TooLittleMemory as refusal:
    ...     working_memory(refusal.needed) > 0
    True
    """

    def __init__(self, message: str, needed: int = 0) -> None:
        super().__init__(message)
        self.needed = needed


def too_little(needed: int, bound: int, otherwise: str = "") -> TooLittleMemory:
    """Word the refusal of a job that needs more than `bound`."""
    figure = megabytes(needed)
    return TooLittleMemory(
        f"This job needs at least {figure} MB a process, and memory is {format_bytes(bound)}. "
        f'Pass memory="{figure}MB" or more{otherwise}.',
        figure * 10**6,
    )


def default_memory() -> int:
    """Return the bound that holds when none is given: a share of what the system allows."""
    limit = system_memory()
    # In a small container the usual share would not even hold the interpreter.
    return int(max(_DEFAULT_SHARE * limit, min(0.9 * limit, 3 * INTERPRETER)))


def peak_memory() -> int:
    """Return the most memory that this process has had resident."""
    with suppress(OSError):
        # getrusage would report the peak of the parent that spawned us, if that is higher.
        if match := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return int(match[1]) * 1024
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    import psutil

    usage = psutil.Process().memory_info()
    return int(getattr(usage, "peak_wset", usage.rss))


def return_freed_memory() -> None:
    """Hand freed pages back to the system. glibc keeps them, and they count as resident."""
    if trim := _malloc_trim():
        trim(0)


@cache
def _malloc_trim() -> Any:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
