"""Recover a sparse tensor from 40 equations for every 100 unknowns, with no tuning."""

import numpy as np

import l1pk_dask as l1pk

random = np.random.default_rng(0)
A = random.standard_normal((40, 100, 6, 5))
X = random.standard_normal((100, 8, 6, 5)) * (random.random((100, 8, 6, 5)) < 0.05)
B = l1pk.tprod(A, X)

for name, lam in (("least norm", 0), ("sparse", None)):
    result = l1pk.solve(A, B, lam=lam)
    error = l1pk.metrics.relative_error(X, result.x)
    print(f"{name}: error {error:.1e} after {result.iterations} steps, λ = {result.lam:.3g}")
