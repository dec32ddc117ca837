"""Measure the turn of the proxy angles from the sources themselves.

A turn ω, from north through east, multiplies p by exp(−2iω) and leaves the shape e alone. So each source's
`turn_term` z, which is a weighted p e*, points along −2ω on average. That holds to first order whatever the
shear and the IA are. A cell's turn is the phase of the sum of z over its neighbours, under a Gaussian window.

A cell's own sources are left out. They would be turned towards their own shapes, which raises the measured
response, and moves IA into the shear.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Real
from ..sky.geometry import Geometry, nested_keys
from ..sky.smoothing import ROUNDING, Places, sum_of_neighbours
from .windows import best_window

#: The whole field's mean counts as so many neighbouring sources, for a cell that has few real ones.
_SOURCES_OF_MEAN = 5
#: The rms of an angle that is not known at all, in radians.
UNKNOWN = math.pi / math.sqrt(12)


class TurnSums(NamedTuple):
    """In each cell, over the sources of all bins: Σ z, Σ z² and Σ |z|². Each z holds its source's weight."""

    total: Complex
    square: Complex
    power: Real

    def plus(self, other: "TurnSums") -> "TurnSums":
        return TurnSums(self.total + other.total, self.square + other.square, self.power + other.power)


def turning_back(turn: Real) -> Complex:
    """What p is multiplied by, to take out a turn in radians."""
    phase = np.asarray(2 * turn, np.float32)
    return np.asarray(np.cos(phase) + 1j * np.sin(phase))


def _phase(sums: Complex) -> Real:
    return np.asarray(-np.angle(sums) / 2)


def within_quarter_turn(turn: Real) -> Real:
    """The same orientations, between −π/2 and π/2."""
    return np.asarray((turn + np.pi / 2) % np.pi - np.pi / 2)


class MeasuredTurn:
    """The turn in each cell, and what can be said of its accuracy. All angles are radians."""

    def __init__(
        self, geometry: Geometry, sums: TurnSums, sources: float, window: float | None = None
    ) -> None:
        """`sources` is the number with an angle. `window` is a Gaussian's σ, or else the sums choose it."""
        self.places, self.sums = Places(*geometry.on_globe()), sums
        side = geometry.cell_area**0.5
        self.window = window or best_window(self.places, nested_keys(geometry), side, sums.total)
        #: The weight of any other cell, however far it is.
        self.floor = _SOURCES_OF_MEAN / max(sources, 1)
        self._of_neighbours = self.smoothed(sums.total)
        self.turn: Real = _phase(self._of_neighbours).astype(np.float32)

    def smoothed(self, values: Complex) -> Complex:
        """In each cell, the sum of the other cells' values under the window."""
        others = values.sum(dtype=complex) - values
        total = sum_of_neighbours(self.places, values, self.window) + self.floor * others
        return np.where(np.abs(total) > ROUNDING * np.abs(values), total, 0)

    @cached_property
    def _turned_back(self) -> TurnSums:
        back = turning_back(self.turn).astype(complex)
        return TurnSums(self.sums.total * back, self.sums.square * back**2, self.sums.power.astype(float))

    @cached_property
    def error(self) -> Real:
        """The noise of each cell's turn. It leaves out whatever is too fine for the window to follow."""
        across = (self._turned_back.power - self._turned_back.square.real) / 2
        variance = sum_of_neighbours(self.places, across + 0j, self.window / math.sqrt(2)).real
        variance += self.floor * (2 * sum_of_neighbours(self.places, across + 0j, self.window).real)
        variance += self.floor**2 * (across.sum() - across)
        with np.errstate(invalid="ignore", divide="ignore"):
            error = np.sqrt(np.maximum(variance, 0)) / np.abs(self._of_neighbours) / 2
        return np.asarray(np.fmin(error, UNKNOWN), np.float32)

    def _average(self, values: Real) -> float:
        """A mean over the sources, by their weight in the turn."""
        return float(np.average(values, weights=self.sums.power + 1e-300 * np.ones(len(values))))

    @cached_property
    def mean(self) -> float:
        return float(_phase(self.sums.total.sum(dtype=complex)))

    @property
    def rms(self) -> float:
        """Of the measured turn, about its mean."""
        return math.sqrt(self._average(within_quarter_turn(self.turn - self.mean) ** 2))

    @property
    def noise(self) -> float:
        return math.sqrt(self._average(self.error**2))

    @property
    def significance(self) -> float:
        """In σ, how well the cells' sources line up once they are turned back."""
        along = self._turned_back.total.real
        # Each pair of cells enters twice, as one predicts the other.
        variance = np.sum(self._turned_back.power + self._turned_back.square.real)
        return float(along.sum() / max(math.sqrt(variance), 1e-300))

    @cached_property
    def left(self) -> float:
        """The likely rms of the true turn minus the measured one.

        Two sources of one cell share that difference δ, which neither has helped to measure. So the mean of
        z₁ z₂ over that of z₁ z₂* is <cos 4δ>. What this shows beyond the noise counts as far as it is
        significant, since sparse cells hold few pairs.
        """
        total, square, power = self._turned_back
        alike = np.abs(total) ** 2 - power
        across = alike - (total**2 - square).real
        if not alike.sum() > 3 * np.linalg.norm(alike):
            return self.noise
        loss, doubt = across.sum() / alike.sum(), np.linalg.norm(across) / alike.sum()
        beyond = max(loss - (of_noise := -math.expm1(-8 * self.noise**2)), 0)
        loss = of_noise + beyond**3 / max(beyond**2 + doubt**2, 1e-300)
        # Near a loss of 1, the turn that is left may be anything.
        return max(math.sqrt(-math.log(max(1 - loss, min(doubt, 0.5), 1e-6)) / 8), self.noise)
