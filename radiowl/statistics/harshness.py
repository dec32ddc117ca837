"""How far a catalogue's covariance raises χ² per degree of freedom, by being an estimate itself.

There are two causes. It is calibrated on a finite number of realisations (Hartlap et al. 2007). And its
signal is the catalogue's own, which scatters in bands of few modes and is underrated where it is weak.

A *total* is the EE power of signal and noise, as (pair, band).
"""

import numpy as np

from ..arrays import Real
from .covariance import matrix_root, pair_transform, reference_matrices

#: An excess below this moves an error by under 5%.
HARMLESS_EXCESS = 0.1


def excess_from_realisations(realisations: int, pairs: int, bands: int) -> float:
    """Each pair of each realisation is one sample of the covariance between the bands."""
    return (bands + 2) / ((realisations - 1) * pairs)


def excess_from_signal(own_total: Real, true_total: Real) -> Real:
    """In each band. Its mean χ² is [(tr M)² + tr M²]/2, where M is the true matrix over the assumed one."""
    ratio = np.linalg.solve(reference_matrices(own_total), reference_matrices(true_total))
    return np.asarray(
        (np.linalg.trace(ratio) ** 2 + np.linalg.trace(ratio @ ratio)) / (2 * len(own_total)) - 1
    )


def with_other_total(covariance: Real, own_total: Real, total: Real) -> Real:
    """The covariance (pair, band, pair, band) of fields that are mixed, in each band, to have that total."""
    old, new = (matrix_root(reference_matrices(x)) for x in (own_total, total))
    change = pair_transform(new) @ pair_transform(np.linalg.inv(old), inverse=True)
    return np.asarray(np.einsum("bpq,qbrc,csr->pbsc", change, covariance, change, optimize=True))
