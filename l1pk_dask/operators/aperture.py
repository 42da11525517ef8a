"""A convolution seen through a camera's frame: light from outside reaches the border.

This is `Convolution(mode="valid")` for noisy frames. The scene is a canvas larger than the frame,
on which the convolution is circular, and the measurements lack one strip of rows and one of
columns. Once those strips hold their most likely values, the projection is a division of spectra.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import ducc0.fft
import numpy as np
from scipy import fft

# The FFT joins opposite edges. These spare pixels let them meet smoothly.
_SPARE = 4
_BATCH_SAMPLES = 150_000  # Frames go through the FFT in batches that fit the second cache.
_BATCH_ENTRIES = 250_000


class SpectralDamping(NamedTuple):
    """Power spectra on the canvas, laid out as `rfft2` does. The damping is their ratio."""

    error: np.ndarray  # of the measurements
    doubt: np.ndarray  # of the estimate that is projected
    passes: int = 1  # over the unseen strips, each of which goes on from the last


def canvas_shape(seen: Sequence[int], kernel: Sequence[int]) -> tuple[int, int]:
    """The size of the scene that is solved for, for frames and a kernel of these sizes."""
    rows, columns = (max(n + k - 1 + _SPARE, 8) for n, k in zip(seen, kernel, strict=True))
    return fft.next_fast_len(rows), fft.next_fast_len(columns, real=True)


def frequency_response(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The kernel's `rfft2` on a grid, with its centre at the origin. It may exceed the grid."""
    wrapped = np.zeros(shape)
    places = ((np.arange(k) - k // 2) % n for k, n in zip(psf.shape, shape, strict=True))
    np.add.at(wrapped, np.ix_(*places), psf)
    return fft.rfft2(wrapped)


class Aperture:
    """Where frames of one size lie on their canvas, and how the kernel acts there."""

    def __init__(self, psf: np.ndarray, seen: Sequence[int]) -> None:
        self.shape = canvas_shape(seen, psf.shape)
        self.response = frequency_response(psf, self.shape).astype(np.complex64)
        self.power = np.abs(self.response) ** 2
        self.seen = tuple(
            slice((n - s) // 2, (n - s) // 2 + s) for n, s in zip(self.shape, seen, strict=True)
        )
        # The strips are solved in turn. They meet only at the corners, so on noisy frames one pass
        # over both will do, unless those are large or a slanted kernel ties rows to columns.
        corner = math.prod(size + _SPARE for size in psf.shape)
        self.passes = 1 + min(corner // 500, 2) + int(12 * corner / math.prod(self.shape))
        slant = np.abs(self.power[1:] - self.power[:0:-1]).sum() / self.power.sum()
        self.passes += min(math.ceil(5 * slant - 0.1), 5)
        self.unseen = [
            np.arange(span.stop, span.start + n) % n
            for span, n in zip(self.seen, self.shape, strict=True)
        ]

    def blur(self, x: np.ndarray) -> np.ndarray:
        """What the camera sees of a scene."""
        return fft.irfft2(fft.rfft2(x) * self.response, self.shape)[:, *self.seen]

    def extended(self, frames: np.ndarray) -> np.ndarray:
        """Frames on their canvas, with a ramp from each edge round to the opposite one."""
        canvas = np.zeros((len(frames), *self.shape), np.float32)
        canvas[:, *self.seen] = frames
        for axis, unseen, span in zip((1, 2), self.unseen, self.seen, strict=True):
            lines = np.moveaxis(canvas, axis, -1)
            ramp = np.linspace(0, 1, len(unseen) + 2, dtype=np.float32)[1:-1]
            last, first = lines[..., span.stop - 1, None], lines[..., span.start, None]
            lines[..., unseen] = last + (first - last) * ramp
        return canvas


class ApertureSystem:
    """An aperture with its measurements: float32 frames, as `Aperture.extended` gives them."""

    def __init__(self, aperture: Aperture, canvas: np.ndarray) -> None:
        self.aperture = aperture
        (height, width), (rows, columns) = aperture.shape, aperture.unseen
        size = max(_BATCH_SAMPLES // (height * width), 1)
        self.batches = [slice(start, start + size) for start in range(0, len(canvas), size)]
        self.measured = np.empty((len(canvas), *aperture.response.shape), np.complex64)
        for batch in self.batches:
            ducc0.fft.r2c(canvas[batch], axes=(1, 2), out=self.measured[batch])
        self.residual, self.direction = np.empty_like(self.measured), np.empty_like(canvas)
        self.down = _waves(rows, height, height)
        self.across = _waves(columns, width // 2 + 1, width)

    def step(self, block: int, x: np.ndarray, damping: SpectralDamping) -> np.ndarray:
        response = self.aperture.response
        weights = 1 / (self.aperture.power * damping.doubt + damping.error)
        gains = (response.conj() * damping.doubt * weights).astype(np.complex64)
        weights = (weights / weights.max()).astype(np.float32)
        residual, width = self.residual, self.aperture.shape[1]
        for batch in self.batches:
            if not (x[batch.start, 0].any() or x[batch].any()):
                residual[batch] = self.measured[batch]
                continue
            spectrum = ducc0.fft.r2c(x[batch], axes=(1, 2), out=residual[batch])
            spectrum *= response
            np.subtract(self.measured[batch], spectrum, out=spectrum)
        for _ in range(damping.passes):
            self._fill_rows(residual, weights)
            self._fill_columns(residual, weights)
        for batch in self.batches:
            residual[batch] *= gains
            ducc0.fft.c2r(
                residual[batch],
                axes=(1, 2),
                lastsize=width,
                forward=False,
                inorm=2,
                out=self.direction[batch],
                allow_overwriting_input=True,
            )
        return self.direction

    def _fill_rows(self, residual: np.ndarray, weights: np.ndarray) -> None:
        """Change the unseen rows so that Σ weights·|residual|² is least."""
        pull = np.concatenate([self.down @ (residual[b] * weights) for b in self.batches])
        lags = fft.ifft(weights.T.astype(np.float64), norm="forward")
        change = _solve_toeplitz(lags, pull.transpose(2, 1, 0)).transpose(2, 1, 0)
        back = self.down.conj().T
        for batch in self.batches:
            self._amend(residual, batch, back @ change[batch])

    def _fill_columns(self, residual: np.ndarray, weights: np.ndarray) -> None:
        height, width = self.aperture.shape
        # The other half of each spectrum is this half's conjugate, mirrored.
        mirror = -np.arange(height) % height
        halved = self.across.T.copy()
        halved[[0, -1] if width % 2 == 0 else 0] /= 2
        pull = np.concatenate([(residual[b] * weights) @ halved for b in self.batches])
        pull += pull[:, mirror].conj()
        whole = np.hstack([weights, weights[mirror, (width - 1) // 2 : 0 : -1]])
        half = height // 2 + 1
        lags = fft.ifft(whole[:half].astype(np.float64), norm="forward")
        change = _solve_toeplitz(lags, pull[:, :half].transpose(1, 2, 0)).transpose(2, 0, 1)
        change = np.concatenate([change, change[:, mirror[half:]].conj()], axis=1)
        back = self.across.conj()
        for batch in self.batches:
            self._amend(residual, batch, change[batch] @ back)

    def _amend(self, residual: np.ndarray, batch: slice, change: np.ndarray) -> None:
        """Keep the change in the measurements too, so that the next step starts from it."""
        residual[batch] -= change
        self.measured[batch] -= change


def _waves(places: np.ndarray, count: int, length: int) -> np.ndarray:
    """The rows of the inverse Fourier matrix at `places`."""
    return np.exp(2j * np.pi / length * np.outer(places, np.arange(count))).astype(np.complex64)


def _solve_toeplitz(lags: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Solve one system a frequency, whose entry (i, j) is lags[i − j], for every frame."""
    size = targets.shape[1]
    gaps = np.arange(size)[:, None] - np.arange(size)
    # The targets hold float32 rounding, which a smaller eigenvalue would only amplify.
    lags[:, 0] *= 1 + 1e-6
    solved = np.empty_like(targets)
    count = max(_BATCH_ENTRIES // (size * max(targets.shape[1:])), 1)
    for start in range(0, len(lags), count):
        part = slice(start, start + count)
        matrices = lags[part][:, gaps]
        # LAPACK is slow to substitute many targets in a small system.
        if targets.shape[2] > size:
            solved[part] = np.linalg.inv(matrices) @ targets[part]
        else:
            solved[part] = np.linalg.solve(matrices, targets[part])
    return solved
