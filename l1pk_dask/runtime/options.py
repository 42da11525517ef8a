"""The keywords that all jobs share."""

from __future__ import annotations

import numbers
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from l1pk_dask.runtime.folder import Folder
from l1pk_dask.runtime.memory import parse_memory


@dataclass(frozen=True)
class RunOptions:
    """Where a job writes, and how much memory and lost time it may cost.

    Examples
    --------
    >>> RunOptions.parse(memory="2GB").memory
    2000000000
    """

    out: str | None = None
    memory: int | None = None
    checkpoint_every: float = 60.0
    overwrite: bool = False
    progress: bool = False

    @classmethod
    def parse(
        cls,
        out: Any = None,
        memory: Any = None,
        checkpoint_every: Any = 60,
        overwrite: Any = False,
        progress: Any = False,
    ) -> RunOptions:
        """Check the keywords as a user gave them."""
        if out is not None:
            if not isinstance(out, str | os.PathLike) or not os.fspath(out):
                raise ValueError(f"out is {out!r}. Pass the path or URL of a zarr store to create.")
            out = Folder.at(out).url
        number = isinstance(checkpoint_every, numbers.Real)
        if not number or isinstance(checkpoint_every, bool) or not checkpoint_every >= 0:
            raise ValueError(
                f"checkpoint_every is {checkpoint_every!r}. Pass a number of seconds, 0 or more."
            )
        for name, flag in (("overwrite", overwrite), ("progress", progress)):
            if not isinstance(flag, int | np.bool_):
                raise ValueError(f"{name} is {flag!r}. Pass True or False.")
        bound = None if memory is None else parse_memory(memory)
        return cls(out, bound, float(checkpoint_every), bool(overwrite), bool(progress))
