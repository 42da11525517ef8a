import dask.array as da
import numpy as np
import pytest

from l1pk_dask.operators import Dense, Diagonal, Mask
from tests import naive

rng = np.random.default_rng(0)
X = rng.standard_normal((4, 3, 5, 2))
A, GAINS = rng.standard_normal((6, 4, 5, 2)), rng.standard_normal((4, 1, 5, 2))
CASES = [
    *[(Dense(A, name), naive.tprod(A, X, name)) for name in ("fft", "dct", "dwt:haar")],
    (Diagonal([1, 0, -2, 0.5]), np.einsum("i,i...->i...", [1, 0, -2, 0.5], X)),
    (Diagonal(GAINS), GAINS * X),
    (Mask(255 * (X > 0)), X.clip(0)),
]


@pytest.mark.parametrize(("operator", "expected"), CASES)
def test_forward_and_adjoint(operator, expected):
    np.testing.assert_allclose(operator.forward(X), expected, atol=1e-12)
    Y = rng.standard_normal(expected.shape)
    assert np.vdot(X, operator.adjoint(Y)) == pytest.approx(np.vdot(expected, Y), rel=1e-12)


@pytest.mark.parametrize(("operator", "expected"), CASES[::2])
def test_lazy_input_stays_lazy(operator, expected):
    lazy = operator.forward(da.from_array(X, chunks=(3, 2, 2, 1)))
    np.testing.assert_allclose(lazy.compute(), expected, atol=1e-12)
