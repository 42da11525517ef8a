"""A video as upright frames, with the values that PyAV gives them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
from av.container import InputContainer
from av.video.reformatter import VideoReformatter
from av.video.stream import VideoStream

from l1pk_dask.io.limits import check_frame
from l1pk_dask.io.source import Source
from l1pk_dask.io.video import pixels
from l1pk_dask.io.video.container import check_whole, frames_of, open_video, picture_stream

_EXACT_CODECS = ("ffv1", "rawvideo", "png", "huffyuv", "ffvhuff", "utvideo", "qtrle", "magicyuv")
_BARE = ("h264", "hevc", "mpegvideo", "m4v")
_DEFAULT_RATE = Fraction(25)


def read(path: str, key: str | None) -> Source:
    check_whole(path)
    with open_video(path) as container:
        stream = picture_stream(container, path)
        check_frame(path, stream.codec_context.height, stream.codec_context.width)
        facts = _timing(path, container, stream)
    with open_video(path) as container:
        stream = picture_stream(container, path)
        first = next(frames_of(container, stream), None)
        if first is None:
            raise EOFError("it holds no whole frame")
        facts |= pixels.describe(first) | {"darkening": pixels.darkening(first)}
        codec = facts["codec"] = stream.codec_context.name
        facts["exact"] = codec in _EXACT_CODECS or (codec == "h264" and first.format.is_rgb)
        aspect = stream.sample_aspect_ratio
        facts["aspect"] = _ratio(aspect) if aspect else None
        size = (first.height, first.width)
    samples, dtype = facts["samples"], np.dtype(np.uint8 if facts["bits"] == 8 else np.uint16)

    def decode(_: int) -> Iterator[np.ndarray]:
        times: list[int | None] = []
        converter = VideoReformatter()
        with open_video(path) as container:
            for frame in frames_of(container, picture_stream(container, path)):
                if (frame.height, frame.width) != size:
                    raise ValueError(
                        f"{path} has frames of mixed sizes: frame {len(times)} is {frame.height}×"
                        f"{frame.width}, and the first is {size[0]}×{size[1]}. Cut it in two there."
                    )
                times.append(frame.pts)
                packed = pixels.PACKED[samples, dtype.itemsize]
                values = converter.reformat(frame, format=packed, threads=1).to_ndarray()
                yield pixels.upright(values, facts["display"])
        # Packets may hold half a frame, or one that is never shown.
        if len(times) < source.shape[0]:
            source.shape = (len(times), *source.shape[1:])
            facts["times"] = None if facts["container"] == "avi" else _in_order(times)

    shape = (facts.pop("count"), *(size[::-1] if pixels.is_sideways(facts["display"]) else size))
    source = Source(
        path,
        "video",
        shape if samples == 1 else (*shape, samples),
        dtype,
        "TYX" if samples == 1 else "TYXS",
        decode,
        {"video": facts, "lossy": not facts["exact"]},
    )
    source.decoder_bytes = decoder_bytes(facts, size[0] * size[1])
    return source


def decoder_bytes(facts: dict[str, Any], area: int) -> int:
    """Return the memory that decoding takes: FFmpeg's code, its reference frames, and RGB."""
    depth = 1 if facts["bits"] == 8 else 2
    planes = {"420": 1.5, "422": 2}.get(facts["chroma"], facts["samples"])
    references = 3 if facts["exact"] else 8 if area > 2**22 else 18
    return 20 * 10**6 + int(
        area * (references * (planes * depth + 1) + 3 * facts["samples"] * depth)
    )


def _timing(path: str, container: InputContainer, stream: VideoStream) -> dict[str, Any]:
    """Count and time the frames from their packets, without decoding."""
    times: list[int | None] = []
    last, end = (0, 0), 0
    name = container.format.name
    for packet in container.demux(stream):
        if packet.is_corrupt:
            raise EOFError(f"frame {len(times)} is incomplete")
        if packet.size and not packet.is_discard:
            # AVI stores no time of showing, and FFmpeg's guess at it runs late.
            times.append(packet.dts if name == "avi" else packet.pts)
            last = max(last, (packet.pts or 0, packet.duration or 0))
            end = (packet.pos or 0) + packet.size
    if not times or (name == "yuv4mpegpipe" and end < os.path.getsize(path)):
        raise EOFError("it ends inside a frame")
    rate = stream.average_rate or stream.guessed_rate or _DEFAULT_RATE
    if name in _BARE:
        rate = stream.codec_context.framerate or rate
    # Broadcast streams carry the time of day.
    origin = (container.start_time or 0) if name in ("mpegts", "mpeg") else 0
    return {
        "container": name,
        "count": len(times),
        "rate": _ratio(rate),
        "tick": _ratio(stream.time_base or 1 / rate),
        "times": None if name in _BARE else _in_order(times),
        "last_duration": last[1],
        "origin_microseconds": origin,
    }


def _ratio(value: Any) -> tuple[int, int]:
    """Of a Fraction, or of PyAV's own kind of rational."""
    return Fraction(value.numerator, value.denominator).as_integer_ratio()


def _in_order(times: list[Any]) -> list[int] | None:
    if None in times:
        return None
    ordered = sorted(times)
    return ordered if all(earlier < later for earlier, later in pairwise(ordered)) else None
