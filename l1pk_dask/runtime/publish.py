"""Where a result may go, and putting it there whole."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

from l1pk_dask.runtime.arrays import home, mapping_of
from l1pk_dask.runtime.folder import Folder, RemoteFolder, file_system
from l1pk_dask.runtime.manifest import Manifest
from l1pk_dask.runtime.scratch import StoredArray

WORK_SUFFIX = ".l1pk-work"
_METADATA = ("zarr.json", ".zarray", ".zgroup")
_COPIES_AT_ONCE = 256


def work_folder(out: Folder) -> Folder:
    """Return the folder beside `out` that holds the work in progress."""
    return type(out)(out.url + WORK_SUFFIX)


def check_out(out: Folder, inputs: dict[str, Any], overwrite: bool) -> None:
    """Refuse an `out` whose writing would fail, or would lose something."""
    for name, array in inputs.items():
        for place in _homes(array):
            if out.holds(place) or place.holds(out):
                raise ValueError(
                    f"out ({out.url}) overlaps the input {name} ({place.url}). Choose another out."
                )
    if isinstance(out, RemoteFolder):
        _check_remote(out)
    else:
        _check_parent(out)
    if out.is_file():
        raise ValueError(f"out ({out.url}) is a file, not a zarr store. Choose another out.")
    entries = out.listing()
    if not entries or _was_publishing(out, entries):
        return
    if not any(name in entries for name in _METADATA):
        raise ValueError(
            f"out ({out.url}) is a folder that is not a zarr store, and is never overwritten. "
            "Choose another out."
        )
    if not overwrite:
        raise ValueError(f"out ({out.url}) exists. Pass overwrite=True, or choose another out.")


def _homes(array: Any) -> list[Folder]:
    """List the stores and mapped files that an input reads from."""
    sources = [array]
    if hasattr(array, "dask"):
        layers = [layer for layer in array.dask.layers.values() if layer.is_materialized()]
        values = [value for layer in layers if len(layer) == 1 for value in layer.values()]
        sources = [getattr(value, "value", value) for value in values]
    places = [place for source in sources if (place := home(source)) is not None]
    if mapping_of(array) is not None:
        while not getattr(array, "filename", None) and hasattr(array, "base"):
            array = array.base
        places += [Folder.at(array.filename)] if hasattr(array, "filename") else []
    return places


def _check_remote(out: RemoteFolder) -> None:
    if "/" not in out.url.partition("://")[2].strip("/"):
        raise ValueError(f"out ({out.url}) is a whole bucket. Pass a name within it.")
    if set("*?[") & set(out.url):
        # fsspec would take it for a pattern, and remove whatever matches.
        raise ValueError(f"out ({out.url}) holds *, ? or [. Choose a URL without them.")
    file_system(out.protocol)
    try:
        out.listing()
    except Exception as error:  # each kind of store has errors of its own
        raise ValueError(
            f"out ({out.url}) cannot be reached ({error}). Check the endpoint and credentials."
        ) from error


def _check_parent(out: Folder) -> None:
    parent = os.path.dirname(out.url)
    while not os.path.exists(parent):
        parent = os.path.dirname(parent)
    if not os.path.isdir(parent) or not os.access(parent, os.W_OK | os.X_OK):
        raise ValueError(
            f"out ({out.url}) cannot be written: {parent} is not a writable folder. "
            "Choose another out."
        )
    if os.path.ismount(out.url):
        raise ValueError(f"out ({out.url}) is a mount point. Pass a name within it.")


def _was_publishing(out: Folder, entries: dict[str, int]) -> bool:
    """Tell whether `out` is the half-copied result of a run that was killed."""
    if not isinstance(out, RemoteFolder) or "zarr.json" in entries:
        return False
    with suppress(ValueError):
        manifest = Manifest.read(work_folder(out))
        return manifest is not None and manifest.publishing
    return False


def publish(result: StoredArray, out: Folder, attributes: dict[str, Any]) -> None:
    """Make `result` the zarr array at `out`. At no moment does `out` open as a partial one."""
    files = result.files()
    result.require_whole()
    metadata = result.metadata(attributes)
    if isinstance(out, RemoteFolder):
        # An object store cannot rename. The old metadata goes first, and the new comes last.
        for name in _METADATA:
            (out / name).remove()
        out.remove()
        out.create()
        for start in range(0, len(files), _COPIES_AT_ONCE):
            batch = files[start : start + _COPIES_AT_ONCE]
            out.system.copy(list(map(result.folder.path, batch)), list(map(out.path, batch)))
        out.write("zarr.json", metadata)
        return
    for name in result.folder.listing().keys() - set(files):
        (result.folder / name).remove()  # drafts of writers that were killed
    result.folder.flush(files)
    result.folder.write("zarr.json", metadata, durable=True)
    replaced = work_folder(out) / "replaced"
    try:
        if os.path.exists(out.url):
            os.rename(out.url, replaced.url)
        os.rename(result.folder.url, out.url)
    except BaseException:
        restore_replaced(out)
        raise


def restore_replaced(out: Folder) -> None:
    """Put the old result back, if a run stopped between taking it away and bringing the new."""
    replaced = work_folder(out) / "replaced"
    if os.path.exists(replaced.url) and not os.path.exists(out.url):
        os.rename(replaced.url, out.url)
