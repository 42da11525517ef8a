"""A step with momentum, in one pass.

With the carried move v = Z − Ẑ_last and the step s = t·direction:

    Ẑ = Z + s        Z = Ẑ + push·(v + intake·s)

All arrays are real matrices, and `step` has their dtype. `sums` receives four inner products, in
double precision: ⟨v, direction⟩, ⟨direction, direction⟩, ⟨v, x⟩ and ⟨new v, x⟩.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from l1pk_dask.kernels.jit import inlined, kernel


@inlined
def _advance(dual: Any, last: Any, move: Any, step: Any, push: Any, intake: Any) -> tuple[Any, ...]:
    """The new Z and Ẑ of one entry, and its v before and after, as they are stored."""
    plain = dual + step * move
    pushed = plain + push * (dual - last + intake * step * move)
    return pushed, plain, np.float64(dual) - last, np.float64(pushed) - plain


@kernel
def advance_rows(
    dual: np.ndarray,
    last: np.ndarray,
    direction: np.ndarray,
    x: np.ndarray,
    step: float,
    push: np.ndarray,
    intake: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each row has its own push, intake and sums."""
    for i in range(dual.shape[0]):
        along, length, before, after = 0.0, 0.0, 0.0, 0.0
        own_push, own_intake = push[i], intake[i]
        for n in range(dual.shape[1]):
            move, entry = direction[i, n], x[i, n]
            dual[i, n], last[i, n], old, new = _advance(
                dual[i, n], last[i, n], move, step, own_push, own_intake
            )
            along += old * move
            length += np.float64(move) * move
            before += old * entry
            after += new * entry
        sums[0, i], sums[1, i], sums[2, i], sums[3, i] = along, length, before, after


@kernel
def advance_columns(
    dual: np.ndarray,
    last: np.ndarray,
    direction: np.ndarray,
    x: np.ndarray,
    step: float,
    push: np.ndarray,
    intake: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each column has its own push, intake and sums. `sums` must start at zero."""
    along, length, before, after = sums[0], sums[1], sums[2], sums[3]
    for i in range(dual.shape[0]):
        for n in range(dual.shape[1]):
            move, entry = direction[i, n], x[i, n]
            dual[i, n], last[i, n], old, new = _advance(
                dual[i, n], last[i, n], move, step, push[n], intake[n]
            )
            along[n] += old * move
            length[n] += np.float64(move) * move
            before[n] += old * entry
            after[n] += new * entry
