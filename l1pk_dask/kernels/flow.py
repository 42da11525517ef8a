"""Smooth optical flow between pictures with holes, and warping along it.

A flow is float32 (rows, columns, 2): the move, down and across, at the centre of each cell.
"""

from __future__ import annotations

import numpy as np

from l1pk_dask.kernels.jit import kernel

CELL = 4


@kernel
def _move_at(flow: np.ndarray, y: int, x: int) -> tuple[float, float]:
    rows, columns, _ = flow.shape
    v = min(max((y + 0.5) / CELL - 0.5, 0.0), rows - 1.0)
    u = min(max((x + 0.5) / CELL - 0.5, 0.0), columns - 1.0)
    i, j = int(v), int(u)
    m, n, v, u = min(i + 1, rows - 1), min(j + 1, columns - 1), v - i, u - j
    a, b, c, d = (1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u
    return (
        a * flow[i, j, 0] + b * flow[i, n, 0] + c * flow[m, j, 0] + d * flow[m, n, 0],
        a * flow[i, j, 1] + b * flow[i, n, 1] + c * flow[m, j, 1] + d * flow[m, n, 1],
    )


@kernel
def _cubic(t: float) -> tuple[float, float, float, float]:
    """Catmull–Rom weights of four pixels, for a place `t` past the second."""
    s = 1 - t
    return -0.5 * t * s * s, s + t * s * (1 - 1.5 * t), t + t * s * (1 - 1.5 * s), -0.5 * t * t * s


@kernel
def warp(planes: np.ndarray, flow: np.ndarray, share: float, out: np.ndarray) -> None:
    """Fetch each pixel of `out` from `share` of its move away.

    The last of the `planes` is an error variance. It is taken from the nearest pixel, and grows
    where the move leaves the picture.
    """
    count, height, width = planes.shape
    for y in range(height):
        for x in range(width):
            dy, dx = _move_at(flow, y, x)
            v, u = y + share * dy, x + share * dx
            beyond = max(-v, -u, v - height + 1, u - width + 1, 0.0)
            v, u = min(max(v, 0.0), height - 1.0), min(max(u, 0.0), width - 1.0)
            i, j = int(v), int(u)
            down, (a, b, c, d) = _cubic(v - i), _cubic(u - j)
            j0, j2, j3 = max(j - 1, 0), min(j + 1, width - 1), min(j + 2, width - 1)
            for p in range(count - 1):
                total = 0.0
                for k in range(4):
                    row = min(max(i + k - 1, 0), height - 1)
                    left = a * planes[p, row, j0] + b * planes[p, row, j]
                    total += down[k] * (left + c * planes[p, row, j2] + d * planes[p, row, j3])
                out[p, y, x] = total
            out[count - 1, y, x] = planes[count - 1, int(v + 0.5), int(u + 0.5)] + 0.05 * beyond


@kernel
def improve_flow(one: np.ndarray, other: np.ndarray, stiffness: float, flow: np.ndarray) -> None:
    """Take one robust Horn–Schunck step. Cells that see only holes follow their neighbours.

    `one` and `other` are (brightness, error variance), both already warped along `flow`.
    """
    _, height, width = one.shape
    rows, columns, _ = flow.shape
    sums = np.zeros((rows, columns, 5))
    for y in range(1, height - 1):
        for x in range(1, width - 1):
            gy = (one[0, y + 1, x] - one[0, y - 1, x] + other[0, y + 1, x] - other[0, y - 1, x]) / 4
            gx = (one[0, y, x + 1] - one[0, y, x - 1] + other[0, y, x + 1] - other[0, y, x - 1]) / 4
            gap = other[0, y, x] - one[0, y, x]
            weight = 1 / np.sqrt(gap * gap + 4e-4) / (1 + 100 * (one[1, y, x] + other[1, y, x]))
            i, j = y // CELL, x // CELL
            rest = gap - gy * flow[i, j, 0] - gx * flow[i, j, 1]
            sums[i, j, 0] += weight * gy * gy
            sums[i, j, 1] += weight * gy * gx
            sums[i, j, 2] += weight * gx * gx
            sums[i, j, 3] -= weight * gy * rest
            sums[i, j, 4] -= weight * gx * rest
    for _ in range(12):
        for i in range(rows):
            for j in range(columns):
                total, py, px = 1e-4, sums[i, j, 3], sums[i, j, 4]
                for m, n in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
                    if 0 <= m < rows and 0 <= n < columns:
                        dy, dx = flow[m, n, 0] - flow[i, j, 0], flow[m, n, 1] - flow[i, j, 1]
                        pull = stiffness / np.sqrt(dy * dy + dx * dx + 0.1)
                        total += pull
                        py += pull * flow[m, n, 0]
                        px += pull * flow[m, n, 1]
                a, b, c = sums[i, j, 0] + total, sums[i, j, 1], sums[i, j, 2] + total
                flow[i, j, 0] = (c * py - b * px) / (a * c - b * b)
                flow[i, j, 1] = (a * px - b * py) / (a * c - b * b)
