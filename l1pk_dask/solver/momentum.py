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

    Each column or face along `axis` is a problem of its own, and has its own *clock*; without an
    axis the tensor has one. A clock is a column of three numbers: the γ of Algorithm 5 (k + 1 for
    k/(k+3)), the share of each step that the momentum takes in, and the inner product of the
    carried move with the solution. The rule "conjugate" has a module of its own.
    """

    name: str | None
    step_size: float
    axis: Axis | None = None
    sweep: float = 1
    """How many steps it takes to use every row."""
    ceiling: float = math.inf
    """The largest γ."""

    @property
    def restarts(self) -> bool:
        return self.name == "auto"

    @property
    def searches(self) -> bool:
        return self.name == "conjugate"

    def clocks(self, faces: int, columns: int) -> np.ndarray:
        count = {"faces": faces, "columns": columns, None: 1}[self.axis]
        return np.repeat([[0.0], [0.0]] if self.searches else [[1.0], [1.0], [0.0]], count, axis=1)

    def rescaled(self, clocks: np.ndarray, scale: float) -> np.ndarray:
        """The clocks once Z is multiplied by `scale`."""
        return clocks * (0 if self.searches else [[1], [1], [scale]])

    def own(self, region: tuple[slice, ...]) -> tuple[slice, slice]:
        """The clocks of a (faces, rows, columns) region."""
        return slice(None), {"faces": region[0], "columns": region[2], None: slice(None)}[self.axis]

    def push(self, clocks: np.ndarray) -> np.ndarray:
        gamma = clocks[0]
        push = (gamma - 1) / (gamma + 2 if self.name == "k/(k+3)" else _next_gamma(gamma))
        if self.restarts and (t := self.step_size) > 1:
            # An overshoot grows from step to step unless (t − 1)(1 + 2·push) < 1.
            return np.minimum(push, max(0.0, 0.4 * (2 - t) / (t - 1)))
        return push

    def tick(self, clocks: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The clocks after a step. Momentum starts anew where the move led away from the solution.

        A step over all rows points at the solution. One block's step does not, and restarts by its
        direction let the run diverge. But a projection's inner product with the error of X is its
        own squared length, so that of the whole move can be kept without knowing the solution.
        """
        gamma, intake, reach = clocks
        along, length, before, after = sums
        later = clocks.copy()
        later[0] = gamma + 1 if self.name == "k/(k+3)" else _next_gamma(gamma)
        if not self.restarts:
            return later
        carried = along if self.sweep == 1 else reach - before
        fresh = self.step_size * length
        away = carried + fresh < 0
        later[0] = np.where(away, 1, np.minimum(later[0], self.ceiling))
        if self.sweep > 1:
            # Momentum that fails within a sweep overshoots each block before its next turn.
            adapted = intake * np.where(gamma < self.sweep, 0.7, 1.2)
            later[1] = np.where(away, adapted.clip(1 / self.sweep, 1), intake)
            later[2] = self.push(clocks) * (carried + intake * fresh) + after
        return later


def _next_gamma(gamma: np.ndarray) -> np.ndarray:
    return 0.5 + np.sqrt(0.25 + gamma * gamma)


class Columns:
    """A chunk as long lines of real numbers, so that even one column fills the vector lanes."""

    def __init__(self, chunk: np.ndarray) -> None:
        self.real = chunk.real.dtype
        rows, most = chunk.shape[0] * chunk.shape[1], max(1, 256 // chunk.shape[2])
        joined = next(n for n in range(most, 0, -1) if rows % n == 0)
        self.shape = (joined, chunk.shape[2], chunk.itemsize // self.real.itemsize)

    def lines(self, chunk: np.ndarray) -> np.ndarray:
        return chunk.view(self.real).reshape(-1, math.prod(self.shape))

    def spread(self, *factors: np.ndarray) -> np.ndarray:
        """A line for each array that has one value a column."""
        spread = np.empty((len(factors), *self.shape), self.real)
        spread[...] = np.array(factors)[:, None, :, None]
        return spread.reshape(len(factors), -1)

    def zeros(self, count: int) -> np.ndarray:
        return np.zeros((count, math.prod(self.shape)))

    def total(self, sums: np.ndarray) -> np.ndarray:
        """Lines of sums, as one value a column."""
        return sums.reshape(-1, *self.shape).sum(axis=(1, 3))


class Accumulated:
    """Z on one chunk. It takes over `dual` and `last`, and changes them in place.

    `weights` says what each face counts in an inner product. A `borrowed` Z has no momentum and
    takes one step, whose direction becomes the new Z.
    """

    def __init__(
        self,
        rule: Rule,
        dual: np.ndarray,
        last: np.ndarray | None,
        clocks: np.ndarray,
        weights: np.ndarray,
        borrowed: bool = False,
    ) -> None:
        self.rule, self.dual, self.last = rule, dual, last
        self.clocks, self.weights, self.borrowed = clocks, weights, borrowed
        self.sums = np.zeros((4, clocks.shape[1]))

    def advance(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        rule, real = self.rule, self.dual.real.dtype
        if self.last is None:
            if rule.step_size != 1:
                direction *= rule.step_size
            self.dual = np.add(self.dual, direction, out=direction if self.borrowed else self.dual)
            return self.dual
        faces, arrays = len(self.dual), (self.dual, self.last, direction, x)
        step, factors = real.type(rule.step_size), (rule.push(self.clocks), self.clocks[1])
        if rule.axis == "columns":
            columns = Columns(self.dual)
            sums = columns.zeros(4)
            advance_columns(*map(columns.lines, arrays), step, *columns.spread(*factors), sums)
            self.sums = columns.total(sums)
        else:
            spread, sums = np.empty((2, faces), real), np.empty((4, faces))
            spread[...] = factors
            rows = [array.view(real).reshape(faces, -1) for array in arrays]
            advance_rows(*rows, step, *spread, sums)
            self.sums = sums if rule.axis else (sums @ self.weights)[:, None]
        self.clocks = rule.tick(self.clocks, self.sums)
        return self.dual
