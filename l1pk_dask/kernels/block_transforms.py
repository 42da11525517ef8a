"""Short orthonormal transforms, as butterflies on anything that adds and scales.

The kernels run them on vector registers, and `basis_matrix` on NumPy rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from l1pk_dask.kernels.block_rows import SIDE

COSINE, HAAR, HALVES = BASES = range(3)
_ROOT_HALF = math.sqrt(0.5)


def _cosine(k: int, i: int, n: int) -> float:
    return math.sqrt((2 if k else 1) / n) * math.cos(math.pi * k * (i + 0.5) / n)


def _combine(rows: Sequence[Any], weights: Sequence[float]) -> Any:
    total = rows[0] * weights[0]
    for row, weight in zip(rows[1:], weights[1:], strict=True):
        total = total + row * weight
    return total


def dct(rows: Sequence[Any], scale: float = 1.0) -> list[Any]:
    """The DCT-II across `rows`. Even outputs are a DCT of half the length."""
    n, half = len(rows), len(rows) // 2
    if n % 2:
        return [_combine(rows, [scale * _cosine(k, i, n) for i in range(n)]) for k in range(n)]
    even = dct([rows[i] + rows[-1 - i] for i in range(half)], scale * _ROOT_HALF)
    gaps = [rows[i] - rows[-1 - i] for i in range(half)]
    odd = [_combine(gaps, [scale * _cosine(k, i, n) for i in range(half)]) for k in range(1, n, 2)]
    return [row for pair in zip(even, odd, strict=True) for row in pair]


def inverse_dct(rows: Sequence[Any], scale: float = 1.0) -> list[Any]:
    n, half = len(rows), len(rows) // 2
    if n % 2:
        return [_combine(rows, [scale * _cosine(k, i, n) for k in range(n)]) for i in range(n)]
    even = inverse_dct(rows[::2], scale * _ROOT_HALF)
    odd = [
        _combine(rows[1::2], [scale * _cosine(k, i, n) for k in range(1, n, 2)])
        for i in range(half)
    ]
    pairs = list(zip(even, odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in reversed(pairs)]


def _haar(rows: Sequence[Any], scale: float = 1.0) -> list[Any]:
    if len(rows) == 1:
        return [rows[0] * scale]
    pairs, scale = list(zip(rows[::2], rows[1::2], strict=True)), scale * _ROOT_HALF
    return _haar([a + b for a, b in pairs], scale) + [(a - b) * scale for a, b in pairs]


def _inverse_haar(rows: Sequence[Any], scale: float = 1.0) -> list[Any]:
    if len(rows) == 1:
        return [rows[0] * scale]
    half, scale = len(rows) // 2, scale * _ROOT_HALF
    pairs = zip(_inverse_haar(rows[:half], scale), rows[half:], strict=True)
    return [row for mean, gap in pairs for row in (mean + gap * scale, mean - gap * scale)]


def analyse(rows: Sequence[Any], basis: int) -> list[Any]:
    """Coefficients of eight rows. The first is their mean's."""
    if basis == HALVES:
        a, b = dct(rows[:4]), dct(rows[4:])
        return [*dct([a[0], b[0]]), *a[1:], *b[1:]]
    return dct(rows) if basis == COSINE else _haar(rows)


def synthesise(rows: Sequence[Any], basis: int) -> list[Any]:
    if basis == HALVES:
        a, b = inverse_dct(rows[:2])
        return inverse_dct([a, *rows[2:5]]) + inverse_dct([b, *rows[5:]])
    return inverse_dct(rows) if basis == COSINE else _inverse_haar(rows)


def basis_matrix(basis: int) -> np.ndarray:
    """The basis functions of `analyse`, one a row."""
    return np.array(analyse(list(np.eye(SIDE)), basis))
