"""The fewest latitudes on which the Legendre sums of a footprint's rings can be done.

Each order m of a map is a trigonometric polynomial of degree lmax in θ, which HEALPix's rings often sample
twice as finely as it needs. So the sums run on evenly spaced latitudes, and a windowed sinc takes them to the
rings. Latitudes may run past a pole, where the polynomials carry on.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import i0

from ..arrays import Integer, Real

#: With latitudes this much finer than they need be, a Kaiser window of this many is good to a few 10⁻⁶.
_OVERSAMPLING, _TAPS, _KAISER_BETA = 1.2, 44, 11.5


@dataclass(frozen=True, eq=False)
class Latitudes:
    """The latitudes on which the Legendre sums are taken.

    A southern latitude shares the harmonics of its mirror image, so only northern ones are listed.
    """

    #: From the equator towards the pole.
    theta: Real
    #: For each ring and tap: the latitude, its hemisphere (1 for south) and its weight.
    index: Integer
    south: Integer
    weight: Real

    @classmethod
    def of(cls, rings: Real, lmax: int) -> Self:
        """The latitudes that serve rings at these colatitudes."""
        count = max(2 * int(np.ceil(_OVERSAMPLING * (lmax + 1) / 2)), _TAPS)  # No tap reaches the far pole.
        position = rings[:, None] * count / np.pi - 0.5
        place = np.floor(position) + np.arange(1 - _TAPS // 2, 1 + _TAPS // 2)
        if len(np.unique(place)) > 0.85 * len(rings):
            theta, weight = rings[:, None], np.ones((len(rings), 1))
        else:
            theta, offset = (place + 0.5) * np.pi / count, position - place
            window = i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (2 * offset / _TAPS) ** 2, 0)))
            weight = np.sinc(offset) * window / i0(_KAISER_BETA)
        south = theta > np.pi / 2 + 1e-12
        folded = np.where(south, np.pi - theta, theta)
        _, first, index = np.unique(-np.round(folded * 1e7 + 0.123), return_index=True, return_inverse=True)
        return cls(folded.ravel()[first], index.reshape(theta.shape), south.astype(int), weight)

    def span(self, south: int, rings: slice = slice(None)) -> tuple[int, int]:
        """The range of latitudes that these rings need in one hemisphere."""
        used = self.index[rings][self.south[rings] == south]
        return (int(used.min()), int(used.max()) + 1) if len(used) else (0, 0)

    def interpolation(self, rings: slice) -> tuple[Integer, Real]:
        """Each hemisphere's range, and the matrices (hemisphere, ring, latitude) over them."""
        spans, south = np.array([self.span(half, rings) for half in range(2)]), self.south[rings]
        matrices = np.zeros((2, len(south), np.diff(spans).max()), np.float32)
        matrices[south, np.arange(len(south))[:, None], self.index[rings] - spans[south, 0]] = self.weight[
            rings
        ]
        return spans, matrices
