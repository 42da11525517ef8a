"""Write the damaged files that the README restores, into the folder `samples`."""

from pathlib import Path

import av
import numpy as np
import tifffile
from PIL import Image
from scipy.ndimage import convolve, rotate
from skimage import data

RANDOM = np.random.default_rng(0)


def pan(photograph, rows, columns):
    return np.array([photograph[t : t + rows, 3 * t : 3 * t + columns] for t in range(16)], float)


def record(light):
    return RANDOM.normal(light, 2).round().clip(0, 255).astype(np.uint8)


def write_blurred(path, clip, kernel):
    frames = record(convolve(clip, kernel[None, :, :, None] / kernel.sum()))
    with av.open(path, "w") as video:
        height, width = frames.shape[1:3]
        stream = video.add_stream("libx264", 8, {"crf": "12"}, height=height, width=width)
        for frame in frames:
            video.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        video.mux(stream.encode())


folder = Path("samples")
(folder / "clips").mkdir(parents=True, exist_ok=True)

smear = rotate(np.pad(np.ones((1, 13)), [(4, 4), (1, 1)]), 25, reshape=False, order=1)
write_blurred(folder / "shaky.mp4", pan(data.astronaut(), 288, 384), smear)
disk = 1.0 * (np.hypot(*np.mgrid[-3:4, -3:4]) < 3.1)
for name, photograph in ("cat", data.chelsea()), ("coffee", data.coffee()):
    write_blurred(folder / f"clips/{name}.mp4", pan(photograph[60:, 100:], 144, 192), disk)

grey = pan(data.camera()[60:, 120:], 200, 260)
tifffile.imwrite(folder / "striped.tif", record(grey + RANDOM.normal(0, 8, 260)))
rows, columns = np.mgrid[:200, :260]
scratches = (columns + rows // 4) % 70 < 3
tifffile.imwrite(folder / "scratched.tif", record(np.where(scratches, 255, grey)))
Image.fromarray(scratches).save(folder / "scratches.png")
print(f"Wrote the samples to {folder}/")
