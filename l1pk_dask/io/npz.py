"""NumPy's .npz archives."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

from l1pk_dask.io import npy
from l1pk_dask.io.samples import Samples
from l1pk_dask.io.source import Source, choose
from l1pk_dask.io.target import Target

# Deflate packs no tighter than this, so a larger claim is false.
_BEST_RATIO = 1100


def read(path: str, key: str | None) -> Source:
    choices: dict[str, Sequence[int]] = {}
    pickled = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    shape, _, dtype = npy.header(file)
                if dtype.kind in "biufc":
                    choices[name[:-4]] = shape
                elif dtype.hasobject:
                    pickled[name[:-4]] = shape
        name = choose(path, key, choices if choices and key not in pickled else {**pickled})
        member = archive.getinfo(f"{name}.npy")

    @contextmanager
    def opener() -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            yield file

    length = min(member.file_size, _BEST_RATIO * member.compress_size)
    source = npy.source_from(path, "npz", opener, length)
    source.metadata["name"] = name
    return source


def check(target: Target) -> int:
    return 0


def write(place: str, samples: Samples) -> None:
    name = samples.target.key or samples.target.metadata.get("name", "data").rpartition("/")[2]
    with (
        zipfile.ZipFile(place, "w") as archive,
        archive.open(f"{name}.npy", "w", force_zip64=True) as file,
    ):
        npy.put(file, samples)
