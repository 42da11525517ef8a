"""What every operator offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np


class System(Protocol):
    """An operator with its measurements B, on one chunk."""

    def step(self, block: int, x: np.ndarray, damping: Any) -> np.ndarray:
        """The move from `x` to the solutions of a row block: Aᵀ(AAᵀ + damping)⁺(B − Ax).

        The caller may overwrite the result, and so may the next call. `x` is left as it is.
        """


class Operator(ABC):
    """A linear measurement of a tensor."""

    @abstractmethod
    def forward(self, X: Any) -> Any:
        """Measure X."""

    @abstractmethod
    def adjoint(self, Y: Any) -> Any:
        """Apply the transpose of `forward`."""

    @abstractmethod
    def _unknown_shape(self, measured: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of X for a B of this shape. Raises ValueError if none fits."""


class StructuredOperator(Operator):
    """An operator that acts on untransformed entries, and is never built as a tensor."""

    @abstractmethod
    def _coupled_modes(self, order: int) -> frozenset[int]:
        """The modes that a chunk must hold whole."""

    def _is_injective(self) -> bool:
        """Whether the measurements are known to determine X, so that no prior can matter."""
        return False

    @abstractmethod
    def _row_energies(self, measured: tuple[int, ...]) -> np.ndarray:
        """‖A(i)‖²_F for each row i of B, as the paper's tensor for this operator would give it."""

    def _entrywise(self) -> Any:
        """An array with a value for each entry of B, which must be cut into chunks as B is."""
        return None

    def _with_entrywise(self, chunk: np.ndarray) -> StructuredOperator:
        """The operator on the part of B that this chunk of `_entrywise` belongs to."""
        return self

    def _relevant(self, measured: np.ndarray) -> np.ndarray:
        """B with the entries that are not measurements set to zero."""
        return measured

    @abstractmethod
    def _definition(self) -> dict[str, Any]:
        """Arrays and plain values that determine the operator, for a checkpoint's fingerprint."""

    @abstractmethod
    def _bind(self, measured: np.ndarray, blocks: Sequence[np.ndarray] | None = None) -> System:
        """Join with measurements in memory. `blocks` holds row indices; None is one block."""
