"""The t-SVD, and the rank and norm that it defines."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from l1pk_dask.algebra.face_svd import decompose, rounding_level, singular_values
from l1pk_dask.algebra.layout import (
    as_tensor,
    from_faces,
    map_slabs,
    to_faces,
    whole_faces,
    whole_tubes,
)
from l1pk_dask.algebra.transforms import Transform, make_transform
from l1pk_dask.runtime import float_dtype, is_dask


def tsvd(X: Any, transform: Any = "fft", full_matrices: bool = False) -> tuple[Any, Any, Any]:
    """The t-SVD: real U, S and V with X = U * S * Vᵀ.

    U and V have k = min(n1, n2) orthonormal columns at any rank, and the faces of S are k × k and
    diagonal. With `full_matrices`, U and V are square and S has the shape of X.

    Examples
    --------
    >>> import numpy as np
    >>> from l1pk_dask import tprod, ttranspose
    >>> X = np.random.default_rng(0).standard_normal((4, 3, 5))
    >>> U, S, V = tsvd(X)
    >>> np.allclose(tprod(tprod(U, S), ttranspose(V)), X)
    True
    """
    X = as_tensor(X, "X")
    L = make_transform(transform, X.shape[2:])
    faces = _apply_to_tubes(_pair_up, to_faces(X, L, float_dtype(X.dtype)), L)
    (rows, columns), size = X.shape[:2], min(X.shape[:2])
    core = (rows, columns) if full_matrices else (size, size)
    if is_dask(faces):
        import dask.array as da

        left, values, right = da.apply_gufunc(
            partial(_decompose_chunk, full=full_matrices),
            "(m,n)->(m,i),(k),(j,n)",
            whole_faces(faces),
            output_sizes={"i": core[0], "k": size, "j": core[1]},
            meta=(faces._meta, faces._meta.real[..., 0:0].sum(axis=-1), faces._meta),
        )
    else:
        parts = map_slabs(lambda _, slab: decompose(slab, full_matrices), faces)
        left, values, right = (np.concatenate(factor) for factor in zip(*parts, strict=True))
    U, V = (
        from_faces(_apply_to_tubes(_pair_up, factor, L), L)
        for factor in (left, right.swapaxes(1, 2).conj())
    )
    return U, _on_diagonal(from_faces(values[:, None].astype(faces.dtype), L)[0], core), V


def _decompose_chunk(faces: np.ndarray, full: bool) -> tuple[np.ndarray, ...]:
    return tuple(decompose(np.require(faces, requirements=["C", "W"]), full))


def _pair_up(faces: np.ndarray, transform: Transform) -> np.ndarray:
    """Make faces that should be each other's conjugates exactly so.

    Where singular values repeat, two SVDs may choose different vectors. U and V would not be real.
    """
    first, second = transform.conjugate_pairs()
    if len(first):
        faces[second] = faces[first].conj()
        faces.imag[first[first == second]] = 0
    return faces


def _apply_to_tubes(change: Any, faces: Any, transform: Transform) -> Any:
    if not is_dask(faces):
        return change(faces, transform)
    return whole_tubes(faces).map_blocks(
        lambda chunk: change(chunk.copy(), transform), meta=faces._meta
    )


def _on_diagonal(tubes: Any, matrix: tuple[int, int]) -> Any:
    """The f-diagonal tensor with these (k, n3, …, nm) tubes."""
    if is_dask(tubes):
        import dask.array as da

        padded = da.pad(tubes, [(0, matrix[0] - len(tubes))] + [(0, 0)] * (tubes.ndim - 1))
        per_chunk = da.core.normalize_chunks(
            (padded.chunksize[0], "auto", *tubes.shape[1:]),
            (*matrix, *tubes.shape[1:]),
            dtype=tubes.dtype,
        )
        diagonal = da.arange(matrix[0])[:, None] == da.arange(matrix[1], chunks=per_chunk[1:2])
        return padded[:, None] * diagonal[(..., *[None] * (tubes.ndim - 1))]
    core = np.zeros((*matrix, *tubes.shape[1:]), tubes.dtype)
    core[range(len(tubes)), range(len(tubes))] = tubes
    return core


def face_values(faces: Any) -> Any:
    """The (count, k) singular values of NumPy or Dask faces."""
    if not is_dask(faces):
        return np.concatenate(map_slabs(lambda _, slab: singular_values(slab), faces))
    faces = whole_faces(faces)
    return faces.map_blocks(
        lambda chunk: singular_values(np.require(chunk, requirements=["C", "W"])),
        drop_axis=2,
        chunks=(faces.chunks[0], min(faces.shape[1:])),
        meta=np.empty((0, 0), faces._meta.real.dtype),
    )


def _spectrum(X: Any, transform: Any) -> tuple[Any, Transform, tuple[int, ...]]:
    X = as_tensor(X, "X")
    L = make_transform(transform, X.shape[2:])
    return face_values(to_faces(X, L, float_dtype(X.dtype))), L, X.shape


def tubal_rank(X: Any, transform: Any = "fft", tol: float | None = None) -> Any:
    """The largest number of singular values above `tol` in any transformed face.

    By default `tol` is the rounding error of the largest singular value of all faces. The result
    is an int, or a lazy Dask scalar.

    Examples
    --------
    >>> import numpy as np
    >>> tubal_rank(np.ones((4, 3, 5)))
    1
    """
    if tol is not None and not tol >= 0:
        raise ValueError(f"tol is {tol}, but it must be at least 0, or None to choose it.")
    values, _, shape = _spectrum(X, transform)
    cutoff = rounding_level(shape, values.dtype) * values.max() if tol is None else tol
    rank = (values.max(axis=0) > cutoff).sum()
    return rank if is_dask(rank) else int(rank)


def nuclear_norm(X: Any, transform: Any = "fft") -> Any:
    """The sum of the singular values of all transformed faces, divided by ρ.

    ρ is n3·…·nm for the FFT, and 1 for the DCT and the wavelets. The result is a float, or a lazy
    Dask scalar.

    Examples
    --------
    >>> from l1pk_dask import tidentity
    >>> round(nuclear_norm(tidentity(3, (4, 5))), 12)
    3.0
    """
    values, L, _ = _spectrum(X, transform)
    norm = (values.sum(axis=1, dtype=float) * L.weights()).sum()
    return norm if is_dask(norm) else float(norm)
