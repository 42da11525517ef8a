import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from l1pk_dask import prox_l1p, prox_nuclear_l1p
from tests import naive
from tests.optimum import minimiser

rng = np.random.default_rng(0)
WORKED = np.array([3, 1, 0.2, 0, 0, 0])


@pytest.mark.parametrize(
    ("p", "exact", "published"), [(2, 1.5, 0.6), (3, 1.8804, 0.595), (4, 2.0, 0.589)]
)
def test_worked_thresholds(p, exact, published):
    assert 3 - prox_l1p(WORKED, 0.5, p)[0] == pytest.approx(exact, abs=1e-4)
    assert 3 - prox_l1p(WORKED, 0.5, p, as_published=True)[0] == pytest.approx(published, abs=1e-3)


@pytest.mark.parametrize("p", [1, 1.5, 2, 3])
def test_both_reach_the_optimum(p):
    Z = rng.standard_normal((3, 2, 2, 3))
    lam = 0.6 / 6 ** (p - 1)
    assert naive.gap(prox_l1p(Z, lam, p), minimiser(Z.shape, lam, p, "sparse", near=Z)) < 1e-4
    for transform in ("fft", "dct"):
        optimum = minimiser(Z.shape, lam, p, "lowrank", transform, near=Z)
        assert naive.gap(prox_nuclear_l1p(Z, lam, p, transform), optimum) < 1e-4


@given(
    p=st.floats(1.01, 6),
    scale=st.floats(-12, 12).map(lambda power: 10**power),
    strength=st.floats(-4, 1).map(lambda power: 10**power),
    ties=st.booleans(),
)
def test_the_threshold_solves_its_equation(p, scale, strength, ties):
    Z = rng.standard_normal(500)
    Z = scale * (Z.round() if ties else Z)
    lam = strength * scale / np.abs(Z).sum() ** (p - 1)
    X = prox_l1p(Z, lam, p)
    threshold = p * lam * np.abs(X).sum() ** (p - 1)
    np.testing.assert_allclose(X, np.sign(Z) * (np.abs(Z) - threshold).clip(0), atol=1e-9 * scale)


@pytest.mark.parametrize("p", [1, 2, 3, 4])
@pytest.mark.parametrize("shape", [(3, 5, 4, 3), (20, 15, 5)])
@pytest.mark.parametrize("transform", ["fft", "dct"])
def test_as_published(p, shape, transform):
    Z = rng.standard_normal(shape)
    lam = 0.3 / 300 ** (p - 1)
    assert (
        naive.gap(prox_l1p(Z, lam, p, as_published=True), naive.published_prox(Z, lam, p)) < 1e-10
    )
    ours = prox_nuclear_l1p(Z, lam, p, transform, as_published=True)
    assert naive.gap(ours, naive.published_nuclear_prox(Z, lam, p, transform)) < 1e-10


def test_the_published_cubic_does_not_cancel():
    Z = np.array([1e9, 2e9, 3e9])
    X = prox_l1p(Z, 1e-30, 4, as_published=True)
    assert (Z - X)[0] == pytest.approx(4e-30 * X.sum() ** 3, rel=1e-5)


@pytest.mark.parametrize("prox", [prox_l1p, prox_nuclear_l1p])
@pytest.mark.parametrize("published", [False, True])
def test_edges(prox, published):
    Z = rng.standard_normal((3, 4, 2)).astype(np.float32)
    Z.flags.writeable = False
    same = prox(Z, 0, 2, as_published=published)
    assert same.dtype == np.float32
    assert naive.gap(same, Z) < 1e-6
    assert not prox(np.zeros((2, 2), int), 1, 3, as_published=published).any()
    for lam, p, message in [
        (-1, 1, "lam"),
        (np.nan, 1, "lam"),
        (1, 0.5, "p is"),
        (1, np.inf, "p is"),
    ]:
        with pytest.raises(ValueError, match=message):
            prox(Z, lam, p, as_published=published)


def test_any_shape_and_only_the_published_powers():
    assert prox_l1p(3.0, 1.0, 2).shape == ()
    assert prox_l1p(3.0, 1.0, 2) == pytest.approx(1)
    with pytest.raises(ValueError, match="1, 2, 3 and 4"):
        prox_l1p(WORKED, 1, 1.5, as_published=True)
