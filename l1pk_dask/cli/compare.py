"""``l1pk compare``."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

from l1pk_dask import io
from l1pk_dask.cli.destination import check_side_files
from l1pk_dask.cli.messages import log
from l1pk_dask.cli.outcome import Outcome
from l1pk_dask.cli.settings import Settings
from l1pk_dask.cli.work import Done, Work
from l1pk_dask.quality.scores import OF_ANY_TENSOR, OF_FRAMES, score

FORMS = {
    "relative_error": ("relative error", "{:.4e}"),
    "psnr": ("PSNR", "{:.2f} dB"),
    "ssim": ("SSIM", "{:.5f}"),
    "fsim": ("FSIM", "{:.5f}"),
}


def run(arguments: Namespace, settings: Settings) -> Outcome:
    paths = arguments.truth, arguments.result
    truth, result = sources = [io.open_source(path) for path in paths]
    check_side_files([settings.report], None, paths, settings.overwrite)
    axes = settings.axes or truth.axes or (result.axes if result.shape == truth.shape else None)
    has_frames = axes is not None or 2 <= len(truth.shape) <= 4
    names = OF_ANY_TENSOR + OF_FRAMES * has_frames

    def look(before: Any, after: Any, _: Any) -> Any:
        from l1pk_dask.quality.previews import take_previews

        return take_previews(before, after, axes) if has_frames else None

    def conclude(done: Done) -> Outcome:
        if not has_frames:
            log.info("SSIM and FSIM need frames. Say where their rows and columns are with --axes.")
        scores = dict.fromkeys(FORMS) | done.value
        parameters = {"data_range": arguments.data_range, "axes": axes}
        outcome = done.outcome(truth=paths[0], result=paths[1], **scores, parameters=parameters)
        outcome.table = [(FORMS[name][0], FORMS[name][1].format(scores[name])) for name in names]
        outcome.title, outcome.labels = f"{paths[1]} against {paths[0]}", ("Truth", "Result")
        return outcome

    call = partial(score, names=names, data_range=arguments.data_range, axes=axes)
    return Work(sources, call, look=look, compiles=False).carry_out(settings, conclude)
