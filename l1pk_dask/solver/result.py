"""What `solve` hands to its caller."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np


class History(dict[str, np.ndarray]):
    """Arrays of `iteration`, `residual` and `seconds`, as attributes and as keys."""

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(name)
        return self[name]


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `solve`.

    Attributes
    ----------
    x : array
        The solution: NumPy, or the zarr array at `out`.
    converged : bool
    reason : str
        "tol" or "noise" if converged. Else "max_iter", "callback", "inconsistent" (no X fits B,
        and `x` fits it best), "stalled" (the residual no longer falls), or "diverged" (`x` is the
        last iterate before that).
    iterations : int
        Block steps taken.
    residual : float
        ‖B − A * X‖ / ‖B‖, over all rows.
    lam : float
        λ, as given or as chosen. 0 where no prior could change the solution.
    history : mapping
        Arrays `iteration`, `residual` and `seconds`, with an entry each time that the residual
        was measured: after every step if there is a callback.

    Examples
    --------
    >>> from l1pk_dask import solve
    >>> result = solve([[2.0, 0.0], [0.0, 4.0]], [[2.0], [2.0]])
    >>> result.reason, result.iterations, result.history.iteration
    ('tol', 1, array([1]))
    """

    x: Any = field(repr=False)
    converged: bool
    reason: str
    iterations: int
    residual: float
    lam: float
    history: History = field(repr=False)


@dataclass
class Progress:
    """What a callback gets. `x` is computed on demand, and only during the call."""

    iteration: int
    residual: float
    _fetch: Callable[[], np.ndarray] | None = field(repr=False)

    @cached_property
    def x(self) -> np.ndarray:
        if self._fetch is None:
            raise RuntimeError(
                "This step is over. Read state.x inside the callback, and keep that."
            )
        return self._fetch()
