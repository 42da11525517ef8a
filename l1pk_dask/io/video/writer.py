"""Encode frames with the timing, colour tags and sound of the video that they came from."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, BinaryIO

import av
import numpy as np
from av.container import OutputContainer
from av.video.reformatter import VideoReformatter

from l1pk_dask.io.samples import Samples
from l1pk_dask.io.source import reading
from l1pk_dask.io.target import Target
from l1pk_dask.io.video import pixels
from l1pk_dask.io.video.codecs import Encoding, choose
from l1pk_dask.io.video.container import THREADS, frames_of, open_video, picture_stream
from l1pk_dask.io.video.tracks import Tracks

log = logging.getLogger(__name__)

_STEADY = ("avi", "yuv4mpegpipe", "h264")
_STALE_TAGS = ("major_brand", "minor_version", "compatible_brands", "encoder", "duration")


@dataclass(frozen=True)
class _Clock:
    rate: Fraction
    tick: Fraction
    # In ticks: when each frame starts, and when the last one ends.
    times: list[int]
    # The input's time that is the output's zero, in seconds.
    origin: Fraction


@dataclass
class _Y4mFile:
    """Puts the pixels' aspect ratio into the header, where PyAV cannot."""

    file: BinaryIO
    aspect: Fraction | None

    def write(self, data: bytes) -> int:
        count = len(data)
        if self.aspect and not self.file.tell():
            data = data.replace(b" A0:0", b" A%d:%d" % self.aspect.as_integer_ratio(), 1)
        self.file.write(data)
        return count


def write(place: str, samples: Samples) -> None:
    target = samples.target
    encoding = choose(target)
    clock = _clock(target, encoding.muxer)
    # The only way to keep this encoder from printing its settings.
    if encoding.codec == "libsvtav1":
        os.environ.setdefault("SVT_LOG", "0")
    try:
        _encode(place, samples, encoding, clock)
    except av.FFmpegError as error:
        if isinstance(error, OSError | MemoryError):
            raise
        raise ValueError(
            f"{target.path} cannot be written as {encoding.codec}: {error.strerror}. "
            "Write .mkv losslessly, or .tif."
        ) from error


def _encode(place: str, samples: Samples, encoding: Encoding, clock: _Clock) -> None:
    target, like, count = samples.target, samples.target.like, len(clock.times) - 1
    # A late first frame is timed in the movie's own ticks, which are milliseconds unless told.
    ticks = {"movie_timescale": str(math.lcm(1000, clock.tick.denominator))}
    if not clock.times[0] or int(ticks["movie_timescale"]) > 10**6:
        ticks = {}
    options = {
        "mp4": {"movflags": "+faststart", **ticks},
        "mov": ticks,
        "yuv4mpegpipe": {"strict": "unofficial"},
    }
    with ExitStack() as stack:
        file: Any = f"file:{place}"
        if encoding.muxer == "yuv4mpegpipe":
            file = _Y4mFile(stack.enter_context(open(place, "wb")), _aspect(target, encoding))
        output = stack.enter_context(
            av.open(file, "w", encoding.muxer, options.get(encoding.muxer, {}))
        )
        stream = _add_video(output, target, encoding, clock)
        tracks = None
        if like and like.kind == "video" and like.shape[0] == count:
            with reading(like.path):
                source = stack.enter_context(open_video(like.path))
            tags = source.metadata.items()
            output.metadata.update({k: v for k, v in tags if k.lower() not in _STALE_TAGS})
            tracks = Tracks(source, target.path, output, clock.origin)
        durations = dict(zip(clock.times, np.diff(clock.times).tolist(), strict=False))

        def put(frame: av.VideoFrame | None) -> None:
            for packet in stream.encode(frame):
                packet.duration = durations.get(packet.pts, 0)
                output.mux(packet)

        frames = _decoded(samples) if encoding.direct else _converted(samples, encoding)
        for time, frame in zip(clock.times[:-1], frames, strict=True):
            frame.pts, frame.time_base, frame.duration = time, clock.tick, durations[time]
            put(frame)
            if tracks:
                tracks.advance(float(time * clock.tick))
        put(None)
        if tracks:
            tracks.finish()


def _clock(target: Target, muxer: str) -> _Clock:
    facts, count = target.metadata.get("video", {}), target.frames()[1][0]
    rate, times = Fraction(*facts.get("rate", (25, 1))), facts.get("times")
    steady = _Clock(rate, 1 / rate, list(range(count + 1)), Fraction(0))
    if not times or len(times) != count:
        return steady
    tick = Fraction(*facts["tick"])
    if muxer in _STEADY and not muxer == facts["container"] == "avi":
        slips = (np.array(times) - times[0]) * float(tick * rate) - np.arange(count)
        if np.abs(slips).max() > 0.5:
            rate = (Fraction(count - 1) / ((times[-1] - times[0]) * tick)).limit_denominator(1001)
            message = (
                "%s cannot hold a varying frame rate, and has %.4g frames a second throughout."
            )
            log.warning(message, target.path, rate)
        return _Clock(rate, 1 / rate, steady.times, times[0] * tick)
    shift = round(Fraction(facts["origin_microseconds"], 10**6) / tick)
    end = times[-1] + (facts["last_duration"] or max(1, round(1 / (rate * tick))))
    return _Clock(rate, tick, [time - shift for time in (*times, end)], shift * tick)


def _colour(target: Target, encoding: Encoding) -> tuple[int, int]:
    """Return the matrix and the range to convert with, and to tag."""
    facts = target.metadata.get("video", {})
    if not encoding.pixels.startswith("yuv"):
        return pixels.UNSPECIFIED if encoding.pixels.startswith("gray") else 0, pixels.FULL
    if encoding.codec == "mjpeg":
        return pixels.BT601, pixels.FULL
    if not facts.get("chroma"):
        # Players that ignore tags assume this one.
        return pixels.BT601, pixels.LIMITED
    return pixels.BT601 if encoding.muxer == "yuv4mpegpipe" else facts["matrix"], facts["range"]


def _aspect(target: Target, encoding: Encoding) -> Fraction | None:
    facts = target.metadata.get("video", {})
    if not facts.get("aspect"):
        return None
    turned = pixels.is_sideways(facts["display"]) != pixels.is_sideways(encoding.display)
    return Fraction(*facts["aspect"]) ** (-1 if turned else 1)


def _add_video(output: OutputContainer, target: Target, encoding: Encoding, clock: _Clock) -> Any:
    facts = target.metadata.get("video", {})
    _, (_, height, width, _) = target.frames()
    stream: Any = output.add_stream(encoding.codec, rate=clock.rate, options=encoding.options)
    codec = stream.codec_context
    sideways = pixels.is_sideways(encoding.display)
    codec.height, codec.width = (width, height) if sideways else (height, width)
    codec.pix_fmt = encoding.pixels
    codec.time_base = stream.time_base = clock.tick
    codec.colorspace, codec.color_range = _colour(target, encoding)
    codec.color_primaries = facts.get("primaries", pixels.UNSPECIFIED)
    codec.color_trc = facts.get("transfer", pixels.UNSPECIFIED)
    codec.thread_type, codec.thread_count = "SLICE", THREADS
    if aspect := _aspect(target, encoding):
        codec.sample_aspect_ratio = aspect
        told = encoding.muxer in ("mp4", "mov", "yuv4mpegpipe") or "x26" in encoding.codec
        if aspect != 1 and not told:
            message = "%s will show square pixels, where the input's were %s. MP4 would keep that."
            log.warning(message, target.path, aspect)
    if encoding.display:
        stream.set_display_matrix(encoding.display)
    if encoding.codec == "libx265" and encoding.muxer != "matroska":
        # Apple's players know no other tag.
        codec.codec_tag = "hvc1"
    return stream


def _converted(samples: Samples, encoding: Encoding) -> Iterator[av.VideoFrame]:
    target, converter = samples.target, VideoReformatter()
    matrix, levels = _colour(target, encoding)
    lift = target.metadata.get("video", {}).get("darkening", 0)
    for values in samples.frames():
        if lift and encoding.pixels.startswith("yuv") and values.itemsize == 1:
            values = values + np.uint8(lift) * ((values > 0) & (values <= 255 - lift))
        stored = pixels.as_stored(values, encoding.display)
        yield pixels.to_frame(stored, encoding.pixels, matrix, levels, converter)


def _decoded(samples: Samples) -> Iterator[av.VideoFrame]:
    like = samples.target.like
    assert like is not None
    with reading(like.path), open_video(like.path) as container:
        for frame in frames_of(container, picture_stream(container, like.path)):
            # Or the encoder would copy the input's choice of frame types.
            frame.pict_type = av.video.frame.PictureType.NONE
            yield frame
            samples.advance(math.prod(like.shape[1:]))
