"""From the suites' realisations to each estimator's spectra, errors and bias."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from radiowl.arrays import Boolean, Real
from radiowl.covariance import Samples, Scatter, bias_weights, calibrate, sample_mean, steadied
from radiowl.estimators import ESTIMATORS
from radiowl.fields import positive_power
from radiowl.iteration import Verdict, judge, smooth_spectra, step_size, unmix

from .records import Records
from .survey import Survey

#: With fewer mocks than this, errors are calibrated on the zero-signal suite.
_ENOUGH_MOCKS = 8


@dataclass
class Track:
    """One estimator's way from the observations, through its noise suites, to its spectra.

    Band powers have shape (mode, pair, band), with NaN for the IA of an estimator that has none.
    """

    name: str
    survey: Survey
    observations: Records
    suites: list[Records] = field(default_factory=list)
    history: list[Real] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)
    verdict: Verdict = "unfinished"

    def __post_init__(self) -> None:
        self.observed = sample_mean(self.observations.samples(self.name, lambda batch: batch.cl))[0]
        self.iterated = self.name in self.survey.config.monte_carlo.iterate and not self.survey.rotates
        self.measured: Boolean = ~np.isnan(self.observed[0, :, 0])
        leaks = [ESTIMATORS[self.name].ia_leak(model) for model in self.survey.models]
        self._leak = np.array(leaks) * self.iterated

    @property
    def cl(self) -> Real:
        return self.history[-1]

    def add_noise(self, suite: Records) -> None:
        """Subtract the next noise suite: the mean of bandpowers(estimate) − bandpowers(truth)."""
        self.suites.append(suite)
        self.history.append(
            self.observed - sample_mean(suite.samples(self.name, lambda x: x.cl - x.truth))[0]
        )
        if not self.iterated:
            self.verdict = "converged"
        elif len(self.history) == 1:
            self._unit = self._scatter(self._leak).error[0]
        else:
            old, new = (cl[0, self.measured] for cl in self.history[-2:])
            self.steps.append(step_size(new, old, self._unit))
            response = float(np.min(1 - self._leak) ** 2)
            self.verdict = judge(self.steps, self.survey.config.monte_carlo.tolerance, response)

    def signal(self) -> Real:
        """Square roots of the latest spectra, for the next iteration to simulate."""
        return self._roots(self.cl[0])

    def steady_signal(self) -> Real:
        """Square roots of what the maps hold beside noise, for a catalogue's errors."""
        return self._roots(self._steady)

    def _roots(self, bandpowers: Real) -> Real:
        smooth = smooth_spectra(bandpowers, self.survey.edges, self.survey.lmax)
        return np.asarray(positive_power(smooth, 0.5) * self.survey.window[:, None, None])

    @cached_property
    def _steady(self) -> Real:
        """The first EE spectra, with as much of their noise smoothed away as may be."""
        cl: Real = self.history[0][0].copy()
        cl[self.measured] = steadied(
            cl[self.measured], self._samples(self.suites[0], 0 * self._leak), self.survey.edges
        )
        return cl

    def _samples(self, suite: Records, leak: Real) -> Samples:
        return suite.samples(self.name, lambda batch: unmix(batch.cl, leak)[:, :, self.measured])

    def _scatter(self, leak: Real) -> Scatter:
        """Calibrate on the mocks if there are enough, and else on the zero-signal suite."""
        if self.observations.suite.size >= _ENOUGH_MOCKS:
            return calibrate(self._samples(self.observations, leak), self.survey.edges)
        signal = unmix(np.array([self._steady] * 4), leak)[0, self.measured]
        return calibrate(self._samples(self.suites[0], leak), self.survey.edges, signal)

    @property
    def _undone_leak(self) -> Real:
        return np.asarray(self._leak * bool(self.steps))

    def errors(self, scatter_suite: Records | None) -> tuple[Real, Real]:
        """One survey's `error` and EE `covariance`.

        A catalogue's come from `scatter_suite`, and include its noise suite's own error.
        """
        leak = self._undone_leak
        if scatter_suite is None:
            parts = [(self._scatter(leak), 1.0)]
        else:
            shares = ((scatter_suite, 1.0), (self.suites[0], 1 / self.suites[0].suite.size))
            parts = [(calibrate(self._samples(x, leak), self.survey.edges), share) for x, share in shares]
        error = np.full_like(self.cl, np.nan)
        error[:, self.measured] = np.sqrt(sum(share * part.error**2 for part, share in parts))
        covariance = parts[0][0].covariance()
        for part, share in parts[1:]:
            covariance += share * part.covariance()
        if self.measured.all():
            return error, covariance
        padded = np.full(self.cl.shape[1:] * 2, np.nan)
        bands = np.ones(self.cl.shape[-1], bool)
        padded[np.ix_(self.measured, bands, self.measured, bands)] = covariance
        return error, padded

    def truth(self) -> Real:
        return sample_mean(self.observations.samples(self.name, lambda batch: batch.truth))[0]

    def bias(self, truth: Real, theory: Real, has_signal: Boolean) -> tuple[Real, Real]:
        """The mean of cl/truth − 1 over EE bands, and its error from the mocks and the noise suite."""
        weights = bias_weights(truth, theory, (self.observed - self.history[0])[0], self.survey.edges)
        bias = np.sum(weights * (self.cl[0] - truth), axis=-1)
        variance = np.zeros_like(bias)
        for suite, factor in ((self.observations, 1 + bias), (self.suites[-1], np.ones_like(bias))):
            residuals = (
                unmix(batch.cl, self._undone_leak)[:, 0] - factor[:, None] * batch.truth[:, 0]
                for batch in suite.blocks(self.name)
            )
            each = np.concatenate([np.sum(weights * residual, axis=-1) for residual in residuals])
            variance += each.var(axis=0, ddof=1) / len(each) if len(each) > 1 else np.nan
        return np.where(has_signal, bias, np.nan), np.where(has_signal, np.sqrt(variance), np.nan)

    def unstable_cells(self) -> float:
        return float(sample_mean(self.observations.samples(self.name, lambda batch: batch.unstable))[0])
