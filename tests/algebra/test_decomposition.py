import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from l1pk_dask import nuclear_norm, tidentity, tsvd, tubal_rank
from tests import naive

rng = np.random.default_rng(0)
TRANSFORMS = ["fft", "dct", "dwt", "dft matrices"]


def named(transform, faces):
    return naive.matrices("fft", faces) if transform == "dft matrices" else transform


def of_rank(rank, rows, columns, faces, transform):
    left, right = (rng.standard_normal((*s, *faces)) for s in ((rows, rank), (rank, columns)))
    return naive.tprod(left, right, transform) if rank else np.zeros((rows, columns, *faces))


def check_factors(X, transform, full=False):
    U, S, V = tsvd(X, transform, full)
    rebuilt = naive.tprod(naive.tprod(U, S, transform), naive.ttranspose(V, transform), transform)
    np.testing.assert_allclose(rebuilt, X, rtol=0, atol=1e-11 * np.abs(X).max())
    for factor, side in ((U, X.shape[0]), (V, X.shape[1])):
        size = side if full else min(X.shape[:2])
        gram = naive.tprod(naive.ttranspose(factor, transform), factor, transform)
        np.testing.assert_allclose(gram, tidentity(size, X.shape[2:], transform), atol=1e-11)
    assert not S[~np.eye(*S.shape[:2], dtype=bool)].any()


@pytest.mark.parametrize("transform", TRANSFORMS)
@given(
    sides=st.tuples(*[st.sampled_from([1, 2, 3, 7, 15, 20])] * 2),
    faces=st.lists(st.integers(1, 5), max_size=3).map(tuple),
    rank=st.sampled_from([0, 1, 2, 20]),
    full=st.booleans(),
)
def test_factors_are_orthonormal_and_rebuild_at_any_rank(transform, sides, faces, rank, full):
    transform = named(transform, faces)
    X = of_rank(rank, *sides, faces, transform)
    check_factors(X, transform, full)
    assert tubal_rank(X, transform) == min(rank, *sides)
    assert nuclear_norm(X, transform) == pytest.approx(naive.nuclear_norm(X, transform))


@pytest.mark.parametrize("side", [4, 16])
def test_repeated_values_and_empty_faces(side):
    check_factors(np.ones((side, side + 1, 4, 6)), "fft")
    check_factors(tidentity(side, (4, 6)), "fft")
    columns_of_zeros = rng.standard_normal((side, side + 1, 3))
    columns_of_zeros[:, 2:] = 0
    check_factors(columns_of_zeros, "fft")


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_extreme_scales(scale):
    check_factors(scale * rng.standard_normal((3, 5, 4)), "fft")


@pytest.mark.parametrize("transform", ["fft", "dct"])
@pytest.mark.parametrize("sides", [(2, 50), (5, 4), (20, 20)])
def test_a_tiny_singular_value_keeps_four_digits(transform, sides):
    U, _, V = tsvd(rng.standard_normal((*sides, 5)), transform)
    core = np.diag([1, 1e-10])[..., None] * tidentity(1, (5,), transform)
    X = naive.tprod(
        naive.tprod(U[:, :2], core, transform), naive.ttranspose(V[:, :2], transform), transform
    )
    found = naive.faces_of(tsvd(X, transform)[1], transform)[:, 1, 1].real
    np.testing.assert_allclose(found, 1e-10, rtol=1e-4)
    assert (tubal_rank(X, transform), tubal_rank(X, transform, tol=1e-5)) == (2, 1)


def test_float32_stays_and_has_its_own_rounding():
    X = of_rank(2, 6, 5, (7,), "fft").astype(np.float32)
    assert {factor.dtype for factor in tsvd(X)} == {np.dtype(np.float32)}
    assert tubal_rank(X) == 2
