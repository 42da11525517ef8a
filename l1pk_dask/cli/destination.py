"""The files that a command writes: its result, and small ones beside it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from l1pk_dask import io
from l1pk_dask.cli.settings import Settings
from l1pk_dask.io.formats import is_url, split_key
from l1pk_dask.io.place import check_place, staged
from l1pk_dask.runtime.record import OnProgress


@dataclass(frozen=True)
class Destination:
    """Where a result goes, and in what form."""

    path: str
    shape: tuple[int, ...]
    inputs: Sequence[str]  # all that the command reads, and must not replace
    computed: np.dtype | None  # the type in which a job returns the result; None for a plain copy
    dtype: str | None  # None keeps that of `like`
    axes: str | None
    like: io.Source | None = None

    @property
    def file(self) -> str:
        """The path without the name of an array in it."""
        return split_key(self.path)[0]

    def check(self, settings: Settings, array: Any = None) -> io.Target:
        return io.check_output(
            self.path, shape=self.shape, inputs=self.inputs, array=array, **self._form(settings)
        )

    def write(self, result: Any, settings: Settings, on_progress: OnProgress | None) -> None:
        io.write(self.path, result, on_progress=on_progress, **self._form(settings))

    def is_jobs_own(self, target: io.Target) -> bool:
        """Whether the store that a job writes will do as it is, with no copy through here."""
        return (
            target.kind == "zarr"
            and self.computed is not None
            and target.dtype == self.computed
            and target.metadata.get("zarr_format", 3) == 3
            and not target.path.lower().rstrip("/").endswith(".ome.zarr")
        )

    def _form(self, settings: Settings) -> dict[str, Any]:
        return {
            "dtype": self.dtype,
            "axes": self.axes,
            "like": self.like,
            "unchanged": self.computed is None,
            "lossless": settings.lossless,
            "overwrite": settings.overwrite,
            "memory": settings.memory,
        }


def check_side_files(
    paths: Sequence[str | None], output: str | None, inputs: Sequence[str], overwrite: bool
) -> None:
    """Refuse, before the work, a report or the like that could not be written after it."""
    taken = {os.path.realpath(split_key(output)[0])} if output else set()
    for path in filter(None, paths):
        if is_url(path) or path.endswith(("/", os.sep)):
            raise ValueError(f"{path} is a URL or a folder. Give the name of a local file.")
        if os.path.realpath(path) in taken:
            raise ValueError(f"{path} is named for two outputs. Give each its own name.")
        taken.add(os.path.realpath(path))
        check_place(_plain_file(path), [split_key(name)[0] for name in inputs], overwrite)


@contextmanager
def side_file(path: str, overwrite: bool) -> Iterator[str]:
    """Yield a place to write to, whose content appears at `path` whole or not at all."""
    with staged(_plain_file(path), overwrite) as place:
        yield place


def _plain_file(path: str) -> io.Target:
    return io.Target(path, "page", "", (1,), np.dtype(np.uint8), None, None)
