"""Each entry seen through a gain of its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from l1pk_dask.algebra.layout import lazy_unless_numpy
from l1pk_dask.operators.base import StructuredOperator
from l1pk_dask.runtime import as_array, float_dtype


class Diagonal(StructuredOperator):
    """B = gains × X, entry by entry.

    Parameters
    ----------
    gains : array
        One gain a row. Or an array with the axes of X, in which an axis of length 1 stands for
        all. A gain of zero means that the entry was not seen.

    Examples
    --------
    >>> import numpy as np
    >>> Diagonal([1.0, 0.5]).forward(np.ones((2, 3)))
    array([[1. , 1. , 1. ],
           [0.5, 0.5, 0.5]])
    """

    _name = "gains"

    def __init__(self, gains: Any) -> None:
        self._gains = as_array(gains, self._name)

    def forward(self, X: Any) -> Any:
        X = lazy_unless_numpy(as_array(X, "X"))
        self._unknown_shape(X.shape)
        return self._factors(X.ndim, float_dtype(X.dtype)) * X

    def adjoint(self, Y: Any) -> Any:
        return self.forward(Y)

    def _factors(self, order: int, dtype: np.dtype) -> Any:
        gains = lazy_unless_numpy(self._gains)
        return gains.reshape(gains.shape + (1,) * (order - gains.ndim)).astype(dtype)

    def _unknown_shape(self, measured: tuple[int, ...]) -> tuple[int, ...]:
        own = self._gains.shape
        if len(own) not in (1, len(measured)) or any(
            length not in (1, needed) for length, needed in zip(own, measured, strict=False)
        ):
            raise ValueError(
                f"The shape of {self._name} is {own}, which does not fit a tensor of shape "
                f"{measured}. Give one value for each of its {measured[0]} rows, or an array "
                "with the same axes, each of the same length or of length 1."
            )
        return measured

    def _coupled_modes(self, order: int) -> frozenset[int]:
        return frozenset()

    def _entrywise(self) -> Any:
        return self._gains

    def _with_entrywise(self, chunk: np.ndarray) -> Diagonal:
        return type(self)(chunk)

    def _is_injective(self) -> bool:
        return isinstance(self._gains, np.ndarray) and bool(self._gains.all())

    def _row_energies(self, measured: tuple[int, ...]) -> np.ndarray:
        # The largest gain of a row sets the longest step that is safe on all of it.
        gains = np.abs(self._factors(len(measured), np.dtype(float)))
        return np.broadcast_to(gains.reshape(len(gains), -1).max(axis=1) ** 2, measured[:1])

    def _definition(self) -> dict[str, Any]:
        return {self._name: self._gains}

    def _bind(
        self, measured: np.ndarray, blocks: Sequence[np.ndarray] | None = None
    ) -> DiagonalSystem:
        dtype = float_dtype(measured.dtype)
        return DiagonalSystem(np.asarray(self._factors(measured.ndim, dtype)), measured, blocks)


class DiagonalSystem:
    """Gains with their measurements."""

    def __init__(
        self, gains: np.ndarray, measured: np.ndarray, blocks: Sequence[np.ndarray] | None
    ) -> None:
        self.gains, self.measured, self.blocks = gains, measured, blocks
        self.damping: Any = None

    def step(self, block: int, x: np.ndarray, damping: Any = 0.0) -> np.ndarray:
        if damping is not self.damping:
            # 1 / (g + damping / g) never squares a gain, which could vanish in float32.
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                inverse = 1 / (self.gains + damping / self.gains)
            self.inverse = np.where(self.gains == 0, 0, inverse).astype(self.gains.dtype)
            self.damping = damping
        if self.blocks is None or len(self.blocks) == 1:
            direction = self.gains * x
            np.subtract(self.measured, direction, out=direction)
            direction *= self.inverse
            return direction
        rows = self.blocks[block]
        own = rows if len(self.gains) > 1 else slice(None)
        direction = np.zeros_like(x)
        direction[rows] = self.inverse[own] * (self.measured[rows] - self.gains[own] * x[rows])
        return direction
