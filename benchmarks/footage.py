"""Read test footage, and damage it as a camera would."""

from __future__ import annotations

import argparse
import io
import itertools
from pathlib import Path

import av
import numpy as np
from scipy import signal


def data_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that already has the folder of real footage."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="the folder of test footage")
    return parser


def read_clip(source: Path | io.BytesIO, count: int = 24, start: int = 0) -> np.ndarray:
    """Frames of a video as uint8 (frames, height, width, 3)."""
    with av.open(source) as video:
        chosen = itertools.islice(video.decode(video=0), start, start + count)
        return np.array([frame.to_ndarray(format="rgb24") for frame in chosen])


def convolve_clip(clip: np.ndarray, psf: np.ndarray, mode: str) -> np.ndarray:
    """Convolve each of (frames, height, width, ...) in float64."""
    kernel = np.expand_dims(psf, (0, *range(3, clip.ndim)))
    return signal.fftconvolve(np.asarray(clip, np.float64), kernel, mode, axes=(1, 2))


def digitise(light: np.ndarray, noise: float, seed: int = 0) -> np.ndarray:
    """Add white noise, and round to 8 bits."""
    light = light + np.random.default_rng(seed).normal(0, noise, light.shape)
    return light.round().clip(0, 255).astype(np.uint8)


def film(clip: np.ndarray, psf: np.ndarray, noise: float = 2) -> tuple[np.ndarray, np.ndarray]:
    """The truth and what a camera records of it. Both lose the border, whose light gets in."""
    seen = digitise(convolve_clip(clip, psf, "valid"), noise)
    top, left = ((size - 1) // 2 for size in psf.shape)
    return clip[:, top : top + seen.shape[1], left : left + seen.shape[2]], seen


def compress(clip: np.ndarray, crf: int, codec: str = "libx264") -> np.ndarray:
    """A colour clip of even size, after a round trip through a codec with 4:2:0 colour."""
    stored = io.BytesIO()
    options = {"crf": str(crf), "threads": "1"}
    if codec == "libx265":
        options["x265-params"] = "log-level=none:pools=none"
    with av.open(stored, "w", format="mp4") as video:
        stream = video.add_stream(codec, 30, options, height=clip.shape[1], width=clip.shape[2])
        frames = (av.VideoFrame.from_ndarray(np.ascontiguousarray(a), "rgb24") for a in clip)
        for frame in itertools.chain(frames, [None]):
            video.mux(stream.encode(frame))
    stored.seek(0)
    return read_clip(stored, len(clip))


def psnr(truth: np.ndarray, estimate: np.ndarray) -> float:
    """In dB for a peak of 255, after clipping the estimate to 8 bits' range."""
    gaps = np.asarray(estimate, np.float64).clip(0, 255) - truth
    return float(20 * np.log10(255 / max(np.sqrt(np.mean(gaps**2)), 1e-15)))


def aligned_psnr(truth: np.ndarray, estimate: np.ndarray) -> float:
    """Of a grey picture less 20 pixels of border, at the best shift of up to 4 whole pixels."""
    inner, shifts = np.s_[20:-20, 20:-20], np.array(list(np.ndindex(9, 9))) - 4
    return max(psnr(truth[inner], np.roll(estimate, by, (0, 1))[inner]) for by in shifts)
