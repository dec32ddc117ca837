"""Check a catalogue's proxy angles against its shapes, through <cos n(α_obs − α̂_int)> for n = 2 and 4.

That mean is not β_n, since shape errors and lensing turn α_obs too. It is β_n times the alignment
that those leave. Lensing's share comes from the data: <|e|² cos 4Δα> = β₄ <|e_int|²> whatever the
blur, so the blur is the one for which both statistics give the same β₄.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq

from ..arrays import Real
from ..galaxies.model import beta
from ..galaxies.shapes import Blur, Shapes, alignment

ORDERS = (2, 4)
#: The most that lensing can blur one component of e. Cosmic shear's rms is 0.01 to 0.02.
MAX_LENSING = 0.04


@dataclass(frozen=True)
class ProxyCheck:
    """One bin's measured <cos nΔα> and what predicts it, each for n = 2 and 4."""

    measured: Real
    error: Real
    #: What they would be with perfect proxy angles.
    ceiling: Real
    lensing_rms: float

    def predicted(self, angle_error: float, outlier_fraction: float) -> Real:
        return np.asarray(self.ceiling * [beta(n, angle_error, outlier_fraction) for n in ORDERS])

    @property
    def informative(self) -> bool:
        return bool(abs(self.measured[0]) > 3 * self.error[0])

    def fit(self) -> tuple[float, float]:
        """The Gaussian core, in radians, and the outlier share that predict positive measurements."""
        beta2, beta4 = np.minimum(self.measured / self.ceiling, 1)
        if beta4 >= beta2:
            return 0.0, float(1 - (beta2 + beta4) / 2)
        variance = math.log(beta2 / beta4) / 6
        outliers = 1 - beta2 * math.exp(2 * variance)
        if outliers < 0:
            return math.sqrt(-math.log(beta4) / 8), 0.0
        return math.sqrt(variance), float(outliers)


def check_proxy(moments: Real, shapes: Shapes, shape_error: float, observed_angle_error: float) -> ProxyCheck:
    """Measure <cos nΔα> from one bin's `Census.moments` and the distribution of its measured |e|."""
    weight, weight2 = moments[:2]
    first, crossed, second = moments[2:8].reshape(2, 3).T
    measured = first / weight
    # One galaxy's worth of the variance of a random angle keeps a tiny sample's error honest.
    spread = second - 2 * measured * crossed + measured**2 * weight2 + 0.5 * (weight2 / weight) ** 2
    error = np.sqrt(spread) / weight
    mean_square, aligned_square = moments[8:] / weight

    @cache
    def alignments(lensing: float) -> tuple[float, ...]:
        blur = math.hypot(shape_error, lensing)
        intrinsic = shapes.deblurred(Blur((blur,)))
        return tuple(intrinsic.mean(alignment(n, intrinsic.radius, blur)) for n in ORDERS)

    def excess(lensing: float) -> float:
        beta4 = aligned_square / max(mean_square - 2 * (shape_error**2 + lensing**2), 1e-12)
        return float(beta4 * alignments(lensing)[1] - measured[1])

    lensing = 0.0
    if measured[1] > 20 * error[1] and excess(0.0) > 2 * error[1]:
        lensing = MAX_LENSING if excess(MAX_LENSING) > 0 else brentq(excess, 0.0, MAX_LENSING, xtol=1e-4)
    ceiling = np.array(alignments(lensing)) * [beta(n, observed_angle_error) for n in ORDERS]
    return ProxyCheck(measured, error, ceiling, lensing)
