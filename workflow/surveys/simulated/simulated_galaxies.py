"""A simulation's galaxies: what they are, what the estimators assume, and what follows from both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Self

import numpy as np

from radiowl.arrays import Real
from radiowl.estimators.formulas import ESTIMATORS, needed_sums
from radiowl.estimators.predictions.drawn import model_sample
from radiowl.estimators.predictions.leakage import false_shears
from radiowl.estimators.predictions.linearised import (
    Linear,
    expected_response,
    linearised,
    model_weights,
    turned_response,
)
from radiowl.estimators.sums import Finish, with_finish
from radiowl.estimators.weights import Weights
from radiowl.faraday.moved_power import Turned
from radiowl.faraday.turn_left import TurnLeft
from radiowl.galaxies.harmonics import Blurs
from radiowl.galaxies.model import GalaxyModel
from radiowl.sky.geometry import Geometry
from radiowl.teams import each

from ...notes import Notes
from ...readers.theory_files import TrueSpectra
from ...settings.config import Config, by_bin
from ...settings.faraday_sections import Faraday
from ..galaxy_settings import BinGalaxies, galaxies_by_bin, galaxy_model, with_unresolved_shear
from ..leakage_report import Leakage
from ..mock_turns import MockTurns
from ..responses import Responses, check_responses
from ..turn_report import warn_of_turn_left
from .effective_model import effective_model, told_model

#: Bins and sweeps with the same galaxies share one model, and so all that is worked out from it.
_with_more_turning = lru_cache(maxsize=64)(GalaxyModel.with_more_turning)


@dataclass(frozen=True, eq=False)
class SimulatedGalaxies:
    """A simulation's true and assumed galaxies.

    Each list has one entry for each bin. The theory is computed only if something here needs it.
    """

    truth: list[GalaxyModel]
    #: As the settings describe them to the estimators, which know of no lumps unless they are assumed.
    told: list[GalaxyModel]
    shares_with_angle: list[float]
    estimators: list[str]
    theory: TrueSpectra
    lmax: int
    faraday: Faraday | None
    #: Each bin's galaxies with an angle, in the whole survey. This and the next two are set by `in_cells`.
    angles: Sequence[float] = ()
    #: None if no cell's angles are turned.
    turns: MockTurns | None = None
    #: What the estimators get of any screen, and of its measurement.
    turn_left: TurnLeft | None = None

    @classmethod
    def of(cls, config: Config, theory: TrueSpectra, lmax: int) -> Self:
        def models(settings: list[BinGalaxies]) -> list[GalaxyModel]:
            return [galaxy_model(part) for part in with_unresolved_shear(settings, theory, lmax)]

        settings = galaxies_by_bin(config, theory.bins)
        truth = told = models(settings)
        if config.assumed_galaxies or any(part.lumpiness for part in settings):
            changes = by_bin({"lumpiness": 0.0} | config.assumed_galaxies, theory.bins, "assumed.galaxies")
            told = models([replace(part, **change) for part, change in zip(settings, changes, strict=True)])
        shares = [part.share_with_angle for part in settings]
        return cls(truth, told, shares, config.monte_carlo.estimators, theory, lmax, config.faraday)

    def in_cells(self, config: Config, geometry: Geometry, angles: Real, notes: Notes) -> Self:
        """These galaxies in a survey whose cells each hold so many of them with an angle.

        They are checked.
        """
        totals = angles * len(geometry.pixel)
        galaxies, to_turn = replace(self, angles=totals.tolist()), "Lower the angle errors"
        if turns := MockTurns.of(config, geometry):
            galaxies = replace(
                galaxies, turns=turns, turn_left=(left := turns.left(geometry, self.truth, angles))
            )
            if turns.are_measured:
                warn_of_turn_left(left.rms, left.noise, config.derotation, notes)
            else:
                to_turn = "Set derotation.measure = true to take out the screen"
        check_responses(galaxies.responses, totals, notes, to_turn=to_turn)
        return galaxies

    def as_seen(self, models: list[GalaxyModel]) -> list[GalaxyModel]:
        """The galaxies as the estimators see them, over a whole survey: with the turn that is left."""
        left = self.turn_left
        return [_with_more_turning(x, left.rms, left.mean) for x in models] if left else models

    @cached_property
    def assumed(self) -> list[GalaxyModel]:
        """The models that the estimators' formulas use. They hold the rms of a turn, but not its mean."""
        left = self.turn_left.rms if self.turn_left else 0.0
        return each(effective_model, [_with_more_turning(x, left) for x in self.told])

    @cached_property
    def resolved_shear(self) -> list[float]:
        """The rms of the shear in a cell, which a catalogue would measure."""
        return [float(rms) for rms in self.theory.resolved_shear(self.lmax)]

    @cached_property
    def lensed(self) -> list[GalaxyModel]:
        """The true galaxies, averaged over the resolved shear."""
        return [
            model.with_more_lensing(rms) for model, rms in zip(self.truth, self.resolved_shear, strict=True)
        ]

    @cached_property
    def weights(self) -> list[Weights]:
        needs_shear = with_finish(Finish.INFORMATION, needed_sums(self.estimators))
        resolved = self.resolved_shear if needs_shear else [0.0] * len(self.truth)
        blurs = [Blurs.of(told_model(model)) for model in self.told]
        learn = partial(model_weights, frozenset(self.estimators))
        return each(learn, self.assumed, self.as_seen(self.truth), resolved, blurs)

    @cached_property
    def responses(self) -> Responses:
        """The responses that `robust` and `adaptive` would measure in the survey."""
        return {
            name: each(partial(expected_response, name), self.weights, self.as_seen(self.truth), self.angles)
            for name in with_finish(Finish.RESPONSE, needed_sums(self.estimators))
        }

    def leakage(self) -> Leakage | None:
        """What Stokes I leakage would do. It is None without [radio]."""
        if self.truth[0].radio is None:
            return None

        def of_bin(truth: GalaxyModel, assumed: GalaxyModel, weights: Weights, share: float) -> list[float]:
            assert truth.radio
            return false_shears(
                self.estimators, model_sample(truth), truth.radio.cut, assumed, weights, share
            )

        by_bin = each(of_bin, self.as_seen(self.truth), self.assumed, self.weights, self.shares_with_angle)
        return Leakage(self.estimators, np.transpose(by_bin), np.array(self.resolved_shear))

    def linear(self, name: str, lensed: bool = True) -> list[Linear]:
        """An estimator's response and covariance, on the `lensed` galaxies or with no signal."""
        truth, shares = self.as_seen(self.lensed if lensed else self.truth), self.shares_with_angle
        return each(partial(linearised, name), self.assumed, self.weights, truth, shares)

    def turned(self, name: str) -> Turned:
        """Each bin's `turned_response`, on the `lensed` galaxies."""
        galaxies = self.assumed, self.weights, self.as_seen(self.lensed), self.shares_with_angle
        return Turned._make(np.stack(each(partial(turned_response, name), *galaxies), axis=1))

    def own_signal(self, name: str) -> Real:
        """The part of the covariance of `linear` that is the resolved shear itself: (bin, 2, 2)."""
        to_shear = [
            rms * x.response[:, 0] for rms, x in zip(self.resolved_shear, self.linear(name), strict=True)
        ]
        return np.array([np.outer(x, x) for x in to_shear])


def warn_of_hidden_bias(config: Config, notes: Notes) -> None:
    """Warn of an estimator that is iterated on galaxies which its model does not describe."""
    is_lumpy, rows = np.any(config.galaxies.lumpiness), {x: ESTIMATORS[x] for x in config.monte_carlo.iterate}
    names = [
        x
        for x, row in rows.items()
        if (row.uses_angles if is_lumpy or config.has_screen else row.needs_model)
    ]
    if (config.has_real_discs or config.has_screen) and names:
        notes.warn(
            f"Iterating {' and '.join(names)} on the true galaxies hides the bias that a real survey of them "
            "would have. Set monte_carlo.iterate = [] to see it."
        )
