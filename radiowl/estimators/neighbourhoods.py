"""Over which cells `optimal` averages its information matrix, and `robust` and `adaptive` their response.

A cell with two polarised galaxies has a wild matrix of its own, and inverting that would add much noise.
The mean over a large region adds none, but is wrong wherever the polarised share or the errors really
change. So the footprint is cut into four, again and again, for as long as a part's galaxies show more
variation than chance explains. A uniform survey stays one neighbourhood.

The test is on f, a galaxy's part in the response of the shear to itself. Within a region whose mean is
f̄, the squares of (Σ w (f − f̄)) over its squares add up to Σ w² (f − f̄)² over its galaxies, unless
neighbours are alike.
"""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..arrays import Boolean, Complex, Integer, Real
from .measured_response import measured_response
from .sums import SUMS

#: A square needs this many galaxies with an angle to have a matrix of its own.
_FEWEST_ANGLES = 30
#: The same for `robust`, whose galaxies' parts in the response scatter more.
_FEWEST_FOR_RESPONSE = 200
_FALSE_ALARM = 1e-3
#: An `unevenness` past this is worth a warning.
UNEVEN = 0.005


class CellInformation(NamedTuple):
    """One bin's sums over each cell's galaxies, with or without an angle."""

    angles: Real  # how many have one
    weight: Real
    weight2: Real
    information: Real  # Σ w F: (cell, 2, 2)
    #: Σ w f, Σ w² f and Σ w² f².
    total: Real
    crossed: Real
    square: Real


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    #: Each cell's.
    number: Integer
    #: The inverse of each one's mean F: (neighbourhood, 2, 2).
    unmixing: Real
    #: The variance of the response that they leave, where it is significant. It biases power by as much.
    unevenness: float

    def unmix(self, means: Complex, cells: slice | Integer) -> Complex:
        """Finish a sum in these cells. Its means are over (…, variable, cell).

        One variable is divided by the response. Two are scores, which become the shear and the IA.
        """
        matrix = self.unmixing[self.number[cells]] if len(self.unmixing) > 1 else self.unmixing
        if means.shape[-2] == 1:
            return np.asarray(matrix[:, 0, 0] * means)
        first, second = means[..., 0, :], means[..., 1, :]
        return np.stack([matrix[:, k, 0] * first + matrix[:, k, 1] * second for k in (0, 1)], axis=-2)


def response_probe(mean_information: Real) -> Real:
    """The vector that reduces an information matrix F to one number: f = probe · F, with F flattened.

    It needs only a rough mean F.
    """
    return np.outer(np.linalg.inv(mean_information)[0], [1, 0]).ravel()


def response_neighbourhoods(
    name: str, keys: Integer, angles: Real, weight: Real, weight2: Real, parts: Real
) -> Neighbourhoods:
    """The neighbourhoods over which `robust` or `adaptive` averages its response.

    `parts` are each cell's Σ w R, Σ w² R and Σ w² R². The mean response must not be 0.
    """
    cells = CellInformation(angles, weight, weight2, parts[0][:, None, None] * np.eye(2), *parts)
    fewest = _FEWEST_FOR_RESPONSE
    if SUMS[name].is_trained:
        # A few bright sources carry its response, so it may take thousands to know it to 10%.
        whole = measured_response(weight.sum(), weight2.sum(), *parts.sum(axis=1))
        fewest = max(fewest, round(angles.sum() * (whole.error / whole.value / 0.1) ** 2))
    return find_neighbourhoods(keys, cells, fewest)


def find_neighbourhoods(
    keys: Integer, cells: CellInformation, fewest: int = _FEWEST_ANGLES
) -> Neighbourhoods:
    """Split the footprint into squares within which the information is even.

    `keys` are the cells' `nested_keys`.
    """
    order = np.argsort(keys)
    levels = _pyramid(keys[order], np.array([getattr(cells, name)[order] for name in _Level.SUMS], float))
    # From the top down. A square that splits passes its own number to children that cannot have one.
    number: Integer = np.zeros(1, np.int32)
    splits, count = levels[-1].is_uneven, 1
    for level in reversed(levels[:-1]):
        is_new = splits[level.parent] & (level.sums[0] >= fewest)
        number = np.where(is_new, count + np.cumsum(is_new) - 1, number[level.parent])
        splits, count = is_new & level.is_uneven, count + int(is_new.sum())
    own: Integer = np.empty(len(keys), np.int32)
    own[order] = number

    # What is left of a square that has split may have too few angles, or angles that tell nothing. It takes
    # the whole bin's matrix.
    summed = cells.angles, cells.weight, cells.total, cells.square, *cells.information.reshape(-1, 4).T
    totals = np.array([np.bincount(own, x, count) for x in summed])
    is_poor = (totals[0] < fewest) | (totals[2] < 3 * np.sqrt(totals[3]))
    totals[:, is_poor] = totals.sum(axis=1, keepdims=True)
    unmixing = np.linalg.inv((totals[4:] / totals[1]).T.reshape(-1, 2, 2))
    used, own = np.unique(own, return_inverse=True)
    unevenness = _unevenness(cells, (totals[2] / totals[1])[used][own])
    return Neighbourhoods(own.astype(np.int32), unmixing[used].astype(np.float32), unevenness)


@dataclass
class _Level:
    """All squares of one size."""

    SUMS: ClassVar = ("angles", "weight", "weight2", "total", "crossed", "square")

    sums: Real
    is_uneven: Boolean
    parent: Integer = field(default_factory=lambda: np.zeros(1, int))


def _pyramid(keys: Integer, sums: Real) -> list[_Level]:
    """The sums in ever larger squares, from the cells in the order of their keys up to one square for all."""
    levels = [_Level(sums, np.zeros(len(keys), bool))]
    products = np.zeros((0, 4, len(keys)))  # for each smaller size of square, summed within these
    while len(keys) > 1:
        keys = keys >> 2
        is_first = np.diff(keys, prepend=-1) > 0
        levels[-1].parent, starts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
        _, weight, weight2, total, _, _ = sums
        products = np.concatenate([products, [[total**2, total * weight, weight**2, weight2**2]]])
        keys, sums, products = (
            keys[starts],
            np.add.reduceat(sums, starts, axis=-1),
            np.add.reduceat(products, starts, axis=-1),
        )
        levels.append(_Level(sums, _is_uneven(sums, products)))
    return levels


def _is_uneven(sums: Real, products: Real) -> Boolean:
    """Whether a square's parts differ, at any of their sizes."""
    result = sums[0] >= 2 * _FEWEST_ANGLES
    _, weight, weight2, total, crossed, square = sums[:, result]
    totals2, totals_by_weights, weights2, weights4 = np.swapaxes(products[:, :, result], 0, 1)
    mean = total / weight
    by_parts = totals2 - 2 * mean * totals_by_weights + mean**2 * weights2
    by_galaxies = square - 2 * mean * crossed + mean**2 * weight2
    parts = weight2**2 / weights4  # their effective number
    chance = special.chdtrc(
        np.maximum(parts - 1, 1), parts * by_parts / np.maximum(by_galaxies, 1e-6 * square)
    )
    result[result] = (chance < _FALSE_ALARM / len(products)).any(axis=0)
    return np.asarray(result)


def _unevenness(cells: CellInformation, mean: Real) -> float:
    """<(f/f̄ − 1)²> of the true density, from pairs of galaxies in one cell."""
    own = cells.square / mean**2 - 2 * cells.crossed / mean + cells.weight2
    excess, pairs = (cells.total / mean - cells.weight) ** 2 - own, np.sum(cells.weight**2 - cells.weight2)
    return float(excess.sum() / pairs) if pairs > 0 and excess.sum() > 4 * np.linalg.norm(excess) else 0.0
