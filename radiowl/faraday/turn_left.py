"""The turn that a survey would be left with, from its screen's spectrum and the noise of its sources."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import j0, j1

from ..arrays import Real
from ..draws import Key, Stream
from ..galaxies.kernel import simulate_sums
from ..galaxies.kernel_steps import TURN_MEANS
from ..galaxies.model import GalaxyModel
from ..sky.geometry import Geometry
from .screens import Screen
from .windows import ladder

#: These measure one source's noise in the turn to about 1%.
_CELLS, _IN_CELL = 2**13, 16
#: In radians. The sky is not flat over larger separations.
_FURTHEST = 1.5


class TurnLeft(NamedTuple):
    """The turn that the estimators see, in radians."""

    mean: float
    #: C_ℓ of the rest: of the noise of the measured turn, and of what it leaves of the screen.
    of_noise: Real
    of_screen: Real
    #: The σ of the window, if the turn is measured.
    window: float | None = None

    @property
    def noise(self) -> float:
        return _rms(self.of_noise)

    @property
    def rms(self) -> float:
        return _rms(self.of_noise + self.of_screen)

    def moving(self, windows: Real) -> Real:
        """How the turn moves a field's power between multipoles, on a flat sky: (2, band, ℓ).

        A field times the turn has the product of their correlation functions. The result weighs the field's
        C_ℓ in that product's band powers, through ξ₊ and through ξ₋. `windows` are over (band, ℓ).
        """
        cl, ell = self.of_noise + self.of_screen, np.arange(windows.shape[-1]) + 0.5
        all_ell, step = np.arange(len(cl)) + 0.5, math.pi / (len(cl) + len(ell))
        # The separations reach far enough to tell the narrowest band from the next.
        reach = min(max(4 * math.pi * float(windows.max()), 256 * step), _FURTHEST)
        moved, radii = np.zeros((2, *windows.shape)), np.arange(step / 2, reach, step)
        for r in np.array_split(radii, math.ceil(len(radii) / 256)):
            xi = j0(np.outer(r, all_ell)) @ (all_ell * cl) / (2 * np.pi)
            taper = np.cos(np.pi / 2 * np.clip(2 * r / reach - 1, 0, 1)) ** 2
            x = np.outer(r, ell)
            zeroth, first = j0(x), j1(x)
            fourth = np.where(x > 0.1, (48 / x**3 - 8 / x) * first + (1 - 24 / x**2) * zeroth, x**4 / 384)
            moved += [(windows @ j.T * (xi * taper * r * step)) @ j * ell for j in (zeroth, fourth)]
        return moved


def _rms(cl: Real) -> float:
    return math.sqrt((2 * np.arange(len(cl)) + 1) @ cl / (4 * np.pi))


def unmeasured(screen: Screen, geometry: Geometry) -> TurnLeft:
    cl = screen.spectrum(geometry.max_ell)
    return TurnLeft(screen.mean, 0 * cl, cl)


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
        return TurnLeft(0.0, noise, cl * (1 - passed) ** 2, sigma)

    windows = ladder(area**0.5) if window is None else [window]
    return min(map(left, reversed(windows)), key=lambda x: x.rms)
