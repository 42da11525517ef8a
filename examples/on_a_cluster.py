"""The same call on two worker processes, from zarr stores to a zarr store, within 600 MB each."""

import tempfile
from pathlib import Path

import dask.array as da
from distributed import Client

import l1pk_dask as l1pk


def main(folder):
    random = da.random.default_rng(0)
    A = random.standard_normal((12, 6, 16, 16)).compute()
    X = random.standard_normal((6, 400, 16, 16), chunks=(6, 100, 16, 16))
    l1pk.tprod(A, X).to_zarr(folder / "B.zarr")

    with Client(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        result = l1pk.solve(A, folder / "B.zarr", out=folder / "X.zarr", memory="600MB")
    print(f"cluster: error {l1pk.metrics.relative_error(X, result.x):.1e}")


# Worker processes import this file, and must not run it.
if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
