"""The algebra and the solver, beside careful NumPy and mprod-package."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import careful
import numpy as np
import scipy.fft
from race import Race, race

import l1pk_dask as l1pk

# (n1, n2, n3) of each factor.
ORDER_3 = [("small", (4, 4, 20_000)), ("small", (10, 10, 500)), ("large", (200, 200, 32))]


def gap(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return gap(ours, theirs) < 1e-9


def synthetic() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    A, X = random.standard_normal((50, 2, 50, 50)), random.standard_normal((2, 50, 50, 50))
    return A, X, np.ascontiguousarray(careful.tprod(A, X))


def published() -> Iterator[Race]:
    A, _, B = synthetic()
    options = {"blocks": 3, "max_iter": 150, "tol": 0, "as_published": True}
    yield race(
        ("150 published steps, sparse", "NumPy", 3),
        lambda: l1pk.solve(A, B, **options).x,
        lambda: next(islice(careful.sparse_iterates(A, B, 0.001, 3), 149, None)),
        agree,
    )
    yield race(
        ("150 published steps, low rank", "NumPy", 8),
        lambda: l1pk.solve(A, B, prior="lowrank", **options).x,
        lambda: careful.low_rank(A, B, 0.001, 3, 150),
        agree,
    )


def algebra() -> Iterator[Race]:
    A, X, _ = synthetic()
    yield race(
        ("`tprod`, order 4", "NumPy", 1.5),
        lambda: l1pk.tprod(A, X),
        lambda: careful.tprod(A, X),
        agree,
    )
    Z = np.random.default_rng(0).random((173, 3, 148, 100))
    yield race(
        ("`prox_nuclear_l1p`", "NumPy", 2.5),
        lambda: l1pk.prox_nuclear_l1p(Z, 100),
        lambda: careful.prox_nuclear(Z, 100),
        agree,
    )


def recovery() -> Iterator[Race]:
    random = np.random.default_rng(0)
    A, X = random.standard_normal((40, 100, 12, 10)), random.standard_normal((100, 16, 12, 10))
    X *= random.random(X.shape) < 0.05
    B = np.ascontiguousarray(careful.tprod(A, X))

    def iterates() -> Iterator[np.ndarray]:
        return careful.sparse_iterates(A, B, 8, 1, accelerated=True)

    # NumPy is told its last step, so that it pays for no stop rule.
    last = next(step for step, x in enumerate(iterates()) if gap(x, X) < 1e-5)
    yield race(
        ("sparse recovery to 1e-5", f"Algorithm 5 in NumPy, {last + 1} steps", 20),
        lambda: l1pk.solve(A, B, tol=5e-6).x,
        lambda: next(islice(iterates(), last, None)),
        lambda *both: all(gap(x, X) < 1e-5 for x in both),
    )


def order_3() -> Iterator[Race]:
    for size, shape in ORDER_3:
        yield from _beside_mprod(size, shape)


def _beside_mprod(size: str, shape: tuple[int, ...]) -> Iterator[Race]:
    from mprod import generate_dct, m_prod
    from mprod.decompositions import svdm

    A, X = np.random.default_rng(0).standard_normal((2, *shape))
    dct, target = generate_dct(shape[2]), 2 if size == "small" else 1
    name = f"{size} faces ({'×'.join(map(str, shape))})"

    def rebuilds(ours: tuple[np.ndarray, ...], theirs: tuple[np.ndarray, ...]) -> bool:
        U, S, V = ours
        product = m_prod(m_prod(U, S, *dct), V.swapaxes(0, 1), *dct)
        return agree(product, A) and agree(np.diagonal(S).T, theirs[1])

    with scipy.fft.set_workers(-1):
        yield race(
            (f"`tprod`, {name}", "mprod-package", target),
            lambda: l1pk.tprod(A, X, "dct"),
            lambda: m_prod(A, X, *dct),
            agree,
        )
        yield race(
            (f"`tsvd`, {name}", "mprod-package", target),
            lambda: l1pk.tsvd(A, "dct"),
            lambda: svdm(A, *dct),
            rebuilds,
        )
