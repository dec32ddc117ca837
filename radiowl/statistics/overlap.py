"""How much sky the bins of a survey and of its partners have in common.

A cross-spectrum is measured where both bins have galaxies, so its error follows that area, and not either
bin's own. Weights are first summed over patches of sky, or their shot noise would pass for a footprint.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..arrays import Boolean, Integer, Real
from ..theory.field_table import FieldTable

#: Two bins have a cross-spectrum only if this share of the smaller footprint lies within the other.
LEAST_SHARE = 0.1
#: Patches are made large enough to hold so many galaxies of each bin, as long as there are so many patches.
_GALAXIES_PER_PATCH, _FEWEST_PATCHES = 200, 32
#: Two bins' weights that are correlated to within this, beyond their shot noise, are on one footprint.
_ALIKE = 0.03


@dataclass(frozen=True, eq=False)
class Overlap:
    #: The share of the smaller of two bins' footprints that lies within the other: (bin, bin).
    share: Real
    #: Each bin's weight in each patch, and the patches' areas in cells.
    density: Real
    area: Real

    def sharing(self, measured: Boolean, fields: FieldTable) -> Real:
        """⟨w_a w_b w_c w_d⟩/(⟨w_a w_b⟩⟨w_c w_d⟩) for every two pairs (a, b) and (c, d) of these fields.

        `measured` (bin, bin) says which bins have a cross-spectrum. The other pairs are NaN.
        """
        bins, area = len(self.density), self.area / self.area.sum()
        first, second = np.nonzero(np.triu(measured))
        products = self.density[first] * self.density[second]
        products /= (products @ area)[:, None]
        of_bins = np.pad((products * area) @ products.T, (0, 1), constant_values=np.nan)
        place = np.full((bins, bins), -1)
        place[first, second] = place[second, first] = np.arange(len(first))
        pairs = [place[pair] for pair in fields.pair_bins]
        return np.asarray(of_bins[np.ix_(pairs, pairs)])


def overlap_of(keys: Integer, weight: Real, squared_weight: Real) -> Overlap | None:
    """How the bins' footprints overlap, or None if they all have the same footprint.

    Args:
        keys: For each cell, a number such that cells with the same `key >> 2 n` make a compact patch.
        weight: Σw in each (bin, cell).
        squared_weight: Σw² there, or 0 for weights that are not sums over galaxies.
    """
    if len(weight) == 1:
        return None
    for level in range(32):
        patch = np.unique(keys >> 2 * level, return_inverse=True)[1]
        sums, shot_noise = (np.array([np.bincount(patch, x) for x in y]) for y in (weight, squared_weight))
        # Σw² of the smooth field: the pairs of different galaxies in each patch.
        squares = np.sum(sums**2 - shot_noise, axis=1)
        if (
            np.all(squares >= _GALAXIES_PER_PATCH * shot_noise.sum(axis=1))
            or sums.shape[1] < 4 * _FEWEST_PATCHES
        ):
            break
    if not any(_differ(sums[[i, j]], shot_noise[[i, j]]) for i, j in combinations(range(len(sums)), 2)):
        return None
    area = np.bincount(patch).astype(float)
    # For a footprint of even depth, this is its weight in each cell.
    depth = np.sum(np.maximum(sums**2 - shot_noise, sums**2 / 2) / area, axis=1) / sums.sum(axis=1)
    covered = weight / depth[:, None]
    own = covered.sum(axis=1)
    share = np.minimum(covered @ covered.T / np.minimum.outer(own, own), 1)
    np.fill_diagonal(share, 1)
    return Overlap(share, sums / area / depth[:, None], area)


def _differ(sums: Real, shot_noise: Real) -> bool:
    """Whether two bins' weights in the patches are out of proportion, by more than chance explains."""
    norm = np.sum(sums**2, axis=1, keepdims=True)
    first, second = sums / np.sqrt(norm)
    by_chance = np.sum(shot_noise / norm, axis=0)
    excess = np.sum((first - second) ** 2 - by_chance)
    return bool(excess > 2 * _ALIKE + 4 * np.sqrt(2 * np.sum(by_chance**2)))
