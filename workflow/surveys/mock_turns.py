"""The Faraday turn of a simulation's proxy angles: each mock's screen, and whether its sources measure it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.faraday.screens import Screen
from radiowl.faraday.turn_left import TurnLeft, once_measured, unmeasured
from radiowl.galaxies.model import GalaxyModel
from radiowl.sky.geometry import Geometry

from ..settings.config import Config
from .turn_report import window_of


@dataclass(frozen=True)
class MockTurns:
    screen: Screen
    are_measured: bool
    #: In radians, unless each mock's sources choose it.
    window: float | None

    @classmethod
    def of(cls, config: Config, geometry: Geometry) -> Self | None:
        """None if no cell's angles are turned."""
        screen = config.faraday.screen if config.faraday else Screen()
        if screen.rms and screen.lmin >= geometry.max_ell:
            raise InputError(
                f"faraday.lmin = {screen.lmin} leaves the screen no power, since these cells end at "
                f"ℓ = {geometry.max_ell}. Lower it, or count so fine a screen in faraday.source_rms."
            )
        if not (screen or config.derotation.measure):
            return None
        return cls(screen, config.derotation.measure, window_of(config.derotation, geometry))

    def left(self, geometry: Geometry, models: Sequence[GalaxyModel], angles: Real) -> TurnLeft:
        """What is expected to reach the estimators.

        `angles` are each bin's sources with an angle in a cell.
        """
        if self.are_measured:
            return once_measured(self.screen, geometry, models, angles, self.window)
        return unmeasured(self.screen, geometry)
