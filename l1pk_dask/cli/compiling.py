"""Say that kernels are being compiled, so that a first run does not seem to hang."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from numba.core import event

from l1pk_dask.cli.messages import log

# Numba sends this only when it finds nothing in its cache.
_EVENT = "numba:compile"
_TOPIC = "l1pk-compiling"


class _Listener(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self._tell = cache(tell)

    def on_start(self, _: Any) -> None:
        self._tell()

    def on_end(self, _: Any) -> None:
        pass


def _listen_on(dask_worker: Any) -> None:
    event.register(_EVENT, _Listener(lambda: dask_worker.log_event(_TOPIC, True)))


@contextmanager
def compile_notice(own_cluster: Any | None) -> Iterator[None]:
    """Log one notice if this process, or a worker of a cluster that it started, compiles."""
    listener = _Listener(
        lambda: log.info("Compiling kernels for this machine. Later runs start without this wait.")
    )
    if own_cluster is not None:
        own_cluster.subscribe_topic(_TOPIC, listener.on_start)
        own_cluster.run(_listen_on, on_error="ignore")
    with event.install_listener(_EVENT, listener):
        yield
