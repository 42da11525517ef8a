"""Other libraries' deconvolution, on one float32 (height, width, channels) frame in 0 to 255."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from footage import psnr
from skimage import restoration

MOST_STEPS = 100


def _by_channel(restore: Callable, frame: np.ndarray, margin: int) -> np.ndarray:
    """scikit-image takes the outside to be black or periodic, so give it a faded border."""
    planes = []
    for plane in np.moveaxis(frame, -1, 0) / np.float32(255):
        padded = np.pad(plane, margin, "edge")
        padded = np.pad(padded, margin, "linear_ramp", end_values=plane.mean())
        inner = (slice(2 * margin, 2 * margin + length) for length in plane.shape)
        planes.append(restore(padded)[*inner])
    return 255 * np.stack(planes, axis=-1)


def wiener(frame: np.ndarray, psf: np.ndarray, balance: float) -> np.ndarray:
    return _by_channel(lambda a: restoration.wiener(a, psf, balance, clip=False), frame, len(psf))


def richardson_lucy(frame: np.ndarray, psf: np.ndarray, steps: int, margin: int) -> np.ndarray:
    kernel = psf.astype(np.float32)
    return _by_channel(lambda a: restoration.richardson_lucy(a, kernel, steps), frame, margin)


def total_variation(
    frame: np.ndarray, psf: np.ndarray, weight: float, steps: int, watch: Callable | None = None
) -> np.ndarray:
    """Colour total variation with an unknown border, by PyProximal's primal-dual method."""
    import pylops
    import pyproximal

    margins = [(0, 0), *((size // 2, size // 2) for size in psf.shape)]
    seen = np.moveaxis(frame, -1, 0)
    start = np.pad(seen, margins, "edge")
    crop = pylops.Pad(seen.shape, margins, dtype="float32").H
    blur = pylops.signalprocessing.Convolve2D(
        start.shape, psf.astype(np.float32), [size // 2 for size in psf.shape], dtype="float32"
    )
    slopes = [
        pylops.FirstDerivative(start.shape, axis, kind="forward", dtype="float32")
        for axis in (1, 2)
    ]
    # Scaled down, the slopes no longer limit the step. That takes several times fewer steps.
    scale = min(float(np.sqrt(weight)) / 8, 1.0)
    penalties = pyproximal.VStack(
        [pyproximal.L2(b=seen.ravel()), pyproximal.L21(2 * len(seen), weight / scale)],
        nn=[seen.size, 2 * start.size],
    )

    def picture(x: np.ndarray) -> np.ndarray:
        return np.moveaxis((crop @ x).reshape(seen.shape), 0, -1)

    tau = 3 / np.sqrt(weight)
    solved = pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(0, 255),
        penalties,
        pylops.VStack([crop @ blur, *(scale * slope for slope in slopes)], dtype="float32"),
        start.ravel(),
        tau=float(tau),
        mu=float(0.99 / (tau * (1 + 8 * scale**2))),
        niter=steps,
        callback=None if watch is None else lambda x: watch(picture(x)),
    )
    return picture(solved)


class Tuned(NamedTuple):
    score: float
    setting: float
    steps: int = 0


def climb(trial: Callable[[float], Tuned], start: float) -> Tuned:
    """The best of the settings `start` × 2ⁿ, for a score that has one peak."""
    best = trial(start)
    for factor in (2, 0.5):
        for _ in range(12):
            found = trial(best.setting * factor)
            if found.score <= best.score + 0.005:
                break
            best = found
        if best.setting != start:
            break
    return best


def tune_total_variation(truth: np.ndarray, frame: np.ndarray, psf: np.ndarray) -> Tuned:
    """The best weight for this frame, and the first step within 0.01 dB of its best PSNR."""

    def trial(weight: float) -> Tuned:
        scores: list[float] = []
        total_variation(frame, psf, weight, MOST_STEPS, lambda x: scores.append(psnr(truth, x)))
        return Tuned(max(scores), weight, int(np.argmax(np.array(scores) > max(scores) - 0.01)) + 1)

    return climb(trial, 0.25)
