"""Stretch a smooth surface over the holes of a picture, from coarse to fine."""

from __future__ import annotations

import numpy as np

from l1pk_dask.kernels.jit import kernel


@kernel
def coarsen(picture: np.ndarray, lost: np.ndarray, half: np.ndarray, gone: np.ndarray) -> None:
    """Average the known pixels of each 2×2 square into `half`, and mark in `gone` where none is."""
    height, width = picture.shape
    for i in range(half.shape[0]):
        for j in range(half.shape[1]):
            total = count = np.float32(0)
            for y in (2 * i, min(2 * i + 1, height - 1)):
                for x in (2 * j, min(2 * j + 1, width - 1)):
                    known = np.float32(not lost[y, x])
                    total += known * picture[y, x]
                    count += known
            half[i, j], gone[i, j] = total / max(count, np.float32(1)), count == 0


@kernel
def refine(
    picture: np.ndarray, lost: np.ndarray, half: np.ndarray, tension: float, sweeps: int
) -> None:
    """Enlarge `half` into the lost pixels, then relax them towards min ‖Δx‖² + tension·‖∇x‖²."""
    height, width = picture.shape
    rows, columns = half.shape
    for y in range(height):
        i, near_i = y >> 1, min(max((y >> 1) + 2 * (y & 1) - 1, 0), rows - 1)
        for x in range(width):
            if lost[y, x]:
                j, near_j = x >> 1, min(max((x >> 1) + 2 * (x & 1) - 1, 0), columns - 1)
                sides = half[near_i, j] + half[i, near_j]
                picture[y, x] = (9 * half[i, j] + 3 * sides + half[near_i, near_j]) / 16
    if sweeps == 0:
        return
    # Beyond the border a pixel is its own neighbour, so its terms there cancel.
    bend = np.empty_like(picture)
    for y in range(height):
        up, down = max(y - 1, 0), min(y + 1, height - 1)
        for x in range(width):
            beside = picture[y, max(x - 1, 0)] + picture[y, min(x + 1, width - 1)]
            bend[y, x] = picture[up, x] + picture[down, x] + beside - 4 * picture[y, x]
    own, rate = np.float32(4 + tension), np.float32(1.3 / (20 + 4 * tension))
    for _ in range(sweeps):
        for y in range(height):
            up, down = max(y - 1, 0), min(y + 1, height - 1)
            for x in range(width):
                if lost[y, x]:
                    left, right = max(x - 1, 0), min(x + 1, width - 1)
                    around = bend[up, x] + bend[down, x] + bend[y, left] + bend[y, right]
                    move = rate * (own * bend[y, x] - around)
                    picture[y, x] += move
                    bend[y, x] -= np.float32(4) * move
                    bend[up, x] += move
                    bend[down, x] += move
                    bend[y, left] += move
                    bend[y, right] += move
