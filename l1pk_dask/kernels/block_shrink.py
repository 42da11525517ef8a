"""Shrink the coefficients of space-time blocks, and average the blocks where they overlap.

A block is 8×8 pixels, followed along the motion through up to 8 frames. Two of its rows fill a
vector register, so a block may start at any pixel, and its 2 kB stay in the first cache from the
forward transform to the inverse.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from l1pk_dask.kernels.block_rows import LANES, SIDE, Cursor, Row, address, transposed, vectorised
from l1pk_dask.kernels.block_transforms import BASES, analyse, dct, inverse_dct, synthesise
from l1pk_dask.kernels.jit import kernel

DEPTH = 8
AREA = SIDE * SIDE
_TINY = 1e-30
# Blocks are visited patch by patch through all frames, so that a patch stays in the second cache.
_PATCH_HEIGHT, _PATCH_WIDTH = 32, 128


@vectorised
def _analyse_planes(
    clip: Cursor, first: Any, second: Any, stride: Any, block: Cursor, to: Any, basis: Any
) -> None:
    """Transform the 8×8 pixels at two places into two planes of `block`."""
    for case in clip.cases(basis, BASES):
        rows = [line.gather(first, second) for line in clip.lines(stride)]
        for k, row in enumerate(analyse(transposed(analyse(rows, case)), case)):
            (block + to).scatter(SIDE * k, SIDE * k + AREA, row)


@vectorised
def _add_planes(
    block: Cursor,
    start: Any,
    basis: Any,
    taper: Cursor,
    weight: Row,
    total: Cursor,
    weights: Cursor,
    first: Any,
    second: Any,
    stride: Any,
) -> None:
    """Transform two planes back, and add them and their weights to two places."""
    for case in block.cases(basis, BASES):
        rows = [(block + start).gather(SIDE * k, SIDE * k + AREA) for k in range(SIDE)]
        rows = synthesise(transposed(synthesise(rows, case)), case)
        lines = zip(total.lines(stride), weights.lines(stride), strict=True)
        for k, (sums, counts) in enumerate(lines):
            share = taper[LANES * k] * weight
            new_sums = sums.gather(first, second) + rows[k] * share
            new_counts = counts.gather(first, second) + share
            sums.scatter(first, second, new_sums)
            counts.scatter(first, second, new_counts)


@vectorised
def _shrink_tubes(
    block: Cursor,
    guide: Cursor,
    at: Any,
    depth: Any,
    guided: Any,
    squares: Cursor,
    softness: Row,
) -> Row:
    """Transform two rows of coefficients along time, shrink it, and transform it back.

    Returns the noise that was kept.
    """
    block, guide, squares = block + at, guide + at, squares + at
    for frames in block.cases(depth, range(1, DEPTH + 1)):
        planes = [AREA * k for k in range(frames)]
        for case in block.cases(guided, (False, True)):
            rows = dct([block[plane] for plane in planes])
            pilots = dct([guide[plane] for plane in planes]) if case else rows
            noise, shrunk = softness * 0, []
            for plane, row, pilot in zip(planes, rows, pilots, strict=True):
                square = squares[AREA * DEPTH * (frames - 1) + plane]
                power = pilot * pilot + _TINY
                if case:
                    gain = power / (power + square)
                else:
                    gain = ((power - square) / (square * softness + _TINY) + 0.5).clip(0, 1)
                noise = noise + gain * gain * square
                shrunk.append(row * gain)
            block[AREA * DEPTH] = noise
            for plane, row in zip(planes, inverse_dct(shrunk), strict=True):
                block[plane] = row
    return block[AREA * DEPTH]


@intrinsic
def _scratch(_: Any) -> Any:
    """Aligned room on the stack: a block and its kept noise, the pilot's block, and a track."""
    kinds = types.float32, types.float32, types.int64
    result = types.Tuple([types.CPointer(kind) for kind in kinds])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for kind, size in zip(
            kinds, (AREA * (DEPTH + 1), AREA * DEPTH, 2 * DEPTH + 1), strict=True
        ):
            with builder.goto_entry_block():
                pointers.append(builder.alloca(context.get_value_type(kind), size))
            pointers[-1].align = 64
        return context.make_tuple(builder, result, pointers)

    return result(), generate


@kernel
def _follow(
    flow: Any, moving: bool, shape: tuple[int, int, int], t: int, y: int, x: int, places: Any
) -> tuple[int, int]:
    """Track the block at (t, y, x) both ways, until it is DEPTH frames deep or lost.

    Fills `places[first:stop]` with flat offsets in time order, and returns first and stop.
    """
    frames, height, width = shape
    rows, columns = (height + SIDE - 1) // SIDE, (width + SIDE - 1) // SIDE
    places[DEPTH] = (t * height + y) * width + x
    ahead = behind = 0
    ay = by = np.float32(y)
    ax = bx = np.float32(x)
    onward, backward = t + 1 < frames, t > 0
    while (onward or backward) and ahead + behind + 1 < DEPTH:
        side = 0 if onward and (ahead <= behind or not backward) else 1
        frame, py, px = (t + ahead, ay, ax) if side == 0 else (t - behind, by, bx)
        if moving:
            cell = ((side * frames + frame) * rows + ((int(py) + 4) >> 3)) * columns
            cell += (int(px) + 4) >> 3
            py, px = py + flow[2 * cell], px + flow[2 * cell + 1]
        if not (-2 < py < height - SIDE + 2 and -2 < px < width - SIDE + 2):
            onward, backward = onward and side == 1, backward and side == 0
            continue
        row = min(max(int(py + np.float32(0.5)), 0), height - SIDE)
        column = min(max(int(px + np.float32(0.5)), 0), width - SIDE)
        if side == 0:
            ahead, ay, ax, onward = ahead + 1, py, px, frame + 2 < frames
            places[DEPTH + ahead] = ((frame + 1) * height + row) * width + column
        else:
            behind, by, bx, backward = behind + 1, py, px, frame > 1
            places[DEPTH - behind] = ((frame - 1) * height + row) * width + column
    return DEPTH - behind, DEPTH + ahead + 1


@kernel
def shrink_blocks(
    clip: np.ndarray,
    pilot: np.ndarray,
    flow: np.ndarray,
    grids: np.ndarray,
    squares: np.ndarray,
    softness: float,
    taper: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Shrink the blocks of `clip` (frames, height ≥ 8, width ≥ 8) into `out`.

    pilot: like `clip`, or empty. With it, a coefficient is scaled by c² / (c² + square), for the
        pilot's c. Without, its gain rises from 0 to 1 as its square passes `square`, over a range
        of `softness` times that.
    flow: (2, frames, ⌈height / 8⌉, ⌈width / 8⌉, 2), each cell's move to the next frame and to the
        one before, NaN where it is lost. Empty if nothing moves.
    grids: rows of (frame, y, x, basis), each a grid of blocks that covers that frame.
    squares: (basis, depth − 1, time, x, y) squared thresholds.
    weights: scratch, like `clip`.
    """
    _, height, width = clip.shape
    guided, moving = pilot.size > 0, flow.size > 0
    source, model, moves = address(clip), address(pilot), address(flow)
    total, counts, rim = address(out), address(weights), address(taper)
    block, guide, places = _scratch()
    for i in range(clip.size):
        total[i] = counts[i] = 0
    for top in range(-SIDE, height, _PATCH_HEIGHT):
        for left in range(-SIDE, width, _PATCH_WIDTH):
            for g in range(len(grids)):
                t, basis = grids[g, 0], grids[g, 3]
                table = address(squares[basis])
                # Flat blocks keep no noise at all, and must not get an infinite weight.
                floor = table[1] + np.float32(1e-20)
                for y in range(top + grids[g, 1], min(top + _PATCH_HEIGHT, height), SIDE):
                    for x in range(left + grids[g, 2], min(left + _PATCH_WIDTH, width), SIDE):
                        if y == -SIDE or x == -SIDE:
                            continue
                        row, column = min(max(y, 0), height - SIDE), min(max(x, 0), width - SIDE)
                        first, stop = _follow(moves, moving, clip.shape, t, row, column, places)
                        depth = stop - first
                        # Planes go in pairs. An odd one out is its own partner.
                        places[stop] = places[stop - 1]
                        for k in range(0, depth, 2):
                            a, b = places[first + k], places[first + k + 1]
                            _analyse_planes((source, a, b, width, block, AREA * k, basis))
                            if guided:
                                _analyse_planes((model, a, b, width, guide, AREA * k, basis))
                        noise = np.float32(0)
                        for at in range(0, AREA, LANES):
                            noise += _shrink_tubes(
                                (block, guide, at, depth, guided, table, softness)
                            )
                        weight = np.float32(depth) * floor / (floor + noise)
                        for k in range(0, depth, 2):
                            a, b = places[first + k], places[first + k + 1]
                            _add_planes(
                                (block, AREA * k, basis, rim, weight, total, counts, a, b, width)
                            )
    sums, shares, given = out.reshape(-1), weights.reshape(-1), clip.reshape(-1)
    for i in range(clip.size):
        mean, fallback = sums[i] / shares[i], given[i]
        sums[i] = mean if shares[i] > 0 else fallback
