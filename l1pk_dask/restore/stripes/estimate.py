"""Estimate each line's gain and offset from a sample of one clip."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from l1pk_dask.kernels.lines import fit_pairs
from l1pk_dask.restore.clip import colour_turn
from l1pk_dask.restore.stripes.faults import find_jumps, find_lost
from l1pk_dask.restore.stripes.profile import Chain, Strength
from l1pk_dask.restore.stripes.strength import FAINT, first_guess

_FEWEST_LINES = 5
_FEWEST_SAMPLES = 4


class Estimate(NamedTuple):
    """seen = gain × truth + offset, each (channels, lines). A gain of 0 marks a lost line."""

    gain: np.ndarray
    offset: np.ndarray
    damage: float  # how much rougher the stripes make the frames, in the data's units


class _Steps(NamedTuple):
    """What the pairs of neighbouring lines of one channel show."""

    fitted: np.ndarray  # (lines − 1, 2): next − this = [0] + [1] × their mean
    precision: np.ndarray
    roughness: float  # the usual size of what the fit leaves over


def estimate(sample: np.ndarray) -> Estimate:
    """Estimate the stripes of a (channels, lines, samples) array."""
    channels, count, samples = sample.shape
    gain, offset = np.ones((channels, count)), np.zeros((channels, count))
    centre, contrast = _centre_and_contrast(sample)
    if count < _FEWEST_LINES or samples < _FEWEST_SAMPLES or contrast == 0:
        return Estimate(gain, offset, 0.0)

    lost, faulty = np.zeros((2, channels, count), bool)
    edges = np.zeros(count - 1, bool)
    steps, harm = [], 0.0
    for c in range(channels):
        lines = np.clip((sample[c] - centre[c]) / contrast, -100, 100).astype(np.float32, "C")
        lost[c] = find_lost(lines)
        harm += _bridge(lines, lost[c])
        steps.append(_measure(lines))
        faulty[c], found = _find_jumps(lines, steps[c])
        edges |= found
    stripes = _separate(steps, edges, (lost | faulty).any(axis=0))

    gain = np.exp(stripes[..., 1])
    offset = contrast * stripes[..., 0] + centre[:, None] * (1 - gain)
    harm += np.sum(np.diff(np.where(lost[..., None], 0, stripes), axis=1) ** 2) / 2
    damage = contrast * float(np.sqrt(harm / lost.size))
    return Estimate(np.where(lost, 0, gain), np.where(lost, 0, offset), damage)


def _centre_and_contrast(sample: np.ndarray) -> tuple[np.ndarray, float]:
    """Each channel's mean, and one standard deviation, both unmoved by a few hot pixels."""
    few = sample[:, :, :: max(1, sample[0].size // 50_000)].astype(float)
    low, high = np.quantile(few, [0.01, 0.99])
    if low < high:
        few = few.clip(low, high)
    centre = few.mean(axis=(1, 2))
    few -= centre[:, None, None]
    size = np.abs(few).max()
    return centre, float(size * np.std(few / size)) if np.ptp(few, axis=(1, 2)).any() else 0.0


def _bridge(lines: np.ndarray, lost: np.ndarray) -> float:
    """Replace lost lines by their neighbours' blend. Return the sum of their mean square errors."""
    sound, harm = np.flatnonzero(~lost), 0.0
    for j in np.flatnonzero(lost):
        place = np.interp(j, sound, np.arange(len(sound)))
        before, after = lines[sound[int(place)]], lines[sound[int(np.ceil(place))]]
        blend = before + np.float32(place % 1) * (after - before)
        harm += float(np.mean((blend - lines[j]) ** 2))
        lines[j] = blend
    return harm


def _measure(lines: np.ndarray) -> _Steps:
    # A saturated pixel does not follow its line's gain.
    usable = ((lines > lines.min()) & (lines < lines.max())).astype(np.float32)
    fits = np.zeros((len(lines) - 1, 6))
    few = slice(None, None, max(1, lines.shape[1] // 256) | 1)
    fit_pairs(lines[:, few].copy(), usable[:, few].copy(), 0.02, fits)
    seen = fits[fits[:, 2] > 0, 5]
    roughness = max(float(np.median(seen)) if seen.size else 0.0, 2e-3)
    fit_pairs(lines, usable, 0.6 * roughness, fits)
    return _Steps(
        fits[:, :2], fits[:, [2, 3, 3, 4]].reshape(-1, 2, 2) + 1e-3 * np.eye(2), roughness
    )


def _as_logs(fitted: np.ndarray) -> np.ndarray:
    """The steps in offset and log gain."""
    return np.stack([fitted[:, 0], 2 * np.arctanh(np.clip(fitted[:, 1] / 2, -0.95, 0.95))], axis=1)


def _find_jumps(lines: np.ndarray, measured: _Steps) -> tuple[np.ndarray, np.ndarray]:
    steps = _as_logs(measured.fitted)
    strength, scale, blurred = first_guess(steps, measured.roughness)
    variance = 2 * np.diag((1.1 * strength) ** 2) * scale[1:, None, None] ** 2
    return find_jumps(lines, steps, variance + 0.15 * np.linalg.inv(measured.precision), blurred)


def _separate(measured: list[_Steps], edges: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """The (channels, lines, 2) stripes.

    Colour is turned into brightness and two differences, each with its own strengths. The scene
    is much smoother in the differences, and stripes common to all channels vanish from them.
    """
    turn = colour_turn(len(measured))
    precision = np.mean([m.precision for m in measured], axis=0)
    roughness = float(np.mean([m.roughness for m in measured]))
    logs = np.array([_as_logs(m.fitted) for m in measured])

    chains, strengths, parts = [], [], []
    for steps in np.tensordot(turn, logs, 1):
        guess, scale, blurred = first_guess(steps, roughness)
        if guess[0] < 0.04 * roughness:
            guess[:] = FAINT  # No sign of dense stripes: touch the faulty lines only.
        chains.append(Chain(steps, precision, edges, faulty, scale))
        start = Strength(*np.log(guess), 0.0)
        highest = Strength(*np.log(guess * (6 if blurred else 3)), 3, 2, 0.85 * blurred)
        strength, part = chains[-1].fit(start, highest)
        strengths.append(strength)
        parts.append(part)
    stripes = np.tensordot(turn.T, parts, 1)

    # A pair's fit is centred on the level that the pair shows, which its own offsets have moved.
    slopes = np.array([m.fitted[:, 1] for m in measured]).clip(-1.5, 1.5)
    for _ in range(20):
        centred, before = logs.copy(), stripes
        centred[..., 0] += slopes * (stripes[:, 1:, 0] + stripes[:, :-1, 0]) / 2
        turned = zip(chains, np.tensordot(turn, centred, 1), strengths, strict=True)
        parts = [replace(chain, steps=steps).stripes(strength) for chain, steps, strength in turned]
        stripes = np.tensordot(turn.T, parts, 1)
        if np.abs(stripes - before).max() < 0.01 * roughness:
            break
    if max(s.log_offset for s in strengths) < np.log(10 * FAINT):
        stripes[:, ~faulty] = 0
    return stripes
