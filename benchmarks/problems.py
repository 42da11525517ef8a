"""Seeded problems that outgrow the memory, each in its own way. Plain NumPy and SciPy make them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.signal
import zarr


class Case(NamedTuple):
    """A command's arguments, less its output, and what it should write."""

    arguments: list[Any]
    truth: np.ndarray | None
    """None where the reference is the same command with no bound on memory."""
    input_bytes: int


def product(A: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The t-product of fourth-order tensors under the FFT, some rows at a time."""
    B = np.empty((len(A), *X.shape[1:]))
    faces = scipy.fft.rfft2(X).transpose(2, 3, 0, 1)
    step = max(1, 2**24 // A[0].size)
    for start in range(0, len(A), step):
        rows = scipy.fft.rfft2(A[start : start + step]).transpose(2, 3, 0, 1)
        B[start : start + step] = scipy.fft.irfft2(
            (rows @ faces).transpose(2, 3, 0, 1), A.shape[2:]
        )
    return B


def system(folder: Path, shape: tuple[int, ...], columns: int, density: float, *flags: Any) -> Case:
    """Store a Gaussian A of this shape and its B, with zarr's default chunks and compression."""
    random = np.random.default_rng(0)
    A = random.standard_normal(shape)
    X = random.standard_normal((shape[1], columns, *shape[2:]))
    X *= random.random(X.shape, np.float32) < density
    B = product(A, X)
    for name, tensor in (("A", A), ("B", B)):
        zarr.create_array(folder / f"{name}.zarr", data=tensor)
    arguments = ["solve", folder / "A.zarr", folder / "B.zarr", *flags]
    return Case(arguments, X if shape[0] >= shape[1] else None, A.nbytes + B.nbytes)


def many_columns(folder: Path, scale: float) -> Case:
    return system(folder, (12, 6, 32, 32), round(16000 * scale), 0.2, "--p", 2)


def many_rows(folder: Path, scale: float) -> Case:
    return system(folder, (max(128, round(4096 * scale)), 64, 32, 32), 4, 0.2)


def many_faces(folder: Path, scale: float) -> Case:
    side = 16 * round(128 * scale**0.5)
    return system(folder, (12, 4, side, side), 1, 1.0, "--prior", "lowrank", "--p", 2)


def underdetermined(folder: Path, scale: float) -> Case:
    columns = round(8000 * scale)
    flags = "--p", 2, "--lam", 1e-4 / columns, "--tol", 0, "--max-iter", 20
    return system(folder, (6, 12, 32, 32), columns, 0.05, *flags)


def long_clip(folder: Path, scale: float) -> Case:
    """Frames of white noise, which has the most detail for a blur to take away."""
    shape = (round(580 * scale), 352, 576, 3)
    truth = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    taps = np.exp(-0.5 * np.arange(-2, 3) ** 2)
    kernel = np.outer(taps, taps)[..., None] / taps.sum() ** 2
    path, frame = folder / "clip.zarr", (356, 580, 3)
    clip = zarr.create_array(path, shape=(len(truth), *frame), dtype=float, chunks=(1, *frame))
    for number, sharp in enumerate(truth):
        clip[number] = scipy.signal.fftconvolve(sharp.astype(float), kernel, axes=(0, 1))
    flags = "--psf", "gaussian:1:5", "--mode", "full", "--noise", 0
    return Case(["deblur", path, *flags], truth, clip.nbytes)


CASES: dict[str, Callable[[Path, float], Case]] = {
    make.__name__: make
    for make in (many_columns, many_rows, many_faces, underdetermined, long_clip)
}


def relative_error(truth: Any, path: Path) -> float:
    """Compare a stored result with the truth, in slabs of whole chunks."""
    result = zarr.open_array(path, mode="r")
    error = size = 0.0
    for start in range(0, result.shape[0], result.chunks[0]):
        slab = slice(start, start + result.chunks[0])
        wanted = np.asarray(truth[slab], float)
        error += np.linalg.norm(result[slab] - wanted) ** 2
        size += np.linalg.norm(wanted) ** 2
    return float(np.sqrt(error / size))
