"""The weighted means over a cell's galaxies from which every estimator is made."""

from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Real
from ..jit import compiled


class CellSums(NamedTuple):
    """Means of the ellipticity e, the proxy's direction p = exp(2iα̂_int) and o = exp(2iα̂_obs).

    The first five run over the galaxies that have an angle, and `e_all` over every galaxy.
    """

    e: Complex
    p: Complex
    p2: Complex
    conj_e_p2: Complex
    o: Complex
    e_all: Complex
    #: radiowl's own estimators weigh each galaxy by its shape, so each has means of its own. These are
    #: already divided by their response. They are there only for a suite that uses them.
    robust_shear: Complex | None = None
    optimal_shear: Complex | None = None
    optimal_ia: Complex | None = None
    adaptive_shear: Complex | None = None


#: Those that run over the galaxies with an angle, and that every suite has.
FIVE_SUMS = CellSums._fields[:5]


def sum_galaxies(e_obs: Complex, alpha_int: Real, weights: Real) -> CellSums:
    """Average over the last axis. A NaN angle is a galaxy without one, and an empty cell gives NaN."""
    weights = np.where(np.isfinite(e_obs), weights, 0)
    with_angle = np.where(np.isfinite(alpha_int), weights, 0)
    e = np.where(weights > 0, e_obs, 0)
    p = np.exp(2j * np.where(with_angle > 0, alpha_int, 0))
    modulus = np.abs(e)
    o = e / np.where(modulus > 0, modulus, 1)

    def mean(values: Complex, weight: Real) -> Complex:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.sum(weight * values, axis=-1) / np.sum(weight, axis=-1))

    e_mean, p_mean, p2, conj_e_p2, o_mean = (mean(x, with_angle) for x in (e, p, p * p, e.conj() * p * p, o))
    return CellSums(e_mean, p_mean, p2, conj_e_p2, o_mean, mean(e, weights))


@compiled
def split_complex(values: Complex, real: Real, imaginary: Real) -> None:
    """Write the real and imaginary parts in one pass. NumPy takes two passes, and vectorises neither."""
    for i in range(len(values)):
        real[i], imaginary[i] = values[i].real, values[i].imag
