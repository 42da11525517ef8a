"""Watching a job from outside, as the command does."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from l1pk_dask.runtime.plan import Plan

OnProgress = Callable[[str, float, float | None], None]


@dataclass
class Record:
    """What the jobs under `observe` have told of themselves.

    Examples
    --------
    >>> Record().resumed
    False
    """

    dry_run: bool = False
    on_progress: OnProgress | None = None
    deliver: Callable[[Any], object] | None = None
    precision: Any = None
    plan: Plan | None = None
    resumed: bool = False
    notes: dict[str, Any] = field(default_factory=dict)
    peak_memory: int = 0
    """The most that any one process has had resident, in bytes."""


class DryRun(Exception):
    """Ends a job under ``observe(dry_run=True)`` as soon as it has a plan.

    Examples
    --------
    >>> DryRun(Plan({}, tasks=3, task_bytes=0)).plan.tasks
    3
    """

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.plan = plan


OBSERVER: ContextVar[Record | None] = ContextVar("l1pk_dask.observer", default=None)


@contextmanager
def observe(
    dry_run: bool = False,
    on_progress: OnProgress | None = None,
    deliver: Callable[[Any], object] | None = None,
    precision: Any = None,
) -> Iterator[Record]:
    """Record the plan and the choices of the jobs run within.

    Parameters
    ----------
    dry_run : bool
        Raise `DryRun` from the first job, before it reads or writes any data.
    on_progress : callable, optional
        Gets ``(label, done, total)`` in place of the built-in display.
    deliver : callable, optional
        Gets the finished result as a `StoredArray`, and writes it to `out` in its own format.
        The job then neither checks nor writes `out`, but still keeps its checkpoint beside it
        until `deliver` returns. The array that the job returns can no longer be read.
    precision : dtype, optional
        Store a result that goes to `out` in this type, whatever it is computed in.

    Examples
    --------
    >>> with observe() as record:
    ...     record.plan is None
    True
    """
    record = Record(dry_run, on_progress, deliver, precision)
    token = OBSERVER.set(record)
    try:
        yield record
    finally:
        OBSERVER.reset(token)
