"""What is too large to be meant, and what does not fit this machine."""

from __future__ import annotations

import math
import shutil
from pathlib import Path

FRAME_PIXELS = 2**28
KERNEL_VALUES = 2**22
GAIN_VALUES = 2**20
MASK_VALUES = 2**31
TEXT_BYTES = 256 * 10**6
SMALL_TEXT_BYTES = 32 * 10**6

Memory = int | str | None


def in_units(count: float) -> str:
    """Spell a number of bytes, rounding up.

    >>> in_units(1_234_567)
    '1.3 MB'
    """
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{math.ceil(10 * count / size) / 10:g} {unit}"
    return f"{count:.0f} bytes"


def by(shape: tuple[int, ...]) -> str:
    """Spell a shape."""
    return "×".join(map(str, shape))


def check_frame(path: str, height: int, width: int) -> None:
    """Refuse a frame past the limit, before it is allocated."""
    if height * width > FRAME_PIXELS:
        raise ValueError(
            f"{path} has frames of {height}×{width} pixels, and the limit is {FRAME_PIXELS:,} "
            "pixels a frame. If the file is not damaged, cut it into smaller pictures."
        )


def check_length(path: str, needed: int, present: int) -> None:
    """Refuse a file that is shorter than its header says."""
    if needed > present:
        raise ValueError(
            f"{path} is cut off: its header promises {in_units(needed)}, and "
            f"{in_units(needed - present)} of that is missing. Copy or export it again."
        )


def room_in(memory: Memory, needed: int, work: str) -> int:
    """Return the bytes left for buffers once `needed` is set aside, or refuse."""
    from l1pk_dask.runtime import parse_memory, working_memory

    room = working_memory(memory)
    if needed <= room:
        return room - needed
    if memory is None:
        raise ValueError(
            f"{work} needs {in_units(needed)} of memory, and {in_units(room)} is to be had. "
            "Pass a larger memory, or use a machine with more."
        )
    bound = parse_memory(memory)
    enough = 10 * math.ceil((needed + bound - room) * 1.05 / 1e7)
    raise ValueError(
        f"{work} needs at least {enough} MB, and memory is {in_units(bound)}. "
        f'Pass memory="{enough}MB" or more.'
    )


def nearest_folder(path: Path) -> Path:
    """Return `path`, or its closest ancestor that exists."""
    path = path.absolute()
    return next(place for place in (path, *path.parents) if place.exists())


def check_disk(folder: Path, needed: int, work: str) -> None:
    """Refuse work whose files would not fit the disk."""
    folder = nearest_folder(folder)
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise ValueError(
            f"{work} needs {in_units(needed)} of disk, and {folder} has {in_units(free)} free. "
            "Free some space, or write to another disk."
        )
