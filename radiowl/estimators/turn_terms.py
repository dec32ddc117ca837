"""What each of some listed galaxies adds to the sums that measure the turn of the proxy angles."""

import numpy as np

from ..arrays import Complex, Real
from ..faraday.measuring import TurnSums
from ..galaxies.harmonics import turn_term
from ..galaxies.sample import GalaxySample
from .adaptive import sureness_of

COLUMNS = 5


def turn_terms(galaxies: GalaxySample) -> Real:
    """The two parts of z and of z², and |z|², for each one's weighted `turn_term` z: (galaxy, column)."""
    e, p = galaxies.e, galaxies.p
    weight = np.where(p != 0, galaxies.weight * sureness_of(galaxies), 0)
    first, second = turn_term(e.real, e.imag, p.real, p.imag, weight)
    return np.stack([first, second, first**2 - second**2, 2 * first * second, first**2 + second**2], axis=1)


def as_turn_sums(totals: Real) -> TurnSums:
    """From the cells' totals of `turn_terms`, over (cell, column)."""
    pairs: Complex = np.ascontiguousarray(totals[:, :4], float).view(complex)
    return TurnSums(pairs[:, 0], pairs[:, 1], totals[:, 4])
