"""The damping and the thresholds of each step, from one channel's spectra."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from l1pk_dask.kernels.block_transforms import COSINE, HAAR, HALVES
from l1pk_dask.operators.aperture import Aperture, SpectralDamping
from l1pk_dask.priors.blocks import BlockThreshold, coefficient_noise, spread_shifts
from l1pk_dask.restore.blur_model import FINEST, ChannelModel
from l1pk_dask.restore.spectrum_fit import Frequencies, coarse_shape, typical_scene
from l1pk_dask.solver.loop import Step


class _Stage(NamedTuple):
    basis: int
    # The projection trusts the data as if the scene had this many times its power. The better the
    # last estimate, the more noise the next shrink can tell from detail.
    boldness: float
    threshold: float  # in standard deviations of each coefficient's error
    unresolved: float  # how much of the detail that the projection cannot see counts as error


# The first stage thresholds and the others reweight. Each takes another basis, since a shrink
# that is guided by its own result keeps its own mistakes.
_BRIGHTNESS = (
    _Stage(COSINE, 1.6, 2.8, 0.3),
    _Stage(HAAR, 7.0, 1.3, 0.1),
    _Stage(HALVES, 8.5, 1.2, 0.1),
    _Stage(COSINE, 10.0, 1.1, 0.1),
)
_COLOUR = (_Stage(HALVES, 2.5, 2.6, 0.3), _Stage(COSINE, 8.0, 1.15, 0.1))
# Coarse error gathers at edges, where it is several times its mean, and it looks like detail.
_COARSE_PEAK, _COARSE_CAUTION = 4.0, 4.0
_SOFTNESS = 2.0


def plan_steps(
    aperture: Aperture, channel: ChannelModel, scale: float, frames: int, colour: bool
) -> Iterator[Step]:
    """The steps for a brightness or a `colour` difference. `scale` converts the model's powers."""
    radius, passed = Frequencies.of(aperture.shape).radius, aperture.power
    coarse = scale * _COARSE_PEAK * channel.coarse * coarse_shape(radius)
    error = max(scale * channel.white, FINEST**2) + coarse
    scene = scale * channel.scene * typical_scene(radius) + FINEST**4
    unresolved = scene * error / (passed * scene + error)
    scene /= 1 + (_COARSE_CAUTION - 1) * coarse / error
    # A short clip has fewer blocks over each pixel, so it gets more grids.
    grids = 32 if frames < 4 else 16 if frames < 8 else 8
    for turn, stage in enumerate(_COLOUR if colour else _BRIGHTNESS):
        doubt = stage.boldness * scene
        total = passed * doubt + error
        noise = (passed * doubt**2 + stage.unresolved * error * unresolved) * error / total**2
        level = stage.threshold * coefficient_noise(noise, aperture.shape[1], channel.persistence)
        threshold = BlockThreshold(
            level, spread_shifts(grids, turn), _SOFTNESS, reweighted=turn > 0, bases=(stage.basis,)
        )
        yield Step(threshold, damping=SpectralDamping(error, doubt))
