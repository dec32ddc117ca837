"""When a χ² is worth a warning."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..arrays import Real

#: How often a check may warn of a clean catalogue.
FALSE_ALARM = 1e-3


class ChiSquare(NamedTuple):
    value: float
    freedom: int

    @classmethod
    def of_sample(cls, residuals: Real, covariance: Real, samples: int) -> Self:
        """Test against zero with a covariance that is measured on so many samples.

        That covariance is noisy, so the statistic follows Hotelling's T². The value is the χ² that has the
        same probability. It is NaN if the samples are too few.
        """
        size = len(residuals)
        if not 0 < size < samples - 1:
            return cls(math.nan, size)
        scale = np.sqrt(np.diagonal(covariance))
        solved = np.linalg.lstsq(covariance / np.outer(scale, scale), residuals / scale)[0]
        t2 = float(residuals / scale @ solved)
        probability = special.fdtrc(size, samples - size, t2 * (samples - size) / (size * (samples - 1)))
        return cls(float(special.chdtri(size, max(probability, 1e-300))), size)

    @property
    def probability(self) -> float:
        return float(special.chdtrc(self.freedom, self.value)) if self.freedom > 0 else 1.0

    @property
    def sigmas(self) -> float:
        """The distance from the mean of a Gaussian, to either side, that is as unlikely."""
        return abs(float(special.ndtri(self.probability / 2))) if self.freedom > 0 else math.nan
