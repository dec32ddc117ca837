"""From the ensembles' realisations to each estimator's spectra and errors."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import compress

import numpy as np

from radiowl.arrays import Boolean, Real
from radiowl.sky.fields import GaussianFields
from radiowl.statistics.coupling import MODES
from radiowl.statistics.covariance import Calibration, Scatter, calibrate, steadied
from radiowl.statistics.iteration import Verdict, judge, smooth_spectra, step_size, unmix
from radiowl.statistics.widening import widened
from radiowl.theory.matrices import positive_power, roots_beside, to_matrices, to_pairs

from ..execution.ensembles import Measure
from ..surveys.survey import Survey
from .realisations import Records


@dataclass(eq=False)
class Track:
    """One estimator's way from the observations, through its noise ensembles, to its spectra.

    Band powers have shape (mode, pair, band), with NaN for the IA of an estimator that has none, and for
    two bins that do not overlap.
    """

    name: str
    survey: Survey
    observations: Records
    #: The zero-signal ensemble's own band powers, unless self pairs have left no need for them.
    zero_signal: Records | None
    ensembles: list[Records] = field(default_factory=list)
    history: list[Real] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)
    verdict: Verdict = "unfinished"

    def __post_init__(self) -> None:
        self.observed, self.form = (
            self.observations.mean(self.name).cl,
            self.survey.couplings.gaussian_form(self.survey.sample_of(self.name)),
        )
        first, second = self.survey.fields.pairs
        has_field = ~np.isnan(self.observed[0, first == second, 0])
        self._form = self.form.among(has_field[first] & has_field[second])
        if self.form.sharing is not None:  # Version 0.1.0 stored numbers for bins that do not overlap.
            self.observed = np.where(np.isnan(np.diagonal(self.form.sharing))[:, None], np.nan, self.observed)
        self.iterated = self.name in self.survey.plan.iterated
        self.measured: Boolean = ~np.isnan(self.observed[0, :, 0])
        #: For each bin, the share of the IA that the estimator takes for shear.
        of_model = self.survey.estimator_table[self.name].residual_ia
        self.residual_ia = np.array([of_model(model) if of_model else 0.0 for model in self.survey.models])
        self._calibrations: dict[tuple[Records, bool], Calibration] = {}

    @property
    def cl(self) -> Real:
        return self.history[-1]

    @property
    def signal_in_noise(self) -> Real:
        """The band powers that the zero-signal ensemble's galaxies bring, and that are no noise."""
        own = self.survey.signal_in_noise.get(self.name)
        return (
            np.zeros_like(self.observed)
            if own is None
            else self.survey.couplings.white_power(self.survey.sample_of(self.name), own)
        )

    def add_noise(self, ensemble: Records) -> None:
        """Subtract the next noise ensemble: the mean of bandpowers(estimate) − bandpowers(truth)."""
        self.ensembles.append(ensemble)
        noise = ensemble.mean(self.name).noise
        if not self._has_iterated:
            noise = noise - self.signal_in_noise
        self.history.append(self.observed - noise)
        if not self.iterated:
            self.verdict = "converged"
        elif len(self.history) == 1:
            self._unit = self._scatter(undo_residual_ia=True).error[0]
        else:
            old, new = (cl[0, self.measured] for cl in self.history[-2:])
            self.steps.append(step_size(new, old, self._unit))
            response = float(np.min(1 - self.residual_ia) ** 2)
            self.verdict = judge(self.steps, self.survey.config.monte_carlo.tolerance, response)

    def simulating(self, cl: Real) -> GaussianFields:
        """Fields with the EE of these band powers, for the next iteration."""
        fields = self.survey.fields
        roots = self._roots(cl[0], fields.of_radio)
        return GaussianFields(
            roots,
            partner_roots=self._roots_beside(cl[0], fields.of_radio, roots) if fields.has_partners else None,
        )

    def steady_signal(self, first: "Track") -> GaussianFields:
        """Fields with what the maps hold beside noise, for a catalogue's errors.

        The partners' are those of the `first` estimator, so that all estimators can share their maps.
        """
        fields = self.survey.fields
        if not fields.has_partners:
            return GaussianFields(self._roots(self._steady, fields.of_radio))
        roots = first._roots(first._steady, fields.of_partners)
        of_partners = np.pad(roots, [(0, 0), (0, 0), (fields.of_radio.stop, 0)])
        return GaussianFields(
            self._roots_beside(self._steady, fields.of_partners, roots), partner_roots=of_partners
        )

    def steady_spectra(self) -> Real:
        """What the maps hold beside noise, as matrices of C_ℓ without the pixel window."""
        return smooth_spectra(self._steady, self.survey.edges, self.survey.lmax)

    def _roots(self, bandpowers: Real, some: slice) -> Real:
        """Square roots of the spectra of some fields, as they would be if there were no others."""
        smooth = smooth_spectra(
            to_pairs(to_matrices(bandpowers)[:, some, some]), self.survey.edges, self.survey.lmax
        )
        return np.asarray(positive_power(smooth, 0.5) * self.survey.couplings.pixel_window[:, None, None])

    def _roots_beside(self, bandpowers: Real, given: slice, roots: Real) -> Real:
        smooth = smooth_spectra(bandpowers, self.survey.edges, self.survey.lmax)
        return roots_beside(smooth * self.survey.couplings.pixel_window[:, None, None] ** 2, given, roots)

    @cached_property
    def _steady(self) -> Real:
        """The first EE spectra, with as much of their noise smoothed away as may be."""
        cl: Real = self.history[0][0].copy()
        cl[self.measured] = steadied(cl[self.measured], self._of_zero_signal(undo_residual_ia=False))
        return cl

    def _unmixed(self, bandpowers: Real, undo_residual_ia: bool) -> Real:
        """Undo the estimator's residual IA, as iterating does. That widens the scatter too."""
        return unmix(bandpowers, self.residual_ia) if undo_residual_ia else bandpowers

    def as_iterated(self, bandpowers: Real) -> Real:
        """What a change in the observed band powers, or in the noise, does to the final ones."""
        return self._unmixed(bandpowers, self._has_iterated)

    def _samples(self, ensemble: Records, undo_residual_ia: bool) -> Iterator[Real]:
        for cl in ensemble.blocks("cl", self.name):
            yield self._unmixed(cl, undo_residual_ia)[:, :, self.measured]

    def _calibration(self, ensemble: Records, undo_residual_ia: bool) -> Calibration:
        key = ensemble, undo_residual_ia and bool(self.residual_ia.any())
        if key not in self._calibrations:
            samples = partial(self._samples, ensemble, undo_residual_ia)
            self._calibrations[key] = calibrate(samples, self.survey.edges, self._form)
        return self._calibrations[key]

    def _of_zero_signal(self, undo_residual_ia: bool) -> Calibration:
        assert self.zero_signal is not None
        return self._calibration(self.zero_signal, undo_residual_ia)

    def _scatter(self, undo_residual_ia: bool) -> Scatter:
        """Calibrate on the mocks if there are enough, and else on the zero-signal ensemble."""
        if self.survey.plan.has_errors_from_mocks:
            return self._calibration(self.observations, undo_residual_ia).scatter()
        signal = self._unmixed(np.array([self._steady] * len(MODES)), undo_residual_ia)[0, self.measured]
        return self._of_zero_signal(undo_residual_ia).scatter(signal)

    def _scatter_of_mocks(self) -> Scatter:
        survey = self.survey
        if survey.config.fields.kind == "gaussian" or not survey.plan.has_errors_from_mocks:
            return self._scatter(self._has_iterated)
        samples = partial(self._samples, self.observations, self._has_iterated)
        pairs = list(compress(survey.fields.pair_labels, self.measured))
        return widened(samples, self.cl[0, self.measured], pairs, survey.edges)

    @property
    def _has_iterated(self) -> bool:
        return len(self.ensembles) > 1

    def errors(self, scatter_ensemble: Records | None) -> tuple[Real, Real]:
        """One survey's `error` and EE `covariance`.

        With a `scatter_ensemble` they come from that, and include the noise ensemble's own error.
        """
        if scatter_ensemble is None:
            scatter, of_noise = self._scatter_of_mocks(), (np.zeros(()), np.zeros(()))
        else:
            scatter = self._calibration(scatter_ensemble, self._has_iterated).scatter()
            of_noise = self._uncertainty_of_noise()
        error = np.full_like(self.cl, np.nan)
        error[:, self.measured] = np.sqrt(scatter.error**2 + of_noise[0])
        covariance = scatter.covariance()
        covariance += of_noise[1]
        if self.measured.all():
            return error, covariance
        padded = np.full(self.cl.shape[1:] * 2, np.nan)
        bands = np.ones(self.cl.shape[-1], bool)
        padded[np.ix_(self.measured, bands, self.measured, bands)] = covariance
        return error, padded

    def error_of_sums(self, weights: Real) -> Real:
        """For each pair of a simulation, one survey's error of Σ weights × EE over the bands."""
        error = np.full(len(weights), np.nan)
        error[self.measured] = self._scatter_of_mocks().error_of_sums(weights[self.measured])
        return error

    def _uncertainty_of_noise(self) -> tuple[Real, Real]:
        """The variance and the EE covariance of the mean noise."""
        last, size = self.ensembles[-1], self.ensembles[-1].ensemble.size
        if last.ensemble.measure is Measure.SPECTRA:
            scatter = self._of_zero_signal(self._has_iterated).scatter()
            return scatter.error**2 / size, scatter.covariance() / size
        # Self pairs move all bands together, which the Gaussian form does not describe.
        variance = covariance = np.zeros(())
        for cl, truth in zip(last.blocks("cl", self.name), last.blocks("truth", self.name), strict=True):
            off = self.as_iterated(cl - truth - last.mean(self.name).noise)[:, :, self.measured]
            variance = variance + np.sum(off**2, axis=0)
            covariance = covariance + np.tensordot(off[:, 0], off[:, 0], (0, 0))
        pairs = max(size * (size - 1), 1)  # The exact mean is one realisation, with no scatter.
        return variance / pairs, covariance / pairs
