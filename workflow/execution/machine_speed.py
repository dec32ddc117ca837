"""How fast this machine is, from the time of one small mock.

Processors in use differ by a factor of two or more, which none of the plan's constants can allow for.
"""

from functools import cache

import numpy as np

from radiowl.sky.fields import gaussian_fields
from radiowl.teams import Team

from ..settings.loading import load_config
from ..surveys.preparation import prepare
from .batches import realise
from .ensembles import Ensembles

#: A mock of `paper` that is small, and yet shares its time among galaxies and transforms as a large one does.
_SMALL_PAPER = {
    "sky.nside": 512,
    "sky.area_deg2": 1500,
    "spectra.lmax": 1024,
    "galaxies.density_arcmin2": 1.0,
    "monte_carlo.iterate": [],
}
#: That mock's time on a machine for which the constants of `planning` and `ensemble_costs` hold unscaled.
_FITTED_SECONDS = 0.33
#: The quickest of these counts, since the first sets things up, and other programs may disturb some.
_REPEATS = 8


@cache
def slowness() -> float:
    """What a planned time is multiplied by on this machine. It takes a few seconds to measure."""
    observation = prepare(load_config("paper", _SMALL_PAPER))
    survey, theory = observation.survey, observation.theory
    assert theory is not None
    mocks = Ensembles(observation).observed(gaussian_fields(theory.compute(survey.lmax)), None)
    with Team(1).working():
        return min(realise(survey, mocks, np.arange(1)).seconds for _ in range(_REPEATS)) / _FITTED_SECONDS
