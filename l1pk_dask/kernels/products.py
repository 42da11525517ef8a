"""Products of stacks of faces, real or complex. Every array is (faces, rows, columns)."""

from __future__ import annotations

import numpy as np
import scipy.linalg  # noqa: F401  Numba calls SciPy's BLAS: load it before its threads are capped.

from l1pk_dask.kernels.jit import inlined, kernel


@inlined
def _is_small(rows: int, inner: int, columns: int) -> bool:
    """Whether a call to BLAS would cost more than it saves."""
    return min(rows, inner) <= 2 or rows * inner * columns <= 512


@kernel
def _multiply(a: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = a x"""
    rows, inner = a.shape
    columns = x.shape[1]
    if not _is_small(rows, inner, columns):
        np.dot(a, x, out)
    elif columns < 4:
        for i in range(rows):
            for j in range(columns):
                total = a[i, 0] * x[0, j]
                for k in range(1, inner):
                    total += a[i, k] * x[k, j]
                out[i, j] = total
    else:
        for i in range(rows):
            factor = a[i, 0]
            for j in range(columns):
                out[i, j] = factor * x[0, j]
            for k in range(1, inner):
                factor = a[i, k]
                for j in range(columns):
                    out[i, j] += factor * x[k, j]


@kernel
def _multiply_adjoint(a: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    """out = aᴴ y. Overwrites y."""
    rows, inner = a.shape
    columns = y.shape[1]
    if not _is_small(rows, inner, columns):
        # Numba's BLAS call transposes, but does not conjugate.
        flat = y.ravel()
        for n in range(flat.size):
            flat[n] = flat[n].conjugate()
        np.dot(a.T, y, out)
        flat = out.ravel()
        for n in range(flat.size):
            flat[n] = flat[n].conjugate()
        return
    for k in range(inner):
        factor = a[0, k].conjugate()
        for j in range(columns):
            out[k, j] = factor * y[0, j]
        for i in range(1, rows):
            factor = a[i, k].conjugate()
            for j in range(columns):
                out[k, j] += factor * y[i, j]


@kernel
def multiply_faces(a: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = a x, face by face."""
    for face in range(len(a)):
        _multiply(a[face], x[face], out[face])


@kernel
def step_faces(
    basis: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    target: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = basisᴴ diag(weights) (target − diag(values) basis x), one face at a time."""
    gap = np.empty_like(target[0])
    for face in range(len(basis)):
        _multiply(basis[face], x[face], gap)
        for i in range(gap.shape[0]):
            weight, value = weights[face, i], values[face, i]
            for j in range(gap.shape[1]):
                gap[i, j] = weight * (target[face, i, j] - value * gap[i, j])
        _multiply_adjoint(basis[face], gap, out[face])


@kernel
def misfit_faces(
    basis: np.ndarray, values: np.ndarray, target: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Add ‖target − diag(values) basis x‖² of each face to `out`, which is float64."""
    seen = np.empty_like(target[0])
    for face in range(len(basis)):
        _multiply(basis[face], x[face], seen)
        total = 0.0
        for i in range(seen.shape[0]):
            for j in range(seen.shape[1]):
                gap = target[face, i, j] - values[face, i] * seen[i, j]
                total += np.float64(gap.real) ** 2 + np.float64(gap.imag) ** 2
        out[face] += total


@kernel
def split_faces(left: np.ndarray, b: np.ndarray, inside: np.ndarray, outside: np.ndarray) -> None:
    """inside = leftᴴ b. `outside` gets the energy of b that the columns of `left` do not span."""
    spare = np.empty_like(b[0])
    flat = spare.ravel()
    for face in range(len(left)):
        whole = b[face].ravel()
        for n in range(flat.size):
            flat[n] = whole[n]
        _multiply_adjoint(left[face], spare, inside[face])
        total = 0.0
        if left.shape[1] > left.shape[2]:
            # The difference of the two norms would cancel, so form the remainder itself.
            _multiply(left[face], inside[face], spare)
            for n in range(flat.size):
                gap = whole[n] - flat[n]
                total += np.float64(gap.real) ** 2 + np.float64(gap.imag) ** 2
        outside[face] = total
