"""The measured turn of each cell, and taking it out of the cell's sources."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Integer, Real
from ..faraday.measuring import turning_back
from .binning import Sources


@dataclass(frozen=True, eq=False)
class CellTurns:
    #: In increasing order.
    pixel: Integer
    #: In radians, from north through east.
    turn: Real

    @cached_property
    def _by_pixel(self) -> Real:
        turns = np.zeros(self.pixel[-1] + 1, np.float32)
        turns[self.pixel] = self.turn
        return turns

    def at(self, pixel: Integer) -> Real:
        return self._by_pixel.take(pixel, mode="clip")

    def __reduce__(self) -> tuple[type["CellTurns"], tuple[Integer, Real]]:
        return CellTurns, (self.pixel, self.turn)  # A whole grid is too large to send.


def derotated(sources: Sources) -> Sources:
    """The sources as the estimators take them."""
    if sources.turn is None:
        return sources
    return sources._replace(p=sources.p * turning_back(sources.turn), turn=np.zeros_like(sources.turn))
