"""Orthogonal wavelet transforms of any length.

Each level halves what is left of the axis, with periodic ends. Where that is odd, its last sample
is set aside as it is. The number of levels is PyWavelets' largest useful one, and at least 1.
"""

from __future__ import annotations

import numpy as np
import pywt


def check_wavelet(name: str) -> None:
    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f"The transform names an unknown wavelet, {name!r}. Use one of PyWavelets' orthogonal "
            "ones, such as haar, db5, sym4 or coif2."
        )
    wavelet = pywt.Wavelet(name)
    taps = np.array(wavelet.dec_lo)
    overlaps = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
    overlaps[0] -= 1
    # PyWavelets calls the Meyer wavelet orthogonal, but its filter only approximates that.
    if not wavelet.orthogonal or np.abs(overlaps).max() > 1e-9:
        raise ValueError(
            f"The wavelet {name!r} is not orthogonal, and the transform must be. Use one of the "
            "haar, db, sym or coif families."
        )


def _spans(name: str, length: int) -> list[int]:
    """How many leading samples each level transforms."""
    levels = max(1, pywt.dwt_max_level(length, name))
    return [2 * (length >> level) for level in range(1, levels + 1) if length >> level]


def analyse(x: np.ndarray, name: str) -> np.ndarray:
    """Transform the last axis. The coarsest coefficients come first."""
    out = x.copy()
    for span in _spans(name, x.shape[-1]):
        halves = pywt.dwt(out[..., :span], name, mode="periodization")
        out[..., : span // 2], out[..., span // 2 : span] = halves
    return out


def synthesise(x: np.ndarray, name: str) -> np.ndarray:
    """The inverse of `analyse`."""
    out = x.copy()
    for span in reversed(_spans(name, x.shape[-1])):
        halves = out[..., : span // 2], out[..., span // 2 : span]
        out[..., :span] = pywt.idwt(*halves, name, mode="periodization")
    return out
