"""From a memory budget to chunks, and to one of three ways of running the steps."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Literal

from l1pk_dask.runtime import Budget, Plan
from l1pk_dask.solver.equations import Chunk, Equations
from l1pk_dask.solver.momentum import Axis
from l1pk_dask.solver.problem import Problem
from l1pk_dask.solver.tubes import LARGE_TASK, even_share, smallest_tile, tile_shape

# A chunk of columns takes many steps in a row, so it should stay in the last-level cache.
_CACHED_TASK = 2**25
_REASONS = {
    "fused": "Each task takes many steps on its own chunk.",
    "stepwise": "Chunks meet at every step, and a task reads one row block.",
    "relayed": "Each step passes between the layout of tubes and that of faces.",
}


@dataclass(frozen=True)
class Cost:
    """The bytes of a task on all faces: `fixed`, and `column` for each column."""

    faces: int
    columns: int
    fixed: float
    column: float
    axes: frozenset[Axis]
    """Along which a chunk may be cut."""

    def of(self, faces: int, columns: int) -> int:
        return int(faces / self.faces * (self.fixed + columns * self.column)) + 1

    @property
    def least(self) -> int:
        faces = 1 if "faces" in self.axes else self.faces
        return self.of(faces, 1 if "columns" in self.axes else self.columns)

    def cut(self, limit: int, slots: int) -> tuple[int, int]:
        """Faces and columns of a chunk. Whole tubes spare the data a change of layout."""
        total = self.of(self.faces, self.columns)
        cached = min(limit, max(_CACHED_TASK, 2 * self.fixed))
        wide = self.columns >= 8 * slots and self.of(self.faces, 8) <= min(cached, LARGE_TASK)
        if "columns" in self.axes and (wide or "faces" not in self.axes or self.faces < slots):
            most = (cached - self.fixed) / self.column
            if most >= 1 or "faces" not in self.axes:
                return self.faces, even_share(self.columns, most, total, slots)
        if "faces" not in self.axes:
            return self.faces, self.columns
        limit, columns = min(limit, LARGE_TASK), self.columns
        if "columns" in self.axes and self.of(1, columns) > limit:
            columns = even_share(columns, (limit * self.faces - self.fixed) / self.column, 0, 1)
        return even_share(self.faces, limit / self.of(1, columns), total, slots), columns


@dataclass(frozen=True)
class Chunking:
    way: Literal["fused", "stepwise", "relayed"]
    state: Chunk
    """Of Z."""
    operand: Chunk
    """Of X where the operator acts on it."""
    tile: tuple[int, int]
    """Rows and columns, where whole tubes are needed."""
    blocks: int
    """How many row blocks a task can hold."""


class Planner:
    """What a problem needs of the memory, and how it is cut to fit."""

    def __init__(self, problem: Problem, equations: Equations) -> None:
        self.problem, self.equations = problem, equations
        self.column = problem.state_bytes / problem.shape[1]
        # Z and the last Ẑ as they are read and written, X, its former value, and a direction.
        self.arrays = (2 if problem.rule.name is None else 4) + 3 + problem.prior.copies
        self.arrays += 2 * (problem.settings.parallel_blocks > 1)

    def _cost(self, blocks: int, axes: frozenset[Axis], arrays: float, faces: int) -> Cost:
        fixed, column = self.equations.piece_bytes(blocks)
        return Cost(faces, self.problem.shape[1], fixed, column + arrays * self.column, axes)

    def _whole(self, blocks: int, restarts: bool) -> Cost:
        """A task that both steps and shrinks. One that `restarts` momentum holds whole clocks."""
        problem, axes = self.problem, self.problem.separable
        if restarts:
            axes &= {problem.rule.axis}
        arrays = self.arrays + 5 * problem.translates
        return self._cost(blocks, axes, arrays, problem.domain.count)

    def _apart(self) -> tuple[Cost, Cost]:
        """A task that only steps, and one that only shrinks."""
        problem = self.problem
        stepping = self._cost(1, self.equations.separable, 6, problem.operator_domain.count)
        count, rows, columns = problem.layout
        if problem.prior.couples_columns:
            return stepping, Cost(
                count, columns, 0, self.arrays * self.column, frozenset({"faces"})
            )
        tube = self.arrays * self.column / rows
        return stepping, Cost(count, rows * columns, 0, tube, frozenset({"columns"}))

    def smallest_task(self) -> int:
        problem = self.problem
        step = self._whole(1, restarts=False).least
        if problem.translates:
            step = min(step, max(cost.least for cost in self._apart()))
        tiles = (smallest_tile(domain) for domain in (problem.domain, problem.operator_domain))
        return max(step, self.equations.smallest_task(), *tiles)

    def state_bytes(self) -> int:
        """Two generations of the state, and for steps in stages, what passes between those."""
        problem = self.problem
        preparing, prepared = self.equations.stored_bytes()
        arrays = 2 * (1 if problem.rule.name is None else 2) + 1
        if problem.gathers or problem.settings.parallel_blocks > 1 or problem.translates:
            arrays += 3
        return max(preparing, prepared + arrays * problem.state_bytes)

    def choose(self, budget: Budget) -> Chunking:
        problem, limit, slots = self.problem, budget.task_bytes, budget.slots
        blocks, (count, rows, columns) = len(self.equations.partition), problem.layout
        tile = tile_shape((rows, columns), problem.domain, limit // 2, slots)
        together = min(blocks, problem.settings.parallel_blocks)

        cost = self._whole(blocks, problem.rule.restarts)
        if cost.least <= limit and together == 1 and not problem.gathers:
            return Chunking("fused", *self._same_chunk(*cost.cut(limit, slots)), tile, blocks)

        cost = self._whole(1, restarts=False)
        way: Literal["stepwise", "relayed"] = "stepwise"
        if cost.least <= limit or not problem.translates:
            faces, width = cost.cut(limit, max(1, slots // together))
            state, operand = self._same_chunk(faces, width)
        else:
            way, (cost, shrinking) = "relayed", self._apart()
            faces, width = cost.cut(limit, slots)
            operand = (faces, rows, width)
            if problem.prior.couples_columns:
                state = (shrinking.cut(limit, slots)[0], rows, columns)
            else:
                tubes = shrinking.cut(limit, slots)[1]
                state = (count, max(1, tubes // columns), min(tubes, columns))
        fitting = max(1, min(limit, LARGE_TASK) // cost.of(faces, width))
        return Chunking(way, state, operand, tile, min(blocks, fitting))

    def _same_chunk(self, faces: int, columns: int) -> tuple[Chunk, Chunk]:
        """A chunk as the prior and as the operator see it."""
        problem, rows = self.problem, self.problem.shape[0]
        acted = problem.operator_domain.count if problem.translates else faces
        return (faces, rows, columns), (acted, rows, columns)

    def plan(self, budget: Budget) -> Plan:
        chunking, problem = self.choose(budget), self.problem
        tasks = prod(-(-n // step) for n, step in zip(problem.layout, chunking.state, strict=True))
        # Transforms and factoring take what they are given, up to what the data can fill.
        needed = 3 * max(self.equations.stored_bytes()[0], self.state_bytes())
        needed += self._whole(len(self.equations.partition), False).of(*problem.layout[::2])
        most = max(self.smallest_task(), self._largest(chunking), min(needed, LARGE_TASK))
        return Plan(
            {"X (faces, rows, columns)": chunking.state},
            tasks * min(problem.settings.parallel_blocks, len(self.equations.partition)),
            min(most, budget.task_bytes),
            (_REASONS[chunking.way], "Tasks are counted for one round of steps."),
        )

    def _largest(self, chunking: Chunking) -> int:
        if chunking.way == "relayed":
            return max(cost.least for cost in self._apart())
        blocks = chunking.blocks if chunking.way == "fused" else 1
        return self._whole(blocks, False).of(*chunking.state[::2])
