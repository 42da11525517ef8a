"""Linear measurements that `solve` takes in place of a tensor A.

Each has `forward(X)` and `adjoint(Y)`, which are lazy on Dask and zarr input.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from l1pk_dask.operators.convolution import Convolution
    from l1pk_dask.operators.dense import Dense
    from l1pk_dask.operators.diagonal import Diagonal
    from l1pk_dask.operators.mask import Mask

__all__ = ["Convolution", "Dense", "Diagonal", "Mask"]


def __getattr__(name: str) -> Any:
    # Each loads on first use, so that a job pays only for the libraries that it needs.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{name.lower()}"), name)


def __dir__() -> list[str]:
    return __all__
