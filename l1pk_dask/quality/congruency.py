"""Phase congruency: how well a picture's frequencies agree that there is a feature at a pixel.

This is Kovesi's measure on a bank of log-Gabor filters, with the constants that FSIM fixes.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

_WAVELENGTHS = (6, 12, 24, 48)
_ORIENTATIONS = 4
_RADIAL_WIDTH = np.log(0.55)
_ANGULAR_WIDTH = np.pi / _ORIENTATIONS / 1.2
# The energy of noise has a Rayleigh distribution. Cut at its mean plus two deviations, over the
# empirical 1.7 by which that overstates the noise in this measure.
_NOISE_CUT = (np.sqrt(np.pi / 2) + 2 * np.sqrt(2 - np.pi / 2)) / 1.7


def _frequencies(length: int) -> np.ndarray:
    """Frequencies in FFT order, stretched for an odd length so that they reach ±½ too."""
    return fft.fftfreq(length) * length / max(length - length % 2, 1)


def _medians(pictures: np.ndarray) -> np.ndarray:
    # NumPy's sort is vectorised, and several times as quick as its median.
    ordered = np.sort(pictures.reshape(len(pictures), -1))
    return (ordered[:, (ordered.shape[1] - 1) // 2] + ordered[:, ordered.shape[1] // 2]) / 2


class PhaseCongruency:
    """The measure for pictures of one shape, on a scale of 0 to 255."""

    def __init__(self, height: int, width: int) -> None:
        down, across = _frequencies(height)[:, None], _frequencies(width)
        radius, angle = np.hypot(down, across), np.arctan2(-down, across)
        low_pass = 1 / (1 + (radius / 0.45) ** 30)
        low_pass[0, 0], radius[0, 0] = 0, 1
        self._rings = np.empty((len(_WAVELENGTHS), height, width), np.float32)
        for ring, wavelength in zip(self._rings, _WAVELENGTHS, strict=True):
            ring[:] = low_pass * np.exp(-0.5 * (np.log(radius * wavelength) / _RADIAL_WIDTH) ** 2)
        self._wedges = np.empty((_ORIENTATIONS, height, width), np.float32)
        for index, wedge in enumerate(self._wedges):
            turn = (angle - index * np.pi / _ORIENTATIONS + np.pi) % (2 * np.pi) - np.pi
            wedge[:] = np.exp(-0.5 * (turn / _ANGULAR_WIDTH) ** 2)
        self._noise_gains = [self._noise_gain(wedge) for wedge in self._wedges]

    def _noise_gain(self, wedge: np.ndarray) -> float:
        """From the median power at the finest scale to the squared Rayleigh scale of the energy."""
        finest = np.square(self._rings[0] * wedge).sum(dtype=float)
        summed = np.square(fft.ifft2(self._rings.sum(axis=0) * wedge, norm="ortho").real)
        return float(summed.sum(dtype=float) / (finest * np.log(2))) if finest else 0.0

    def __call__(self, picture: np.ndarray) -> np.ndarray:
        """Measure (count, height, width)."""
        # No filter passes the mean. Without it a flat picture has no rounding error to respond to.
        mean = picture.mean(axis=(1, 2), dtype=float, keepdims=True)
        spectrum = fft.fft2((picture - mean).astype(np.float32))
        energy = np.zeros(picture.shape, np.float32)
        amplitude = np.zeros(picture.shape, np.float32)
        for wedge, noise_gain in zip(self._wedges, self._noise_gains, strict=True):
            responses = fft.ifft2(self._rings[:, None] * (spectrum * wedge), overwrite_x=True)
            sizes = np.abs(responses)
            amplitude += sizes.sum(axis=0)
            noise = _NOISE_CUT * np.sqrt(_medians(np.square(sizes[0])) * noise_gain)
            total = responses.sum(axis=0)
            # Turned by the mean phase, the real part agrees with it and the imaginary part strays.
            responses *= total.conj() * (1 / (np.abs(total) + np.float32(1e-4)))
            agreement = responses.real.sum(axis=0) - np.abs(responses.imag).sum(axis=0)
            energy += np.maximum(agreement - noise.astype(np.float32)[:, None, None], 0)
        return np.divide(energy, amplitude, out=np.zeros_like(energy), where=amplitude > 0)
