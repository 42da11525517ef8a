"""Finding out at the start whether every member of a cluster can do the job."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from typing import Any

import l1pk_dask
from l1pk_dask.runtime.arrays import home
from l1pk_dask.runtime.folder import Folder


def check_versions(client: Any) -> None:
    """Refuse a cluster in which the scheduler or a worker lacks this version of the package."""

    # A nested function travels as code, so it also runs where the package is missing.
    def installed() -> str:
        try:
            return f"has l1pk-dask {__import__('l1pk_dask').__version__}"
        except ImportError as error:
            return f"cannot import l1pk-dask ({error})"

    expected = installed()
    answers = {f"The worker at {at}": answer for at, answer in _ask(client, installed).items()}
    answers["The scheduler"] = client.run_on_scheduler(installed)
    for who, answer in answers.items():
        if answer != expected:
            raise ValueError(
                f"{who} {answer}, and the client {expected}. Install version "
                f"{l1pk_dask.__version__} for the scheduler and every worker, and restart them."
            )


def check_stores(client: Any, inputs: dict[str, Any], work: Folder | None) -> None:
    """Refuse a cluster in which a worker cannot read an input, or read and write in `work`."""
    stored = {name: array for name, array in inputs.items() if home(array) is not None}
    if not stored and work is None:
        return
    token = f"probe-{secrets.token_hex(8)}"
    if work is not None:
        work.write(token, token.encode())
    try:
        faults = _ask(client, _first_fault, stored, work, token)
    finally:
        if work is not None:
            (work / token).remove()
    for address, fault in faults.items():
        if fault:
            raise ValueError(
                f"The worker at {address} cannot {fault}. Keep the inputs and out on a file "
                "system or object store that every worker can reach, with its credentials."
            )


def _ask(client: Any, function: Callable[..., str], *args: Any) -> dict[str, str]:
    answers = client.run(function, *args, on_error="return")
    # A worker that is lost just now is no reason to refuse the job.
    return {at: str(said) for at, said in answers.items() if not isinstance(said, OSError)}


def _first_fault(inputs: dict[str, Any], work: Folder | None, token: str) -> str:
    import zarr

    for name, array in inputs.items():
        try:
            if zarr.open_array(array.store, path=array.path, mode="r").shape != array.shape:
                return f"see {name}: it finds another array at {array.store_path}"
        except Exception as error:
            return f"see {name} at {array.store_path} ({error})"
    if work is not None:
        try:
            if work.read(token) is None:
                return f"see {work.url}"
            work.write(token, token.encode())
        except Exception as error:
            return f"use {work.url} ({error})"
    return ""
