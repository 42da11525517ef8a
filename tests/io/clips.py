"""Make and inspect videos with PyAV alone."""

from fractions import Fraction

import av
import numpy as np


def scene(frames=6, height=48, width=64, dtype=np.uint8):
    """Smooth colour waves that drift, different under every flip and turn."""
    t, y, x, c = np.ogrid[:frames, :height, :width, :3]
    waves = np.sin(x / 11 + t / 3 + 2 * c) * np.cos(y / 13 - c) + y / height - x / width / 2
    return np.rint((0.42 + 0.2 * waves) * np.iinfo(dtype).max).astype(dtype)


def make(
    path,
    values,
    codec="libx264",
    pixels="yuv420p",
    times=None,
    sound=None,
    turn=None,
    options=None,
    **tags,
):
    """`times` are in milliseconds; `tags` are attributes of the codec."""
    with av.open(str(path), "w") as output:
        stream = output.add_stream(codec, rate=20, options=options or {})
        stream.height, stream.width, stream.pix_fmt = *values.shape[1:3], pixels
        if times:
            stream.codec_context.time_base = Fraction(1, 1000)
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        if turn:
            stream.set_display_rotation(*turn)
        track = sound and output.add_stream(sound, rate=48000, layout="mono")
        for index, picture in enumerate(values):
            packed = "rgb24" if values.dtype == np.uint8 else "rgb48le"
            frame = av.VideoFrame.from_ndarray(picture, format=packed)
            frame.colorspace = tags.get("colorspace", 2)
            frame = frame.reformat(format=pixels, dst_color_range=tags.get("color_range", 1))
            frame.pts = times[index] if times else index
            frame.time_base = Fraction(1, 1000 if times else 20)
            output.mux(stream.encode(frame))
        output.mux(stream.encode())
        if track:
            tone = 9000 * np.sin(2 * np.pi * 440 * np.arange(2400 * len(values)) / 48000)
            frame = av.AudioFrame.from_ndarray(tone.astype(np.int16)[None], "s16", "mono")
            frame.rate, frame.pts = 48000, 0
            output.mux(track.encode(frame) + track.encode())
    return path


def frames(path):
    with av.open(str(path)) as container:
        return list(container.decode(video=0))


def shown(path, packed="rgb24"):
    return np.stack([np.rot90(f.to_ndarray(format=packed), f.rotation // 90) for f in frames(path)])


def sound_of(path):
    """Return the samples of the first channel, and their rate."""
    with av.open(str(path)) as container:
        resampler = av.AudioResampler("fltp")
        parts = [out for f in container.decode(audio=0) for out in resampler.resample(f)]
        return np.concatenate([part.to_ndarray()[0] for part in parts]), parts[0].rate


def psnr(truth, estimate):
    error = np.mean((truth.astype(float) - estimate) ** 2)
    return 10 * np.log10(np.iinfo(truth.dtype).max ** 2 / max(error, 1e-12))
