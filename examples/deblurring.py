"""The paper's deblurring: 100 colour frames, a 5×5 Gaussian with σ = 1, no noise, full convolution.

The paper takes a QCIF sequence, such as Foreman, from media.xiph.org/video/derf. Any video will do.
"""

from itertools import islice
from pathlib import Path

import av
import numpy as np
from experiment import compare, parser, timed

import l1pk_dask as l1pk

flags = parser(__doc__, "deblurring")
flags.add_argument("video", type=Path, help="the path of a colour video")
arguments = flags.parse_args()

with av.open(arguments.video) as video:
    frames = islice(video.decode(video=0), 3 if arguments.small else 100)
    clip = np.array([frame.to_ndarray(format="rgb24") for frame in frames]) / 255
clip = clip[:, :32, :32] if arguments.small else clip
taps = np.exp(-0.5 * np.arange(-2, 3) ** 2)
psf = np.outer(taps, taps) / taps.sum() ** 2
blurred = l1pk.operators.Convolution(psf, axes=(1, 2)).forward(clip)


def as_published():
    # The paper's order of axes is width, colour, height, frames.
    blur, B = l1pk.operators.Convolution(psf, axes=(2, 0)), blurred.transpose(2, 3, 1, 0)
    options = {"prior": "lowrank", "blocks": 1, "momentum": "nesterov", "max_iter": 150, "tol": 0}
    return l1pk.solve(blur, B, as_published=True, **options).x.transpose(3, 2, 0, 1)


estimates = {
    "observed": (blurred[:, 2:-2, 2:-2], 0),
    "as published": timed(as_published),
    "default": timed(lambda: l1pk.deblur(blurred, psf, mode="full", noise=0)),
}
compare(clip, estimates, lambda tensor: tensor[0], arguments.out)
