"""What converting costs: peak memory for a long clip and a 4K one, and what encoding loses.

python benchmarks/files.py [--data FOLDER]
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np
from measure import L1PK, print_table, run_measured

from l1pk_dask import io
from l1pk_dask.metrics import psnr

# Name, frames, height, width, and the outputs with their bounds in MB.
CLIPS = (
    ("long", 4000, 288, 352, (("out.zarr", 400), ("out.tif", 400), ("out.mp4", 400))),
    ("4K", 24, 2160, 3840, (("out.zarr", 600), ("out.tif", 600), ("out.mp4", 1000))),
)
FOOTAGE = ("formats/realshort.mp4", "formats/sideways movie.mov", "video/carphone.mp4")


def make_clip(path: Path, frames: int, height: int, width: int) -> None:
    """A panning texture, with the B-frames and references that a camera's file has."""
    texture = np.random.default_rng(0).integers(0, 256, (height // 8, width // 8, 3), np.uint8)
    texture = texture.repeat(8, 0).repeat(8, 1)
    options = {"preset": "ultrafast", "x264-params": "bframes=3:ref=4"}
    with av.open(str(path), "w") as output:
        stream: Any = output.add_stream("libx264", rate=25, options=options)
        stream.height, stream.width = height, width
        for index in range(frames):
            frame = av.VideoFrame.from_ndarray(np.roll(texture, 2 * index, 1), format="rgb24")
            output.mux(stream.encode(frame))
        output.mux(stream.encode())


def memory_rows() -> Iterator[list[Any]]:
    for name, frames, height, width, outputs in CLIPS:
        with tempfile.TemporaryDirectory() as folder:
            clip = Path(folder, "clip.mp4")
            make_clip(clip, frames, height, width)
            size = f"{name}: {frames}×{height}×{width}, {frames * height * width * 3 / 1e6:.0f} MB"
            for out, bound in outputs:
                command = [L1PK, "convert", clip, Path(folder, out), "--memory", f"{bound}MB"]
                yield [size, Path(out).suffix, bound, round(run_measured(command).peak / 1e6)]


def loss_rows(data: Path) -> Iterator[list[Any]]:
    for name in FOOTAGE:
        source = io.open_source(data / name)
        frames, row = source.read(), [Path(name).name]
        with tempfile.TemporaryDirectory() as folder:
            for suffix in (".y4m", ".mp4", ".webm"):
                io.write(f"{folder}/out{suffix}", frames, like=source)
                row.append(f"{psnr(frames, io.open_source(f'{folder}/out{suffix}').read()):.1f}")
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real footage")
    data = parser.parse_args().data
    print_table(["clip, and its size as RGB", "to", "memory (MB)", "peak (MB)"], memory_rows())
    if data:
        print_table(["clip", "Y4M (dB)", "MP4 (dB)", "WebM (dB)"], loss_rows(data))


if __name__ == "__main__":
    main()
