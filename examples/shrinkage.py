"""The paper's shrinkage curves: the prox of λ‖·‖₁^p for p = 1 to 4.

For one number the paper's formula is the prox. Beside entries that become zero, it is not.
"""

import numpy as np
from experiment import SIDES, parser
from matplotlib.figure import Figure

import l1pk_dask as l1pk

LAM = 0.5
NEIGHBOURS = {"alone": [], "beside 1, 0.2, 0, 0, 0": [1, 0.2, 0, 0, 0]}

arguments = parser(__doc__, "shrinkage").parse_args()
values = np.linspace(-3, 3, 7 if arguments.small else 121)
figure = Figure(figsize=(9, 6), layout="constrained")
for row, (setting, others) in zip(figure.subplots(2, 2), NEIGHBOURS.items(), strict=True):
    for axes, (side, published) in zip(row, SIDES.items(), strict=True):
        for p in (1, 2, 3, 4):
            curve = [l1pk.prox_l1p([z, *others], LAM, p, as_published=published)[0] for z in values]
            axes.plot(values, curve, label=f"p = {p}")
            print(f"{side}, {setting}, p = {p}: 3 becomes {curve[-1]:.4f}")
        axes.set(title=f"{side}: z {setting}", xlabel="z", ylabel="prox", ylim=(-2.7, 2.7))
        axes.legend()
figure.savefig(arguments.out, dpi=80)
