"""Many clips in, a folder out: which are left to do, and the table of how each went."""

from __future__ import annotations

import os
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from l1pk_dask import io
from l1pk_dask.cli.dispatch import Attempt, Clip, attempts
from l1pk_dask.cli.ledger import Ledger, digest, stamp
from l1pk_dask.cli.messages import log
from l1pk_dask.cli.outcome import Outcome, Status
from l1pk_dask.cli.restoration import Restoration
from l1pk_dask.cli.session import session
from l1pk_dask.cli.settings import Settings
from l1pk_dask.io.formats import KINDS, is_url, split_key, suffix_of
from l1pk_dask.runtime.memory import peak_memory


def run_dataset(
    restoration: Restoration, pattern: str, inputs: list[str], folder: str, settings: Settings
) -> Outcome:
    clips = _pair_up(pattern, inputs, folder)
    ledger = Ledger(folder, settings.overwrite)
    form = settings.axes, settings.dtype, settings.lossless
    mask = restoration.large_mask and stamp(restoration.large_mask)
    recipe = digest([restoration.command, restoration.keywords, mask, form])
    requests = {clip: digest([recipe, stamp(clip.input)]) for clip in clips}
    ended: dict[Clip, Attempt] = {}
    for clip in clips if not settings.overwrite else ():
        if (earlier := ledger.made_for(clip.name)) == requests[clip]:
            ended[clip] = Attempt(clip, "skipped", "finished earlier")
        elif earlier is not None:
            why = (
                f"{clip.output} exists, and was not made from this input with these flags. "
                "Remove it, or pass --overwrite to redo every clip."
            )
            ended[clip] = Attempt(clip, "failed", why, Status.BAD_INPUT)

    left = [clip for clip in clips if clip not in ended]
    log.info("%d clips, %d of them to do.", len(clips), len(left))
    if left and not settings.scheduler:
        # Flags that suit no clip at all are refused before a cluster starts or a folder is made.
        with closing(attempts(restoration, left, replace(settings, dry_run=True))) as trials:
            refused = []
            for trial in trials:
                if trial.status == Status.DONE:
                    break
                refused.append(trial)
            else:
                ended |= {trial.clip: trial for trial in refused}
                left = []
    if left:
        with session(settings, restoration.command != "convert") as (client, on_progress):
            if not settings.dry_run:
                ledger.announce({clip.name: requests[clip] for clip in left})
            for attempt in attempts(restoration, left, settings, client, on_progress):
                ended[attempt.clip] = attempt
                for warning in attempt.warnings:
                    log.warning("%s: %s", attempt.clip.input, warning)
                if not settings.dry_run:
                    place = f"{len(ended)} of {len(clips)}"
                    log.info("%s: %s %s", place, attempt.outcome, attempt.clip.input)
    outcome = _outcome([ended[clip] for clip in clips], restoration, settings)
    outcome.summary = {"input": pattern, "output": folder, **outcome.summary}
    outcome.title = f"{pattern}: {outcome.closing}"
    return outcome


def _pair_up(pattern: str, inputs: list[str], folder: str) -> list[Clip]:
    """Name each clip's output. Clips from several folders keep those folders."""
    named_as_file = suffix_of(folder) in KINDS and not os.path.isdir(folder)
    if is_url(folder) or named_as_file or os.path.isfile(folder) or io.is_zarr(folder):
        raise ValueError(
            f"{pattern} is a set of clips, so the output must be a local folder, and {folder} "
            "is not one. Name a folder. To join pictures into one clip, give their folder as IN."
        )
    root = Path(os.path.realpath(folder))
    homes = {name: Path(split_key(name)[0]).absolute() for name in inputs}
    places = {name: home.parent.resolve() / home.name for name, home in homes.items()}
    # A folder of results may lie among the clips. What an earlier run put there is no input.
    outside = {name: at for name, at in places.items() if not at.is_relative_to(root)}
    places = outside or places
    common = os.path.commonpath([homes[name].parent for name in places])
    clips, taken = [], dict.fromkeys(places.values(), "is one of the clips")
    for name in places:
        within = os.path.relpath(homes[name].parent / io.output_name(name), common)
        clips.append(clip := Clip(name, os.path.join(folder, within), within))
        if root / within in taken:
            raise ValueError(
                f"The output {clip.output} {taken[root / within]}. Choose another folder, or "
                "take these clips one at a time."
            )
        taken[root / within] = f"would be that of {name} too"
    return clips


def _outcome(ended: list[Attempt], restoration: Restoration, settings: Settings) -> Outcome:
    counts = Counter(attempt.outcome for attempt in ended)
    kinds = "planned" if settings.dry_run else restoration.verb, "skipped", "failed"
    faults = {attempt.status for attempt in ended} - {Status.DONE}
    if faults:
        first = next(attempt for attempt in ended if attempt.status)
        log.error(
            "%d of %d clips failed. The first: %s", counts["failed"], len(ended), first.detail
        )
    peaks = (attempt.summary.get("peak_memory", 0) for attempt in ended)
    summary = {
        **{kind: counts[kind] for kind in kinds},
        "resumed": bool(counts["skipped"]) or any(one.summary.get("resumed") for one in ended),
        "parameters": restoration.flags,
        "peak_memory": max(peak_memory(), *peaks),
        "clips": [attempt.as_json() for attempt in ended],
    }
    return Outcome(
        summary,
        [("clip", "outcome", "detail"), *((a.clip.input, a.outcome, a.detail) for a in ended)],
        ", ".join(f"{counts[kind]} {kind}" for kind in kinds),
        min(faults, default=Status.DONE),
        previews=next((one.previews for one in ended if one.previews), None),
        has_heading=True,
    )
