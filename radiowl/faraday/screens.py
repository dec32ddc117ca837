"""A Gaussian screen of rotation measure, in front of all of a survey's sources."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Real
from ..draws import Key, Purpose, complex_normals
from ..sky.geometry import Geometry
from ..theory.matrices import field_variance

_LIGHT_SPEED = 299_792_458.0


def wavelength_squared(frequency: Real | float) -> Real:
    """λ² in m², from Hz. A rotation measure turns the polarisation by RM λ² radians, north through east."""
    return np.asarray((_LIGHT_SPEED / np.asarray(frequency, float)) ** 2)


@dataclass(frozen=True)
class Screen:
    """The turn that a screen gives the proxy angles, in radians. Its spectrum is a power law."""

    mean: float = 0.0
    rms: float = 0.0
    slope: float = 0.0
    lmin: int = 1

    def __bool__(self) -> bool:
        return bool(self.mean or self.rms)

    def spectrum(self, lmax: int) -> Real:
        """C_ℓ from ℓ = 0 to the cells' own scale, `lmax`."""
        ell = np.arange(lmax + 1.0)
        if not self.rms:
            return 0 * ell
        cl = np.where(ell >= self.lmin, np.maximum(ell, 1) ** -self.slope, 0)
        return np.asarray(cl * self.rms**2 / field_variance(cl))

    def draw(self, geometry: Geometry, key: Key) -> Real:
        """One realisation's turn in each cell."""
        turn = np.full(len(geometry.pixel), self.mean, np.float32)
        if self.rms:
            normals = partial(complex_normals, key, Purpose.SCREEN)
            turn += geometry.random_scalar(self.spectrum(geometry.max_ell), normals)
        return turn
