"""A dataset folder's record of what each output in it was made from.

Outputs appear whole or not at all, so the record is written before the work: an output is
finished once it exists, and is not the older file that it was to replace.
"""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from l1pk_dask.cli.destination import side_file
from l1pk_dask.io.formats import split_key

_NAME, _VERSION = ".l1pk-dataset.json", 1


def digest(value: Any) -> str:
    """A fingerprint of plain values, arrays, and objects that hold those."""

    def plain(other: Any) -> Any:
        if not isinstance(other, np.ndarray | np.generic):
            return vars(other)
        values = np.ascontiguousarray(other)
        return [values.shape, values.dtype.str, hashlib.sha256(values.data).hexdigest()]

    text = json.dumps(value, sort_keys=True, default=plain)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def stamp(name: str) -> str | None:
    """The sizes and times of a file, or of all within a folder. None if there is nothing."""
    text, key = split_key(name)
    path = Path(text)
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    found = [(file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()]
    return digest([key, found]) if found else None


class Ledger:
    def __init__(self, folder: str, overwrite: bool) -> None:
        self._folder, self._path = folder, Path(folder, _NAME)
        self._entries: dict[str, dict[str, str | None]] = {}
        if not self._path.exists():
            return
        try:
            content = json.loads(self._path.read_bytes())
            if content["format_version"] != _VERSION:
                raise ValueError("another version of l1pk wrote it")
            self._entries = {name: dict(entry) for name, entry in content["outputs"].items()}
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            if not overwrite:
                raise ValueError(
                    f"{self._path} cannot be read ({error}), so what is finished is unknown. "
                    "Choose another folder, or pass --overwrite to redo every clip."
                ) from error

    def made_for(self, name: str) -> str | None:
        """The request that the output of this name answers. None if there is no output."""
        present, entry = stamp(os.path.join(self._folder, name)), self._entries.get(name, {})
        if present is None:
            return None
        return (entry.get("request") or "") if entry.get("replaces") != present else ""

    def announce(self, requests: dict[str, str]) -> None:
        """Record the request for each output that is about to be made."""
        for name, request in requests.items():
            replaces = stamp(os.path.join(self._folder, name))
            self._entries[name] = {"request": request, "replaces": replaces}
        content = {"format_version": _VERSION, "outputs": self._entries}
        with side_file(str(self._path), overwrite=True) as place:
            Path(place).write_text(json.dumps(content, indent=1))
