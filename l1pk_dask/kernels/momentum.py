"""A step with momentum, in one pass: Ẑ = Z + t·direction, then Z = Ẑ + push·(Ẑ − Ẑ_last).

All arrays are real matrices, and `step` has their dtype. `agreement` receives the inner product of
the direction with the move Ẑ − Ẑ_last: where it is negative, momentum has overshot.
"""

from __future__ import annotations

import numpy as np

from l1pk_dask.kernels.jit import kernel


@kernel
def advance_rows(
    dual: np.ndarray,
    last: np.ndarray,
    direction: np.ndarray,
    step: float,
    push: np.ndarray,
    agreement: np.ndarray,
) -> None:
    """Each row has its own push and agreement."""
    for i in range(dual.shape[0]):
        row_push, total = push[i], 0.0
        for n in range(dual.shape[1]):
            plain = dual[i, n] + step * direction[i, n]
            move = plain - last[i, n]
            total += np.float64(direction[i, n]) * move
            last[i, n] = plain
            dual[i, n] = plain + row_push * move
        agreement[i] = total


@kernel
def advance_columns(
    dual: np.ndarray,
    last: np.ndarray,
    direction: np.ndarray,
    step: float,
    push: np.ndarray,
    agreement: np.ndarray,
) -> None:
    """Each column has its own push and agreement."""
    for n in range(dual.shape[1]):
        agreement[n] = 0
    for i in range(dual.shape[0]):
        for n in range(dual.shape[1]):
            plain = dual[i, n] + step * direction[i, n]
            move = plain - last[i, n]
            agreement[n] += np.float64(direction[i, n]) * move
            last[i, n] = plain
            dual[i, n] = plain + push[n] * move
