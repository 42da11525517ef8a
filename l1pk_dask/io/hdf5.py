"""HDF5 files."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import h5py
import numpy as np

from l1pk_dask.io.ngff import letters
from l1pk_dask.io.samples import Samples
from l1pk_dask.io.slabs import PIECE_BYTES, chunk_row, grid, slab_shape
from l1pk_dask.io.source import Source, choose, valid_axes
from l1pk_dask.io.target import Target
from l1pk_dask.runtime import format_bytes

_LARGEST_BLANK = 2**32
_LARGEST_ATTRIBUTE = 1024
# What the library itself holds, beside a chunk.
LIBRARY_BYTES = 15 * 10**6


def arrays_in(file: h5py.File) -> dict[str, Sequence[int]]:
    """List the datasets of numbers. Links to other files are not followed."""
    found: dict[str, Sequence[int]] = {}

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape and node.dtype.kind in "biufc":
            found[name] = node.shape

    file.visititems(note)
    return found


def source_from(path: str, kind: str, dataset: h5py.Dataset) -> Source:
    """Describe a dataset. Those of MATLAB are stored transposed."""
    name, shape, dtype, chunks = dataset.name, dataset.shape, dataset.dtype, dataset.chunks
    blank = not dataset.id.get_storage_size() and not dataset.is_virtual
    if blank and dataset.nbytes > _LARGEST_BLANK:
        raise ValueError(f"{path} claims {format_bytes(dataset.nbytes)} and holds no values.")
    settings = dataset.id.get_create_plist()
    filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        try:
            import hdf5plugin  # noqa: F401
        except ImportError:
            raise ValueError(
                f"{path} is compressed with a filter that h5py lacks: pip install hdf5plugin"
            ) from None

    def stream(piece: int) -> Iterator[np.ndarray]:
        # A compressed chunk is unpacked once for each slab that touches it.
        wanted = max(PIECE_BYTES // dtype.itemsize, chunk_row(shape, chunks) if chunks else 0)
        slab = slab_shape(shape, min(wanted, piece // 2 // dtype.itemsize), chunks)
        with h5py.File(path, "r") as file:
            stored = file[name]
            for region in grid(shape, slab):
                yield stored[region]

    matlab = kind == "mat"
    source = Source(path, kind, shape[::-1] if matlab else shape, dtype, None, stream)
    source.metadata["name"], source.column_major = name.lstrip("/"), matlab
    source.decoder_bytes = LIBRARY_BYTES + 2 * math.prod(chunks or (0,)) * dtype.itemsize
    return source


def read(path: str, key: str | None) -> Source:
    with h5py.File(path, "r") as file:
        dataset = file.get(key) if key else None
        if not isinstance(dataset, h5py.Dataset) or not dataset.shape:
            dataset = file[choose(path, key and key.strip("/"), arrays_in(file))]
        source = source_from(path, "hdf5", dataset)
        attributes = source.metadata["attributes"] = _plain_attributes(dataset)
        labels = letters(dimension.label for dimension in dataset.dims)
    source.axes = valid_axes(attributes.get("axes"), source.shape) or valid_axes(
        labels, source.shape
    )
    if source.axes:
        attributes.pop("axes", None)
    return source


def _plain_attributes(dataset: h5py.Dataset) -> dict[str, Any]:
    plain = {}
    for name in dataset.attrs:
        try:
            value = dataset.attrs[name]
        except (OSError, TypeError):
            continue
        if isinstance(value, str | bytes):
            plain[name] = value if isinstance(value, str) else value.decode(errors="replace")
        elif np.asarray(value).dtype.kind in "biuf" and np.size(value) <= _LARGEST_ATTRIBUTE:
            plain[name] = np.asarray(value).tolist()
    return plain


def check(target: Target) -> int:
    if target.key and not target.key.strip("/."):
        raise ValueError(f"{target.key} is no name for an array. Try {target.path}::data.")
    return LIBRARY_BYTES


def fill(dataset: h5py.Dataset, samples: Samples, order: tuple[int, ...] | None = None) -> None:
    """Write the values into a dataset."""
    for region, block in samples.blocks((1,) * dataset.ndim, order):
        dataset[region] = block
        samples.advance(block.size)


def write(place: str, samples: Samples) -> None:
    target = samples.target
    with h5py.File(place, "w") as file:
        name = target.key or target.metadata.get("name", "data")
        dataset = file.create_dataset(name, target.shape, target.dtype)
        if target.like and target.like.kind == "hdf5":
            dataset.attrs.update(target.metadata["attributes"])
        for dimension, letter in zip(dataset.dims, target.axes or "", strict=False):
            dimension.label = letter.lower()
        fill(dataset, samples)
