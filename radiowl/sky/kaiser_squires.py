"""The inversion of Kaiser and Squires (1993): from shear to smoothed convergence, and the noise of that."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Complex, Real
from .geometry import Geometry
from .harmonic_bases import Basis

#: A Gaussian of width σ has next to nothing beyond ℓ = this/σ.
_REACH = 5.0
#: The mean weight around a cell counts as at least this share of the usual one.
_LEAST_DEPTH = 0.05
#: The default smoothing averages so many galaxies, which leaves a noise about as large as a typical signal.
_GALAXIES = 2000
#: And the footprint is at least so many of its σ wide.
_FEWEST_WIDTHS = 12


@dataclass(frozen=True, eq=False)
class Inversion:
    basis: Basis
    #: Of the Gaussian that smooths the convergence, and of the one that finds the local depth. In radians.
    sigma: float
    depth_sigma: float

    @classmethod
    def of(cls, geometry: Geometry, sigma: float) -> Self:
        lmax = min(geometry.max_ell, max(math.ceil(_REACH / max(sigma, 1e-9)), 8))
        return cls(geometry.basis(lmax), sigma, max(sigma, geometry.cell_area**0.5))

    def _gaussian(self, sigma: float) -> Real:
        ell = self.basis.ell
        return np.asarray(np.exp(-ell * (ell + 1) * (sigma**2 / 2)))

    def shares(self, weight: Real) -> Real:
        """Each cell's weight over the mean weight around it, which is the factor that its shear takes.

        So a cell with few galaxies counts for little, and the neighbours of an empty one make up for it.
        """
        if not weight.any():
            return np.zeros(len(weight), np.float32)
        weight = np.asarray(weight / weight.max(), np.float32)
        depth = self.basis.to_scalar(self.basis.of_scalar(weight) * self._gaussian(self.depth_sigma))
        return np.asarray(weight / np.maximum(depth, _LEAST_DEPTH * np.median(depth[weight > 0])))

    def convergence(self, shear: Complex, shares: Real) -> Real:
        """The E and the B mode, over (2, cell). The first is positive at a mass."""
        modes = self.basis.of_shear(np.asarray(shear * shares, np.complex64))
        modes *= self.basis.convergence_factor * self._gaussian(self.sigma)
        return np.array([self.basis.to_scalar(x) for x in modes])

    def noise(self, variance: Real, shares: Real) -> Real:
        """The standard deviation of either mode, from the variance of one component of each cell's shear."""
        factor = self.basis.convergence_factor * self._gaussian(self.sigma)
        return np.sqrt(
            np.maximum(self.basis.variance_of_e(variance * shares**2, factor), 0), dtype=np.float32
        )


def default_sigma(geometry: Geometry, per_cell: float) -> float:
    """The smoothing in radians that suits this many galaxies in a cell. It is at least one cell."""
    in_cells = math.sqrt(_GALAXIES / (4 * math.pi * max(per_cell, 1e-9)))
    widest = math.sqrt(len(geometry.pixel) / min(max(per_cell, 0.01), 1)) / _FEWEST_WIDTHS
    return float(max(min(in_cells, widest), 1) * geometry.cell_area**0.5)
