"""Running tasks on the workers of a Dask cluster."""

from __future__ import annotations

import logging
import math
import secrets
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import l1pk_dask
from l1pk_dask.runtime.graph import Node, drive, flatten
from l1pk_dask.runtime.grid import explicit, extent
from l1pk_dask.runtime.memory import peak_memory, return_freed_memory
from l1pk_dask.runtime.parcels import Parcel, bundled, deliver, is_shared
from l1pk_dask.runtime.plan import Process
from l1pk_dask.runtime.stalls import Watch
from l1pk_dask.runtime.tasks import Read, Task, Write, substituted
from l1pk_dask.runtime.threads import inside_task

logger = logging.getLogger(__name__)

_RECOUNT_SECONDS = 1.0
_LOGGED_BYTES = 8_000_000


def active_client() -> Any:
    """Return the current `distributed.Client`, or None, without importing distributed."""
    if "distributed" not in sys.modules or inside_task():
        return None
    try:
        client = sys.modules["distributed"].default_client()
    except ValueError:
        return None
    return None if client.asynchronous or client.status == "closed" else client


def _forget_messages(streams: Any = (), dask_scheduler: Any = None) -> None:
    """Empty Dask's debugging logs of the last thousand messages, which keep their data alive."""
    for stream in streams or getattr(dask_scheduler, "stream_comms", {}).values():
        getattr(stream, "recent_message_log", []).clear()


class Workers:
    """Submits tasks to a cluster. Nothing is pinned or scattered, so any worker may be lost.

    Between two calls of `run` neither the scheduler nor a worker holds any data.
    """

    def __init__(self, client: Any) -> None:
        self.client = client
        self.transit = 0
        """The most bytes of this process's arrays that may be on their way at once."""
        self._token = secrets.token_hex(8)
        self._watch = Watch(client, self._token)
        self._submitted = 0
        self._at_once, self._tight = 1, False
        self._slots, self._counted = 1, -math.inf
        self._carried: dict[Any, int] = {}
        self._anchors: dict[str, Any] = {}
        self._logged = 0

    def processes(self) -> list[Process]:
        """Describe the workers, waiting for the first if there is none yet."""
        while not (workers := self._identities()):
            logger.warning("The cluster has no worker yet. Waiting for one.")
            # An adaptive cluster starts workers only when it sees a task.
            self.client.submit(int, pure=False).result()
        inside = [w for address, w in workers.items() if address.startswith("inproc")]
        found = [
            Process(w["nthreads"], w["memory_limit"] or None, host=w["host"])
            for address, w in workers.items()
            if not address.startswith("inproc")
        ]
        if inside:
            found.append(Process(sum(w["nthreads"] for w in inside), None, is_client=True))
        return found

    def _identities(self) -> dict[str, Any]:
        try:
            return self.client.scheduler_info(n_workers=-1)["workers"]
        except TypeError:  # older versions always list every worker
            return self.client.scheduler_info()["workers"]

    def limit(self, at_once: int, tight: bool) -> None:
        """Set how many tasks run at once in a process, and whether its memory is scarce."""
        self._at_once, self._tight, self._counted = at_once, tight, -math.inf

    def run(
        self, tasks: Sequence[Task], finished: Callable[[int, Any], None], singly: bool = False
    ) -> None:
        """Run tasks, and call `finished` with the place and summary of each.

        With `singly`, each is reported as soon as it ends, and not with its neighbours.
        """
        if singly or (bundles := bundled(tasks, self._count_slots())) is None:
            self._drive(tasks, finished)
            return

        def unpack(number: int, summaries: list[Any]) -> None:
            for place, summary in enumerate(summaries, bundles[number][0]):
                finished(place, summary)

        self._drive([bundle for _, bundle in bundles], unpack)

    def _drive(self, tasks: Sequence[Task], finished: Callable[[int, Any], None]) -> None:
        import dask.config
        from distributed.client import FutureCancelledError

        # Data in a task is how a cluster without a shared disk gets it; `transit` bounds it.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            try:
                drive(flatten(tasks), self, finished)
            except FutureCancelledError as error:
                raise ConnectionError(
                    f"The cluster has dropped the job's tasks ({error.reason}). "
                    "Check that its scheduler still runs, and start the job again."
                ) from error
            finally:
                self._carried.clear()

    def _count_slots(self) -> int:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._slots = sum(min(n, self._at_once) for n in self.client.nthreads().values())
            self._counted = time.monotonic()
        return max(1, self._slots)

    def has_room(self, running: int) -> bool:
        carried = self._carried.values()
        if sum(carried) + max(carried, default=0) > self.transit:
            return False
        # A second task for each slot hides the round trip, and tells an adaptive cluster to grow.
        return running < 2 * self._count_slots()

    def submit(self, node: Node) -> Any:
        carried = 0

        def cut(mark: Any) -> Any:
            nonlocal carried
            if not isinstance(mark, Read) or is_shared(mark.array):
                return mark
            block = mark.load()
            carried += block.nbytes
            return Read(block, ())

        writes = []
        for write in node.task.writes:
            if not is_shared(write.array):
                entries = math.prod(extent(explicit(write.region, write.array.shape)))
                carried += entries * write.array.dtype.itemsize
                write = Write(None, write.region)
            writes.append(write)
        task = Task(node.task.function, substituted(node.task.args, cut), tuple(writes))
        keep = bool(node.dependents)
        parcel = Parcel(task, keep, self._at_once, self._tight, l1pk_dask.__version__)
        name = getattr(task.function, "__name__", "task").strip("_<>")
        if name not in self._anchors:
            # The scheduler keeps a record of every group of tasks that has come and gone.
            # One idle member keeps the group the same from round to round.
            self._anchors[name] = self.client.submit(int, key=(f"{name}-{self._token}", 0))
        self._submitted += 1
        key = (f"{name}-{self._token}", self._submitted)
        self._carried[key] = carried
        return self.client.submit(deliver, parcel, *[n.future for n in node.needs], key=key)

    def collect(self, nodes: list[Node]) -> list[Any]:
        # Values that only other tasks need stay on the workers.
        wanted = [n for n in nodes if n.places or n.task.writes or n.future.status != "finished"]
        outcomes = self.client.gather([node.future for node in wanted]) if wanted else []
        summaries = {}
        for node, outcome in zip(wanted, outcomes, strict=True):
            summaries[node] = outcome.summary
            for number, block in outcome.unwritten.items():
                write = node.task.writes[number]
                write.array[tuple(write.region)] = block
        for node in nodes:
            self._logged += self._carried.pop(node.future.key)
        if self._logged > _LOGGED_BYTES:
            self._logged = 0
            _forget_messages([self.client.scheduler_comm])
            self.client.run_on_scheduler(_forget_messages)
        if self._tight:
            return_freed_memory()
        return [summaries.get(node) for node in nodes]

    def idle(self) -> None:
        # A scheduler that is gone shows in the futures, with a better message.
        with suppress(OSError):
            self._watch.look()

    def abandon(self, futures: list[Any]) -> None:
        for future in futures:
            future.release()

    def peak_memory(self) -> int:
        """Return the most that this process or any living worker has had resident."""
        peaks = [peak_memory()]
        with suppress(OSError):
            peaks += self.client.run(peak_memory, on_error="ignore").values()
        return max(peaks)

    def settle(self) -> None:
        """Leave the scheduler clean. An abandoned task cannot harm a later one."""
        self.abandon(list(self._anchors.values()))
        self._anchors.clear()
