"""SVDs of a stack of faces in memory: Jacobi rotations for small faces, LAPACK for large ones."""

from __future__ import annotations

from math import log2, sqrt

import numpy as np

from l1pk_dask.kernels.jacobi import decompose_faces, lower_faces, measure_faces, workspace

# LAPACK is quicker once a face's short side is longer than this.
_JACOBI_SIDE = 12


def rounding_level(shape: tuple[int, ...], dtype: np.dtype) -> float:
    """Singular values of a tensor under this share of the largest are rounding error.

    The usual ε·max(n1, n2) is too strict for tiny faces after a transform, and in float32 it
    drops real directions of large ones.
    """
    growth = 4 * sqrt(max(shape[:2])) + sum(log2(n) for n in shape[2:])
    return float(np.finfo(dtype).eps) * growth


def singular_values(faces: np.ndarray) -> np.ndarray:
    """(faces, min(rows, columns)) values, largest first."""
    values = np.empty((len(faces), min(faces.shape[1:])), faces.real.dtype)
    if values.shape[1] <= _JACOBI_SIDE:
        measure_faces(faces, workspace(faces), values)
    else:
        values[...] = np.linalg.svd(faces, compute_uv=False) if _is_finite(faces) else np.nan
    return values


def decompose(faces: np.ndarray, full: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, σ and Vᴴ of each face, as `numpy.linalg.svd` gives them."""
    count, rows, columns = faces.shape
    if (size := min(rows, columns)) > _JACOBI_SIDE or (full and rows != columns):
        return np.linalg.svd(faces, full_matrices=full)
    left = np.empty((count, rows, size), faces.dtype)
    values = np.empty((count, size), faces.real.dtype)
    right = np.empty((count, size, columns), faces.dtype)
    decompose_faces(faces, workspace(faces), left, values, right)
    return left, values, right


def lower(faces: np.ndarray, cuts: float | np.ndarray, out: np.ndarray) -> np.ndarray:
    """Lower the singular values of each face, into `out`, which may be `faces`.

    One number is a soft threshold. An array is subtracted value by value, whatever sign results.
    """
    floor = -np.inf if isinstance(cuts, np.ndarray) else 0.0
    if (size := min(faces.shape[1:])) <= _JACOBI_SIDE:
        lower_faces(faces, workspace(faces), np.full((len(faces), size), cuts, float), floor, out)
    elif not _is_finite(faces):
        out[...] = np.nan
    else:
        left, values, right = np.linalg.svd(faces, full_matrices=False)
        kept = np.where(values > 0, np.maximum(values - cuts, floor), 0).astype(values.dtype)
        rank = 1 + int(np.flatnonzero(kept.any(axis=0)).max(initial=0))
        np.matmul(left[..., :rank] * kept[:, None, :rank], right[:, :rank], out=out)
    return out


def _is_finite(faces: np.ndarray) -> bool:
    """LAPACK fails on the infinities of a run that diverges. NaN lets the run report it."""
    return bool(np.isfinite(faces).all())
