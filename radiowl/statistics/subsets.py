"""Whether subsets of a survey's sources have the same shear: in the mean, and place by place."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..arrays import Complex, Integer, Real
from ..sky.geometry import Geometry
from ..sky.harmonic_bases import Basis
from ..teams import each
from .chi_square import ChiSquare

#: The mean and the width of the priors on a, b and c, for a shear spectrum ln C = a + b x + c x², where
#: x = ln(ℓ/200). Every real survey's spectrum is well within them.
_PIVOT, _PRIOR, _PRIOR_WIDTH = 200, np.array([math.log(1.5e-9), -1.2, -0.05]), np.array([3, 0.5, 0.08])
#: No band counts as more modes than this in that fit, since the form is only roughly right.
_MOST_MODES = 200
#: The power of fewer modes is too far from Gaussian, even as a cube root.
_FEWEST_MODES = 30
_DIFFERENCE_BANDS, _ROTATIONS = 5, 64


class Difference(NamedTuple):
    """The spectra of the difference between two halves' maps. Those are over (EE or BB, band)."""

    edges: Integer
    cl: Real
    error: Real
    test: ChiSquare


@dataclass(frozen=True, eq=False)
class SubsetTests:
    """The tests for one footprint."""

    geometry: Geometry

    @cached_property
    def _lmax(self) -> int:
        return min(round(2 / math.sqrt(self.geometry.cell_area)), self.geometry.max_ell)

    @cached_property
    def _basis(self) -> Basis:
        return self.geometry.basis(self._lmax)

    @property
    def _sky_share(self) -> float:
        return len(self.geometry.pixel) * self.geometry.cell_area / self.geometry.whole_area

    def _bands(self, edges: Real) -> tuple[Integer, Real]:
        """Each coefficient's band, from 1, and the number of modes in each band."""
        band = np.searchsorted(edges, self._basis.ell, side="right")
        return band, np.bincount(band, self._basis.multiplicity, len(edges) + 1)[1:-1]

    def _power(self, shear: Complex, band: Integer, modes: Real) -> Real:
        """The pseudo-power in EE and in BB."""
        squares = np.abs(self._basis.of_shear(shear.astype(np.complex64))) ** 2 * self._basis.multiplicity
        sums = [np.bincount(band, x, len(modes) + 2)[1:-1] for x in squares]
        return np.asarray(sums / np.maximum(modes, 1))

    def _per_area(self, squares: float) -> float:
        """The pseudo-power of a white map that has this sum of squares."""
        return squares * self.geometry.cell_area**2 / self.geometry.whole_area

    def signal_spectrum(self, sums: Complex, response: Real, own_squares: Real) -> Real:
        """A smooth spectrum that fits the survey's own shear, at each coefficient's multipole.

        Args:
            sums: Σw × shear in each cell.
            response: Σw × response in each cell.
            own_squares: Σ|w × shear|² and Σ(w × response)² over all sources.
        """
        lowest = max(math.pi / math.sqrt(self._sky_share * self.geometry.whole_area), 2)
        edges = np.geomspace(lowest, max(0.75 * self._lmax, 2 * lowest), 13)
        (band, modes), scale = self._bands(edges), np.abs(response).mean()
        # The footprint's edges move some of the E modes into B, so both are counted.
        power = self._power(sums / scale, band, modes).sum(axis=0) * scale**2
        noise = self._per_area(own_squares[0])
        gain = max(np.sum(response**2) - own_squares[1], response.sum() ** 2 / len(response) / 2)
        gain *= self.geometry.cell_area / self.geometry.whole_area
        counts, centres = np.minimum(modes * self._sky_share, _MOST_MODES), np.sqrt(edges[1:] * edges[:-1])

        def spectrum(in_widths: Real, ell: Real) -> Real:
            logarithm = np.polyval((_PRIOR + _PRIOR_WIDTH * in_widths)[::-1], np.log(ell / _PIVOT))
            # The last term is the window of a square cell.
            return np.asarray(np.exp(np.minimum(logarithm, 0) - ell**2 * (self.geometry.cell_area / 12)))

        def cost(in_widths: Real) -> float:
            ratio = np.maximum(power, 1e-300) / (gain * spectrum(in_widths, centres) + noise)
            return float(counts @ (ratio - np.log(ratio)) + in_widths @ in_widths)

        start = min((np.array([a, 0.0, 0.0]) for a in np.arange(-2, 4, 0.5)), key=cost)
        best, ell = optimize.minimize(cost, start).x, self._basis.ell
        return np.where((ell >= 2) & (ell <= self._lmax), spectrum(best, np.maximum(ell, 2)), 0)

    def cosmic_variance(self, response: Real, cl: Real) -> Real:
        """The covariance of some subsets' mean true shears, over (subset and component, the same).

        `response` is each subset's Σw × response in each cell.
        """
        area, root = self.geometry.cell_area, np.sqrt(cl * self._basis.multiplicity).astype(np.float32)
        rows = []
        for own in response:  # The mean of γ₂ sees the E modes that the mean of γ₁ sees as B modes.
            e, b = self._basis.of_shear((own / own.sum()).astype(np.complex64)) * (root / np.float32(area))
            rows += [e.view(np.float32), -b.view(np.float32)]
        return np.array([[np.sum(x * y, dtype=float) for y in rows] for x in rows])

    def difference(self, sums: Complex, response: Real, weight: Real) -> Difference | None:
        """Test the difference of two halves' maps against zero. Each argument is over (half, cell).

        The true shear cancels in each cell, so the cells are independent if the halves agree. Turning each
        cell at random then gives the noise and its scatter. None: the footprint has too few modes.
        """
        total = np.where(weight.sum(axis=0) > 0, weight.sum(axis=0), np.inf)
        values = (response[1] * sums[0] - response[0] * sums[1]) / total
        # Its true part is `window` times the difference of the halves' shears.
        window = response[0] * response[1] / total
        values, window = values / window.mean(), window / window.mean()
        edges = self._difference_edges(np.count_nonzero(values) / len(values))
        if edges is None:
            return None
        band, modes = self._bands(edges)

        def turned(number: int) -> Real:
            phase = np.random.default_rng(number).random(len(values), np.float32) * np.float32(2 * np.pi)
            return self._power(values * (np.cos(phase) + 1j * np.sin(phase)), band, modes)

        power, by_chance = self._power(values, band, modes), np.array(each(turned, range(_ROTATIONS)))
        roots = np.cbrt(by_chance).reshape(_ROTATIONS, -1)
        test = ChiSquare.of_sample(
            np.cbrt(power).ravel() - roots.mean(axis=0), np.cov(roots.T) * (1 + 1 / _ROTATIONS), _ROTATIONS
        )
        noise = self._per_area(float(np.sum(np.abs(values) ** 2)) / 2)
        gain = np.sum(window**2) * self.geometry.cell_area / self.geometry.whole_area
        return Difference(edges, (power - noise) / gain, by_chance.std(axis=0, ddof=1) / gain, test)

    def _difference_edges(self, filled: float) -> Integer | None:
        """Bands of equal width in ln ℓ, after a first one that has just enough modes."""
        multipoles = np.arange(2, self._lmax + 2)
        enough = np.cumsum(self._bands(multipoles)[1]) * self._sky_share * filled >= _FEWEST_MODES
        if not enough.any():
            return None
        first, last = multipoles[1:][enough][0], self._lmax + 1
        count = min(int(math.log(last / first) / math.log(1.5)) + 1, _DIFFERENCE_BANDS)
        return np.array([2, *np.round(np.geomspace(last, first, count)[::-1])], np.int64)


def against_constant(means: Real, covariance: Real) -> tuple[Real, Real, ChiSquare]:
    """Fit one shear to some subsets' means, over (subset, component).

    Returns the means less their weighted average, the errors of those, and the test.
    """
    count, size = len(means), means.size
    weights = 1 / np.diagonal(covariance).reshape(count, 2).sum(axis=1)
    removal = np.eye(size) - np.kron(np.tile(weights / weights.sum(), (count, 1)), np.eye(2))
    residuals, covariance = removal @ means.ravel(), removal @ covariance @ removal.T
    chi2 = residuals[2:] @ np.linalg.solve(covariance[2:, 2:], residuals[2:])  # The first follows from these.
    errors = np.sqrt(np.diagonal(covariance))
    return residuals.reshape(count, 2), errors.reshape(count, 2), ChiSquare(float(chi2), size - 2)
