"""The dual variable Z, which adds up the steps, with or without momentum."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from l1pk_dask.kernels.momentum import advance_columns, advance_rows

Axis = Literal["faces", "columns"]


@dataclass(frozen=True)
class Rule:
    """How much of the last move a step repeats.

    A *clock* holds the γ of Algorithm 5, or k + 1 for k/(k+3). There is one for each column or
    face along `axis`, which must be independent problems, or else one for the whole tensor.
    """

    name: str | None
    step_size: float
    axis: Axis | None = None
    ceiling: float = math.inf

    @property
    def restarts(self) -> bool:
        return self.name == "auto"

    def clocks(self, faces: int, columns: int) -> np.ndarray:
        return np.ones({"faces": faces, "columns": columns, None: 1}[self.axis])

    def own(self, region: tuple[slice, ...]) -> slice:
        """The clocks of a (faces, rows, columns) region."""
        return {"faces": region[0], "columns": region[2], None: slice(None)}[self.axis]

    def push(self, clocks: np.ndarray) -> np.ndarray:
        return (clocks - 1) / (clocks + 2 if self.name == "k/(k+3)" else _next_gamma(clocks))

    def tick(self, clocks: np.ndarray, agreement: np.ndarray) -> np.ndarray:
        """The clocks after a step. Where it pointed against the move, momentum starts anew."""
        if self.name == "k/(k+3)":
            return clocks + 1
        later = np.minimum(_next_gamma(clocks), self.ceiling)
        return np.where(agreement < 0, 1.0, later) if self.restarts else later


def _next_gamma(gamma: np.ndarray) -> np.ndarray:
    return 0.5 + np.sqrt(0.25 + gamma * gamma)


class Accumulated:
    """Z on one chunk. It takes over `dual` and `last`, and changes them in place."""

    def __init__(
        self, rule: Rule, dual: np.ndarray, last: np.ndarray | None, clocks: np.ndarray
    ) -> None:
        self.rule, self.dual, self.last, self.clocks = rule, dual, last, clocks
        self.agreement = np.zeros_like(clocks)

    def advance(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        rule, real = self.rule, self.dual.real.dtype
        if self.last is None:
            self.dual += direction if rule.step_size == 1 else rule.step_size * direction
            return self.dual
        faces, rows, columns = self.dual.shape
        lines = 1 if rule.axis is None else faces
        arrays = [a.view(real).reshape(lines, -1) for a in (self.dual, self.last, direction)]
        push, step = rule.push(self.clocks).astype(real), real.type(rule.step_size)
        if rule.axis == "columns":
            # A whole face is one line, so that even one column fills the vector lanes.
            pushes = np.empty((rows, columns, self.dual.itemsize // real.itemsize), real)
            pushes[...] = push[:, None]
            agreements = np.empty(pushes.shape)
            advance_columns(*arrays, step, pushes.reshape(-1), agreements.reshape(-1))
            self.agreement = agreements.sum(axis=(0, 2))
        else:
            advance_rows(*arrays, step, push, self.agreement)
        self.clocks = rule.tick(self.clocks, self.agreement)
        return self.dual
