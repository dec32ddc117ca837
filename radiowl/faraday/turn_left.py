"""The turn that a survey would be left with, from its screen's spectrum and the noise of its sources."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Real
from ..draws import Key, Stream
from ..galaxies.kernel import simulate_sums
from ..galaxies.kernel_steps import TURN_MEANS
from ..galaxies.model import GalaxyModel
from ..sky.geometry import Geometry
from ..theory.matrices import field_variance
from .screens import Screen
from .windows import ladder

#: These measure one source's noise in the turn to about 1%.
_CELLS, _IN_CELL = 2**13, 16


class TurnLeft(NamedTuple):
    """The turn that the estimators see, in radians."""

    mean: float
    #: C_ℓ of the rest: of the noise of the measured turn, and of what it leaves of the screen.
    of_noise: Real
    of_screen: Real
    #: The transform of the weight with which the imaginary part of a `turn_term` enters the cells around it.
    of_neighbours: Real
    #: The σ of the window, if the turn is measured.
    window: float | None = None

    @property
    def noise(self) -> float:
        return math.sqrt(field_variance(self.of_noise))

    @property
    def rms(self) -> float:
        return math.sqrt(field_variance(self.of_noise + self.of_screen))


def unmeasured(screen: Screen, geometry: Geometry) -> TurnLeft:
    cl = screen.spectrum(geometry.max_ell)
    return TurnLeft(screen.mean, 0 * cl, cl, 0 * cl)


@lru_cache(maxsize=64)
def _moments(model: GalaxyModel) -> tuple[float, float]:
    """One source's mean `turn_term`, and the variance of that across its mean."""
    fields, count, key = np.zeros((4, _CELLS)), np.full(_CELLS, _IN_CELL), Key(0, Stream.MODEL, 2)
    means = simulate_sums(fields, count, np.arange(_CELLS), model, key, rows=TURN_MEANS)
    total, square, power = means.real.mean(axis=1, dtype=float)
    return total, (power - square) / 2


def once_measured(
    screen: Screen, geometry: Geometry, models: Sequence[GalaxyModel], counts: Real, window: float | None
) -> TurnLeft:
    """What `MeasuredTurn` leaves, far from any edge.

    `counts` are each bin's sources with an angle in a cell.
    """
    mean, variance = counts @ np.array([_moments(model) for model in models])
    in_cell = variance / max(2 * mean, 1e-9) ** 2
    cl, area = screen.spectrum(geometry.max_ell), geometry.cell_area
    ell = np.arange(len(cl)) + 0.5

    def left(sigma: float) -> TurnLeft:
        # A cell's own share of the window, on a square grid.
        own = np.sum(np.exp(-(np.arange(-50, 51) ** 2) * area / (2 * sigma**2))) ** -2
        own = min(own, area / (2 * np.pi * sigma**2), 0.9)
        passed = (np.exp(-((ell * sigma) ** 2) / 2) - own) / (1 - own)
        noise = in_cell * area * passed**2
        noise[0] += 4 * np.pi * in_cell / len(geometry.pixel)  # No window does better than the whole survey.
        return TurnLeft(0.0, noise, cl * (1 - passed) ** 2, area * passed / max(2 * mean, 1e-9), sigma)

    windows = ladder(area**0.5) if window is None else [window]
    return min(map(left, reversed(windows)), key=lambda x: x.rms)
