"""The paper's convergence in time for several numbers of blocks, M: both priors, λ = 0.001."""

from experiment import PRIORS, SIDES, draw, error_by_time, parser, synthetic

arguments = parser(__doc__, "convergence_by_blocks").parse_args()
system, steps = synthetic(arguments.small), 4 if arguments.small else 256
panels = {
    f"{name}, {side}": {
        f"M = {blocks}": error_by_time(
            system, steps, prior=prior, blocks=blocks, as_published=published
        )
        for blocks in (1, 3, 10, 50)
    }
    for prior, name in PRIORS.items()
    for side, published in SIDES.items()
}
draw(panels, "seconds", arguments.out)
