"""Which ensembles a suite makes, and how their means combine into its noise, spectra, bias and errors.

An *ensemble* is a set of realisations that are all made in the same way. Each is a group under a store's
/realisations, and this module names them. The run, its cost, the fits and the plots all follow this plan.
"""

from dataclasses import dataclass
from typing import Self

from radiowl.estimators.formulas import EstimatorTable

from .config import Config
from .sections import MonteCarlo

#: The ensembles that simulate nothing that another has measured, in the order of their work.
FIRST_ENSEMBLES = ("mocks", "observed", "twins", "noise", "smoothing", "self_pairs", "exact")
#: The ensembles whose size each setting gives.
SIZED_BY = {
    "monte_carlo.mocks": ("mocks", "twins"),
    "monte_carlo.realisations": ("noise", "self_pairs", "scatter"),
}
#: With fewer mocks than this, errors are calibrated on the zero-signal ensemble.
_ENOUGH_MOCKS = 8


def iteration_name(estimator: str, number: int, of_twins: bool = False) -> str:
    return f"{estimator}_{number}{'_twins' if of_twins else ''}"


@dataclass(frozen=True)
class MonteCarloPlan:
    settings: MonteCarlo
    #: Those that the suite runs, a user's among them.
    estimators: EstimatorTable
    #: Whether the sky cannot be observed again, so that its errors need the ensemble "scatter": noise, with
    #: the measured signal added.
    needs_scatter: bool
    #: The estimators whose noise ensembles are repeated with the measured signal in them.
    iterated: list[str]

    @classmethod
    def of(cls, config: Config) -> Self:
        is_rotated = config.catalogue is not None and config.catalogue.noise == "rotations"
        iterated = [] if is_rotated else config.monte_carlo.iterate
        estimators = {name: config.estimator_table[name] for name in config.estimators}
        return cls(config.monte_carlo, estimators, config.catalogue is not None, iterated)

    @property
    def observed(self) -> str:
        """The ensemble whose spectra are the result."""
        return "observed" if self.needs_scatter else "mocks"

    @property
    def has_errors_from_mocks(self) -> bool:
        return not self.needs_scatter and self.settings.mocks >= _ENOUGH_MOCKS

    @property
    def calibrating(self) -> str | None:
        """The zero-signal ensemble whose maps are transformed, unless self pairs have left no need for one.

        Its scatter gives the errors of a few mocks, and says how far to smooth a catalogue's signal.
        """
        if not self.settings.self_pairs:
            return "noise"
        return "smoothing" if self.needs_scatter else None if self.has_errors_from_mocks else "noise"

    def noise_of(self, estimator: str, has_exact_noise: bool = False) -> str:
        """The zero-signal ensemble whose mean is an estimator's noise. See `Observation.has_exact_noise`."""
        if not self.settings.self_pairs:
            return "noise"
        return "exact" if has_exact_noise and self.estimators[estimator].is_linear else "self_pairs"

    def mocks_and_noise(self, estimator: str, iterations: int, of_twins: bool) -> list[str]:
        """The ensembles whose difference is a simulation's mean spectra, after so many iterations.

        Twins take off their own zero-signal noise, so they need a second ensemble only if they are iterated.
        """
        mocks = "twins" if of_twins else "mocks"
        if iterations:
            return [mocks, iteration_name(estimator, iterations, of_twins)]
        return [mocks] if of_twins else [mocks, self.noise_of(estimator)]

    def outgrown(self, before: "MonteCarloPlan") -> list[str]:
        """The ensembles that an earlier run made only because it had too few mocks."""
        were_few = before.settings.self_pairs and before.calibrating == "noise"
        return ["noise"] if were_few and self.calibrating is None else []
