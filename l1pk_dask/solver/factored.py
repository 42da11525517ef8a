"""The equations of a dense A: transformed once, and reduced by the SVD of each row block."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from l1pk_dask.algebra.face_svd import decompose, rounding_level
from l1pk_dask.algebra.layout import transform_tubes
from l1pk_dask.algebra.transforms import Transform
from l1pk_dask.kernels.products import split_faces
from l1pk_dask.operators.dense import Dense, DenseSystem
from l1pk_dask.runtime import Job, Read, Task, Write, regions
from l1pk_dask.solver.chunk_tasks import tree_sum
from l1pk_dask.solver.equations import Chunk, Equations, Piece, Region
from l1pk_dask.solver.schedule import FACE_ENTRIES
from l1pk_dask.solver.tubes import (
    LARGE_TASK,
    SMALL_TASK,
    even_share,
    label,
    smallest_tile,
    transform_input,
    tube_bytes,
)

ALL = slice(None)


class Factored(Equations):
    """See `DenseSystem` for what is stored. Short blocks are padded with rows of zeros."""

    separable = frozenset({"faces", "columns"})
    same_on_faces = True
    projects_exactly = True

    def __init__(self, operator: Dense, *shared: Any) -> None:
        super().__init__(*shared)
        self.tensor, self.domain = operator._tensor, operator._domain
        self.unknowns = self.tensor.shape[1]
        self.rows = self.partition.longest
        self.rank = min(self.rows, self.unknowns)
        self.entry = self.domain.dtype(self.dtype).itemsize
        self.injective = self.measured[0] >= self.unknowns
        self.samples = int(self.partition.bounds[-1]) * prod(self.measured[1:])

    def inputs(self) -> dict[str, Any]:
        return {"A": self.tensor}

    def piece_bytes(self, blocks: int) -> tuple[int, int]:
        line = blocks * self.domain.count * self.rank * self.entry
        # Beside the basis: the singular values, and their weights.
        return line * (self.unknowns + 3), line

    def _factor_bytes(self) -> tuple[int, int]:
        """For each face of a block, and once for LAPACK, which works in double precision."""
        entries = self.rows * self.unknowns
        return (2 * self.entry + 32) * entries + 32 * self.rank**2, 96 * entries

    def _split_bytes(self) -> tuple[int, int]:
        """For each face of a block, and for each of its columns."""
        return self.rows * self.rank * self.entry, (3 * self.rows + self.rank) * self.entry

    def smallest_task(self) -> int:
        gram = 64 * min(self.unknowns**2, FACE_ENTRIES) * self.injective
        return max(smallest_tile(self.domain), sum(self._factor_bytes()), gram)

    def stored_bytes(self) -> tuple[int, int]:
        line, blocks = self.domain.count * self.entry, len(self.partition)
        basis, column = self.piece_bytes(blocks)
        left, target = blocks * line * self.rows * self.rank, column * self.measured[1]
        a, b = (line * self.measured[0] * n for n in (self.unknowns, self.measured[1]))
        return basis + left + max(a, b + target), basis + target

    def analyse(self, job: Job, limit: int, slots: int, ask_rank: bool) -> None:
        count, blocks = self.domain.count, len(self.partition)
        each, once = self._factor_bytes()
        fitting = max(1, (min(limit, LARGE_TASK) - once) // each)
        total = each * count * blocks
        self.group = even_share(blocks, fitting, total / count, slots if count < slots else 1)
        faces = even_share(count, fitting // self.group, total, slots)
        transformed = transform_input(job, "A", self.domain, self.dtype, faces, limit, slots)

        def stack(dtype: np.dtype, *tail: int) -> Any:
            return job.scratch((blocks, count, *tail), dtype, (self.group, faces, *tail))

        self.left = stack(transformed.dtype, self.rows, self.rank)
        self.values = stack(self.dtype, self.rank)
        self.basis = stack(transformed.dtype, self.rank, self.unknowns)
        parts = regions((blocks, count), (self.group, faces))
        tasks = []
        for part in parts:
            rows, sizes = self.partition.rows_of(part[0])
            source = Read(transformed, (part[1], rows))
            writes = tuple(Write(array, part) for array in (self.left, self.values, self.basis))
            tasks.append(Task(_factor, (source, sizes, self.rows, self.domain, part[1]), writes))
        summaries = job.run(tasks, label("Factoring A", tasks))
        job.release(transformed)

        self.energies, least = np.zeros(blocks), np.full(blocks, np.inf)
        for (own, _), (energies, smallest, _) in zip(parts, summaries, strict=True):
            self.energies[own] += energies
            least[own] = np.minimum(least[own], smallest)
        largest = max(summary[2] for summary in summaries)
        self.cutoff = largest * rounding_level(self.tensor.shape, self.dtype)
        mean_face = self.domain.rho / prod(self.domain.faces)
        self.gain = float(self.energies.sum()) * mean_face / int(self.partition.bounds[-1])
        if (
            self.injective
            and ask_rank
            and not (self.rank == self.unknowns and max(least) > self.cutoff)
        ):
            self.injective = blocks > 1 and self._has_full_rank(job, faces, largest, limit)

    def _has_full_rank(self, job: Job, faces: int, largest: float, limit: int) -> bool:
        """Judge all blocks together by AᴴA. A doubt only costs steps, so it counts as a no."""
        if self.unknowns**2 > FACE_ENTRIES:
            return False
        faces = max(1, min(faces, limit // (128 * self.unknowns**2)))
        tasks = []
        for (own,) in regions((self.domain.count,), (faces,)):
            grams = [
                Task(_gram, (Read(self.values, (group, own)), Read(self.basis, (group, own))))
                for (group,) in regions((len(self.partition),), (self.group,))
            ]
            tasks.append(Task(_least_eigenvalue, (tree_sum(grams),)))
        doubt = 1e-14 * len(self.partition) * largest**2
        return min(job.run(tasks)) > self.cutoff**2 + doubt

    def load(self, job: Job, chunk: Chunk, limit: int, slots: int) -> None:
        count, blocks, columns = self.domain.count, len(self.partition), self.measured[1]
        faces, _, width = chunk
        each, per_column = self._split_bytes()
        # A task that holds whole tubes of B transforms them itself, which saves storing them.
        one = count * (each + width * per_column) + self.rows * width * tube_bytes(self.domain) // 3
        room = limit - smallest_tile(self.domain)
        group, direct = blocks, faces >= count and blocks * one <= room
        if not direct and blocks >= slots and SMALL_TASK <= one <= min(room, LARGE_TASK):
            group, direct = 1, True
        if not direct:
            width = max(1, min(width, (limit - each) // per_column))
            faces = even_share(count, min(faces, limit // (each + width * per_column)), 0, 1)
            group = max(1, min(blocks, limit // (faces * (each + width * per_column))))
            transformed = transform_input(job, "B", self.domain, self.dtype, faces, limit, slots)
        self.target = job.scratch(
            (blocks, count, self.rank, columns), self.basis.dtype, (group, faces, self.rank, width)
        )
        tasks = []
        for own, face_range, column_range in regions(
            (blocks, count, columns), (group, count if direct else faces, width)
        ):
            rows, sizes = self.partition.rows_of(own)
            if direct:
                source = Read(job.inputs["B"], (rows, column_range))
            else:
                source = Read(transformed, (face_range, rows, column_range))
            factors = [Read(array, (own, face_range)) for array in (self.left, self.values)]
            arguments = (source, direct, sizes, *factors, self.cutoff, self.domain, face_range)
            write = Write(self.target, (own, face_range, ALL, column_range))
            tasks.append(Task(_split, arguments, (write,)))
        explained, self.floor = np.sum(job.run(tasks, label("Reducing B", tasks)), axis=0).tolist()
        self.energy = explained + self.floor
        job.release(self.left, *([] if direct else [transformed]))

    def piece(self, region: Region, blocks: slice) -> Piece:
        own = (blocks, region[0])
        arguments = (
            Read(self.basis, own),
            Read(self.values, own),
            Read(self.target, (*own, ALL, region[2])),
            self.cutoff,
            self.energies[blocks] if self.published else None,
            self.domain,
            region[0],
        )
        return Piece(DenseSystem, arguments)


def _by_block(faces: np.ndarray, sizes: np.ndarray, rows: int) -> np.ndarray:
    """(faces, rows of several blocks, n) as (block, face, row, n)."""
    if len(sizes) == 1 and sizes[0] == rows:
        return faces[None]
    stacked = np.zeros((len(sizes), len(faces), rows, faces.shape[2]), faces.dtype)
    for block, size, stop in zip(stacked, sizes, np.cumsum(sizes), strict=True):
        block[:, :size] = faces[:, stop - size : stop]
    return stacked


def _factor(
    faces: np.ndarray, sizes: np.ndarray, rows: int, domain: Transform, own: slice
) -> tuple[Any, ...]:
    stacked = _by_block(faces, sizes, rows)
    left, values, basis = (
        factor.reshape(*stacked.shape[:2], *factor.shape[1:])
        for factor in decompose(stacked.reshape(-1, *stacked.shape[2:]))
    )
    energies = np.square(values, dtype=float).sum(axis=2) @ domain.weights(own)
    return (energies, values[..., -1].min(axis=1), float(values.max())), left, values, basis


def _gram(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    rows = (values[..., None].astype(float) * basis).transpose(1, 0, 2, 3)
    rows = rows.reshape(len(rows), -1, rows.shape[3])
    return rows.conj().swapaxes(1, 2) @ rows


def _least_eigenvalue(gram: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(gram).min())


def _split(
    measured: np.ndarray,
    untransformed: bool,
    sizes: np.ndarray,
    left: np.ndarray,
    values: np.ndarray,
    cutoff: float,
    domain: Transform,
    own: slice,
) -> tuple[tuple[float, float], np.ndarray]:
    """The part of B that A can reach, with its energy and that of the rest."""
    if untransformed:
        measured = transform_tubes(measured, domain, values.dtype)
    stacked = _by_block(measured, sizes, left.shape[2])
    target = np.empty((*values.shape, measured.shape[2]), left.dtype)
    outside = np.empty(values.shape[:2])
    flat = [array.reshape(-1, *array.shape[2:]) for array in (left, stacked, target, outside)]
    split_faces(*flat)
    parts = target.view(values.dtype)
    inside = np.einsum("...n,...n->...", parts, parts, dtype=float)
    reached = values > cutoff
    target[~reached] = 0
    explained = np.where(reached, inside, 0).sum(axis=(0, 2))
    lost = np.where(reached, 0, inside).sum(axis=(0, 2)) + outside.sum(axis=0)
    weights = domain.weights(own)
    return (float(explained @ weights), float(lost @ weights)), target
