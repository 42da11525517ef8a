"""``l1pk deblur``, ``destripe``, ``inpaint`` and ``convert``."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from l1pk_dask import io
from l1pk_dask.cli.destination import check_side_files, side_file
from l1pk_dask.cli.messages import log
from l1pk_dask.cli.outcome import Outcome
from l1pk_dask.cli.restoration import Restoration
from l1pk_dask.cli.settings import Settings
from l1pk_dask.cli.work import Done


def run(arguments: Namespace, settings: Settings) -> Outcome:
    clip, output = arguments.input, arguments.output
    clips = io.list_clips(clip)
    restoration = Restoration.of(arguments)
    inputs = [*(clips or [clip]), *restoration.files]
    correction_file = vars(arguments).get("save_correction")
    check_side_files([settings.report, correction_file], output, inputs, settings.overwrite)
    if clips is not None:
        if correction_file:
            raise ValueError(
                f"--save-correction takes one clip, and {clip} is a set of them. Save it from "
                "one, and pass it for the set with --correction."
            )
        from l1pk_dask.cli.dataset import run_dataset

        return run_dataset(restoration, clip, clips, output, settings)

    estimates: list[Any] = []
    if correction_file:
        restoration.keywords["on_correction"] = estimates.append

    def conclude(done: Done) -> Outcome:
        log.info("Wrote %s", output)
        outcome = restoration.outcome(clip, done)
        if correction_file:
            # Only now: were it there after an interrupt, the same command would be refused.
            with side_file(correction_file, settings.overwrite) as place:
                estimates[-1].save(place)
            log.info("Wrote the correction %s", correction_file)
            outcome.summary["correction"] = correction_file
        return outcome

    return restoration.work(clip, output, settings).carry_out(settings, conclude)
