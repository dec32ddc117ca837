"""From the suites' realisations to each estimator's spectra, errors and bias."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from radiowl.arrays import Boolean, Real
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.statistics.coupling import MODES
from radiowl.statistics.covariance import Calibration, Scatter, bias_weights, calibrate, steadied
from radiowl.statistics.iteration import Verdict, judge, smooth_spectra, step_size, unmix
from radiowl.statistics.widening import widened
from radiowl.theory.matrices import positive_power

from ..surveys.survey import Survey
from .realisations import Records

#: With fewer mocks than this, errors are calibrated on the zero-signal suite.
_ENOUGH_MOCKS = 8


@dataclass(eq=False)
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
        self.observed = self.observations.mean(self.name).cl
        self.iterated = self.name in self.survey.iterated
        self.measured: Boolean = ~np.isnan(self.observed[0, :, 0])
        #: For each bin, the share of the IA that the estimator takes for shear.
        self._leak = np.array([ESTIMATORS[self.name].ia_leak(model) for model in self.survey.models])
        self._calibrations: dict[tuple[Records, bool], Calibration] = {}

    @property
    def cl(self) -> Real:
        return self.history[-1]

    def add_noise(self, suite: Records) -> None:
        """Subtract the next noise suite: the mean of bandpowers(estimate) − bandpowers(truth)."""
        self.suites.append(suite)
        noise = suite.mean(self.name).noise
        if self.name in self.survey.signal_in_noise and not self._has_iterated:
            noise = noise - self.survey.white_power(self.name, self.survey.signal_in_noise[self.name])
        self.history.append(self.observed - noise)
        if not self.iterated:
            self.verdict = "converged"
        elif len(self.history) == 1:
            self._unit = self._scatter(undo_leak=True).error[0]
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

    def steady_spectra(self) -> Real:
        """The same, as matrices of C_ℓ without the pixel window."""
        return smooth_spectra(self._steady, self.survey.edges, self.survey.lmax)

    def _roots(self, bandpowers: Real) -> Real:
        smooth = smooth_spectra(bandpowers, self.survey.edges, self.survey.lmax)
        return np.asarray(positive_power(smooth, 0.5) * self.survey.window[:, None, None])

    @cached_property
    def _steady(self) -> Real:
        """The first EE spectra, with as much of their noise smoothed away as may be."""
        cl: Real = self.history[0][0].copy()
        cl[self.measured] = steadied(cl[self.measured], self._calibration(self.suites[0], undo_leak=False))
        return cl

    def _unmixed(self, bandpowers: Real, undo_leak: bool) -> Real:
        """Iterating undoes an estimator's leak, and widens its scatter as it does so."""
        return unmix(bandpowers, self._leak) if undo_leak else bandpowers

    def _samples(self, suite: Records, undo_leak: bool) -> Iterator[Real]:
        for cl in suite.blocks("cl", self.name):
            yield self._unmixed(cl, undo_leak)[:, :, self.measured]

    def _calibration(self, suite: Records, undo_leak: bool) -> Calibration:
        key = suite, undo_leak and bool(self._leak.any())
        if key not in self._calibrations:
            self._calibrations[key] = calibrate(partial(self._samples, suite, undo_leak), self.survey.edges)
        return self._calibrations[key]

    def _scatter(self, undo_leak: bool) -> Scatter:
        """Calibrate on the mocks if there are enough, and else on the zero-signal suite."""
        if self.observations.suite.size >= _ENOUGH_MOCKS:
            return self._calibration(self.observations, undo_leak).scatter()
        signal = self._unmixed(np.array([self._steady] * len(MODES)), undo_leak)[0, self.measured]
        return self._calibration(self.suites[0], undo_leak).scatter(signal)

    def _scatter_of_mocks(self) -> Scatter:
        survey = self.survey
        if survey.config.fields.kind == "gaussian" or self.observations.suite.size < _ENOUGH_MOCKS:
            return self._scatter(self._has_iterated)
        samples = partial(self._samples, self.observations, self._has_iterated)
        return widened(samples, self.cl[0, self.measured], len(survey.bins), survey.edges)

    @property
    def _has_iterated(self) -> bool:
        return len(self.suites) > 1

    def errors(self, scatter_suite: Records | None) -> tuple[Real, Real]:
        """One survey's `error` and EE `covariance`.

        With a `scatter_suite` they come from that, and include the noise suite's own error.
        """
        if scatter_suite is None:
            parts = [(self._scatter_of_mocks(), 1.0)]
        else:
            shares = ((scatter_suite, 1.0), (self.suites[0], 1 / self.suites[0].suite.size))
            parts = [(self._calibration(x, self._has_iterated).scatter(), share) for x, share in shares]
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

    def bias(self, truth: Real, theory: Real, has_signal: Boolean) -> tuple[Real, Real]:
        """The mean of cl/truth − 1 over EE bands, and its error from the mocks and the noise suite."""
        weights = bias_weights(truth, theory, (self.observed - self.history[0])[0], self.survey.edges)
        bias = np.sum(weights * (self.cl[0] - truth), axis=-1)
        variance = np.zeros_like(bias)
        for suite, factor in ((self.observations, 1 + bias), (self.suites[-1], np.ones_like(bias))):
            each: list[Real] = []
            for cl, own in zip(suite.blocks("cl", self.name), suite.blocks("truth", self.name), strict=True):
                residual = self._unmixed(cl, self._has_iterated)[:, 0] - factor[:, None] * own[:, 0]
                each.extend(np.sum(weights * residual, axis=-1))
            variance += np.var(each, axis=0, ddof=1) / len(each) if len(each) > 1 else np.nan
        return np.where(has_signal, bias, np.nan), np.where(has_signal, np.sqrt(variance), np.nan)
