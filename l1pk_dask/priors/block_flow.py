"""The motion that space-time blocks follow."""

from __future__ import annotations

import numpy as np

from l1pk_dask.kernels.block_motion import WINDOW, match_cells
from l1pk_dask.kernels.block_rows import SIDE

# A match this poor, beside the window's own variance, shows another thing.
_LOST = 1.0
_LEVELS = 4


def _pyramid(frame: np.ndarray) -> list[np.ndarray]:
    """The frame at halving sizes, coarsest first, each smoothed over 2×2 pixels."""
    levels: list[np.ndarray] = []
    while len(levels) < _LEVELS and min(frame.shape) >= WINDOW:
        smooth = frame.copy()
        smooth[:-1] += frame[1:]
        smooth[-1] *= 2
        frame = smooth.copy()
        frame[:, :-1] += smooth[:, 1:]
        frame[:, -1] *= 2
        frame *= 0.25
        levels.append(frame)
        frame = frame[::2, ::2]
    return levels[::-1]


def _match(ones: list[np.ndarray], others: list[np.ndarray], noise: float) -> np.ndarray:
    moves = np.zeros((1, 1, 3), np.float32)
    for level, (one, other) in enumerate(zip(ones, others, strict=True)):
        coarse = moves
        moves = np.empty((-(-one.shape[0] // SIDE), -(-one.shape[1] // SIDE), 3), np.float32)
        match_cells(one, other, coarse, noise**2 / 4 ** (len(ones) - level), moves)
    lost = moves[..., 2:] > _LOST
    # Where most of a frame is lost there is a cut, and the remaining matches are chance.
    return np.where(lost | (lost.mean() > 0.5), np.nan, moves[..., :2])


def estimate_flow(clip: np.ndarray, noise: float) -> np.ndarray | None:
    """Each 8×8 cell's move to the next frame and to the one before, NaN where it has no match.

    `clip` is float32 (frames, height, width), with noise of that standard deviation. The result is
    (2, frames, rows, columns, 2), or None if the clip is too small to tell.
    """
    frames, height, width = clip.shape
    if frames < 2 or min(height, width) < WINDOW:
        return None
    flow = np.zeros((2, frames, -(-height // SIDE), -(-width // SIDE), 2), np.float32)
    later = _pyramid(clip[0])
    for t in range(frames - 1):
        earlier, later = later, _pyramid(clip[t + 1])
        flow[0, t] = _match(earlier, later, noise)
        flow[1, t + 1] = _match(later, earlier, noise)
    return flow
