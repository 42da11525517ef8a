"""The loop that every job runs on its chunks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from l1pk_dask.operators.base import System


class Step(NamedTuple):
    """The settings of one pass through the loop."""

    threshold: Any
    block: int = 0
    damping: Any = 0.0


class Prior(Protocol):
    def shrink(self, dual: np.ndarray, threshold: Any) -> np.ndarray:
        """Shrink the coefficients of `dual`, which is left as it is."""


class Dual(Protocol):
    def advance(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Take a step along `direction`, which may be overwritten, and return the new Z."""


@dataclass(frozen=True)
class Anchored:
    """Z = X + t·direction. Z forgets earlier steps, so noise in B does not pile up in it."""

    step_size: float = 1.0

    def advance(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if self.step_size != 1:
            direction *= self.step_size
        direction += x
        return direction


def iterate(
    system: System, prior: Prior, dual: Dual, x: np.ndarray, steps: Iterable[Step]
) -> np.ndarray:
    """Project onto a row block, then shrink, once for each of `steps`."""
    for step in steps:
        direction = system.step(step.block, x, step.damping)
        x = prior.shrink(dual.advance(x, direction), step.threshold)
    return x
