"""Galaxies that each bring their own errors. Whatever depends on those is tabulated on one grid."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Real

ANGLE_STEP, ANGLE_NODES = math.radians(1), 91
#: Shape errors are _SHAPE_UNIT sinh(node × _SHAPE_STEP), which reaches past 1.
_SHAPE_UNIT, _SHAPE_STEP, SHAPE_NODES = 0.02, 0.07, 68
ANGLE_ERRORS = ANGLE_STEP * np.arange(ANGLE_NODES)
SHAPE_ERRORS = _SHAPE_UNIT * np.sinh(_SHAPE_STEP * np.arange(SHAPE_NODES))


def grid_places(angle_error: Real, shape_error: Real) -> tuple[Real, Real]:
    """Fractional node numbers. An error past the grid tells as little as its last node."""
    return (
        np.minimum(angle_error / ANGLE_STEP, ANGLE_NODES - 1),
        np.minimum(np.arcsinh(shape_error / _SHAPE_UNIT) / _SHAPE_STEP, SHAPE_NODES - 1),
    )


def histogram_of_errors(angle_error: Real, shape_error: Real, weight: Real) -> Real:
    """Share each galaxy's weight among its four nearest nodes, as interpolation does: (angle, shape)."""
    histogram = np.zeros((ANGLE_NODES + 1) * (SHAPE_NODES + 1))
    (row_part, row), (column_part, column) = map(np.modf, grid_places(angle_error, shape_error))
    corner = (row * (SHAPE_NODES + 1) + column).astype(np.intp)
    for down, row_share in ((0, 1 - row_part), (SHAPE_NODES + 1, row_part)):
        for across, column_share in ((0, 1 - column_part), (1, column_part)):
            histogram += np.bincount(
                corner + down + across, weight * row_share * column_share, len(histogram)
            )
    return histogram.reshape(ANGLE_NODES + 1, -1)[:-1, :-1]


@dataclass(frozen=True, eq=False)
class OwnErrors:
    """The distribution of a sample's own errors, which add in quadrature to those that all galaxies have."""

    #: The share of the sample's weight at each node (angle, shape), up to the last that has any.
    share: Real

    @property
    def are_zero(self) -> bool:
        return self.share.shape == (1, 1)

    @classmethod
    def of(cls, histogram: Real) -> Self:
        rows, columns = np.nonzero(histogram)
        return cls(histogram[: rows.max() + 1, : columns.max() + 1] / histogram.sum())

    @property
    def angle_errors(self) -> Real:
        return ANGLE_ERRORS[: self.share.shape[0]]

    @property
    def shape_errors(self) -> Real:
        return np.asarray(SHAPE_ERRORS[: self.share.shape[1]])

    @property
    def used_shape_nodes(self) -> list[int]:
        return [int(node) for node in np.flatnonzero(self.share.any(axis=0))]

    def betas(self, harmonics: int) -> Real:
        """β_2m of each angle node, for m = 0, 1, …: (node, m)."""
        return np.asarray(np.exp(-2 * (self.angle_errors[:, None] * np.arange(harmonics)) ** 2))


#: Every galaxy is at the first node, where it has no error of its own.
NO_OWN_ERRORS = OwnErrors(np.ones((1, 1)))
