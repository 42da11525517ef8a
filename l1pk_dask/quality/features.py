"""The feature similarity index (FSIM) of Zhang, Zhang, Mou and Zhang, 2011, for frames."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from l1pk_dask.quality.congruency import PhaseCongruency

_YIQ = np.array([[0.299, 0.587, 0.114], [0.596, -0.274, -0.322], [0.211, -0.523, 0.312]])
_SCHARR = np.outer([3, 10, 3], [1, 0, -1])[None] / 16
_CHROMA_POWER = 0.03


def viewing_factor(height: int, width: int) -> int:
    """FSIM views a frame from where its shorter side has about 256 pixels."""
    return max(1, int(min(height, width) / 256 + 0.5))


def cell_edges(length: int, factor: int) -> np.ndarray:
    """The edges of the cells that `reduce_cells` averages, one around each `factor`-th pixel."""
    count = -(-length // factor)
    return np.clip(np.arange(count + 1) * factor - (factor - 1) // 2, 0, length)


def reduce_cells(frames: np.ndarray, rows: np.ndarray, factor: int) -> np.ndarray:
    """Average (…, height, width) over square cells whose upper edges are `rows`."""
    if factor == 1:
        return frames
    columns = cell_edges(frames.shape[-1], factor)
    sums = np.add.reduceat(frames[..., : columns[-1]], rows, axis=-2, dtype=float)
    return np.add.reduceat(sums, columns[:-1], axis=-1) / factor**2


def _likeness(first: np.ndarray, second: np.ndarray, constant: float) -> np.ndarray:
    return (2 * first * second + constant) / (first * first + second * second + constant)


def _gradient(picture: np.ndarray) -> np.ndarray:
    across = ndimage.correlate(picture, _SCHARR, mode="constant")
    down = ndimage.correlate(picture, _SCHARR.mT, mode="constant")
    return np.sqrt(across * across + down * down)


def feature_similarity(
    truth: np.ndarray, estimate: np.ndarray, measure: PhaseCongruency
) -> np.ndarray:
    """FSIM of each pair of reduced frames, (1 or 3, count, height, width), from 0 to 255."""
    if len(truth) == 3:
        truth, estimate = np.tensordot(_YIQ, truth, 1), np.tensordot(_YIQ, estimate, 1)
    features = measure(truth[0]), measure(estimate[0])
    likeness = _likeness(_gradient(truth[0]), _gradient(estimate[0]), 160)
    likeness *= _likeness(*features, 0.85)
    if len(truth) == 3:
        chroma = _likeness(truth[1:], estimate[1:], 200).prod(axis=0)
        # Opposite hues give a negative number, of whose power the index takes the real part.
        likeness *= np.abs(chroma) ** _CHROMA_POWER
        likeness[chroma < 0] *= np.cos(np.pi * _CHROMA_POWER)
    weights = np.maximum(*features).astype(float)
    weights[~weights.any(axis=(1, 2))] = 1
    return np.average(likeness, axis=(1, 2), weights=weights)
