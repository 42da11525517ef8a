"""The paper's destriping: every fifth row of the Yale faces is multiplied by 0.01.

The data is YaleFace.mat (48×42×64×38, from the Extended Yale Face Database B of Georghiades,
Belhumeur and Kriegman), in the authors' repository github.com/khenneberger/L1PK-Algorithms.
"""

from pathlib import Path

import numpy as np
from experiment import compare, parser, timed
from scipy.io import loadmat

import l1pk_dask as l1pk

flags = parser(__doc__, "destriping")
flags.add_argument("faces", type=Path, help="the path of YaleFace.mat")
arguments = flags.parse_args()

faces = loadmat(arguments.faces)["YaleFace"] / 255
faces = faces[:, :, :4, :2] if arguments.small else faces
rows = len(faces)
gains = np.where(np.arange(1, rows + 1) % 5, 1, 0.01)
A = np.zeros((rows, rows, *faces.shape[2:]))
A[:, :, 0, 0] = np.diag(gains)
striped = l1pk.tprod(A, faces)
rounded = np.rint(255 * striped).astype(np.uint8)

estimates = {
    "observed": (striped, 0),
    "as published": timed(
        lambda: l1pk.solve(A, striped, prior="lowrank", max_iter=rows, as_published=True).x
    ),
    "default": timed(lambda: l1pk.destripe(striped, direction="rows", gain=gains, axes="YXTZ")),
    "8 bits, gains unknown": timed(lambda: l1pk.destripe(rounded, axes="YXTZ") / 255),
}
compare(faces, estimates, lambda tensor: tensor[:, :, 0, 0], arguments.out)
