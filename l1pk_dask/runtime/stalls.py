"""Finding out why no task ends, so that a cluster never leaves a job waiting in silence."""

from __future__ import annotations

import logging
import time
from typing import Any

logger = logging.getLogger(__name__)

PATIENCE_SECONDS = 5.0


class Watch:
    """Dask pauses a worker that is short of memory, and an idle one may never resume."""

    def __init__(self, client: Any, token: str) -> None:
        self._client, self._token = client, token
        self._looked = time.monotonic()
        self._paused: set[str] = set()
        self._said = ""

    def look(self) -> None:
        """Restart the workers that have held the job up twice running, or say what it waits for."""
        if time.monotonic() - self._looked < PATIENCE_SECONDS:
            return
        count, paused = self._client.run_on_scheduler(_obstacles, self._token)
        stuck = sorted(self._paused & paused.keys())
        self._paused, message = set(paused), ""
        if restartable := [address for address in stuck if paused[address]]:
            logger.warning("Restarting %s: paused for lack of memory.", ", ".join(restartable))
            self._client.restart_workers(restartable, raise_for_error=False)
        elif stuck:
            message = (
                f"Waiting for {', '.join(stuck)}: paused for lack of memory. "
                "Release the data held there, restart it, or add a worker."
            )
        elif not count:
            message = "The cluster has no worker left. Waiting for one."
        if message and message != self._said:
            logger.warning(message)
        self._looked, self._said = time.monotonic(), message


def _obstacles(token: str, dask_scheduler: Any) -> tuple[int, dict[str, bool]]:
    """Count the workers, and list the paused ones in the job's way.

    Each comes with whether a restart is possible, and would lose nobody else's data.
    """
    workers = dask_scheduler.workers.values()
    paused = [worker for worker in workers if worker.status.name == "paused"]
    return len(workers), {
        worker.address: bool(worker.nanny)
        and all(token in str(task.key) for task in worker.has_what)
        for worker in paused
        if not worker.executing
        and (len(paused) == len(workers) or any(token in str(t.key) for t in worker.processing))
    }
