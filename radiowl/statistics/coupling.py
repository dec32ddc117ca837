"""Undo the mixing of multipoles, and of E with B, that a pair of weight maps causes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays import Integer, Real

MODES = ("EE", "EB", "BE", "BB")
#: Limits on the condition numbers for EE + BB and EE − BB. The second is higher since a footprint's
#: widest modes are neither E nor B, which inflates the first band's errors and nothing else.
_LIMITS = (100.0, 1e4)


@dataclass(frozen=True, eq=False)
class Coupling:
    """The responses of pseudo EE + BB and EE − BB to the true spectrum, with shape (2, band, ℓ)."""

    response: Real
    edges: Integer
    #: The bands to report. The others only soak up power that would leak in from outside them.
    kept: slice

    def unmeasured(self) -> Self:
        """The coupling of maps that have next to no sky in common. Their band powers and windows are NaN."""
        return replace(self, response=np.full_like(self.response, np.nan))

    def merged(self, starts: Integer) -> Self:
        """The coupling of wider bands, whose edges are those that have these indices."""
        response = np.add.reduceat(self.response, starts[:-1], axis=1) / np.diff(starts)[:, None]
        return replace(self, response=response, edges=self.edges[starts])

    @property
    def is_measured(self) -> bool:
        return not np.isnan(self.response[0, 0, 0])

    @cached_property
    def _binned(self) -> Real:
        return np.asarray(np.add.reduceat(self.response, self.edges[:-1], axis=-1))

    @cached_property
    def invertible(self) -> bool:
        diagonal = np.diagonal(self._binned, axis1=1, axis2=2)
        if not np.all(diagonal > 0):
            return False
        spread = np.abs(np.linalg.eigvals(self._binned / diagonal[:, :, None]))
        return bool(np.all(spread.max(axis=1) < spread.min(axis=1) * _LIMITS))

    @cached_property
    def _inverse(self) -> Real:
        return (np.linalg.inv(self._binned) if self.is_measured else self._binned)[:, self.kept]

    def decouple(self, pseudo: Real) -> Real:
        """Turn pseudo-powers of shape (mode, …, band) into band powers."""
        ee, eb, be, bb = pseudo
        total, difference = self._inverse.mT
        plus, minus = (ee + bb) @ total, (ee - bb) @ difference
        odd, even = (eb - be) @ total, (eb + be) @ difference
        return np.array([(plus + minus) / 2, (even + odd) / 2, (even - odd) / 2, (plus - minus) / 2])

    def windows(self) -> Real:
        """The weights of C_ℓ^EE in each EE band power and in each BB band power: shape (2, band, ℓ)."""
        total, difference = self._inverse @ self.response
        return np.array([(total + difference) / 2, (total - difference) / 2])
