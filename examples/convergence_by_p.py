"""The paper's convergence for p = 1 to 4: both priors, λ = 0.001, 3 blocks."""

from experiment import PRIORS, SIDES, draw, error_by_step, parser, synthetic

arguments = parser(__doc__, "convergence_by_p").parse_args()
system, steps = synthetic(arguments.small), 40 if arguments.small else 150
panels = {
    f"{name}, {side}": {
        f"p = {p}": error_by_step(
            system,
            steps,
            prior=prior,
            p=p,
            blocks=3,
            as_published=published,
        )
        for p in (1, 2, 3, 4)
    }
    for prior, name in PRIORS.items()
    for side, published in SIDES.items()
}
draw(panels, "steps", arguments.out)
