"""Running tasks on this process's threads."""

from __future__ import annotations

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from l1pk_dask.runtime.graph import Node, drive, flatten
from l1pk_dask.runtime.machine import system_cores
from l1pk_dask.runtime.memory import peak_memory, return_freed_memory
from l1pk_dask.runtime.plan import Process
from l1pk_dask.runtime.tasks import Outcome, Task, perform

T = TypeVar("T")
_THREAD_NAME = "l1pk-task"
_HELPING = ContextVar("helping", default=False)


def inside_task() -> bool:
    """Tell whether this thread is running a task: one of ours, or any on a Dask worker."""
    if _HELPING.get() or threading.current_thread().name.startswith(_THREAD_NAME):
        return True
    state = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    return hasattr(state, "execution_state")


def thread_count() -> int:
    """Return the cores that this process may use, or Dask's `num_workers` setting.

    Within a task it is 1, since the other cores have tasks of their own.

    Examples
    --------
    >>> thread_count() >= 1
    True
    """
    if inside_task():
        return 1
    if "dask" not in sys.modules and not _dask_has_settings():
        return system_cores()  # importing Dask takes longer than many a job
    import dask.config

    return int(dask.config.get("num_workers", None) or system_cores())


@cache
def _dask_has_settings() -> bool:
    folders = ("/etc/dask", f"{sys.prefix}/etc/dask", os.path.expanduser("~/.config/dask"))
    return any(name.startswith("DASK_") for name in os.environ) or any(map(os.path.isdir, folders))


class BlasCap:
    """Holds BLAS to one thread while any job runs tasks side by side."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: set[object] = set()
        self._limits: list[Any] = []
        self._modules = 0
        self._controller: Any = None

    def hold(self, holder: object) -> None:
        """Cap the threads. Looking for libraries is slow, so it is redone only after an import."""
        with self._lock:
            stale = self._modules != len(sys.modules)
            if stale:
                from threadpoolctl import ThreadpoolController

                self._controller, self._modules = ThreadpoolController(), len(sys.modules)
            if stale or not self._holders:
                self._limits.append(self._controller.limit(limits=1, user_api="blas"))
            self._holders.add(holder)

    def release(self, holder: object) -> None:
        """Restore the threads, if no other job needs the cap."""
        with self._lock:
            self._holders.discard(holder)
            while self._limits and not self._holders:
                self._limits.pop().restore_original_limits()


BLAS = BlasCap()


def map_threads(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Apply `function` to each item on this process's threads, outside any job.

    Examples
    --------
    >>> map_threads(abs, [-1, 2, -3])
    [1, 2, 3]
    """
    items = list(items)
    if len(items) < 2 or (threads := thread_count()) == 1:
        return [function(item) for item in items]
    waiting, results = deque(enumerate(items)), {}

    def work() -> None:
        try:
            while True:
                try:
                    place, item = waiting.popleft()
                except IndexError:
                    return
                results[place] = function(item)
        finally:
            waiting.clear()  # After an error, the others stop too.

    try:
        BLAS.hold(work)
        pool = _shared_pool(threads - 1, os.getpid())
        helpers = [pool.submit(work) for _ in items[1:threads]]
        _helping(work)
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return [results[place] for place in range(len(items))]
    finally:
        BLAS.release(work)


def _helping(work: Callable[[], T]) -> T:
    """Let the caller take a share. Waking it again would cost a short round a fifth more."""
    token = _HELPING.set(True)
    try:
        return work()
    finally:
        _HELPING.reset(token)


@cache
def _shared_pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keep a pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix=_THREAD_NAME)


class Threads:
    """Runs tasks on a pool of threads, or inline if only one can run at a time."""

    def __init__(self) -> None:
        self._pool: ThreadPoolExecutor | None = None
        self._slots = 1
        self._tight = False

    def processes(self) -> list[Process]:
        """Describe the one process that works."""
        return [Process(thread_count(), None, is_client=True)]

    def limit(self, at_once: int, tight: bool) -> None:
        """Set how many tasks run at once, and whether memory is too scarce to leave freed."""
        if at_once != self._slots:
            self.settle()
        self._slots, self._tight = at_once, tight

    def run(
        self, tasks: Sequence[Task], finished: Callable[[int, Any], None], singly: bool = True
    ) -> None:
        """Run tasks, and call `finished` with each place and summary: at once, if `singly`."""
        nodes = flatten(tasks)
        apart = all(len(node.places) == 1 and not node.needs for node in nodes)
        if apart and (len(nodes) <= 1 or self._slots == 1):
            BLAS.release(self)
            for node in nodes:
                finished(node.places[0], self._perform(node.task, (), False).summary)
            return
        if self._slots > 1:
            BLAS.hold(self)
        if apart and len(nodes) <= self._slots and not singly:
            for node, outcome in zip(nodes, self._side_by_side(nodes), strict=True):
                finished(node.places[0], outcome.summary)
        else:
            drive(nodes, self, finished)

    def _side_by_side(self, nodes: list[Node]) -> list[Outcome]:
        futures = [self.submit(node) for node in nodes[1:]]
        own = _helping(lambda: self._perform(nodes[0].task, (), False))
        return [own, *(future.result() for future in futures)]

    def _perform(self, task: Task, needs: Sequence[Outcome], keep: bool) -> Outcome:
        outcome = perform(task, needs, keep)
        if self._tight:
            return_freed_memory()
        return outcome

    def has_room(self, running: int) -> bool:
        return running < self._slots

    def submit(self, node: Node) -> Future[Outcome]:
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self._slots, thread_name_prefix=_THREAD_NAME)
        needs = [need.future.result() for need in node.needs]
        return self._pool.submit(self._perform, node.task, needs, bool(node.dependents))

    def collect(self, nodes: list[Node]) -> list[Any]:
        return [node.future.result().summary for node in nodes]

    def idle(self) -> None:
        """A thread cannot be held up from outside."""

    def abandon(self, futures: list[Any]) -> None:
        for future in futures:
            future.cancel()

    def peak_memory(self) -> int:
        """Return the most that any working process has had resident."""
        return peak_memory()

    def settle(self) -> None:
        """Wait for tasks that are still running, and give back the threads."""
        pool, self._pool = self._pool, None
        try:
            if pool is not None:
                pool.shutdown(cancel_futures=True)
        finally:
            BLAS.release(self)
