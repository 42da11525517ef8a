"""Complete a tensor of tubal rank 3 from half of its entries."""

import numpy as np

import l1pk_dask as l1pk

random = np.random.default_rng(0)
X = l1pk.tprod(random.standard_normal((60, 3, 10, 8)), random.standard_normal((3, 60, 10, 8)))
known = random.random(X.shape) < 0.5

result = l1pk.solve(l1pk.operators.Mask(known), X * known, prior="lowrank")
error = l1pk.metrics.relative_error(X, result.x)
print(f"completion: error {error:.1e} after {result.iterations} steps")
