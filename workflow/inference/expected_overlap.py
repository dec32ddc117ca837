"""The couplings and the Gaussian covariance of fields on the footprints of a survey and of its partners.

Let w be a field's expected weight, relative to its mean on its own footprint. The noise in a cell goes as
1/w. So if S is the signal and N the noise where w = 1, the covariance of the pairs (a, b) and (c, d) is

    S_ac S_bd Σ w_a w_b w_c w_d + S_ac N_bd Σ w_a w_b w_c + N_ac S_bd Σ w_a w_b w_d + N_ac N_bd Σ w_a w_b,

plus the same with c and d exchanged, over Σ w_a w_b Σ w_c w_d and the number of modes on the whole sky. Each
Σ is a mean over the whole sky.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement, permutations
from typing import Self

import numpy as np

from radiowl.arrays import Integer, Real
from radiowl.sky.geometry import Geometry, nested_keys
from radiowl.statistics.coupling import Coupling
from radiowl.statistics.covariance import band_variance
from radiowl.statistics.overlap import LEAST_SHARE, overlap_of
from radiowl.theory.field_table import PARTNER_KINDS, SHEAR, FieldTable, Kind


@dataclass(frozen=True, eq=False)
class ExpectedOverlap:
    """A *survey* is the radio survey, whose kind is `SHEAR`, or one of its partners."""

    kinds: list[Kind]
    #: Those of each two surveys, the first first.
    couplings: dict[tuple[int, int], Coupling]
    #: The Σ of the products of two, three and four surveys' weights.
    moments: list[Real]
    #: Each survey's mean depth on its own footprint, and that footprint's cells.
    mean_depths: list[float]
    cells: list[int]

    @classmethod
    def of(cls, geometry: Geometry, depths: dict[Kind, Real]) -> Self:
        """`depths` are the masks' values in the geometry's cells.

        Surveys that share a mask share an array.
        """
        kinds, arrays = list(depths), list(depths.values())
        like = [next(k for k, other in enumerate(arrays) if other is x) for x in arrays]
        cells = [int(np.count_nonzero(x)) for x in arrays]
        means = [float(x.sum(dtype=float)) / count for x, count in zip(arrays, cells, strict=True)]
        weights = {k: arrays[k] / means[k] for k in set(like)}
        transformed = {k: geometry.correlate(x) for k, x in weights.items()}
        overlap = None
        if len(weights) > 1:
            stacked = np.array([weights[k] for k in like])
            overlap = overlap_of(nested_keys(geometry), stacked, 0 * stacked)
        couplings, distinct = {}, {}
        for i, j in combinations_with_replacement(range(len(kinds)), 2):
            spins = kinds[i].spin, kinds[j].spin
            if (key := (like[i], like[j], spins)) not in distinct:
                response = geometry.coupling(transformed[like[i]], transformed[like[j]], 0, spins)
                distinct[key] = Coupling(response, geometry.edges, slice(None))
            is_apart = (
                overlap and i != j and (overlap.share[i, j] < LEAST_SHARE or not distinct[key].invertible)
            )
            couplings[i, j] = distinct[key].unmeasured() if is_apart else distinct[key]
        moments = [_moments(weights, like, order) * geometry.cell_area / (4 * np.pi) for order in (2, 3, 4)]
        return cls(kinds, couplings, moments, means, cells)

    def surveys_of(self, fields: FieldTable) -> Integer:
        """The survey of each field."""
        return np.array([self.kinds.index(x.kind if x.kind in PARTNER_KINDS else SHEAR) for x in fields])

    def covariance(self, fields: FieldTable, signal: Real, noise: Real) -> Real:
        """The covariance (band, pair, pair), from matrices over the fields."""
        (i, j), survey, (second, third, fourth) = fields.pairs, self.surveys_of(fields), self.moments
        a, b, total = i[:, None], j[:, None], np.zeros(())
        for c, d in ((i, j), (j, i)):
            w_a, w_b, w_c, w_d = (survey[x] for x in (a, b, c, d))
            total = total + signal[:, a, c] * (
                signal[:, b, d] * fourth[w_a, w_b, w_c, w_d] + noise[b, d] * third[w_a, w_b, w_c]
            )
            total = total + noise[a, c] * (
                signal[:, b, d] * third[w_a, w_b, w_d] + noise[b, d] * second[w_a, w_b]
            )
        shared = np.maximum(second[survey[i], survey[j]], 1e-100)
        return np.asarray(
            total / np.outer(shared, shared) * band_variance(self.couplings[0, 0].edges)[:, None, None]
        )


def _moments(weights: dict[int, Real], like: list[int], order: int) -> Real:
    """The sums over the cells of the product of so many surveys' weights."""
    distinct = np.zeros((len(like),) * order)
    for places in combinations_with_replacement(weights, order):
        product = np.ones(len(weights[0]))
        for k in places:
            product *= weights[k]
        distinct[tuple(np.transpose(list(permutations(places))))] = product.sum()
    return distinct[np.ix_(*[like] * order)]
