"""The paper's accelerated against regular convergence: t = 1, λ = 0.001, p = 2.

The paper calls M = 25 the block size here, and elsewhere the number of blocks. Both are run.
"""

from experiment import SIDES, draw, error_by_time, parser, synthetic

MOMENTA = {"none": None, "Algorithm 5": "nesterov", "k/(k+3)": "k/(k+3)"}

arguments = parser(__doc__, "acceleration").parse_args()
system, steps = synthetic(arguments.small), 4 if arguments.small else 128
panels = {
    f"{blocks} blocks of {50 // blocks} rows, {side}": {
        name: error_by_time(
            system, steps, p=2, blocks=blocks, momentum=momentum, as_published=published
        )
        for name, momentum in (MOMENTA if published else {"none": None, "auto": "auto"}).items()
    }
    for blocks in (2, 25)
    for side, published in SIDES.items()
}
draw(panels, "seconds", arguments.out)
