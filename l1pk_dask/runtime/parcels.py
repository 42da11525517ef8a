"""How tasks travel to a worker, and what happens to them there."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import l1pk_dask
from l1pk_dask.runtime.arrays import home
from l1pk_dask.runtime.memory import return_freed_memory
from l1pk_dask.runtime.scratch import StoredArray
from l1pk_dask.runtime.tasks import Outcome, Task, perform, substituted
from l1pk_dask.runtime.threads import BLAS

_LARGEST_BUNDLE = 32


def is_shared(array: Any) -> bool:
    """Tell whether a worker can read or write an array itself."""
    return isinstance(array, StoredArray) or home(array) is not None


class Gate:
    """Lets only so many tasks into a process at once, however many threads its worker has."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._inside = 0

    def enter(self, at_once: int) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._inside < at_once)
            self._inside += 1

    def leave(self) -> None:
        with self._changed:
            self._inside -= 1
            self._changed.notify_all()


_GATE = Gate()


@dataclass(eq=False)
class Parcel:
    """A task on its way to a worker. Dask does not search an object like this for keys."""

    task: Task
    keep: bool
    at_once: int
    tight: bool
    version: str


def deliver(parcel: Parcel, *needs: Outcome) -> Outcome:
    """Run a task on a worker."""
    if parcel.version != l1pk_dask.__version__:
        raise RuntimeError(
            f"A worker has joined with l1pk-dask {l1pk_dask.__version__}, and the client has "
            f"{parcel.version}. Install the same version everywhere, and run the job again."
        )
    _GATE.enter(parcel.at_once)
    holder = object()
    try:
        BLAS.hold(holder)
        return perform(parcel.task, needs, parcel.keep)
    finally:
        BLAS.release(holder)
        if parcel.tight:
            return_freed_memory()
        _GATE.leave()


@dataclass(eq=False)
class _Bundle:
    """Tasks that one worker runs one after another."""

    tasks: Sequence[Task]

    def __call__(self) -> list[Any]:
        return [perform(task).summary for task in self.tasks]

    @property
    def __name__(self) -> str:
        return getattr(self.tasks[0].function, "__name__", "task")


def bundled(tasks: Sequence[Task], slots: int) -> list[tuple[int, Task]] | None:
    """Join neighbours, since the scheduler spends milliseconds on whatever it is sent.

    Bundles shrink towards the end, so that all workers finish together. Returns each with the
    place of its first task, or None if the tasks are few, carry data or depend on others.
    """
    if len(tasks) < 4 * slots or not all(map(_stands_alone, tasks)):
        return None
    bundles, start = [], 0
    while start < len(tasks):
        size = max(1, min(_LARGEST_BUNDLE, (len(tasks) - start) // (2 * slots)))
        bundles.append((start, Task(_Bundle(tasks[start : start + size]), ())))
        start += size
    return bundles


def _stands_alone(task: Task) -> bool:
    marks: list[Any] = list(task.writes)
    substituted(task.args, marks.append)
    return all(not isinstance(mark, Task) and is_shared(mark.array) for mark in marks)
