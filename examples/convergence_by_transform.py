"""The paper's convergence under the FFT, the DCT and the db5 wavelet, for ρ = 1 and ρ = n3·n4.

Scaling a transform to another ρ scales the paper's step by as much, and nothing else. So each
transform runs at its own ρ, with that ratio as the step size. A projection does not depend on ρ.
"""

from experiment import draw, error_by_step, parser, synthetic

arguments = parser(__doc__, "convergence_by_transform").parse_args()
steps, panels = 40 if arguments.small else 150, {}
for transform in ("fft", "dct", "dwt"):
    system = synthetic(arguments.small, transform)
    tube = system[0][0, 0].size
    own_rho = tube if transform == "fft" else 1
    options = {"transform": transform, "blocks": 3}
    default = error_by_step(system, steps, **options)
    for rho in (1, tube):
        published = error_by_step(
            system, steps, step_size=rho / own_rho, as_published=True, **options
        )
        panels.setdefault(f"ρ = {rho}, as published", {})[transform.upper()] = published
        panels.setdefault(f"ρ = {rho}, default", {})[transform.upper()] = default
draw(panels, "steps", arguments.out)
