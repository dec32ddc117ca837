"""Each estimator's bias on the mocks: as measured plainly, and from their twins."""

from typing import NamedTuple

import numpy as np

from radiowl.arrays import Boolean, Real
from radiowl.statistics.covariance import bias_weights
from radiowl.statistics.iteration import from_residual_ia

from .realisations import Records
from .tracks import Track


class Measured(NamedTuple):
    """Band powers with their noise removed, and the ensembles whose means they are the difference of."""

    cl: Real
    mocks: Records
    noise: Records | None
    #: For each bin, the residual IA whose cosmic variance has been taken out.
    residual_ia: Real = np.zeros(1)

    @classmethod
    def plainly(cls, track: Track) -> "Measured":
        return cls(track.cl, track.observations, track.ensembles[-1])

    @classmethod
    def from_twins(cls, track: Track, twins: Records, missed: Real | float) -> "Measured":
        """The band powers from twins.

        They take off their own zero-signal noise, so the signal in that noise is put back. So is any
        power that they have `missed`.
        """
        return cls(twins.mean(track.name).cl + track.signal_in_noise + missed, twins, None)

    def iterated(self, name: str, ensemble: Records) -> "Measured":
        """The band powers from twins, less what the signal adds to the noise in this ensemble of twins."""
        return Measured(self.mocks.mean(name).cl - ensemble.mean(name).noise, self.mocks, ensemble)

    def with_mean_residual_ia(self, track: Track, by_chance: Real) -> "Measured":
        """Take out the cosmic variance that a residual IA carries from one pair into another.

        `by_chance` is the mocks' truth less the theory.

        That would be most of the error of `bb`'s GG. Only Gaussian fields have exactly the theory's mean.
        """
        if self.noise or track.survey.config.fields.kind != "gaussian":
            return self._replace(residual_ia=np.zeros_like(track.residual_ia))
        return self._replace(
            cl=self.cl - from_residual_ia(by_chance, track.residual_ia), residual_ia=track.residual_ia
        )


class Bias(NamedTuple):
    """For each pair, the weighted mean of cl/truth − 1 over the EE bands. It is NaN if there is no signal."""

    value: Real
    error: Real
    #: The part of the error's square that the ensemble of noise gives.
    noise_variance: Real
    #: Over (pair, band).
    weights: Real
    measured: Measured


class Biases(NamedTuple):
    """One estimator's."""

    track: Track
    plain: Bias
    from_twins: Bias | None

    @classmethod
    def of(cls, track: Track, twins: Measured | None, theory: Real, has_signal: Boolean) -> "Biases":
        """`theory` is the band powers that are expected."""
        truth = track.observations.mean(track.name).truth
        weights = bias_weights(
            truth[0], theory[0], (track.observed - track.history[0])[0], track.survey.edges
        )
        weights[~has_signal] = np.nan
        plain = _bias(track, Measured.plainly(track), truth[0], weights)
        if twins is None:
            return cls(track, plain, None)
        return cls(
            track, plain, _bias(track, twins.with_mean_residual_ia(track, truth - theory), truth[0], weights)
        )

    @property
    def best(self) -> Bias:
        return self.from_twins or self.plain

    @property
    def survey_error(self) -> Real:
        """For each pair, one survey's error of the same weighted mean."""
        return self.track.error_of_sums(self.best.weights)


def _bias(track: Track, measured: Measured, truth: Real, weights: Real) -> Bias:
    value = np.sum(weights * (measured.cl[0] - truth), axis=-1)

    def variance_of_mean(ensemble: Records) -> Real:
        each: list[Real] = []
        for cl, own in zip(
            ensemble.blocks("cl", track.name), ensemble.blocks("truth", track.name), strict=True
        ):
            if ensemble is measured.mocks:  # Their cosmic variance is in `truth` too.
                residual = (
                    track.as_iterated(cl)
                    - from_residual_ia(own, measured.residual_ia)
                    - (1 + value)[:, None] * own
                )
            else:
                residual = track.as_iterated(cl - own)
            each.extend(np.sum(weights * residual[:, 0], axis=-1))
        if len(each) == 1:
            return np.full(value.shape, np.nan)
        return np.asarray(np.var(each, axis=0, ddof=1) / len(each))

    of_noise = variance_of_mean(measured.noise) if measured.noise else np.zeros_like(value)
    return Bias(value, np.sqrt(variance_of_mean(measured.mocks) + of_noise), of_noise, weights, measured)
