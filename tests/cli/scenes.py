"""Small inputs for the command, and ways to look at what it leaves."""

import subprocess
import sys
from pathlib import Path

import av
import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.data import astronaut


def sharp(frames=4, rows=48, columns=64):
    photograph = astronaut()
    corners = [(70 + k % 50, 180 + k % 70) for k in range(frames)]
    return np.stack([photograph[y : y + rows, x : x + columns] for y, x in corners])


def recorded(signal, noise=2):
    noisy = signal + np.random.default_rng(0).normal(0, noise, signal.shape)
    return np.clip(np.rint(noisy), 0, 255).astype(np.uint8)


def blurred(clip, sigma=1.5):
    return recorded(gaussian_filter(clip.astype(float), (0, sigma, sigma, 0)))


def psnr(truth, estimate):
    return 10 * np.log10(255**2 / np.mean((np.asarray(estimate, float) - truth) ** 2))


def save_video(path, clip):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 25, options={"crf": "10"})
        stream.height, stream.width = clip.shape[1:3]
        for frame in clip:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        container.mux(stream.encode())


def load_video(path):
    with av.open(str(path)) as container:
        return np.stack([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])


def snapshot(folder="."):
    """Every name under a folder, with each file's content and time."""
    return {
        path: path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns)
        for path in Path(folder).rglob("*")
    }


def start(line, **options):
    """Start the command as a process of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-m", "l1pk_dask", *line.split()], **pipes | options)
