"""The work in progress: scratch arrays, the last save, and the checkpoint made from it."""

from __future__ import annotations

import logging
import math
import os
import secrets
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from l1pk_dask.runtime import lock
from l1pk_dask.runtime.arrays import piece_shape
from l1pk_dask.runtime.folder import Folder, RemoteFolder
from l1pk_dask.runtime.grid import regions
from l1pk_dask.runtime.manifest import MANIFEST, Manifest, name_of
from l1pk_dask.runtime.memory import format_bytes
from l1pk_dask.runtime.publish import restore_replaced, work_folder
from l1pk_dask.runtime.scratch import Chunked, MemoryArray, StoredArray, layout

logger = logging.getLogger(__name__)


class Saved(NamedTuple):
    """The state from which a job can go on."""

    values: dict[str, Any]
    arrays: dict[str, Any]


class Workspace:
    """Owns the work folder: beside `out`, or a temporary one that is made only when needed."""

    def __init__(self, out: Folder | None) -> None:
        self.out = out
        self.saved: Saved | None = None
        self.output: StoredArray | None = None
        self.finished: dict[str, set[int]] = {}
        self.published = False
        self.committed: Manifest | None = None
        self.committed_at = time.monotonic()
        self._folder = None if out is None else work_folder(out)
        self._lock: lock.FileLock | lock.Lease | None = None
        self._parents: list[Folder] = []  # those that were made for the work folder
        # Names are never reused, so a task left over from a killed run cannot spoil this one.
        self._token, self._count = secrets.token_hex(4), 0
        self._live: set[Chunked] = set()
        self._released: set[Chunked] = set()
        self._copies: dict[int, StoredArray] = {}  # by id of an array of the last save
        self._flushed: dict[StoredArray, set[str]] = {}

    @property
    def folder(self) -> Folder:
        """The work folder."""
        if self._folder is None:
            os.makedirs(_temporary_root(), exist_ok=True)
            self._folder = Folder.at(tempfile.mkdtemp(prefix="l1pk-", dir=_temporary_root()))
        return self._folder

    def require_room(self, needed: int) -> None:
        """Refuse a job that the disk cannot hold."""
        if needed and not self.has_room(needed):
            remedy = "put out on another disk" if self.out else "set TMPDIR to another disk"
            raise ValueError(
                f"This job needs {format_bytes(needed)} of disk at {self._place().url}, and "
                f"{format_bytes(self._place().room() or 0)} is free. Make room, or {remedy}."
            )

    def has_room(self, needed: int) -> bool:
        """Tell whether the work folder could hold so many bytes in all."""
        return (room := self._place().room()) is None or room >= needed

    def _place(self) -> Folder:
        return self._folder or Folder.at(_temporary_root()) / "l1pk"

    def take(self) -> None:
        """Lock the folder beside `out`."""
        if self.out is not None and self._lock is None:
            self._parents = self.folder.missing_parents()
            self._lock = lock.acquire(self.folder)
            if not isinstance(self.out, RemoteFolder):
                restore_replaced(self.out)

    def require_lock(self) -> None:
        """Stop a run that has lost its folder, before it does harm."""
        if self._lock is None or not self._lock.held():
            raise RuntimeError(f"{self.folder.url} was removed, or taken over by another run.")

    def resume(self, identity: Manifest, overwrite: bool) -> bool:
        """Take up this job's checkpoint if there is one, and clear away all else."""
        try:
            found = self._usable(identity)
        except ValueError as error:
            if not overwrite:
                raise ValueError(
                    f"The checkpoint in {self.folder.url} cannot be used: {error}. Repeat the "
                    "call that made it to go on, or pass overwrite=True to start anew."
                ) from error
            logger.info("Starting anew, as the checkpoint cannot be used: %s.", error)
            found = None
        if found is None:
            (self.folder / MANIFEST).remove()
        else:
            self.saved = None if found.values is None else Saved(found.values, found.arrays)
            self.output = found.output
            self.finished = {label: set(done) for label, done in found.finished.items()}
            self._live.update(found.arrays.values())
        self.committed, self.committed_at = found or identity, time.monotonic()
        self._sweep(also=self._live)
        return found is not None

    def _usable(self, identity: Manifest) -> Manifest | None:
        found = Manifest.read(self.folder)
        if found is None or not found.has_work:
            return None
        if difference := found.difference(identity):
            raise ValueError(difference)
        for name, array in found.arrays.items():
            if set(array.files()) - array.whole_files():
                raise ValueError(f"chunks of its array {name} are missing or cut short")
        return found

    def create(self, shape: Any, dtype: Any, chunks: Any, in_memory: bool) -> Any:
        """Make an empty scratch array."""
        fields = layout(shape, dtype, chunks)
        array = MemoryArray(*fields) if in_memory else self._stored(*fields)
        self._live.add(array)
        return array

    def _stored(self, shape: Any, dtype: Any, chunks: Any) -> StoredArray:
        self._count += 1
        array = StoredArray(shape, dtype, chunks, self.folder / f"{self._token}-{self._count}")
        array.folder.create()
        return array

    def create_output(self, shape: Any, dtype: Any, chunks: Any) -> StoredArray:
        """Return the array for the result: the one begun earlier, if its layout is the same."""
        fields = layout(shape, dtype, chunks)
        earlier = self.output
        if earlier is None or (earlier.shape, earlier.dtype, earlier.chunks) != fields:
            self.finished = {}
            if earlier is not None:
                self._released.add(earlier)
            earlier = self.output = self._stored(*fields)
        earlier.folder.create()
        return earlier

    def save(self, saved: Saved) -> None:
        """Replace the last save."""
        kept = set(map(id, saved.arrays.values()))
        self._copies = {key: copy for key, copy in self._copies.items() if key in kept}
        self.saved = saved
        self.release()

    def release(self, *arrays: Any) -> None:
        """Delete scratch arrays, as soon as neither the last save nor the checkpoint needs them."""
        self._released.update(self._live.intersection(arrays))
        self._live.difference_update(arrays)
        if not self._released:
            return
        saved = self.saved.arrays.values() if self.saved else ()
        needed = {array for array in saved if isinstance(array, Chunked)}
        if self.committed is not None:
            needed.update(self.committed.stored())
        for array in self._released - needed:
            self._released.remove(array)
            if isinstance(array, MemoryArray):
                array.clear()
            elif isinstance(array, StoredArray):
                self._flushed.pop(array, None)
                array.folder.remove()

    def release_all(self, but: Any) -> None:
        """Delete the scratch arrays of an attempt that failed."""
        self.release(*self._live.difference(a for a in but if isinstance(a, Chunked)))

    def commit(self, publishing: bool = False) -> None:
        """Make the last save and the finished tasks the checkpoint. The manifest comes last."""
        if self.committed is None or self._lock is None:
            return
        self.require_lock()
        saved = self.saved
        manifest = replace(
            self.committed,
            values=None if saved is None else saved.values,
            arrays={name: self._copy(a) for name, a in (saved.arrays if saved else {}).items()},
            output=self.output,
            finished={label: sorted(done) for label, done in self.finished.items()},
            publishing=publishing or self.committed.publishing,
        )
        for array in manifest.stored():
            flushed = self._flushed.setdefault(array, set())
            fresh = array.whole_files() - flushed
            array.folder.flush(sorted(fresh))
            flushed.update(fresh)
        manifest.write(self.folder)
        self.committed, self.committed_at = manifest, time.monotonic()
        self.release()

    def _copy(self, array: Any) -> StoredArray:
        """Return an array of the last save in stored form, writing it once only."""
        if isinstance(array, StoredArray):
            return array
        if id(array) not in self._copies:
            if not array.ndim or not math.prod(array.shape):
                raise RuntimeError("A saved array needs an axis and an entry. Save a value.")
            chunks = piece_shape(array) if isinstance(array, np.ndarray) else array.chunks
            copy = self._stored(*layout(array.shape, array.dtype, chunks))
            for region in regions(copy.shape, copy.chunks):
                copy[region] = array[region]
            self._copies[id(array)] = copy
            self._released.add(copy)
        return self._copies[id(array)]

    def _sweep(self, also: Any = ()) -> None:
        """Remove what the manifest on disk does not refer to."""
        manifest = None
        with suppress(ValueError):
            manifest = Manifest.read(self.folder)
        arrays = [*(manifest.stored() if manifest else ()), *also]
        keep = {name_of(array) for array in arrays if isinstance(array, StoredArray)}
        for name in self.folder.listing().keys() - keep - {MANIFEST, lock.LOCK, lock.LEASE}:
            (self.folder / name).remove()

    def close(self, keep_checkpoint: bool) -> None:
        """Remove the work folder, or all of it but the checkpoint."""
        for array in self._live | self._released:
            if isinstance(array, MemoryArray):
                array.clear()
        if self.out is None and self._folder is not None:
            self._folder.remove()
        if self._lock is None:
            return
        try:
            if not self._lock.held():
                return
            if not keep_checkpoint:
                (self.folder / MANIFEST).remove()
            if self.committed is not None or not self.folder.read(MANIFEST):
                self._sweep()
            else:  # the checkpoint is another job's: remove only what this run has added
                for name in self.folder.listing():
                    if name.startswith(self._token):
                        (self.folder / name).remove()
        finally:
            self._lock.release()
            self._lock = None
        for folder in (self.folder, *self._parents):
            folder.remove_if_empty()


def _temporary_root() -> str:
    import dask.config

    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
