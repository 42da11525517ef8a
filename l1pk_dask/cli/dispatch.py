"""Run each clip of a dataset, on a worker of its own or spread over them all."""

from __future__ import annotations

import logging
import os
import threading
import time
import uuid
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from l1pk_dask.cli.messages import describe, hushed, printable
from l1pk_dask.cli.outcome import Status, status_of
from l1pk_dask.cli.restoration import Restoration
from l1pk_dask.cli.settings import Settings
from l1pk_dask.cli.work import plan_outcome
from l1pk_dask.io.formats import split_key
from l1pk_dask.runtime import checks
from l1pk_dask.runtime.plan import WORKER_SHARE
from l1pk_dask.runtime.record import OnProgress

_LONG_SECONDS = 15


class Clip(NamedTuple):
    input: str
    output: str
    name: str  # of the output, within the dataset's folder


@dataclass
class Attempt:
    """How one clip went."""

    clip: Clip
    outcome: str
    detail: str
    status: Status = Status.DONE
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    previews: Any = None

    def as_json(self) -> dict[str, Any]:
        names = {"input": self.clip.input, "output": self.clip.output, "outcome": self.outcome}
        return self.summary | names | ({"error": self.detail} if self.status else {})


def attempts(
    restoration: Restoration,
    clips: Sequence[Clip],
    settings: Settings,
    client: Any | None = None,
    on_progress: OnProgress | None = None,
) -> Generator[Attempt, None, None]:
    """Yield each clip's attempt as it ends."""
    show = on_progress or (lambda label, done, total: None)
    label = f"{len(clips)} clips"
    show(label, 0, len(clips))
    # The report shows one clip. Two more stand by, in case it fails.
    each = [settings if n < 3 else replace(settings, report=None) for n in range(len(clips))]
    if client is not None and not settings.dry_run and _suits_whole_clips(client, clips):
        for count, ended in enumerate(_on_workers(client, restoration, clips, each), 1):
            show(label, count, len(clips))
            yield ended
        return
    for count, (clip, its) in enumerate(zip(clips, each, strict=True)):
        with hushed():
            ended = _attempt(restoration, clip, its, _once_it_lasts(show, clip.name))
        show(label, count + 1, len(clips))
        yield ended


def _once_it_lasts(show: OnProgress, name: str) -> OnProgress:
    """Show a clip's own progress only if the count of clips stands still for long."""
    due = time.monotonic() + _LONG_SECONDS

    def advance(stage: str, done: float, total: float | None) -> None:
        if time.monotonic() > due:
            show(f"{printable(name)}: {stage}", done, total)

    return advance


def _attempt(
    restoration: Restoration, clip: Clip, settings: Settings, on_progress: OnProgress | None = None
) -> Attempt:
    began = time.monotonic()
    try:
        work = restoration.work(clip.input, clip.output, settings)
        plan = plan_outcome(work.rehearse(settings))
        if settings.dry_run:
            detail = "; ".join(" ".join(row) for row in plan.table if row[0] != "note")
            return Attempt(clip, "planned", detail, summary=plan.summary)
        outcome = restoration.outcome(clip.input, work.perform(settings, on_progress))
    except Exception as error:
        return Attempt(clip, "failed", describe(error), status_of(error))
    seconds = round(time.monotonic() - began, 2)
    if previews := outcome.previews:
        previews = replace(previews, caption=f"This is {clip.name}. {previews.caption}")
    summary = {**outcome.summary, "seconds": seconds}
    return Attempt(clip, restoration.verb, f"{seconds:.1f} s", summary=summary, previews=previews)


def _suits_whole_clips(client: Any, clips: Sequence[Clip]) -> bool:
    """A clip on one worker is decoded and encoded there too, but it uses only one thread."""
    threads = client.nthreads()
    if not threads or len(clips) < len(threads) or max(threads.values()) > 1:
        return False
    checks.check_versions(client)
    folder = clips[0].output.removesuffix(clips[0].name)
    paths = [os.path.abspath(path) for path in (folder, split_key(clips[0].input)[0])]
    return all(all(client.run(os.path.exists, path).values()) for path in paths)


def _on_workers(
    client: Any, restoration: Restoration, clips: Sequence[Clip], each: Sequence[Settings]
) -> Iterator[Attempt]:
    from distributed import as_completed

    # One task holds the kernel or mask, so that it travels once.
    shared = client.submit(lambda: restoration, key=f"restoration-{uuid.uuid4().hex}")
    running = {
        client.submit(_on_worker, shared, _Errand(clip, its, os.getcwd()), pure=False): clip
        for clip, its in zip(clips, each, strict=True)
    }
    try:
        for future in as_completed(running):
            clip = running.pop(future)
            try:
                ended = future.result()
            except Exception as error:
                ended = Attempt(clip, "failed", describe(error), Status.FAILED)
            yield ended
    finally:
        for future in running:
            future.release()


@dataclass(frozen=True)
class _Errand:
    clip: Clip
    settings: Settings
    current_folder: str


def _on_worker(restoration: Restoration, errand: _Errand) -> Attempt:
    from distributed import get_worker

    clip, settings = errand.clip, errand.settings
    if limit := get_worker().memory_manager.memory_limit:
        usable = round(limit * WORKER_SHARE)
        settings = replace(settings, memory=min(usable, settings.memory or usable))
    there = clip
    if os.getcwd() != errand.current_folder:
        source, output = (os.path.join(errand.current_folder, path) for path in clip[:2])
        there = Clip(source, output, clip.name)
    with _warnings() as warnings:
        return replace(_attempt(restoration, there, settings), clip=clip, warnings=warnings)


@contextmanager
def _warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings, which no one would see in a worker's log."""
    found: list[str] = []
    thread = threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread and record.getMessage() not in found:
                found.append(record.getMessage())

    package, handler = logging.getLogger("l1pk_dask"), Collector(logging.WARNING)
    package.addHandler(handler)
    try:
        yield found
    finally:
        package.removeHandler(handler)
