"""How far a covariance raises χ² per degree of freedom, by being an estimate itself.

There are two causes. It is calibrated on a finite number of realisations (Hartlap et al. 2007). And its
signal is the catalogue's own, which scatters in bands of few modes and is underrated where it is weak.

A *total* is the EE power of signal and noise, as (pair, band).
"""

import math

import numpy as np

from ..arrays import Real
from .covariance import reference_matrices
from .gaussian_form import ONE_FOOTPRINT, GaussianForm

#: An excess below this moves an error by under 5%.
HARMLESS_EXCESS = 0.1
#: Parameters' errors count as rough if they may be off by more than this share.
ROUGH = 0.1


def excess_from_realisations(realisations: int, pairs: int, bands: int) -> float:
    """The excess of χ² that a finite number of realisations causes.

    Each pair of each realisation is one sample of the covariance between the bands.
    """
    return (bands + 2) / ((realisations - 1) * pairs)


def doubt_of_errors(realisations: int, pairs: int, bands: int) -> float:
    """The share by which parameters' errors may be off, with a covariance from so many realisations."""
    too_small = excess_from_realisations(max(realisations, 2), pairs, bands) / 2
    return float(max((2 * max(realisations - 1, 1) * pairs) ** -0.5, too_small))


def enough_for_errors(pairs: int, bands: int) -> int:
    """The fewest realisations that do not leave those errors `ROUGH`."""
    return 1 + math.ceil(max(ROUGH**-2, (bands + 2) / ROUGH) / (2 * pairs) - 1e-9)


def excess_from_signal(own_total: Real, true_total: Real, form: GaussianForm = ONE_FOOTPRINT) -> Real:
    """The excess of χ² in each band, from a wrong signal in the covariance.

    It follows from the true band powers' mean variance, once the assumed covariance has whitened them.
    """
    own, true = (reference_matrices(x, form) for x in (own_total, true_total))
    return np.asarray(np.sum((form.whitening(own) @ form.root(true)) ** 2, axis=(1, 2)) / len(own_total) - 1)


def with_other_total(
    covariance: Real, own_total: Real, total: Real, form: GaussianForm = ONE_FOOTPRINT
) -> Real:
    """The covariance (pair, band, pair, band) of fields that are mixed, in each band, to have that total."""
    old, new = (reference_matrices(x, form) for x in (own_total, total))
    change = form.root(new) @ form.whitening(old)
    return np.asarray(np.einsum("bpq,qbrc,csr->pbsc", change, covariance, change, optimize=True))
