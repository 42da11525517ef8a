"""`deblur` on 48 colour CIF frames, beside scikit-image and beside PyLops with PyProximal.

The peers restore each frame alone in a fixed number of steps, so they are timed on a few frames,
shared among one process for each core, and that time is scaled to the clip.
"""

from __future__ import annotations

import multiprocessing
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import deblur_peers as peers
import numpy as np
from footage import data_parser, film, psnr, read_clip
from measure import best_of, print_table
from race import Race
from threadpoolctl import threadpool_limits

from l1pk_dask import deblur
from l1pk_dask.restore.psf import gaussian
from l1pk_dask.runtime import thread_count

FRAMES = 48


def races(data: Path, frames_a_core: int = 1) -> Iterator[Race]:
    """Both rows. Each fails unless `deblur` also has the higher PSNR on the peer's frames."""
    psf, cores = gaussian(1.5, 9), thread_count()
    clip = read_clip(data / "video/foreman_cif_291.264", FRAMES)
    truth, seen = film(np.pad(clip, [(0, 0), (4, 4), (4, 4), (0, 0)], "symmetric"), psf)
    deblur(seen[:2, :32, :32], psf)
    ours, restored = best_of(lambda: deblur(seen, psf))

    count = min(frames_a_core * cores, FRAMES)
    chosen = np.linspace(0, FRAMES, 2 * count + 1)[1::2].astype(int)
    truth, frames, restored = truth[chosen], seen[chosen].astype(np.float32), restored[chosen]
    tuned = peers.tune_total_variation(truth[0], frames[0], psf)
    methods: dict[tuple[str, float], Callable] = {
        ("30 steps of scikit-image's Richardson–Lucy", 3): partial(
            peers.richardson_lucy, psf=psf, steps=30, margin=0
        ),
        (f"total variation in PyLops and PyProximal, {tuned.steps} steps", 20): partial(
            peers.total_variation, psf=psf, weight=tuned.setting, steps=tuned.steps
        ),
    }
    work = f"`deblur`, {FRAMES} colour CIF frames, 9×9 kernel"
    with multiprocessing.get_context("spawn").Pool(cores, _warm_up, (psf,)) as pool:
        for (name, target), method in methods.items():
            seconds, theirs = best_of(partial(pool.map, method, frames))
            if psnr(truth, restored) <= psnr(truth, np.array(theirs)):
                raise AssertionError(f"{name} restores these frames better than deblur.")
            yield Race(work, name, target, ours, seconds * FRAMES / count)


def _warm_up(psf: np.ndarray) -> None:
    frame = np.ones((32, 32, 3), np.float32)
    peers.richardson_lucy(frame, psf, 1, 0)
    peers.total_variation(frame, psf, 1, 1)
    threadpool_limits(1)


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--frames-a-core", type=int, default=1, help="that each peer restores")
    options = parser.parse_args()
    print_table(
        ["beside", "l1pk, s", "peer, s", "ratio", "target"],
        (
            [row.peer, row.ours, row.theirs, row.ratio, row.target]
            for row in races(options.data, options.frames_a_core)
        ),
    )


if __name__ == "__main__":
    main()
