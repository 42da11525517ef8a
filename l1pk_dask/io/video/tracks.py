"""Carry a video's sound and subtitles over to its result."""

from __future__ import annotations

import io
import logging
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer, OutputContainer

log = logging.getLogger(__name__)

_SILENT = ("yuv4mpegpipe", "h264")
_AAC_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 64000, 88200, 96000)
_BITS_A_CHANNEL = 96_000


class Tracks:
    """Copies the packets of other streams, or recodes sound that the container cannot hold."""

    def __init__(
        self, source: InputContainer, path: str, output: OutputContainer, origin: Fraction
    ) -> None:
        self.output, self.origin = output, origin
        self.copied: dict[int, Any] = {}
        self.recoded: dict[int, Any] = {}
        self.last_dts: dict[int, int] = {}
        muxer = output.format.name
        streams: list[Any] = [*source.streams.audio, *source.streams.subtitles]
        for stream in streams:
            usable = stream.codec_context is not None and muxer not in _SILENT
            if usable and _fits(stream, muxer):
                twin = self.copied[stream.index] = output.add_stream_from_template(stream)
            elif usable and stream.type == "audio":
                twin = self.recoded[stream.index] = _sound_encoder(stream, output)
            else:
                what = "sound" if stream.type == "audio" else "subtitles"
                log.warning(
                    "%s is written without the input's %s, which it cannot hold.", path, what
                )
                continue
            twin.metadata.update(stream.metadata)
        kept = [stream for stream in streams if stream.index in self.copied | self.recoded]
        self.packets: Iterator[av.Packet] = source.demux(kept) if kept else iter(())
        self.waiting = next(self.packets, None)

    def advance(self, seconds: float) -> None:
        """Pass on what comes before `seconds`, so that the muxer need hold nothing back."""
        while (packet := self.waiting) is not None:
            if (packet.dts or 0) * (packet.time_base or 0) - self.origin > seconds:
                return
            index = packet.stream.index
            if index in self.recoded:
                self._recode(packet, self.recoded[index])
            elif packet.size:
                self._copy(packet, index)
            self.waiting = next(self.packets, None)

    def finish(self) -> None:
        """Pass on the rest."""
        self.advance(float("inf"))
        for encoder in self.recoded.values():
            self.output.mux(encoder.encode(None))

    def _copy(self, packet: Any, index: int) -> None:
        if packet.dts is not None:
            shift = round(self.origin / packet.time_base)
            # Muxers refuse a clock that stands still, which coarse ticks can cause.
            dts = max(packet.dts - shift, self.last_dts.get(index, -(2**62)) + 1)
            packet.pts = packet.dts = self.last_dts[index] = dts
        packet.stream = self.copied[index]
        self.output.mux(packet)

    def _recode(self, packet: Any, encoder: Any) -> None:
        for frame in packet.decode():
            if frame.pts is not None:
                frame.pts -= round(self.origin / frame.time_base)
            self.output.mux(encoder.encode(frame))


def _fits(stream: Any, muxer: str) -> bool:
    """Try it: a container's list of codecs promises more than its muxer takes."""
    # AVI times sound by counting it, which only these survive.
    if muxer == "avi" and not stream.codec_context.name.startswith(("pcm_", "mp3", "mp2", "ac3")):
        return False
    try:
        with av.open(io.BytesIO(), "w", format=muxer) as trial:
            trial.add_stream_from_template(stream)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    return True


def _sound_encoder(stream: Any, output: OutputContainer) -> Any:
    codec = {"webm": "libopus", "avi": "pcm_s16le"}.get(output.format.name, "aac")
    given, channels = stream.codec_context.rate, stream.codec_context.channels
    rate = given if codec != "libopus" and given in _AAC_RATES else 48000
    layouts = {1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}
    layout = layouts.get(channels, f"{channels}c")
    encoder: Any = output.add_stream(codec, rate=rate, layout=layout)
    encoder.codec_context.bit_rate = min(_BITS_A_CHANNEL, 4 * rate) * channels
    return encoder
