"""Rounds of tasks, each of which reads one generation of the state and writes the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l1pk_dask.priors.lowrank import share
from l1pk_dask.runtime import Job, Read, Task, Write, regions
from l1pk_dask.solver import chunk_tasks as tasks
from l1pk_dask.solver.chunking import Chunking
from l1pk_dask.solver.conjugate import Move, search
from l1pk_dask.solver.equations import Equations, Piece, Region
from l1pk_dask.solver.problem import Figures, Problem, State
from l1pk_dask.solver.tubes import label, translate

ALL = slice(None)


@dataclass(frozen=True)
class Rounds:
    """The state that is passed in stays readable. Release it with `forget`."""

    job: Job
    problem: Problem
    equations: Equations
    chunking: Chunking

    def advance(self, state: State, steps: list[list[int]]) -> tuple[State, Figures]:
        """Take each step, with the blocks that it combines, and measure where that leads."""
        run = self._fused if self.chunking.way == "fused" else self._stepwise
        after, figures = run(state, steps)
        return replace(after, iteration=state.iteration + sum(map(len, steps))), figures

    def forget(self, state: State, but: State | None = None) -> None:
        kept = (but.dual, but.last, but.x) if but else ()
        self.job.release(*[a for a in (state.dual, state.last, state.x) if a not in kept])

    def write_solution(self, state: State, make: Any) -> None:
        """Put X, as the user knows it, into the array that `make(shape, dtype, chunks)` returns."""
        problem, chunk = self.problem, self.chunking.state
        state = self._with_threshold(state)
        whole_tubes = chunk[0] == problem.domain.count
        tile = chunk[1:] if whole_tubes else self.chunking.tile
        out = make(problem.shape, problem.dtype, (*tile, *problem.shape[2:]))
        if whole_tubes:
            work = [
                Task(
                    tasks.solution, (problem, self._part(state, own, False)), (Write(out, own[1:]),)
                )
                for own in self._regions()
            ]
            self.job.run(work, label("Writing X", work))
            return
        settled = state if state.x is not None else self._settle(state, None)[0]
        work = [
            Task(tasks.entries, (problem.domain, Read(settled.x, (ALL, *own))), (Write(out, own),))
            for own in regions(problem.shape[:2], tile)
        ]
        self.job.run(work, label("Writing X", work))
        self.forget(settled, but=state)

    def _regions(self) -> list[Region]:
        return regions(self.problem.layout, self.chunking.state)

    def _piece(self, region: Region, blocks: slice) -> Piece:
        if self.problem.translates and self.chunking.way != "relayed":
            # The task itself moves its whole tubes to the operator's domain, with other faces.
            region = (ALL, *region[1:])
        return self.equations.piece(region, blocks)

    def _part(self, state: State, region: Region, with_last: bool = True) -> tasks.Part:
        dual, last = (
            None if array is None else Read(array, region)
            for array in (state.dual, state.last if with_last else None)
        )
        clocks = state.clocks[self.problem.rule.own(region)]
        return tasks.Part(
            region, dual, last, clocks, share(state.threshold, region[0]), state.scale
        )

    def _array(self) -> Any:
        problem, chunk = self.problem, self.chunking.state
        return self.job.scratch(problem.layout, problem.state_dtype, chunk)

    def _generation(self, state: State) -> State:
        last = None if self.problem.rule.name is None else self._array()
        return replace(state, dual=self._array(), last=last, scale=1.0, x=None)

    @staticmethod
    def _writes(state: State, region: Region) -> tuple[Write, ...]:
        return tuple(
            Write(array, region) for array in (state.dual, state.last) if array is not None
        )

    def _fused(self, state: State, steps: list[list[int]]) -> tuple[State, Figures]:
        after, parts = self._generation(state), self._regions()
        blocks, everything = [step[0] for step in steps], slice(0, len(self.equations.partition))
        work = [
            Task(
                tasks.take_steps,
                (
                    self.problem,
                    self._piece(own, everything),
                    self._part(state, own),
                    blocks,
                ),
                self._writes(after, own),
            )
            for own in parts
        ]
        clocks, figures = np.empty_like(state.clocks), Figures()
        for own, (own_figures, own_clocks) in zip(parts, self.job.run(work), strict=True):
            clocks[self.problem.rule.own(own)] = own_clocks
            figures += own_figures
        return replace(after, clocks=clocks), figures

    def _stepwise(self, start: State, steps: list[list[int]]) -> tuple[State, Figures]:
        problem, state = self.problem, self._with_threshold(start)
        # A task that takes a step by itself can shrink Z first, which saves storing X in between.
        alone = self.chunking.way == "stepwise" and len(steps[0]) == 1 and not problem.watches
        if state.x is None and not alone:
            state = self._settle(state, None)[0]
        changes, drift = [np.zeros(2)] * len(steps), np.zeros(2)
        for number, blocks in enumerate(steps):
            if problem.rule.searches:
                after = self._searched_step(state, blocks)
            else:
                after, drift = self._step(state, blocks)
            if not alone or number == len(steps) - 1:
                after, changes[number] = self._settle(after, state.x if problem.watches else None)
            self.forget(state, but=start)
            state = after
        return state, replace(self._measure(state), changes=np.array(changes), drift=drift)

    def _step(self, state: State, blocks: list[int]) -> tuple[State, np.ndarray]:
        problem, parts, after = self.problem, self._regions(), self._generation(state)
        relayed = self._relay(state, blocks) if self.chunking.way == "relayed" else None
        work = []
        for own in parts:
            source: Any
            if relayed is not None:
                source = Read(relayed, own)
            elif len(blocks) > 1:
                source = self._directions(state.x, own, blocks, translated=True)
            else:
                source = self._piece(own, slice(blocks[0], blocks[0] + 1))
            x = state.x and Read(state.x, own)
            arguments = (problem, source, len(blocks), self._part(state, own), x)
            work.append(Task(tasks.take_step, arguments, self._writes(after, own)))
        gathered, products, drifts = zip(*self.job.run(work), strict=True)
        self.job.release(relayed)
        sums = np.zeros((4, state.clocks.shape[1]))
        for own, part in zip(parts, products, strict=True):
            sums[problem.rule.own(own)] += part
        threshold = self._published(list(gathered)) if problem.gathers else state.threshold
        clocks = problem.rule.tick(state.clocks, sums)
        return replace(after, clocks=clocks, threshold=threshold), np.sum(drifts, axis=0)

    def _searched_step(self, state: State, blocks: list[int]) -> State:
        """A line search where not even one column fits in a task. Each of its passes is a round."""
        parts, after, step = self._regions(), self._generation(state), self._relay(state, blocks)

        def arguments(own: Region, move: Move | None) -> tuple[Any, ...]:
            own_move = move and Move(move.alpha[own[2]], move.beta[own[2]])
            return self.problem, self._part(state, own), Read(step, own), own_move

        def sums(move: Move | None) -> np.ndarray:
            total = np.zeros((3, self.problem.shape[1]))
            found = self.job.run([Task(tasks.probe, arguments(own, move)) for own in parts])
            for own, part in zip(parts, found, strict=True):
                total[:, own[2]] += part
            return total

        move, clocks = search(state.clocks, sums)
        self.job.run(
            [Task(tasks.follow, arguments(own, move), self._writes(after, own)) for own in parts]
        )
        self.job.release(step)
        return replace(after, clocks=clocks)

    def _directions(self, x: Any, region: Region, blocks: list[int], translated: bool) -> Task:
        pieces = [self._piece(region, slice(block, block + 1)) for block in blocks]
        return tasks.tree_sum(
            [Task(tasks.direction, (self.problem, p, Read(x, region), translated)) for p in pieces]
        )

    def _operand(self, state: State) -> Any:
        """X in the operator's domain."""
        problem, chunking = self.problem, self.chunking
        domains = problem.domain, problem.operator_domain
        return translate(self.job, state.x, *domains, chunking.operand[0], chunking.tile)

    def _relay(self, state: State, blocks: list[int]) -> Any:
        """The sum of the blocks' directions, where no chunk fits in both domains."""
        problem, chunking, x = self.problem, self.chunking, self._operand(state)
        faces, _, columns = chunking.operand
        moves = self.job.scratch(x.shape, x.dtype, (faces, chunking.tile[0], columns))
        self.job.run(
            [
                Task(tasks.stored, (self._directions(x, own, blocks, False),), (Write(moves, own),))
                for own in regions(x.shape, chunking.operand)
            ]
        )
        self.job.release(x)
        domains = problem.operator_domain, problem.domain
        relayed = translate(self.job, moves, *domains, chunking.state[0], chunking.tile)
        self.job.release(moves)
        return relayed

    def _published(self, gathered: list[Any]) -> Any:
        problem, settings = self.problem, self.problem.settings
        size, lam = math.prod(problem.shape), settings.lam or 0.0
        with np.errstate(all="ignore"):
            return problem.prior.published(gathered, problem.domain, size, lam, settings.p)

    def _with_threshold(self, state: State) -> State:
        """The paper's threshold follows from Z, so a checkpoint does not hold it."""
        if state.threshold is not None:
            return state
        parts = [self._part(state, own, False) for own in self._regions()]
        gathered = self.job.run([Task(tasks.gather, (self.problem, part)) for part in parts])
        return replace(state, threshold=self._published(gathered))

    def _settle(self, state: State, former: Any) -> tuple[State, np.ndarray]:
        x = self._array()
        work = [
            Task(
                tasks.settle,
                (self.problem, self._part(state, own, False), former and Read(former, own)),
                (Write(x, own),),
            )
            for own in self._regions()
        ]
        return replace(state, x=x), np.sum(self.job.run(work), axis=0)

    def _measure(self, state: State) -> Figures:
        problem, relayed = self.problem, self.chunking.way == "relayed"
        x = self._operand(state) if relayed else state.x
        groups = regions((len(self.equations.partition),), (self.chunking.blocks,))
        work = [
            Task(tasks.misfit, (problem, self._piece(own, group), Read(x, own), not relayed))
            for own in regions(x.shape, self.chunking.operand if relayed else self.chunking.state)
            for (group,) in groups
        ]
        work += [Task(tasks.weigh, (problem, own, Read(state.x, own))) for own in self._regions()]
        figures = sum(self.job.run(work), Figures())
        self.job.release(x if relayed else None)
        return figures
