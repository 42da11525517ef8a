"""Peak memory and PSNR of each restoration's command on 580 colour frames of 576×352.

The clip is a slow pan over a photograph. The files take up to 5 GB of disk.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from footage import digitise, psnr
from measure import L1PK, print_table, run_measured
from scipy.ndimage import gaussian_filter
from skimage import data as photographs

HEIGHT, WIDTH = 352, 576
SCENE = np.pad(photographs.coffee(), [(0, 0), (0, 600), (0, 0)], "symmetric")
GAIN, OFFSET = np.random.default_rng(0).normal([[[1]], [[0]]], [[[0.05]], [[6]]], (2, WIDTH, 3))


def truth(t: int) -> np.ndarray:
    top, left = t // 16 % 48, t % 600
    return SCENE[top : top + HEIGHT, left : left + WIDTH]


def blur(t: int) -> np.ndarray:
    return digitise(gaussian_filter(truth(t).astype(np.float32), 1.5, axes=(0, 1)), 2, seed=t)


def stripes(t: int) -> np.ndarray:
    return digitise(truth(t) * GAIN + OFFSET, 0)


def dead_columns(t: int) -> np.ndarray:
    return stripes(t) * (np.arange(WIDTH) % 97 != 40)[:, None]


def most_pixels(t: int) -> np.ndarray:
    return np.random.default_rng(t).random((HEIGHT, WIDTH)) < 0.8


def holes_and_frames(t: int) -> np.ndarray:
    """Every 50th frame, and a square of 64 pixels in every 25th."""
    lost = np.full((HEIGHT, WIDTH), t % 50 == 10)
    lost[100:164, t % 500 : t % 500 + 64] |= t % 25 == 0
    return lost


CASES: dict[str, tuple[str, Callable[[int], np.ndarray]]] = {
    "blur": ("deblur", blur),
    "stripes": ("destripe", stripes),
    "dead_columns": ("destripe", dead_columns),
    "most_pixels": ("inpaint", most_pixels),
    "holes_and_frames": ("inpaint", holes_and_frames),
}


def store(path: Path, frame: Callable[[int], np.ndarray], count: int) -> Path:
    first = frame(0)
    shape, chunks = (count, *first.shape), (1, *first.shape)
    array = zarr.create_array(path, shape=shape, dtype=first.dtype, chunks=chunks)
    for t in range(count):
        array[t] = frame(t)
    return path


def measure(name: str, options: argparse.Namespace) -> list[Any]:
    job, damage = CASES[name]
    with tempfile.TemporaryDirectory(dir=options.folder) as place:
        seen, mask, out = (Path(place) / f"{part}.zarr" for part in ("seen", "mask", "out"))
        command = [L1PK, job, seen, out, "--memory", options.memory, "--json", "--quiet"]
        if job == "inpaint":
            store(seen, lambda t: truth(t) * ~damage(t)[..., None], options.frames)
            command += ["--mask", store(mask, damage, options.frames)]
        else:
            store(seen, damage, options.frames)
        if job == "deblur":
            command += ["--psf", "gaussian:1.5"]
        if options.workers:
            command += ["--workers", options.workers]
        plan = json.loads(run_measured([*command, "--dry-run"]).stdout)["plan"]
        run = run_measured(command)
        scored = list(range(0, options.frames, 10))
        clean = np.array([truth(t) for t in scored])
        scores = [
            psnr(clean, zarr.open_array(path, mode="r").oindex[scored]) for path in (seen, out)
        ]
    sizes = [round(size / 1e6) for size in (plan["memory"], run.peak)]
    return [job, name.replace("_", " "), *sizes, *scores, round(run.cpu_seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--memory", default="700MB")
    parser.add_argument("--frames", type=int, default=580)
    parser.add_argument("--workers", type=int, default=0, help="0 for threads")
    parser.add_argument("--folder", help="for the data (default: the temporary folder)")
    options = parser.parse_args()
    print_table(
        ["job", "damage", "plan, MB", "peak, MB", "input, dB", "result, dB", "CPU seconds"],
        (measure(name, options) for name in options.cases or CASES),
    )


if __name__ == "__main__":
    main()
