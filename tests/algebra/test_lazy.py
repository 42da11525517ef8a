"""Dask and zarr input gives lazy results that equal NumPy's, however it is chunked."""

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import l1pk_dask as l1pk
from tests import naive

X = np.random.default_rng(0).standard_normal((7, 5, 6, 3))
RAGGED = ((1, 4, 2), (2, 0, 3), (5, 1), (1, 2))
CALLS = {
    "tprod": lambda T, L: l1pk.tprod(T, X.swapaxes(0, 1), L),
    "ttranspose": l1pk.ttranspose,
    "core": lambda T, L: l1pk.tsvd(T, L)[1],
    "full core": lambda T, L: l1pk.tsvd(T, L, full_matrices=True)[1],
    "tubal_rank": l1pk.tubal_rank,
    "nuclear_norm": l1pk.nuclear_norm,
    "prox": lambda T, L: l1pk.prox_l1p(T, 0.3),
    "prox, p = 2.5": lambda T, L: l1pk.prox_l1p(T, 1e-4, 2.5),
    "published prox": lambda T, L: l1pk.prox_l1p(T, 1e-5, 3, as_published=True),
    "nuclear prox": lambda T, L: l1pk.prox_nuclear_l1p(T, 1, 1, L),
    "nuclear prox, p = 2": lambda T, L: l1pk.prox_nuclear_l1p(T, 0.01, 2, L),
    "published nuclear prox": lambda T, L: l1pk.prox_nuclear_l1p(T, 1e-3, 2, L, as_published=True),
}


def refuse(*args, **kwargs):
    raise AssertionError("a lazy call computed")


@pytest.mark.parametrize("transform", ["fft", "dwt:haar"])
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("chunk_size", ["2KiB", "128MiB"])
def test_ragged_chunks(name, transform, chunk_size):
    with dask.config.set({"scheduler": refuse, "array.chunk-size": chunk_size}):
        lazy = CALLS[name](da.from_array(X, RAGGED), transform)
    expected = CALLS[name](X, transform)
    assert isinstance(lazy, da.Array)
    assert (lazy.shape, lazy.dtype) == (np.shape(expected), np.asarray(expected).dtype)
    assert naive.gap(lazy.compute(scheduler="sync"), expected) < 1e-12


def test_factors_of_a_zarr_store(tmp_path):
    deficient = naive.tprod(X[:, :2], X[:2])
    zarr.create_array(tmp_path / "x.zarr", data=deficient, chunks=(3, 2, 4, 2))
    with dask.config.set({"array.chunk-size": "2KiB"}):
        U, S, V = l1pk.tsvd(tmp_path / "x.zarr")
        rebuilt = l1pk.tprod(l1pk.tprod(U, S), l1pk.ttranspose(V))
        gram = l1pk.tprod(l1pk.ttranspose(U), U)
    assert naive.gap(rebuilt, deficient) < 1e-12
    assert naive.gap(gram, l1pk.tidentity(5, (6, 3))) < 1e-12


@pytest.mark.parametrize("name", ["tprod", "core", "prox, p = 2.5", "nuclear prox, p = 2"])
def test_matrices_and_float32(name):
    matrix = X[..., 0, 0].astype(np.float32)
    call = (lambda T, L: l1pk.tprod(T, matrix.T)) if name == "tprod" else CALLS[name]
    result = call(da.from_array(matrix, RAGGED[:2]), "fft")
    assert result.dtype == result.compute().dtype == np.float32
    assert naive.gap(result, call(matrix, "fft")) < 1e-5


def test_nan_is_refused_when_it_is_met():
    with pytest.raises(ValueError, match="NaN"):
        l1pk.nuclear_norm(da.from_array(X * np.nan, RAGGED)).compute()
