"""A * X = B, stored so that a task reads only its own blocks, faces and columns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from l1pk_dask.algebra.transforms import Transform
from l1pk_dask.operators.base import System
from l1pk_dask.runtime import Job
from l1pk_dask.solver.momentum import Axis
from l1pk_dask.solver.schedule import Partition

Region = tuple[slice, ...]
Chunk = tuple[int, int, int]
"""Faces, rows and columns."""


class Measured(System, Protocol):
    def misfit(self, x: np.ndarray) -> float:
        """This chunk's part of ‖B − A * X‖², less `Equations.floor`."""


class Piece(NamedTuple):
    """A system on one chunk, before it is read. The runtime resolves the reads in `arguments`."""

    make: Callable[..., Measured]
    arguments: tuple[Any, ...]

    def load(self) -> Measured:
        return self.make(*self.arguments)


class Equations(ABC):
    """Plan with it, then call `analyse` and `load`, and then hand out pieces."""

    domain: Transform
    """Where the operator acts on X."""
    separable: frozenset[Axis]
    """The axes, in that domain, along which the equations fall apart."""
    same_on_faces: bool
    """Whether the operator acts face by face under the prior's transform."""
    projects_exactly = False
    """Whether a step is a projection to within rounding, and columns are problems of their own."""
    injective: bool
    """Whether the equations determine X. Until `analyse`, whether they probably do."""
    energies: np.ndarray
    """‖A(τ)‖²_F of each block."""
    gain: float
    """The mean squared norm of a row of the map from X to B."""
    energy: float
    """‖B‖²"""
    floor: float = 0.0
    """The part of ‖B‖² that no X can explain."""
    samples: float
    """How many measurements there are."""

    def __init__(
        self, measured: tuple[int, ...], dtype: np.dtype, partition: Partition, published: bool
    ) -> None:
        self.measured, self.dtype = measured, dtype
        self.partition, self.published = partition, published

    @abstractmethod
    def inputs(self) -> dict[str, Any]:
        """The operator's arrays, for the runtime to check and fingerprint."""

    def parameters(self) -> dict[str, Any]:
        """The operator's plain values, for the fingerprint."""
        return {}

    @abstractmethod
    def piece_bytes(self, blocks: int) -> tuple[int, int]:
        """What a piece with all faces holds: for the operator, and for each column."""

    @abstractmethod
    def smallest_task(self) -> int:
        """The fewest bytes with which `analyse` and `load` can work."""

    @abstractmethod
    def stored_bytes(self) -> tuple[int, int]:
        """Scratch bytes at their peak during `analyse` and `load`, and afterwards."""

    def analyse(self, job: Job, limit: int, slots: int, ask_rank: bool) -> None:  # noqa: B027
        """Look at the operator alone, in tasks of at most `limit` bytes."""

    @abstractmethod
    def load(self, job: Job, chunk: Chunk, limit: int, slots: int) -> None:
        """Store B for tasks that work on such chunks of X."""

    @abstractmethod
    def piece(self, region: Region, blocks: slice) -> Piece:
        """The system of these blocks, numbered from 0, on a region of X in `domain`."""
