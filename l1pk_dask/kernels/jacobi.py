"""Singular values and vectors of many small faces, by Jacobi rotations of their rows.

A face is copied into work[0] with its long side along the rows, in double precision. Rotations are
found on the rows' Gram matrix, which is quick but loses small singular values. Where it has, they
are applied to the rows and the search is repeated, which is as accurate as one-sided Jacobi.

The small matrices share one array. In the end `turn` · face, or `turn` · faceᵀ for a tall face, has
orthogonal rows, and equals `pending` · work[0].
"""

from __future__ import annotations

import numpy as np

from l1pk_dask.kernels.jit import bare_kernel, inlined
from l1pk_dask.kernels.products import ADJOINT, PLAIN, multiply_small

Workspace = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_EPSILON = 2.0**-52
# A row whose energy fell further than this has lost three digits.
_STEEP = 1e-3
# NumPy scalars, because Numba compiles a function anew for each Python literal passed to it.
_GRAM, _PENDING, _TURN, _SPARE = np.arange(4)
_ROWS, _ROTATED = np.arange(2)


@inlined
def _square(number: complex) -> float:
    return number.real * number.real + number.imag * number.imag


@inlined
def _energy(work: np.ndarray, i: int) -> float:
    total = 0.0
    for n in range(work.shape[2]):
        total += _square(work[0, i, n])
    return total


@inlined
def _inner(work: np.ndarray, i: int, j: int) -> complex:
    total = work.dtype.type(0)
    for n in range(work.shape[2]):
        total += work[0, i, n] * work[0, j, n].conjugate()
    return total


@bare_kernel
def _apply(small: np.ndarray, left: int, x: np.ndarray, right: int, out: int) -> None:
    """x[out] = small[left] · x[right]"""
    multiply_small(small, x, x, (left, right, out), PLAIN)


@bare_kernel
def _assign(x: np.ndarray, target: int, source: int) -> None:
    for i in range(x.shape[1]):
        for n in range(x.shape[2]):
            x[target, i, n] = x[source, i, n]


@bare_kernel
def _diagonalise(small: np.ndarray, energies: np.ndarray, negligible: float) -> None:
    """Rotate the Gram matrix, whose diagonal is energies[0]. energies[1] follows what was mixed."""
    size = small.shape[1]
    for _ in range(60):
        rotated = False
        for i in range(size - 1):
            for j in range(i + 1, size):
                overlap, first, second = small[_GRAM, i, j], energies[0, i], energies[0, j]
                square = _square(overlap)
                if min(first, second) <= negligible or not square > _EPSILON**2 * first * second:
                    continue
                rotated = True
                half = 0.5 * (second - first)
                ratio = 1 / (abs(half) + np.sqrt(half * half + square))
                ratio = ratio if half >= 0 else -ratio
                kept = 1 / (1 + ratio * ratio * square)
                cosine = np.sqrt(kept)
                sine = overlap * (cosine * ratio)
                for matrix in (_GRAM, _PENDING):
                    for n in range(size):
                        upper, lower = small[matrix, i, n], small[matrix, j, n]
                        small[matrix, i, n] = cosine * upper - sine * lower
                        small[matrix, j, n] = cosine * lower + sine.conjugate() * upper
                for n in range(size):
                    small[_GRAM, n, i] = small[_GRAM, i, n].conjugate()
                    small[_GRAM, n, j] = small[_GRAM, j, n].conjugate()
                small[_GRAM, i, j] = small[_GRAM, j, i] = 0
                energies[0, i], energies[0, j] = first - ratio * square, second + ratio * square
                first, second = energies[1, i], energies[1, j]
                energies[1, i] = kept * first + (1 - kept) * second
                energies[1, j] = kept * second + (1 - kept) * first
        if not rotated:
            return


@bare_kernel
def _orthogonalise(
    work: np.ndarray, small: np.ndarray, values: np.ndarray, order: np.ndarray, least: float
) -> float:
    """Find the rotations, the rows' norms values[0] and their falling order. Returns their unit.

    A singular value under `least` is only found to be under it.
    """
    _, size, length = work.shape
    total, unit = 0.0, 1.0
    for i in range(size):
        values[0, i] = _energy(work, i)
        total += values[0, i]
    if not 1e-100 < total < 1e100:
        # Products of energies would overflow or vanish.
        unit, total = 1e-300, 0.0
        for i in range(size):
            for n in range(length):
                unit = max(unit, abs(work[0, i, n].real), abs(work[0, i, n].imag))
        for i in range(size):
            for n in range(length):
                work[0, i, n] *= 1 / unit
            values[0, i] = _energy(work, i)
            total += values[0, i]

    negligible, enough = total * _EPSILON**2, (least / unit) ** 2
    for attempt in range(12):
        if attempt:
            _apply(small, _PENDING, work, _ROWS, _ROTATED)
            _assign(work, _ROWS, _ROTATED)
        for i in range(size):
            values[1, i] = values[0, i] = _energy(work, i) if attempt else values[0, i]
            small[_GRAM, i, i], small[_PENDING, i, i] = 0, 1
            for j in range(i):
                overlap = _inner(work, i, j)
                small[_GRAM, i, j], small[_GRAM, j, i] = overlap, overlap.conjugate()
                small[_PENDING, i, j] = small[_PENDING, j, i] = 0
        _diagonalise(small, values, negligible)
        if attempt:
            _apply(small, _PENDING, small, _TURN, _SPARE)
        _assign(small, _TURN, _SPARE if attempt else _PENDING)
        lossy = False
        for i in range(size):
            lossy |= values[1, i] > negligible and max(values[0, i], enough) < _STEEP * values[1, i]
        if not lossy:
            break

    for i in range(size):
        values[0, i] = 0.0 if values[0, i] <= negligible else np.sqrt(values[0, i])
        j = i
        while j > 0 and values[0, order[j - 1]] < values[0, i]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = i
    return unit


@bare_kernel
def _complete(work: np.ndarray, order: np.ndarray, rank: int) -> None:
    """Make row order[rank] a unit vector that is orthogonal to the unit rows before it."""
    row, length = order[rank], work.shape[2]
    emptiest, least = 0, 2.0
    for n in range(length):
        covered = 0.0
        for i in range(rank):
            covered += _square(work[0, order[i], n])
        if covered < least:
            emptiest, least = n, covered
    for n in range(length):
        work[0, row, n] = n == emptiest
    for _ in range(2):
        for i in range(rank):
            overlap = _inner(work, row, order[i])
            for n in range(length):
                work[0, row, n] -= overlap * work[0, order[i], n]
    shrink = 1 / np.sqrt(_energy(work, row))
    for n in range(length):
        work[0, row, n] *= shrink


def workspace(faces: np.ndarray) -> Workspace:
    """What the kernels below work in, for such faces."""
    size, length = sorted(faces.shape[1:])
    double = np.result_type(faces.dtype, np.float64)
    work, small = np.empty((2, size, length), double), np.empty((4, size, size), double)
    return work, small, np.empty((2, size)), np.empty(size, np.intp)


@inlined
def _fetch(faces: np.ndarray, face: int, work: np.ndarray) -> None:
    _, size, length = work.shape
    for i in range(size):
        if faces.shape[1] == size:
            for n in range(length):
                work[0, i, n] = faces[face, i, n]
        else:
            for n in range(length):
                work[0, i, n] = faces[face, n, i]


@bare_kernel
def measure_faces(faces: np.ndarray, space: Workspace, out: np.ndarray) -> None:
    """The singular values of each face, largest first."""
    work, small, values, order = space
    for face in range(len(faces)):
        _fetch(faces, face, work)
        unit = _orthogonalise(work, small, values, order, 0.0)
        for i in range(len(order)):
            out[face, i] = unit * values[0, order[i]]


@bare_kernel
def decompose_faces(
    faces: np.ndarray, space: Workspace, left: np.ndarray, middle: np.ndarray, right: np.ndarray
) -> None:
    """face = left · diag(middle) · right, with orthonormal factors at any rank."""
    work, small, values, order = space
    _, size, length = work.shape
    for face in range(len(faces)):
        _fetch(faces, face, work)
        unit = _orthogonalise(work, small, values, order, 0.0)
        _apply(small, _PENDING, work, _ROWS, _ROTATED)
        for i in range(size):
            row = order[i]
            middle[face, i] = unit * values[0, row]
            if values[0, row] > 0:
                shrink = 1 / values[0, row]
                for n in range(length):
                    work[0, row, n] = shrink * work[1, row, n]
            else:
                _complete(work, order, i)
            if faces.shape[1] == size:
                for j in range(size):
                    left[face, j, i] = small[_TURN, row, j].conjugate()
                for n in range(length):
                    right[face, i, n] = work[0, row, n]
            else:
                for j in range(size):
                    right[face, i, j] = small[_TURN, row, j].conjugate()
                for n in range(length):
                    left[face, n, i] = work[0, row, n]


@bare_kernel
def lower_faces(
    faces: np.ndarray, space: Workspace, cuts: np.ndarray, floor: float, out: np.ndarray
) -> None:
    """Give each face the singular values max(σ − cuts, floor). `out` may be `faces`."""
    work, small, values, order = space
    _, size, length = work.shape
    for face in range(len(faces)):
        _fetch(faces, face, work)
        unit = _orthogonalise(work, small, values, order, cuts[face, 0] if floor == 0 else 0.0)
        for i in range(size):
            row = order[i]
            value = values[0, row]
            share = 0.0 if value == 0 else max(unit * value - cuts[face, i], floor) / value
            for j in range(size):
                small[_PENDING, row, j] *= share
        multiply_small(small, small, small, (_TURN, _PENDING, _SPARE), ADJOINT)
        _apply(small, _SPARE, work, _ROWS, _ROTATED)
        for i in range(size):
            if faces.shape[1] == size:
                for n in range(length):
                    out[face, i, n] = work[1, i, n]
            else:
                for n in range(length):
                    out[face, n, i] = work[1, i, n]
