"""The paper's algorithms in careful NumPy, as the baseline for speed.

A and B are transformed once, FFTs are real and use all cores, and faces are batched through
`matmul` and `svd`. Tensors are held with their face axes first, so that each face is contiguous.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle

import numpy as np
import scipy.fft

AXES = (0, 1)


def faces_first(tensor: np.ndarray) -> np.ndarray:
    return tensor.transpose(2, 3, 0, 1)


def forward(tubes: np.ndarray) -> np.ndarray:
    return scipy.fft.rfft2(tubes, axes=AXES, workers=-1)


def inverse(faces: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return scipy.fft.irfft2(faces, shape, axes=AXES, workers=-1, overwrite_x=True)


def soft(z: np.ndarray, threshold: float) -> np.ndarray:
    return z - z.clip(-threshold, threshold)


def tprod(A: np.ndarray, X: np.ndarray) -> np.ndarray:
    faces = forward(faces_first(A)) @ forward(faces_first(X))
    return faces_first(inverse(faces, A.shape[2:]))


def prox_nuclear(Z: np.ndarray, lam: float) -> np.ndarray:
    U, values, Vh = np.linalg.svd(forward(faces_first(Z)), full_matrices=False)
    kept = np.maximum(values - lam, 0)
    return faces_first(inverse(U @ (kept[..., None] * Vh), Z.shape[2:]))


def _blocks(A: np.ndarray, B: np.ndarray, count: int) -> list[tuple[np.ndarray, ...]]:
    """A(τ), A(τ)ᴴ / ‖A(τ)‖² and B(τ), transformed."""
    blocks = []
    for a, b in zip(np.array_split(A, count), np.array_split(B, count), strict=True):
        faces = forward(faces_first(a))
        adjoint = np.ascontiguousarray(faces.conj().swapaxes(2, 3)) / np.sum(a**2)
        blocks.append((faces, adjoint, forward(faces_first(b))))
    return blocks


def sparse_iterates(
    A: np.ndarray, B: np.ndarray, lam: float, blocks: int, accelerated: bool = False
) -> Iterator[np.ndarray]:
    """X after each step of Algorithm 2, or of Algorithm 5, for p = 1."""
    shape, gamma = A.shape[2:], 1.0
    x = z = last = np.zeros((*shape, A.shape[1], B.shape[1]))
    for a, adjoint, b in cycle(_blocks(A, B, blocks)):
        z = plain = z + inverse(adjoint @ (b - a @ forward(x)), shape)
        if accelerated:
            following = 0.5 + np.sqrt(0.25 + gamma**2)
            z, last, gamma = plain + (gamma - 1) / following * (plain - last), plain, following
        x = soft(z, lam)
        yield faces_first(x)


def low_rank(A: np.ndarray, B: np.ndarray, lam: float, blocks: int, steps: int) -> np.ndarray:
    """X after these steps of Algorithm 3, for p = 1. Only the core leaves the transform domain."""
    shape, system = A.shape[2:], _blocks(A, B, blocks)
    x = np.zeros((*system[0][0].shape[:2], A.shape[1], B.shape[1]), complex)
    z = x.copy()
    for step in range(steps):
        a, adjoint, b = system[step % blocks]
        z += adjoint @ (b - a @ x)
        U, values, Vh = np.linalg.svd(z, full_matrices=False)
        kept = forward(soft(inverse(values, shape), lam)).real
        x = (U * kept[..., None, :]) @ Vh
    return faces_first(inverse(x, shape))
