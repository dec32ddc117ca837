"""The mean response of a catalogue's shapes to shear, and its census once the shapes are divided by that.

One source's response is far too noisy to divide by. So the shapes are counted as they are, with their
responses beside them, and the counts are rescaled afterwards. That takes no further read of the files.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..arrays import Complex, Integer, Real
from ..galaxies.own_errors import SHAPE_ERRORS, SHAPE_NODES, grid_places
from ..jit import compiled
from . import binning
from .binning import MODULUS_EDGES, Census

#: Columns of `ResponseSums.sums`: Σ w, Σ w R₁, Σ w R₂, Σ w R² and Σ w², where R is the mean of the two.
_WEIGHT, _FIRST, _SECOND, _SQUARE, _WEIGHT2 = range(5)
#: The sources with an angle have a response of their own if it is this many σ from the others'.
_DISTINCT = 3


@dataclass(frozen=True)
class ResponseSums:
    #: Over (bin, without or with an angle, column).
    sums: Real

    @classmethod
    def of(cls, bins: int, index: Integer, p: Complex, weight: Real, first: Real, second: Real) -> Self:
        sums = np.zeros((bins, 2, 5))
        _add_responses(index, p, weight, first, second, sums)
        return cls(sums)

    def __add__(self, other: "ResponseSums") -> "ResponseSums":
        return ResponseSums(self.sums + other.sums)

    @property
    def components(self) -> Real:
        """Each bin's R₁ and R₂: (bin, 2). An empty bin has 1."""
        whole = self.sums.sum(axis=1)
        return _ratio(whole[:, _FIRST : _SECOND + 1], whole[:, _WEIGHT, None])

    @property
    def error(self) -> Real:
        """The error of each bin's mean response, from the scatter of its sources."""
        whole = self.sums.sum(axis=1)
        return np.asarray(np.sqrt(self._variance * _ratio(whole[:, _WEIGHT2], whole[:, _WEIGHT] ** 2)))

    @property
    def _variance(self) -> Real:
        whole = self.sums.sum(axis=1)
        mean_square = _ratio(whole[:, _SQUARE], whole[:, _WEIGHT])
        return np.asarray(np.maximum(mean_square - self.components.mean(axis=1) ** 2, 0))

    @property
    def by_sample(self) -> Real:
        """R over (bin, without or with an angle). Polarised sources are brighter, and so may differ."""
        weight = self.sums[..., _WEIGHT]
        own = _ratio(self.sums[..., _FIRST] + self.sums[..., _SECOND], 2 * weight)
        doubt = np.sqrt(self._variance * _ratio(self.sums[..., _WEIGHT2], weight**2).sum(axis=1))
        differ = np.all(weight > 0, axis=1) & (np.abs(own[:, 1] - own[:, 0]) > _DISTINCT * doubt + 1e-6)
        return np.where(differ[:, None], own, self.components.mean(axis=1, keepdims=True))


def _ratio(top: Real, bottom: Real) -> Real:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 1)


@compiled
def _add_responses(index: Integer, p: Complex, weight: Real, first: Real, second: Real, sums: Real) -> None:
    for i in range(len(index)):
        w, own = weight[i], sums[np.uint64(index[i]), np.uint64(p[i] != 0)]
        own[_WEIGHT] += w
        own[_FIRST] += w * first[i]
        own[_SECOND] += w * second[i]
        own[_SQUARE] += w * (first[i] + second[i]) ** 2 / 4
        own[_WEIGHT2] += w * w


def calibrated(census: Census, response: Real, grid_size: int) -> Census:
    """The census as it would be if each shape and its error had been divided by `response`.

    That has the shape (bin, without or with an angle).
    """
    without, with_angle = 1 / response.T
    totals, of_slot = census.totals.copy(), with_angle[census.slot // grid_size]
    e, _, _, conj_e_p2, _, e_all = totals[:, binning.SUMS :].view(complex).T
    e_all[:] = (e_all - e) * without[census.slot // grid_size] + e * of_slot
    e *= of_slot
    conj_e_p2 *= of_slot
    totals[:, binning.TURN] *= of_slot
    totals[:, binning.TURN2] *= of_slot**2

    moments, pooled = census.moments.copy(), census.pooled.copy()
    moments[:, binning.OF_SQUARES] *= with_angle[:, None] ** 2
    pooled *= np.transpose([with_angle, with_angle, with_angle**2, without**2])  # ALONG to POWER_WITHOUT
    by_size = [_moved_sizes(factor) for factor in with_angle]
    return replace(
        census,
        totals=totals,
        moments=moments,
        pooled=pooled,
        histogram=np.array([move @ x for move, x in zip(by_size, census.histogram, strict=True)]),
        alignment=np.array([move @ x for move, x in zip(by_size, census.alignment, strict=True)]),
        errors=np.array(
            [x @ _moved_errors(factor) for factor, x in zip(with_angle, census.errors, strict=True)]
        ),
    )


def _moved_sizes(factor: float) -> Real:
    """The share of each old bin of |e| that lands in each new one: (new, old)."""
    low, high = factor * MODULUS_EDGES[:-1], factor * MODULUS_EDGES[1:]
    below = np.clip((MODULUS_EDGES[:, None] - low) / (high - low), 0, 1)
    below[-1] = 1
    return np.asarray(np.diff(below, axis=0))


def _moved_errors(factor: float) -> Real:
    """The share of each old node of the shape errors that lands in each new one: (old, new)."""
    place = grid_places(SHAPE_ERRORS, factor * SHAPE_ERRORS)[1]
    return np.asarray(np.maximum(1 - np.abs(place[:, None] - np.arange(SHAPE_NODES)), 0))
