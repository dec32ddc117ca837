"""Errors for skies that are not Gaussian: the Gaussian form, widened as far as the mocks have evidence for.

Such a sky adds variance in a few patterns of the band powers: a dense region raises all of a bin's bands
together. After whitening by the Gaussian form, these are eigenvalues of the mocks' covariance that stand
above those of chance, and each is shrunk towards 1 (Donoho, Gavish and Johnstone 2018). Chance reaches less
far in fewer dimensions, so the patterns that physics suggests are searched first.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import scipy.linalg

from ..arrays import Integer, Real
from ..theory.field_table import SHEAR, fields_of
from .covariance import Samples, Scatter, calibrate, sample_mean
from .power import band_centres

#: The Gaussian form is calibrated on the same mocks, so it takes some of the wide patterns for its own. It is
#: calibrated again, on the mocks less those patterns' excess, this many times.
_ROUNDS = 4
#: The 95th percentile of the largest eigenvalue of chance, on Tracy and Widom's scale.
_CHANCE = 0.98
#: Patterns are sought in as many mocks as fit in this memory, and in no fewer than so many.
_SEARCH_BYTES, _LEAST_SEARCHED = 2**27, 1000


def widened(samples: Samples, signal: Real, pairs: list[str], edges: Integer) -> Scatter:
    """The Gaussian covariance, widened where the mocks scatter more.

    `signal` is the mocks' mean EE without noise: (pair, band). `pairs` are its pairs' labels.
    """
    mean, each = sample_mean(samples)[0][0], (mock[0] for block in samples() for mock in block)
    deviations = np.array(
        [ee - mean for ee in islice(each, max(_SEARCH_BYTES // mean.nbytes, _LEAST_SEARCHED))]
    )
    searches, tamed = [*_likely_patterns(signal, pairs, edges), None], samples
    for _ in range(_ROUNDS):
        search = _Search(calibrate(tamed, edges).scatter(), deviations)
        for patterns in searches:
            search.among(patterns)
        tamed = partial(_without_excess, samples, search, mean)
    return search.result()


def _without_excess(samples: Samples, search: "_Search", mean: Real) -> Iterator[Real]:
    for block in samples():
        tamed = block.copy()
        tamed[:, 0] = mean + search.narrowed(block[:, 0] - mean)
        yield tamed


def _likely_patterns(signal: Real, pairs: list[str], edges: Integer) -> list[Real]:
    """Sets of (pattern, pair, band), in the order in which they are searched."""
    members = [fields_of(pair) for pair in pairs]
    shears = dict.fromkeys(field for pair in members for field in pair if field.kind == SHEAR)
    log_ell = np.log(band_centres(edges))
    tilts = np.vander(log_ell - log_ell.mean(), min(3, len(log_ell))).T
    # Scaling one bin's shear scales each of its cross-spectra, and its auto-spectrum twice.
    of_bins = np.array([[pair.count(field) for pair in members] for field in shears])[:, :, None] * signal
    of_pairs = np.eye(len(signal))[:, :, None] * signal

    def tilted(patterns: Real) -> Real:
        return np.asarray(patterns[:, None] * tilts[:, None, :]).reshape(-1, *signal.shape)

    return [of_bins.sum(axis=0, keepdims=True), tilted(of_bins), tilted(of_pairs)]


class _Search:
    """The mocks' deviations from their mean, whitened by the Gaussian form and by all that is found."""

    def __init__(self, gaussian: Scatter, deviations: Real) -> None:
        self._gaussian, self._shape = gaussian, deviations.shape[1:]
        self._pairs = np.moveaxis(gaussian.factor, 1, 0)  # (band, pair, whitened pair)
        self._bands = np.linalg.cholesky(gaussian.correlation)
        self._inverse_pairs, self._inverse_bands = np.linalg.pinv(self._pairs, 0), np.linalg.inv(self._bands)
        #: Unit vectors in the whitened space of their time, and the standard deviations along them.
        self._found: list[tuple[Real, Real]] = []
        self._white = self._whitened(deviations)

    def _whitened(self, band_powers: Real) -> Real:
        by_pair = np.einsum("bqp,rpb->rqb", self._inverse_pairs, band_powers, optimize=True)
        rows = (by_pair @ self._inverse_bands.T).reshape(len(band_powers), -1)
        for directions, widths in self._found:
            rows = _stretched(rows, directions, 1 / widths)
        return np.asarray(rows)

    def _coloured(self, rows: Real) -> Real:
        """Undo the whitening by the Gaussian form alone."""
        by_pair = rows.reshape(-1, *self._shape) @ self._bands.T
        return np.asarray(np.einsum("bpq,rqb->rpb", self._pairs, by_pair, optimize=True))

    def among(self, patterns: Real | None) -> None:
        """Find what is too wide among the sums of these patterns, or among all."""
        basis = None if patterns is None else scipy.linalg.orth(self._whitened(patterns).T, 1e-8).T
        values = self._white if basis is None else self._white @ basis.T
        if not values.size:
            return
        _, singular, directions = np.linalg.svd(values, full_matrices=False)
        variances = _shrunk(singular**2 / (len(values) - 1), len(values) - 1, values.shape[1])
        directions, widths = directions[variances > 1], np.sqrt(variances[variances > 1])
        self._found.append((directions if basis is None else directions @ basis, widths))
        self._white = _stretched(self._white, self._found[-1][0], 1 / widths)

    def narrowed(self, deviations: Real) -> Real:
        """Scale each pattern that was found down to the width of the Gaussian form."""
        return self._coloured(self._whitened(deviations))

    def result(self) -> Scatter:
        excess = np.zeros((0, self._white.shape[1]))
        for directions, widths in reversed(self._found):
            excess = np.r_[
                _stretched(excess, directions, widths), np.sqrt(widths**2 - 1)[:, None] * directions
            ]
        patterns, error = self._coloured(excess), self._gaussian.error.copy()
        error[0] = np.sqrt(error[0] ** 2 + np.sum(patterns**2, axis=0))
        return replace(self._gaussian, error=error, patterns=patterns)


def _stretched(rows: Real, directions: Real, factors: Real) -> Real:
    return np.asarray(rows + (rows @ directions.T * (factors - 1)) @ directions)


def _shrunk(eigenvalues: Real, freedom: int, dimensions: int) -> Real:
    """The variance that fresh mocks would have along each eigenvector of a whitened sample covariance."""
    n, d = np.sqrt(freedom - 0.5), np.sqrt(dimensions - 0.5)
    by_chance = ((n + d) ** 2 + _CHANCE * (n + d) * np.cbrt(1 / n + 1 / d)) / freedom  # Johnstone 2001
    result, large = np.ones_like(eigenvalues), eigenvalues > by_chance
    # The true excess of a spike, and the squared cosine between its direction and the one that is seen.
    ratio, seen = (dimensions - 1) / freedom, eigenvalues[large] - 1
    excess = (seen - ratio + np.sqrt(np.maximum((seen - ratio) ** 2 - 4 * ratio, 0))) / 2
    overlap = np.maximum(1 - ratio / excess**2, 0) / (1 + ratio / excess)
    # As James and Stein's factor, so that nothing jumps at the threshold.
    evidence = 1 - ((by_chance - 1) / seen) ** 2
    result[large] += excess * overlap * evidence
    return result
