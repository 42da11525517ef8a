"""A folder of pictures as one clip."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from l1pk_dask.io import picture
from l1pk_dask.io.clips import frames_in, is_one_picture
from l1pk_dask.io.formats import KINDS, WRITTEN, module_for, open_source, suffix_of
from l1pk_dask.io.limits import by
from l1pk_dask.io.samples import Samples
from l1pk_dask.io.source import Source, reading
from l1pk_dask.io.target import Target


def read(path: str, key: str | None) -> Source:
    files = frames_in(path)
    if not files:
        raise ValueError(f"{path} holds no pictures and is no zarr store. Check the name.")
    frames = [open_source(file) for file in files]
    first, size = frames[0], _size(frames[0])
    for frame in frames:
        if not is_one_picture(frame):
            raise ValueError(f"{path} is no folder of frames: {frame.path} is a stack. Name one.")
        if _size(frame)[:2] != size[:2] or frame.dtype != first.dtype:
            raise ValueError(
                f"{path} has frames of mixed {'sizes' if frame.dtype == first.dtype else 'types'}: "
                f"{frame.path} is {by(frame.shape)} {frame.dtype}, and {first.path} is "
                f"{by(first.shape)} {first.dtype}. Move out those that do not belong, or "
                f'pass "{os.path.join(path, "*")}" to take each picture alone.'
            )
    # An optimiser stores a frame that happens to be grey, or opaque, with fewer samples.
    layouts = {_size(frame)[2] for frame in frames}
    samples = max(layouts) if len(layouts) == 1 or max(layouts) != 3 else 4 if 2 in layouts else 3

    def stream(piece: int) -> Iterator[np.ndarray]:
        for frame in frames:
            with reading(frame.path):
                values = frame.read()
            axes = frame.axes or ""
            last = [axes.index(axis) for axis in "YXS" if axis in axes]
            values = np.moveaxis(values, last, range(-len(last), 0))
            yield _widened(values.reshape(_size(frame)), samples)

    shape = (len(frames), *size[:2], samples)[: 4 if samples > 1 else 3]
    metadata = {**first.metadata, "frame_names": [file.name for file in files]}
    metadata.pop("exif", None)
    source = Source(path, "folder", shape, first.dtype, "TYXS"[: len(shape)], stream, metadata)
    source.decoder_bytes = first.decoder_bytes + 2 * source.nbytes // len(frames)
    return source


def _size(frame: Source) -> tuple[int, int, int]:
    sizes = dict(zip(frame.axes or "", frame.shape, strict=False))
    return sizes.get("Y", 0), sizes.get("X", 0), sizes.get("S", 1)


def _widened(values: np.ndarray, samples: int) -> np.ndarray:
    own = values.shape[2]
    if own == samples:
        return values
    opaque = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
    wide = np.full((*values.shape[:2], samples), opaque, values.dtype)
    wide[..., : 3 if samples > 2 else 1] = values[..., : 3 if own > 2 else 1]
    if own == 2:
        wide[..., -1] = values[..., -1]
    return wide


def _names(target: Target) -> list[str]:
    """Keep the input's names, and their format too if it holds the values without loss."""
    count = target.frames()[1][0]
    fallback = ".png" if target.dtype.name in ("uint8", "uint16") else ".tif"
    # Metadata in a store is not trusted with a path.
    from_folder = target.like is not None and target.like.kind == "folder"
    names: list[str] = target.metadata["frame_names"] if from_folder else []
    if len(names) != count:
        width = max(4, len(str(count - 1)))
        return [f"{index:0{width}}{fallback}" for index in range(count)]
    holds = {suffix: _holds(target, suffix) for suffix in set(map(suffix_of, names))}
    stems = [os.path.splitext(name)[0] for name in names]
    if len({stem.casefold() for stem in stems}) < count:
        stems = names
    return [
        name if holds[suffix_of(name)] else stem + fallback
        for name, stem in zip(names, stems, strict=True)
    ]


def _holds(target: Target, suffix: str) -> bool:
    if suffix not in WRITTEN[KINDS[suffix]].split():
        return False
    if KINDS[suffix] == "picture":
        try:
            picture.check_one(replace(target, lossless=target.lossless or suffix == ".gif"), suffix)
        except ValueError:
            return False
    return True


def check(target: Target) -> int:
    _, (_, height, width, samples) = target.frames()
    suffixes = {suffix for suffix in map(suffix_of, _names(target)) if KINDS[suffix] == "picture"}
    frame = height * width * samples * target.dtype.itemsize
    return max([2 * frame, *(picture.check_one(target, suffix) for suffix in suffixes)])


def write(place: str, samples: Samples) -> None:
    target = samples.target
    os.mkdir(place)
    for name, values in zip(_names(target), samples.frames(), strict=True):
        path, suffix = os.path.join(place, name), suffix_of(name)
        if KINDS[suffix] == "picture":
            picture.write_one(path, values, suffix, target.metadata)
            continue
        frame = values[..., 0] if values.shape[2] == 1 else values
        single = replace(
            target, path=path, suffix=suffix, shape=frame.shape, axes="YXS"[: frame.ndim]
        )
        module_for("tiff").write(path, Samples(frame, single, 3 * frame.nbytes, None))
