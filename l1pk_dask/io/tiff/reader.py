"""Read a TIFF page by page, with the values that tifffile gives them."""

from __future__ import annotations

import logging
import math
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import tifffile

from l1pk_dask.io.limits import by, check_frame, check_length
from l1pk_dask.io.picture import upright
from l1pk_dask.io.slabs import raw_stream
from l1pk_dask.io.source import Source, choose
from l1pk_dask.io.tiff.metadata import describe

_PALETTE, _CMYK, _ORIENTATION = 3, 5, 274
_DAMAGE = re.compile("invalid page offset|corrupted|failed to read|missing|does not match")
_SPARE_AXES = "QIRABDEFGHJKLMNOPUVW"


@contextmanager
def _opened(path: str) -> Iterator[tifffile.TiffFile]:
    """Raise on the damage that tifffile only logs, while it returns fewer pages or zeros."""
    complaints: list[str] = []
    thread = threading.get_ident()

    def hold(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(hold)
    try:
        with open(path, "rb") as handle, tifffile.TiffFile(handle) as file:
            yield file
    finally:
        logger.removeFilter(hold)
    for complaint in complaints:
        if _DAMAGE.search(complaint) and "TiffTag" not in complaint:
            raise EOFError(re.sub(r"^<.*?> ", "", complaint))


def read(path: str, key: str | None) -> Source:
    with _opened(path) as file:
        chosen = _choose(path, file, key)
        series = file.series[chosen[0]]
        page = series.keyframe
        check_frame(path, page.imagelength, page.imagewidth)
        for index in chosen:
            _check_whole(path, file.series[index])
        shape, axes, dtype = series.shape, series.axes, series.dtype
        if len(chosen) > 1:
            shape, axes = (len(chosen), *shape), f"I{axes}"
        metadata = describe(file, series)
        # A stack's colour map only says how to show it. A lone picture's palette is its colour.
        lone = math.prod(shape) == page.size and series.kind not in ("imagej", "ome")
        shown = page.photometric == _CMYK or (
            lone and (page.photometric == _PALETTE or page.tags.valueof(_ORIENTATION, 1) != 1)
        )
        page_bytes = page.nbytes if shown or series.dataoffset is None else 0
        if shown:
            # Only the layout is wanted here, and one value serves for all.
            blank = np.broadcast_to(np.zeros((), dtype), page.shape)
            size = _shown(blank, page, lone, layout_only=True)
            leading = shape[: len(shape) - len(page.shape)] if not lone else ()
            shape, dtype = (*leading, *size.shape), size.dtype
            axes = axes[: len(leading)] + "YXS"[: size.ndim]
            metadata["tiff"].pop("colormap", None)

    def stream(_: int) -> Iterator[np.ndarray]:
        with _opened(path) as file:
            for index in chosen:
                series = file.series[index]
                if series.dataoffset is not None and not shown:
                    # Also the only way through ImageJ's large files, which list one page.
                    handle = series.keyframe.parent.filehandle
                    with open(handle.path, "rb") as raw:
                        raw.seek(series.dataoffset)
                        stored = series.dtype.newbyteorder(series.keyframe.parent.byteorder)
                        yield from raw_stream(raw, stored, series.size)
                    continue
                page: Any
                for page in series.pages:
                    values = _decoded(page)
                    yield _shown(values, page.keyframe, lone) if shown else values

    def indices() -> np.ndarray:
        with _opened(path) as file:
            page = file.series[chosen[0]].keyframe
            return upright(page.asarray(), page.tags.valueof(_ORIENTATION, 1))

    source = Source(path, "tiff", shape, dtype, _distinct(axes), stream, metadata)
    source.indices = indices if lone and page.photometric == _PALETTE else None
    source.decoder_bytes = (12 if shown else 3) * page_bytes
    return source


def _decoded(page: Any) -> np.ndarray:
    handle = page.parent.filehandle
    if not handle.closed:
        return page.asarray(maxworkers=1)
    # One of the other files of an OME-TIFF set.
    handle.open()
    try:
        return page.asarray(maxworkers=1)
    finally:
        handle.close()


def _choose(path: str, file: Any, key: str | None) -> list[int]:
    """Return the series to read: one, or the pages of a file that was written page by page."""
    every = {str(index): series for index, series in enumerate(file.series)}
    if not every:
        raise EOFError("it holds no page")
    if key is None:
        full = {name: series for name, series in every.items() if not series.keyframe.is_reduced}
        every = full or every
        layouts = {(series.shape, series.dtype) for series in every.values()}
        if not file.is_ome and len(layouts) == 1:
            return [int(name) for name in every]
        if not file.is_ome and len(every) > 1:
            listed = ", ".join(
                f"{name} ({by(one.shape)} {one.dtype})" for name, one in [*every.items()][:8]
            )
            raise ValueError(
                f"{path} has frames of mixed sizes or types, in {len(every)} series: {listed}. "
                f"Name one, as in {path}::0."
            )
    named = [name for name, series in every.items() if series.name == key]
    key = named[0] if named and key not in every else key
    return [int(choose(path, key, {name: series.shape for name, series in every.items()}))]


def _check_whole(path: str, series: Any) -> None:
    if series.dataoffset is not None:
        size = os.path.getsize(series.keyframe.parent.filehandle.path)
        check_length(path, series.dataoffset + series.nbytes, size)
        return
    stored = 0
    for page in series.pages:
        if page is None:
            raise EOFError("some of its planes are missing")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        check_length(path, max(ends, default=0), page.parent.filehandle.size)
        stored += page.keyframe.size
    check_length(path, series.nbytes, stored * series.dtype.itemsize)


def _shown(values: np.ndarray, page: Any, lone: bool, layout_only: bool = False) -> np.ndarray:
    """Return a page as a viewer shows it: upright, and in RGB or grey."""
    if page.axes.startswith("S"):
        values = np.moveaxis(values, 0, -1)
    if lone:
        values = upright(values, page.tags.valueof(_ORIENTATION, 1))
    pixels = values[:1, :1] if layout_only else values
    if page.photometric == _PALETTE and page.samplesperpixel == 1:
        colours = page.colormap.T
        colours = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
        pixels = (colours[:, 0] if (colours == colours[:, :1]).all() else colours)[
            pixels.astype(np.uint16)
        ]
    elif page.photometric == _CMYK:
        white = np.float32(np.iinfo(values.dtype).max)
        light = (white - pixels[..., :3]) * (1 - pixels[..., 3:4] / white)
        pixels = np.rint(light).astype(values.dtype)
    return np.broadcast_to(pixels, (*values.shape[:2], *pixels.shape[2:]))


def _distinct(axes: str) -> str | None:
    """tifffile calls every unknown axis Q, and here each needs a letter of its own."""
    if not {*"YX"} <= {*axes}:
        return None
    spare = (letter for letter in _SPARE_AXES if letter not in axes)
    return "".join(next(spare) if letter in axes[:at] else letter for at, letter in enumerate(axes))
