"""Tasks that transform stored tensors, in tiles of whole tubes."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from l1pk_dask.algebra.layout import restore_tubes, transform_tubes
from l1pk_dask.algebra.transforms import Transform
from l1pk_dask.runtime import Job, Read, Task, Write, regions

# Larger tasks than this gain nothing, and with it the peak does not grow with the data.
LARGE_TASK = 2**28
# A task that holds less than this is not worth a thread of its own.
SMALL_TASK = 2**21
# Tiles that stay in cache, and the transform's own buffers.
_SPARE = 2**22


def even_share(length: int, most: float, total_bytes: float, slots: int) -> int:
    """A chunk length of at most `most` that keeps all slots equally busy."""
    count = -(-length // max(1, int(most)))
    busy = max(1, min(slots, int(total_bytes // SMALL_TASK)))
    return -(-length // (-(-count // busy) * busy))


def tube_bytes(domain: Transform) -> int:
    """One tube as it is read, transformed and written, in double precision at worst."""
    return 8 * prod(domain.faces) + 2 * domain.count * domain.dtype(np.dtype(float)).itemsize


def smallest_tile(domain: Transform) -> int:
    # A tile in cache is copied, converted and transformed axis by axis.
    return 3 * tube_bytes(domain) + _SPARE


def tile_shape(
    matrix: tuple[int, ...], domain: Transform, limit: int, slots: int
) -> tuple[int, int]:
    """Rows and columns of the tiles in which a tensor with such faces is transformed."""
    size = tube_bytes(domain)
    tubes = max(1, (min(limit, LARGE_TASK) - smallest_tile(domain)) // size)
    total = size * prod(matrix)
    if tubes >= matrix[1] and matrix[0] >= min(slots, matrix[1]):
        return even_share(matrix[0], tubes // matrix[1], total, slots), matrix[1]
    return 1, even_share(matrix[1], tubes, total, slots)


def transform_input(
    job: Job, name: str, domain: Transform, dtype: np.dtype, faces: int, limit: int, slots: int
) -> Any:
    """Store an input as (count, rows, columns), for readers of `faces` faces at a time."""
    tensor = job.inputs[name]
    tile = tile_shape(tensor.shape[:2], domain, limit, slots)
    stored = job.scratch((domain.count, *tensor.shape[:2]), domain.dtype(dtype), (faces, *tile))
    tasks = [
        Task(_forward, (Read(tensor, own), domain, dtype), (Write(stored, (slice(None), *own)),))
        for own in regions(tensor.shape[:2], tile)
    ]
    job.run(tasks, label(f"Transforming {name}", tasks))
    return stored


def _forward(tensor: np.ndarray, domain: Transform, dtype: np.dtype) -> tuple[None, np.ndarray]:
    return None, transform_tubes(tensor, domain, dtype)


def translate(
    job: Job, stored: Any, source: Transform, target: Transform, faces: int, tile: tuple[int, int]
) -> Any:
    """Store a tensor in another domain, for readers of `faces` faces at a time."""
    real = np.finfo(stored.dtype).dtype
    result = job.scratch((target.count, *stored.shape[1:]), target.dtype(real), (faces, *tile))
    tiles = [(slice(None), *own) for own in regions(stored.shape[1:], tile)]
    job.run(
        [Task(_translate, (Read(stored, t), source, target), (Write(result, t),)) for t in tiles]
    )
    return result


def _translate(faces: np.ndarray, source: Transform, target: Transform) -> tuple[None, np.ndarray]:
    return _forward(restore_tubes(faces, source), target, faces.real.dtype)


def label(text: str, tasks: list[Task]) -> str | None:
    """Show progress only over a stage that is long enough to have any."""
    return text if len(tasks) > 4 else None
