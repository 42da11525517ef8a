"""Take files through a job: rehearse it on stand-ins, then read, run and write."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from l1pk_dask import io
from l1pk_dask.cli.destination import Destination
from l1pk_dask.cli.messages import hushed
from l1pk_dask.cli.outcome import Outcome
from l1pk_dask.cli.session import session
from l1pk_dask.cli.settings import Settings
from l1pk_dask.cli.staging import loaded, stand_in, unpacked_bytes
from l1pk_dask.runtime import DryRun, Plan, Record, TooLittleMemory, format_bytes, observe
from l1pk_dask.runtime.memory import default_memory, peak_memory, too_little
from l1pk_dask.runtime.record import OnProgress


@dataclass
class Done:
    """What a job returned, what it told of itself, and what `Work.look` saw."""

    value: Any
    record: Record
    target: io.Target | None
    previews: Any = None

    def outcome(self, **summary: Any) -> Outcome:
        """The part of an outcome that all commands share."""
        notes = dict(self.record.notes)
        history = notes.pop("history", None)
        if self.target is not None:
            form = {"shape": self.target.shape, "dtype": self.target.dtype.name}
            summary = {**summary, "output": self.target.path, **form}
        summary["parameters"] = {**summary.pop("parameters", {}), **notes}
        summary["resumed"] = self.record.resumed
        summary["peak_memory"] = max(self.record.peak_memory, peak_memory())
        return Outcome(summary, previews=self.previews, history=history)


@dataclass(frozen=True)
class Work:
    """One job on files."""

    sources: Sequence[io.Source]
    # call(*arrays, memory=…), with the other run keywords too if there is a destination.
    # None copies the first source.
    call: Callable[..., Any] | None
    destination: Destination | None = None
    # look(*arrays, result) takes the report's pictures, while all of those can still be read.
    look: Callable[..., Any] = field(default=lambda *arrays: None)
    compiles: bool = True

    def carry_out(self, settings: Settings, conclude: Callable[[Done], Outcome]) -> Outcome:
        """Run on the cluster that `settings` ask for, or only plan."""
        if self.call is None:
            settings = replace(settings, workers=None, scheduler=None)
        # Starting workers takes seconds, so whatever can be refused without them is refused first.
        plan = None if settings.scheduler else self.rehearse(settings)
        with session(settings, self.compiles) as (_, on_progress):
            if plan is None or (settings.dry_run and settings.workers):
                plan = self.rehearse(settings)
            if settings.dry_run:
                return plan_outcome(plan)
            return conclude(self.perform(settings, on_progress))

    def rehearse(self, settings: Settings) -> Plan:
        """Make each refusal that needs no values, and return the plan. Nothing is written."""
        needed = None
        while True:
            try:
                with hushed():
                    plan = self._plan(replace(settings, memory=needed or settings.memory))
                break
            except TooLittleMemory as error:
                # Reading, the job and writing each have a need. Name the figure that meets all.
                if error.needed <= (needed or 0):
                    raise
                needed = error.needed
        if needed:
            raise too_little(needed, settings.memory or default_memory())
        return plan

    def _plan(self, settings: Settings) -> Plan:
        disk = unpacked_bytes(self.sources)
        if self.destination is not None:
            copied = stand_in(self.sources[0]) if self.call is None else None
            target = self.destination.check(settings, copied)
            disk += 0 if self.destination.is_jobs_own(target) else target.nbytes
        for source in self.sources:
            source.check_memory(settings.memory)
        bound = settings.memory or default_memory()
        plan = Plan({}, 1, 0, ("streamed by this process",), memory=bound, slots=1)
        if self.call is not None:
            # With `deliver`, the job leaves the checks of the output to us.
            with observe(True, deliver=print) as record, suppress(DryRun):
                self.call(*map(stand_in, self.sources), **self._run_keywords(settings))
            plan = record.plan or plan
        return replace(plan, disk=plan.disk + disk)

    def perform(self, settings: Settings, on_progress: OnProgress | None) -> Done:
        """Read, run and write, on the active cluster if there is one."""
        destination = self.destination
        target = destination.check(settings) if destination else None
        done = Done(None, Record(), target)
        beside = destination.file if destination else None
        with loaded(self.sources, beside, settings.memory, on_progress) as arrays:

            def look(result: Any) -> None:
                if settings.report:
                    done.previews = self.look(*arrays, result)

            def deliver(result: Any) -> None:
                assert destination is not None
                destination.write(result, settings, on_progress)
                look(result)

            if target is not None and target.like is not None:
                io.check_values(arrays[0], target)
            if self.call is None:
                deliver(arrays[0])
                return done
            copied = destination and target and not destination.is_jobs_own(target)
            with observe(False, on_progress, deliver if copied else None) as done.record:
                done.value = self.call(*arrays, **self._run_keywords(settings))
            if not copied:
                if target is not None:
                    io.annotate_store(target)
                look(done.value)
        return done

    def _run_keywords(self, settings: Settings) -> dict[str, Any]:
        if self.destination is None:
            return {"memory": settings.memory}
        return {
            "out": self.destination.file,
            "memory": settings.memory,
            "checkpoint_every": settings.checkpoint_every,
            "overwrite": settings.overwrite,
        }


def plan_outcome(plan: Plan) -> Outcome:
    chunks = ", ".join(f"{name} {'×'.join(map(str, shape))}" for name, shape in plan.chunks.items())
    table = [
        ("chunks", chunks or "none"),
        ("tasks", f"{plan.tasks}, {plan.slots} at a time"),
        ("memory", f"up to {format_bytes(plan.memory)} a process"),
        ("disk", f"up to {format_bytes(plan.disk)}"),
        *(("note", note) for note in plan.notes),
    ]
    names = "chunks", "tasks", "slots", "memory", "disk", "notes"
    summary = {"plan": {name: getattr(plan, name) for name in names}, "resumed": False}
    return Outcome(summary, table, "This was a dry run: nothing was written.")
