"""Singular values and vectors of many small faces, by one-sided Jacobi rotations.

Unlike a route through the Gram matrix, this keeps small singular values accurate. A face is
copied into `work` with its long side along the rows, in double precision. Rotations make those
rows orthogonal, and are recorded in `turn`: work = turn · face, or turn · faceᵀ for a tall face.
"""

from __future__ import annotations

import numpy as np

from l1pk_dask.kernels.jit import inlined, kernel

_EPSILON = 2.0**-52


@inlined
def _energy(work: np.ndarray, i: int) -> float:
    total = 0.0
    for n in range(work.shape[1]):
        total += work[i, n].real ** 2 + work[i, n].imag ** 2
    return total


@inlined
def _inner(work: np.ndarray, i: int, j: int) -> complex:
    total = work[i, 0] * 0
    for n in range(work.shape[1]):
        total += work[i, n] * work[j, n].conjugate()
    return total


@inlined
def _rotate(work: np.ndarray, i: int, j: int, cosine: float, sine: complex) -> None:
    for n in range(work.shape[1]):
        upper, lower = work[i, n], work[j, n]
        work[i, n] = cosine * upper - sine * lower
        work[j, n] = cosine * lower + sine.conjugate() * upper


@kernel
def _orthogonalise(
    face: np.ndarray, work: np.ndarray, turn: np.ndarray, values: np.ndarray, order: np.ndarray
) -> float:
    """Fill `work` and `turn`, the rows' norms and their falling order. Returns work's unit."""
    size, length = work.shape
    if face.shape[0] == size:
        for i in range(size):
            for n in range(length):
                work[i, n] = face[i, n]
    else:
        for n in range(length):
            for i in range(size):
                work[i, n] = face[n, i]
    total, unit = 0.0, 1.0
    for i in range(size):
        order[i] = i
        values[i] = _energy(work, i)
        total += values[i]
        for j in range(size):
            turn[i, j] = i == j
    if not 1e-100 < total < 1e100:
        # Products of energies would overflow or vanish.
        unit = 1e-300
        for entry in work.ravel():
            unit = max(unit, abs(entry.real), abs(entry.imag))
        total = 0.0
        for i in range(size):
            for n in range(length):
                work[i, n] *= 1 / unit
            values[i] = _energy(work, i)
            total += values[i]

    negligible = total * _EPSILON**2
    for _ in range(60):
        worst = 0.0
        for i in range(size - 1):
            for j in range(i + 1, size):
                if min(values[i], values[j]) <= negligible:
                    continue
                overlap = _inner(work, i, j)
                square = overlap.real**2 + overlap.imag**2
                if square <= length * _EPSILON**2 * values[i] * values[j]:
                    continue
                worst = max(worst, square)
                half = 0.5 * (values[j] - values[i])
                ratio = 1 / (abs(half) + np.sqrt(half * half + square))
                ratio = ratio if half >= 0 else -ratio
                cosine = 1 / np.sqrt(1 + ratio * ratio * square)
                sine = overlap * (cosine * ratio)
                _rotate(work, i, j, cosine, sine)
                _rotate(turn, i, j, cosine, sine)
                for row, change in ((i, -ratio * square), (j, ratio * square)):
                    # A norm that falls steeply has lost digits, and is summed anew.
                    steep = change < -0.75 * values[row]
                    values[row] = _energy(work, row) if steep else values[row] + change
        if worst == 0:
            break

    for i in range(size):
        values[i] = np.sqrt(values[i]) if values[i] > negligible else 0.0
        j = i
        while j > 0 and values[order[j - 1]] < values[i]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = i
    return unit


@kernel
def _complete(work: np.ndarray, order: np.ndarray, rank: int) -> None:
    """Make row order[rank] a unit vector that is orthogonal to the unit rows before it."""
    row, length = order[rank], work.shape[1]
    emptiest, least = 0, 2.0
    for n in range(length):
        covered = 0.0
        for i in range(rank):
            covered += work[order[i], n].real ** 2 + work[order[i], n].imag ** 2
        if covered < least:
            emptiest, least = n, covered
    for n in range(length):
        work[row, n] = n == emptiest
    for _ in range(2):
        for i in range(rank):
            overlap = _inner(work, row, order[i])
            for n in range(length):
                work[row, n] -= overlap * work[order[i], n]
    shrink = 1 / np.sqrt(_energy(work, row))
    for n in range(length):
        work[row, n] *= shrink


@inlined
def _spares(work: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = len(work)
    return np.empty((size, size), work.dtype), np.empty(size), np.empty(size, np.int64)


@kernel
def measure_faces(faces: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """The singular values of each face, largest first."""
    turn, values, order = _spares(work)
    for face in range(len(faces)):
        unit = _orthogonalise(faces[face], work, turn, values, order)
        for i in range(len(work)):
            out[face, i] = unit * values[order[i]]


@kernel
def decompose_faces(
    faces: np.ndarray, work: np.ndarray, left: np.ndarray, middle: np.ndarray, right: np.ndarray
) -> None:
    """face = left · diag(middle) · right, with orthonormal factors at any rank."""
    turn, values, order = _spares(work)
    size, length = work.shape
    for face in range(len(faces)):
        unit = _orthogonalise(faces[face], work, turn, values, order)
        for i in range(size):
            row = order[i]
            middle[face, i] = unit * values[row]
            if values[row] > 0:
                shrink = 1 / values[row]
                for n in range(length):
                    work[row, n] *= shrink
            else:
                _complete(work, order, i)
            if faces.shape[1] == size:
                for j in range(size):
                    left[face, j, i] = turn[row, j].conjugate()
                for n in range(length):
                    right[face, i, n] = work[row, n]
            else:
                for j in range(size):
                    right[face, i, j] = turn[row, j].conjugate()
                for n in range(length):
                    left[face, n, i] = work[row, n]


@kernel
def lower_faces(
    faces: np.ndarray, work: np.ndarray, cuts: np.ndarray, floor: float, out: np.ndarray
) -> None:
    """Give each face the singular values max(σ − cuts, floor). `out` may be `faces`."""
    turn, values, order = _spares(work)
    size, length = work.shape
    line = np.empty_like(work[0])
    for face in range(len(faces)):
        unit = _orthogonalise(faces[face], work, turn, values, order)
        for i in range(size):
            value = values[order[i]]
            kept = max(unit * value - cuts[face, i], floor)
            values[order[i]] = kept / value if value > 0 else 0.0
        for j in range(size):
            for n in range(length):
                line[n] = 0
            for i in range(size):
                if values[i] != 0:
                    factor = turn[i, j].conjugate() * values[i]
                    for n in range(length):
                        line[n] += factor * work[i, n]
            if faces.shape[1] == size:
                for n in range(length):
                    out[face, j, n] = line[n]
            else:
                for n in range(length):
                    out[face, n, j] = line[n]
