"""`destripe` and `inpaint` on 48 CIF frames, beside algotom and scikit-image.

The peers restore each frame alone, with one process for each core. Biharmonic inpainting takes
seconds a frame, so it is timed on one frame a core, and that time is scaled to the clip.
"""

from __future__ import annotations

import multiprocessing
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from algotom.prep.removal import remove_stripe_based_sorting
from destripe_quality import COLUMNS, with_stripes
from footage import data_parser, psnr, read_clip
from inpaint_quality import scattered
from measure import best_of, print_table
from race import Race, race
from skimage.restoration import inpaint_biharmonic
from threadpoolctl import threadpool_limits

from l1pk_dask import destripe, inpaint
from l1pk_dask.runtime import thread_count

FRAMES = 48


def races(data: Path) -> Iterator[Race]:
    """Both rows. Each fails unless l1pk also has the higher PSNR."""
    clip, cores = read_clip(data / "video/foreman_cif_291.264", FRAMES), thread_count()
    grey = clip.mean(axis=-1)
    striped = with_stripes(grey, COLUMNS).astype(np.float32)
    lost = scattered(clip, 0.8)
    holed = clip * ~lost[..., None]
    with multiprocessing.get_context("spawn").Pool(cores, threadpool_limits, (1,)) as pool:
        yield race(
            (f"`destripe`, {FRAMES} grey CIF frames", "algotom's sorting method", 1),
            lambda: destripe(striped),
            lambda: pool.map(remove_stripe_based_sorting, striped),
            lambda ours, theirs: psnr(grey, ours) > psnr(grey, theirs),
        )
        chosen = np.linspace(0, FRAMES, min(cores, FRAMES) + 2)[1:-1].astype(int)
        biharmonic = partial(inpaint_biharmonic, channel_axis=-1)
        frames = list(zip(holed[chosen], lost[chosen], strict=True))
        seconds, theirs = best_of(lambda: pool.starmap(biharmonic, frames), 2)

    inpaint(holed[:9, :32, :32], lost[:9, :32, :32])
    ours, restored = best_of(lambda: inpaint(holed, lost), 2)
    if psnr(clip[chosen], restored[chosen]) <= psnr(clip[chosen], 255 * np.array(theirs)):
        raise AssertionError("Biharmonic inpainting restores these frames better than inpaint.")
    work = f"`inpaint`, {FRAMES} colour CIF frames, 80% lost"
    yield Race(work, "scikit-image's biharmonic method", 3, ours, seconds * FRAMES / len(chosen))


def main() -> None:
    rows = races(data_parser(__doc__).parse_args().data)
    print_table([*Race._fields, "ratio"], ([*row, row.ratio] for row in rows))


if __name__ == "__main__":
    main()
