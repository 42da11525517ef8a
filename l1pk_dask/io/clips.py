"""Tell a folder of frames from a dataset of clips, and list either in natural order."""

from __future__ import annotations

import glob
import os
import re
from pathlib import Path

from l1pk_dask.io.formats import (
    KINDS,
    ONLY_READ,
    PathLike,
    is_store,
    is_url,
    is_zarr,
    open_source,
    split_key,
    suffix_of,
)
from l1pk_dask.io.source import Source

_STRAYS = ("thumbs.db", "desktop.ini", "__macosx", "@eadir")


def natural(path: PathLike) -> tuple[list[tuple[str, int]], str]:
    """Return a key that sorts 9 before 10, whatever the letter case.

    >>> sorted(["F10.png", "f9.PNG"], key=natural)
    ['f9.PNG', 'F10.png']
    """
    name = os.fspath(path)
    parts = re.findall(r"(\D*)(\d*)", os.path.splitext(name)[0].casefold())
    return [(text, int(digits or -1)) for text, digits in parts], name


def is_stray(path: Path) -> bool:
    """Tell whether a file is one that systems leave in folders."""
    return path.name.startswith((".", "~$")) or path.name.lower() in _STRAYS


def is_frame(path: Path) -> bool:
    """Tell whether a file's name is a picture's."""
    return KINDS.get(suffix_of(path)) in ("picture", "tiff") and not is_stray(path)


def is_one_picture(source: Source) -> bool:
    """Tell a picture from a stack."""
    lengths = zip(source.axes or "", source.shape, strict=False)
    return bool(source.axes) and all(axis in "YXS" or length == 1 for axis, length in lengths)


def frames_in(folder: PathLike) -> list[Path]:
    """List the pictures in a folder."""
    found = (path for path in Path(folder).iterdir() if is_frame(path) and not path.is_dir())
    return sorted(found, key=natural)


def list_clips(pattern: PathLike) -> list[str] | None:
    """List the clips of a dataset.

    A folder is one clip if single pictures are most of what it holds. Otherwise its videos,
    stacks, arrays, stores and folders of frames are the clips. Each match of a glob is a clip.

    Parameters
    ----------
    pattern : path
        A folder or a glob. An existing name is never taken for a glob. An ending ``::name``
        is passed on to each clip.

    Returns
    -------
    list of str or None
        In natural order. None if the path is one input, for `open_source`.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for name in ("10.mp4", "9.mp4", "Thumbs.db"):
    ...         Path(folder, name).touch()
    ...     [Path(clip).name for clip in list_clips(folder)]
    ['9.mp4', '10.mp4']
    """
    text, key = split_key(pattern)
    if is_url(text):
        return None
    if os.path.lexists(text):
        if not os.path.isdir(text) or is_zarr(text):
            return None
        clips = [path for path in Path(text).iterdir() if _is_clip(path)]
        frames = frames_in(text)
        if not clips or (2 * len(frames) > len(clips) and _single_pictures(frames)):
            return None
        if frames and _single_pictures(frames):
            clips = [path for path in clips if path not in frames]
    elif re.search(r"[*?]|\[.+\]", text):
        found = map(Path, glob.glob(text, recursive=True))
        clips = [path for path in found if _is_clip(path, text_too=suffix_of(text) in KINDS)]
        if not clips:
            raise ValueError(f"{text} does not exist, and as a pattern it matches no clip.")
    else:
        return None
    return [f"{path}::{key}" if key else str(path) for path in sorted(clips, key=natural)]


def output_name(clip: PathLike) -> str:
    """Return the file name for a clip's result: its own, unless its format is only read.

    Examples
    --------
    >>> output_name("day/a.MP4"), output_name("day/b.wmv"), output_name("c.h5::frames")
    ('a.MP4', 'b.wmv.mkv', 'c.h5')
    """
    path = Path(split_key(clip)[0])
    if is_store(path) and suffix_of(path) != ".zarr":
        return f"{path.name}.zarr"
    for kind, suffixes in ONLY_READ.items():
        if suffix_of(path) in suffixes.split():
            return path.name + {"video": ".mkv", "text": ".csv"}.get(kind, ".tif")
    return path.name


def _is_clip(path: Path, text_too: bool = False) -> bool:
    if is_stray(path):
        return False
    if path.is_dir():
        return is_zarr(path) or (os.access(path, os.R_OK) and bool(frames_in(path)))
    kind = KINDS.get(suffix_of(path))
    return kind is not None and (text_too or kind != "text")


def _single_pictures(frames: list[Path]) -> bool:
    """Judge by the first file that can be read: a damaged one must not decide."""
    for path in frames:
        try:
            return is_one_picture(open_source(path))
        except ValueError:
            continue
    return True
