"""Inputs as arrays: stand-ins to plan with, and the real values to run with."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from l1pk_dask import io
from l1pk_dask.io.formats import is_url
from l1pk_dask.io.limits import nearest_folder
from l1pk_dask.io.slabs import scratch_shape
from l1pk_dask.runtime.folder import Folder
from l1pk_dask.runtime.lock import acquire
from l1pk_dask.runtime.record import OnProgress

# Inputs up to this size are simply read: that is quicker than importing zarr.
_SMALL = 4_000_000


def stand_in(source: io.Source) -> Any:
    """An array of the source's shape and type that costs nothing, whatever its size."""
    if source.in_place is not None:
        return source.in_place
    if source.nbytes <= _SMALL:
        return np.zeros(source.shape, source.dtype)
    import zarr

    itemsize = source.dtype.itemsize
    chunks = scratch_shape(source.shape, itemsize, source.axes, 2**28 // itemsize)
    return zarr.create_array({}, shape=source.shape, dtype=source.dtype, chunks=chunks)


def unpacked_bytes(sources: Sequence[io.Source]) -> int:
    """The most disk that `loaded` takes."""
    return sum(one.nbytes for one in sources if one.in_place is None and one.nbytes > _SMALL)


@contextmanager
def loaded(
    sources: Sequence[io.Source],
    output: str | None,
    memory: int | None,
    on_progress: OnProgress | None,
) -> Iterator[list[Any]]:
    """Yield each source's values. Large files are unpacked beside `output` for the while."""
    with ExitStack() as stack:
        folder = stack.enter_context(_scratch(output)) if unpacked_bytes(sources) else ""
        yield [
            source.read()
            if source.in_place is None and source.nbytes <= _SMALL
            else source.load(folder, memory, on_progress)
            for source in sources
        ]


@contextmanager
def _scratch(output: str | None) -> Iterator[str]:
    if output is None or is_url(output):
        with tempfile.TemporaryDirectory(prefix="l1pk-input-") as name:
            yield name
        return
    # The output's disk has the room and is the one that workers see. The name is the same each
    # time, so that the next run clears away what a killed one left.
    path = Path(os.path.realpath(output))
    tag = hashlib.sha256(os.fsencode(path)).hexdigest()[:12]
    folder = Folder.at(nearest_folder(path.parent) / f".l1pk-input-{tag}")
    lock = acquire(folder)
    arrays = folder / "arrays"
    try:
        arrays.remove()
        yield arrays.url
    finally:
        arrays.remove()
        lock.release()
        folder.remove_if_empty()
