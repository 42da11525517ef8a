"""Soft thresholding, and the sums that choose its threshold."""

from __future__ import annotations

import numpy as np

from l1pk_dask.kernels.jit import kernel


@kernel
def soft_threshold(z: np.ndarray, threshold: float, out: np.ndarray) -> None:
    """Move each entry of the vector z towards 0. `threshold` has z's dtype. NaN stays NaN."""
    for n in range(z.size):
        entry = z[n]
        clipped = threshold if entry > threshold else entry
        clipped = -threshold if clipped < -threshold else clipped
        out[n] = entry - clipped


@kernel
def total_magnitude(z: np.ndarray) -> float:
    """The ℓ1 norm of a vector, summed in double precision."""
    total = 0.0
    for n in range(z.size):
        total += abs(np.float64(z[n]))
    return total


@kernel
def tally_magnitudes(
    z: np.ndarray, weights: np.ndarray, low: int, shift: int, tally: np.ndarray
) -> None:
    """Add the weighted count and sum of the magnitudes in each bin to tally[bin].

    Bins are ranges of float64 bit patterns, which sort as the numbers do: bin b starts at
    low + (b << shift). The last bin takes all that is larger. Row i of z has weights[i].
    """
    last = np.int64(len(tally) - 1)
    for i in range(z.shape[0]):
        weight = weights[i]
        for n in range(z.shape[1]):
            magnitude = abs(np.float64(z[i, n]))
            offset = np.float64(magnitude).view(np.int64) - low
            if offset >= 0:
                place = np.minimum(offset >> shift, last)
                tally[place, 0] += weight
                tally[place, 1] += weight * magnitude


@kernel
def change_and_size(
    before: np.ndarray, after: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """‖after − before‖² and ‖before‖² of two real matrices whose row i counts weights[i] times."""
    change, size = 0.0, 0.0
    for i in range(before.shape[0]):
        row_change, row_size = 0.0, 0.0
        for n in range(before.shape[1]):
            entry = np.float64(before[i, n])
            row_change += (after[i, n] - entry) ** 2
            row_size += entry**2
        change += weights[i] * row_change
        size += weights[i] * row_size
    return change, size
