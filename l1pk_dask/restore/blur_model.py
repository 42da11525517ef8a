"""What a clip's spectra say about its scene, its error and the kernel that it was given."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from l1pk_dask.restore.psf import cropped, narrowed
from l1pk_dask.restore.spectra import Spectra
from l1pk_dask.restore.spectrum_fit import (
    Fit,
    Frequencies,
    fit_spectrum,
    passed_power,
    typical_scene,
)

# Error below this share of the data's range is lost in float32 arithmetic.
FINEST = 2e-5
_FEWEST_PIXELS, _ENOUGH_PIXELS = 16, 150
_WIDTHS = (0.94, 0.88, 0.83, 0.77, 0.7, 0.6, 0.45, 0.25, 0.01)
# A codec's error stays under this share of the scene. More means frames sharper than the kernel.
_MOST_COARSE = 0.015
# Coarse error in a colour difference is at least this share of that in the brightness, though
# subsampling hides it.
_COLOUR_COARSE = 0.04


class ChannelModel(NamedTuple):
    """Powers in one channel."""

    scene: float  # as a multiple of `typical_scene`
    white: float
    coarse: float  # as a multiple of `coarse_shape`
    persistence: float  # the error's correlation from frame to frame


@dataclass(frozen=True)
class BlurModel:
    """One clip's statistics. Every tile uses the same, so that no seam or flicker shows."""

    psf: np.ndarray
    width: float  # of `psf`, as a share of the kernel that was given
    unit: float  # powers are in multiples of its square
    channels: tuple[ChannelModel, ...]
    trust: float = 1.0  # how much of the change is made

    def describe(self) -> dict[str, Any]:
        """The choices in the data's units, for the brightness and then any colour differences."""
        return {
            "noise": [self.unit * math.sqrt(channel.white) for channel in self.channels],
            "coarse_error": [self.unit * math.sqrt(channel.coarse) for channel in self.channels],
            "error_persistence": [channel.persistence for channel in self.channels],
            "kernel_width": self.width,
        }


def choose_model(
    samples: Sequence[Spectra],
    frame: Sequence[int],
    psf: np.ndarray,
    unit: float,
    noise: float | None,
) -> BlurModel:
    """Fit the model of a clip. It has no channels if the clip shows too little to be restored."""
    spectra = sum(samples[1:], samples[0])
    if math.prod(spectra.patch) < _FEWEST_PIXELS or not spectra.power.any():
        return BlurModel(psf, 1.0, unit, ())
    looks = max(spectra.patches, 0.5)
    powers = spectra.power / looks
    least = max(min(spectra.step, spectra.spread / 32) ** 2 / 12, (FINEST * spectra.spread) ** 2)
    given = 0.0 if noise is None else max(least, min(noise / unit, 1e3) ** 2)
    if len(powers) == 3 and powers[1:].sum() < 1e-12 * powers[0].sum():
        least, given = 3 * least, 3 * given  # Grey stored as colour has its noise three times.

    def fit(channel: int, kernel: np.ndarray) -> Fit:
        passed = passed_power(kernel, spectra.patch)
        found = fit_spectrum(powers[channel], looks, passed, spectra.patch, least)
        # The given level stands, unless the frames plainly hold more: that would be amplified.
        return replace(found, white=given) if found.white < 4 * given else found

    width, brightness = 1.0, fit(0, psf)
    if noise is None:
        width, brightness = _best_width(brightness, lambda share: fit(0, narrowed(psf, share)))
    if width < 1:
        psf = cropped(narrowed(psf, width))
    fits = brightness, *(fit(channel, psf) for channel in range(1, len(powers)))
    coarse = _COLOUR_COARSE * brightness.coarse
    channels = (_summarise(spectra, i, found, coarse) for i, found in enumerate(fits))
    # A few pixels say little about their spectrum, and a frame no larger than the kernel is lit
    # mostly from outside. There, part of the change gains where all of it would lose.
    kernels = min(
        length / max(size - 1, 0.1) for length, size in zip(frame, psf.shape, strict=True)
    )
    trust = min((math.prod(frame) / _ENOUGH_PIXELS) ** 0.7, kernels / 2.5, 1.0)
    return BlurModel(psf, width, unit, tuple(channels), trust)


def _best_width(given: Fit, fit: Callable[[float], Fit]) -> tuple[float, Fit]:
    """Narrow the kernel if that explains the spectrum far better.

    It is never widened: a scene may well be softer than most, but hardly sharper.
    """
    width, best, lowest = 1.0, given, given.cost
    for trial in _WIDTHS:
        found = fit(trial)
        # Beside coarse error the evidence is weak, as either can stand in for the other.
        doubt = 3 if found.coarse > found.white else 1
        cost = found.cost + doubt * max(0.3 * given.cost, 30) * min(1 - trial, 0.3)
        if cost < lowest:
            width, best, lowest = trial, found, cost
        elif given.coarse_share < _MOST_COARSE and trial < width - 0.1:
            break
    return width, best


def _summarise(spectra: Spectra, channel: int, fit: Fit, least_coarse: float) -> ChannelModel:
    at = Frequencies.of(spectra.patch)
    scene, error = fit.scene(at), fit.error(at.radius)
    clear = fit.passed * scene / (fit.passed * scene + error)
    # The fit says little where error hides the scene, so only its level is kept, not its shape.
    weights = clear / (at.radius + 0.02) * (at.radius > 0.03) + 1e-30
    level = math.exp(np.average(np.log(scene / typical_scene(at.radius)), weights=weights))
    persistence = 0.0
    if spectra.pairs >= 0.5:
        # Error that a codec carries from frame to frame cancels in their difference.
        fresh = spectra.change[channel] / spectra.pairs / error
        persistence = float(np.clip(1 - np.average(fresh, weights=(1 - clear) ** 2), 0, 0.9))
    return ChannelModel(level, fit.white, max(fit.coarse, least_coarse), persistence)
