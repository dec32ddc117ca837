"""Thick discs, inclined at random, and their polarisation as a radio survey measures it."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import special

from ..arrays import Real
from .shapes import Shapes, cumulative_shapes

THICKNESS = 0.2
#: The polarised fraction at 1.4 GHz in percent, by powers of the inclination in degrees, and its peak
#: (T-RECS: Bonaldi et al. 2019, arXiv:1805.05222).
_PERCENT_POLARISED, _PEAK_PERCENT = (0.208, 0.0326, -1.31e-4, -1.18e-6), 1.45
#: Of the quadrature over flux. They are even in the logarithm of the share of sources that is brighter.
_FLUX_NODES, _RAREST = 200, 1e-7


def cos_inclination(modulus: Real, thickness: float) -> Real:
    """From q² = cos²i + q₀² sin²i and |x| = (1 − q)/(1 + q). Any flatter shape is edge on."""
    axis_ratio = np.maximum((1 - modulus) / (1 + modulus), thickness)
    return np.asarray(np.sqrt((axis_ratio**2 - thickness**2) / (1 - thickness**2)))


@lru_cache(maxsize=16)
def disc_shapes(thickness: float = THICKNESS) -> Shapes:
    """The distribution of |e| for discs with a uniform cos i. `thickness` is the axis ratio edge on."""
    edge_on = (1 - thickness) / (1 + thickness)
    shapes = cumulative_shapes(edge_on, lambda modulus: 1 - cos_inclination(modulus, thickness))
    return replace(shapes, are_discs=True)


@dataclass(frozen=True)
class RadioSources:
    """Each source has a flux, and Q and U with the noise of I. Its angle is that of the measured Q + iU."""

    #: The polarised fraction at the best inclination.
    peak_fraction: float = 0.0145
    #: N(> S/N) ∝ (S/N)^−`count_slope` in Stokes I, from `least_snr` up.
    least_snr: float = 10.0
    count_slope: float = 1.2
    #: A source has an angle if its measured |P|/σ is above this.
    cut: float = 0.0
    #: The error on one component of e at `least_snr`. It falls as 1/(S/N).
    faint_shape_error: float = 0.1
    #: Of the discs, from which a shape tells its inclination.
    thickness: float = THICKNESS
    #: The share of the sources that has Q and U at all.
    share_with_stokes: float = 1.0

    def polarised_fraction(self, modulus: Real) -> Real:
        """The polarised fraction of a galaxy whose random shape has this modulus."""
        inclination = np.degrees(np.arccos(np.minimum(cos_inclination(modulus, self.thickness), 1)))
        percent = np.polynomial.polynomial.polyval(inclination, _PERCENT_POLARISED)
        return np.asarray(percent * (self.peak_fraction / _PEAK_PERCENT))

    def shape_error(self, snr: Real) -> Real:
        """A source's own shape error, at this signal to noise in Stokes I."""
        return np.asarray(self.faint_shape_error * self.least_snr / snr)

    def share_above_cut(self, shapes: Shapes) -> float:
        """The share of the sources with Q and U that pass the cut.

        (|P|/σ)² is a non-central χ² of two degrees of freedom.
        """
        return _share_above_cut(self, shapes) if self.cut else 1.0


@lru_cache(maxsize=64)
def _share_above_cut(radio: RadioSources, shapes: Shapes) -> float:
    brighter = np.geomspace(1, _RAREST, _FLUX_NODES + 1)
    snr = radio.least_snr * np.sqrt(brighter[1:] * brighter[:-1]) ** (-1 / radio.count_slope)
    # Past the cut by 10σ every source passes, and the distribution is slow to compute.
    true_snr = np.minimum(np.outer(radio.polarised_fraction(shapes.radius[1::3]), snr), radio.cut + 10)
    passes = 1 - special.chndtr(radio.cut**2, 2, true_snr**2)
    of_shapes = shapes.probability.reshape(-1, 3).sum(axis=1)  # One node stands for its interval's three.
    return float(of_shapes @ passes @ -np.diff(brighter))
