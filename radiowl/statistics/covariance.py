"""Errors of band powers: the Gaussian form, calibrated on realisations.

A sample covariance needs more realisations than band powers. But whitening each band's matrix of
band powers by its mean leaves Gaussian fields' pairs independent, with one band-to-band covariance
between them. Every pair of every realisation measures that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..arrays import Integer, Real
from ..theory.matrices import positive_power, to_matrices
from .gaussian_form import ONE_FOOTPRINT, GaussianForm, matrix_root
from .iteration import PIVOT
from .power import band_centres

#: Yields an ensemble's band powers in blocks of shape (realisation, mode, pair, band), at each call.
Samples: TypeAlias = Callable[[], Iterator[Real]]


@dataclass(frozen=True)
class Scatter:
    """One survey's `error` (mode, pair, band). Its EE covariance is (factor @ factor.T) × correlation."""

    error: Real
    factor: Real  # (pair, band, whitened pair)
    correlation: Real  # (band, band)
    #: Patterns (…, pair, band) in which the EE band powers scatter besides, each with a unit variance.
    patterns: Real | None = None

    def covariance(self) -> Real:
        """The EE covariance, of shape (pair, band, pair, band)."""
        rows = self.factor.reshape(-1, self.factor.shape[-1])
        products = (rows @ rows.T).reshape(self.factor.shape[:2] * 2)
        products *= self.correlation[:, None, :]
        if self.patterns is not None:
            products += np.tensordot(self.patterns, self.patterns, (0, 0))
        return np.asarray(products)

    def error_of_sums(self, weights: Real) -> Real:
        """For each pair, the error of Σ weights × EE over its bands. The weights are (pair, band)."""
        weighted = self.factor * weights[..., None]
        variance = np.sum(weighted * (self.correlation @ weighted), axis=(1, 2))
        if self.patterns is not None:
            variance += np.sum(np.sum(self.patterns * weights, axis=-1) ** 2, axis=0)
        return np.asarray(np.sqrt(variance))


def sample_mean(samples: Samples) -> tuple[Real, int]:
    total, count = np.zeros(()), 0
    for block in samples():
        total, count = total + block.sum(axis=0), count + len(block)
    return total / count, count


def band_variance(edges: Integer) -> Real:
    """The fractional variance of a cross band power on the full sky, when each ℓ counts equally."""
    return np.asarray(np.add.reduceat(1 / (2 * np.arange(edges[-1]) + 1), edges[:-1]) / np.diff(edges) ** 2)


@dataclass(frozen=True)
class Calibration:
    """What an ensemble's realisations say of the scatter of band powers."""

    edges: Integer
    form: GaussianForm
    mean: Real  # (mode, pair, band)
    #: The EE matrices (band, field, field) by which they were whitened, and the variance that was left.
    reference: Real
    white_variance: Real
    correlation: Real
    #: The measured variance over the Gaussian form's: (mode, pair, band).
    excess: Real

    def gaussian_form(self, ee: Real) -> tuple[Real, Real]:
        """`Scatter.factor` and the variance of every mode, for fields with these EE matrices."""
        factor = np.moveaxis(self.form.root(ee), 0, 1) * np.sqrt(self.white_variance.T)
        variance = self.form.variance(np.array([self.form.pairs(ee), *self.mean[1:]]))
        variance *= band_variance(self.edges)
        variance[0] = np.sum(factor**2, axis=-1)
        return factor, variance

    def scatter(self, signal: Real | None = None) -> Scatter:
        """One survey's errors.

        `signal` (pair, band) is EE power that the realisations lack, and that the errors allow for.
        """
        ee = self.reference + (0 if signal is None else positive_power(self.form.matrices(signal)))
        factor, variance = self.gaussian_form(ee)
        ee_level = self.excess[0, 0]
        return Scatter(np.sqrt(variance * self.excess), factor * np.sqrt(ee_level)[:, None], self.correlation)


def reference_matrices(ee: Real, form: GaussianForm) -> Real:
    """The EE matrices by which band powers are whitened.

    Decoupling can cancel much of a narrow first band's mean, and none of its scatter, so that band is raised.
    """
    reference = form.matrices(ee)
    for band in reversed(range(len(reference) - 1)):
        reference[band] = _at_least(reference[band], reference[band + 1] / 2)
    return reference


def calibrate(samples: Samples, edges: Integer, form: GaussianForm = ONE_FOOTPRINT) -> Calibration:
    """Measure the scatter of two or more realisations."""
    mean, count = sample_mean(samples)
    reference = reference_matrices(mean[0], form)
    whiten = form.whitening(reference)
    squares, white_squares, products = np.zeros_like(mean), np.zeros_like(mean[0]), np.zeros(())
    for block in samples():
        squares += np.sum((block - mean) ** 2, axis=0)
        white = np.einsum("bqp,rpb->rqb", whiten, block[:, 0] - mean[0], optimize=True)
        white_squares += np.sum(white**2, axis=0)
        rows = white.reshape(-1, len(edges) - 1)
        products = products + rows.T @ rows

    freedom, prior = count - 1, band_variance(edges)
    spread = np.sqrt(np.maximum(np.diag(products), 1e-300))
    trust = freedom * len(white_squares) / (freedom * len(white_squares) + len(spread))
    correlation = trust * products / np.outer(spread, spread)
    np.fill_diagonal(correlation, 1)
    white_variance = _pooled(white_squares / freedom / prior, freedom) * prior

    plain = Calibration(edges, form, mean, reference, white_variance, correlation, np.ones_like(mean))
    ratios = squares / freedom / np.maximum(plain.gaussian_form(reference)[1], 1e-300)
    # One factor for all EE pairs of a band: a factor for each would spoil the nearly degenerate combinations.
    level = _shrunk(ratios[0].mean(axis=0), freedom * len(ratios[0]))
    excess = [np.broadcast_to(level, ratios[0].shape), *(_pooled(x, freedom) for x in ratios[1:])]
    return replace(plain, excess=np.array(excess))


def steadied(cl: Real, noise: Calibration) -> Real:
    """The signal to put in a covariance, from measured EE (pair, band) and the zero-signal ensemble.

    It must be positive, and the positive part of raw band powers is mostly noise when the signal is weak.
    So each is pulled towards a smooth curve, and that towards 0, as far as the errors allow.
    """
    ell = band_centres(noise.edges) + PIVOT
    basis = np.vander(np.log(ell), 2 if len(ell) > 3 else 1) / ell[:, None]
    null = np.maximum(noise.scatter().error[0], 1e-100)

    def positive(band_powers: Real) -> Real:
        return noise.form.pairs(positive_power(noise.form.matrices(band_powers)))

    signal = positive(cl)
    for _ in range(2):  # Errors from the raw signal favour its low bands, so fit again with smooth ones.
        error = np.maximum(noise.scatter(signal).error[0], null)
        for values, sigma, floor, out in zip(cl, error, null, signal, strict=True):
            curve = basis @ np.linalg.lstsq(basis / sigma[:, None], values / sigma)[0]
            out[:] = _significant(curve, floor, basis.shape[1] + 1)
            out += _significant(values - curve, sigma, len(ell) - basis.shape[1])
        signal = positive(signal)
    return signal


def _significant(values: Real, error: Real, freedom: int) -> Real:
    chi2 = float(np.sum((values / error) ** 2))
    return np.asarray(values * (1 - freedom / chi2 if chi2 > freedom else 0))


def _at_least(matrices: Real, floor: Real) -> Real:
    """Raise matrices in just those directions where they are below `floor`."""
    root = matrix_root(floor)
    inverse = np.linalg.inv(root)
    shortfall = positive_power(np.eye(floor.shape[-1]) - inverse @ matrices @ inverse.mT)
    return np.asarray(matrices + root @ shortfall @ root.mT)


def _pooled(ratio: Real, freedom: int) -> Real:
    """Steady sample variances (pair, band) by pulling them towards their mean over pairs, then bands.

    A pair that lacks this mode is NaN, and stays so.
    """
    result, has_mode = ratio.copy(), ~np.isnan(ratio[:, 0])
    level = np.maximum(ratio[has_mode].mean(axis=0), 1e-300)
    result[has_mode] = _shrunk(ratio[has_mode] / level, freedom) * _shrunk(level, freedom * has_mode.sum())
    return result


def _shrunk(variances: Real, freedom: int) -> Real:
    """Keep only the spread along the first axis that sampling cannot explain (James and Stein)."""
    if len(variances) == 1:
        return variances
    mean = variances.mean(axis=0)
    sampling = 2 / (freedom + 2) * np.mean(variances**2, axis=0)
    keep = np.maximum(1 - sampling / np.maximum(variances.var(axis=0, ddof=1), 1e-300), 0)
    return np.asarray(mean + keep * (variances - mean))


def bias_weights(truth: Real, signal: Real, noise: Real, edges: Integer) -> Real:
    """Weights w (pair, band) for which Σ w (cl − truth) is the inverse-variance mean of cl/truth − 1.

    The variance is the Gaussian one of cl − truth, which has no cosmic variance. Taking it from the
    mocks themselves would favour the bands that happened to scatter least.
    """
    i, j = np.triu_indices(to_matrices(signal).shape[-1])
    s, n = np.abs(signal[i == j]), np.abs(noise[i == j])
    variance = s[i] * n[j] + n[i] * s[j] + n[i] * n[j] + 2 * signal * noise + noise**2
    weight = truth / (np.maximum(variance, 1e-100) * band_variance(edges))
    with np.errstate(invalid="ignore"):
        return np.asarray(weight / np.sum(weight * truth, axis=-1, keepdims=True))
