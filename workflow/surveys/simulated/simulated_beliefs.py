"""A simulation's galaxies: what they are, what the estimators believe, and what follows from both."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from radiowl.arrays import Real
from radiowl.estimators.contributions import Weights
from radiowl.estimators.linearised import Linear, linearised, model_weights
from radiowl.estimators.robust import Response
from radiowl.galaxies.model import GalaxyModel

from ...readers.theory_files import TrueSpectra
from ...settings.config import Config, by_bin
from ..galaxy_settings import BinGalaxies, galaxies_by_bin, galaxy_model, with_unresolved_shear


@dataclass(frozen=True, eq=False)
class SimulatedGalaxies:
    """Each list has one entry for each bin. The theory is computed only if something here needs it."""

    truth: list[GalaxyModel]
    assumed: list[GalaxyModel]
    polarised_fractions: list[float]
    estimators: list[str]
    theory: TrueSpectra
    lmax: int

    @classmethod
    def of(cls, config: Config, theory: TrueSpectra, lmax: int) -> Self:
        def models(settings: list[BinGalaxies]) -> list[GalaxyModel]:
            return [galaxy_model(part) for part in with_unresolved_shear(settings, theory, lmax)]

        settings = galaxies_by_bin(config, theory.bins)
        truth = assumed = models(settings)
        if config.assumed_galaxies:
            changes = by_bin(config.assumed_galaxies, theory.bins, "assumed.galaxies")
            assumed = models(
                [replace(part, **change) for part, change in zip(settings, changes, strict=True)]
            )
        fractions = [part.polarised_fraction for part in settings]
        return cls(truth, assumed, fractions, config.monte_carlo.estimators, theory, lmax)

    @cached_property
    def resolved_shear(self) -> list[float]:
        """Its rms, which a catalogue would measure."""
        return [float(rms) for rms in self.theory.resolved_shear(self.lmax)]

    @cached_property
    def lensed(self) -> list[GalaxyModel]:
        """The true galaxies, averaged over the resolved shear."""
        return [
            model.with_more_lensing(rms) for model, rms in zip(self.truth, self.resolved_shear, strict=True)
        ]

    @cached_property
    def weights(self) -> list[Weights]:
        resolved = self.resolved_shear if "optimal" in self.estimators else [0.0] * len(self.truth)
        return [
            model_weights(self.estimators, assumed, truth, rms)
            for assumed, truth, rms in zip(self.assumed, self.truth, resolved, strict=True)
        ]

    def responses(self, angles: Real) -> list[Response]:
        """`robust`'s, for so many galaxies with an angle."""
        return [
            weights.robust.expected_response(truth.profile, count)
            for weights, truth, count in zip(self.weights, self.truth, angles, strict=True)
            if weights.robust
        ]

    def linear(self, name: str, lensed: bool = True) -> list[Linear]:
        """An estimator's response and covariance, on the `lensed` galaxies or with no signal."""
        each_bin = zip(
            self.assumed,
            self.weights,
            self.lensed if lensed else self.truth,
            self.polarised_fractions,
            strict=True,
        )
        return [linearised(name, *one_bin) for one_bin in each_bin]

    def own_signal(self, name: str) -> Real:
        """The part of that covariance which is the resolved shear itself: (bin, 2, 2)."""
        to_shear = [
            rms * x.response[:, 0] for rms, x in zip(self.resolved_shear, self.linear(name), strict=True)
        ]
        return np.array([np.outer(x, x) for x in to_shear])
