"""Apply the weights of radiowl's own estimators to real galaxies, each with its own errors if it has any."""

from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Real
from ..galaxies.own_errors import grid_places
from ..galaxies.sample import GalaxySample
from ..galaxies.scores import CURVATURE, ROBUST_SCALES, ROBUST_SIZE, SCORE_SIZE, misalignment, score, windows
from ..jit import compiled, inlined
from .robust import coefficients
from .weights import Weights


class Terms(NamedTuple):
    """What each galaxy adds to one sum, before its weight."""

    #: What turns with the galaxy, over (galaxy, variable of the sum).
    turning: Complex
    #: What does not, over (galaxy, column): its part in the response, or in the information matrix.
    steady: Real

    @classmethod
    def zeros(cls, e: Complex, variables: int, columns: int) -> "Terms":
        """Terms of zero for these galaxies, in the precision of their ellipticities."""
        return cls(np.zeros((len(e), variables), e.dtype), np.zeros((len(e), columns), e.real.dtype))


def robust_terms(galaxies: GalaxySample, weights: Weights) -> Terms:
    """`robust`'s φ and response."""
    assert weights.robust is not None
    model, (own_shape, row, column) = weights.robust.model, _own_errors(galaxies)
    if model.own_errors.are_zero:  # It then gives every galaxy the same weight.
        row = column = np.zeros(len(row))
    variances = model.shape_error**2 + own_shape**2, model.unresolved_shear**2
    tables, out = (
        (weights.robust.of_scales, weights.robust.of_galaxies[:, :, None]),
        Terms.zeros(galaxies.e, 1, 1),
    )
    _robust(galaxies.e, galaxies.p, row, column, *variances, model.lensing == "exact", *tables, *out)
    return out


def optimal_terms(galaxies: GalaxySample, weights: Weights) -> Terms:
    """`optimal`'s scores for the shear and the IA, and the four entries of its information matrix."""
    own, (own_shape, row, column) = weights.optimal, _own_errors(galaxies)
    assert own is not None
    if own.model.own_errors.are_zero:  # Its model's one error then stands for every galaxy's.
        own_shape = row = column = np.zeros(len(row))
    parts, out = (own.scores[..., :SCORE_SIZE], own.information), Terms.zeros(galaxies.e, 2, 4)
    table = np.concatenate([part.reshape(*own.scores.shape[:2], -1) for part in parts], axis=-1)
    variance, without_angle = own.variance + own_shape**2, own.information_without_angle.ravel()
    _optimal(galaxies.e, galaxies.p, row, column, table, variance, without_angle, *out)
    return out


def adaptive_terms(galaxies: GalaxySample, weights: Weights) -> Terms:
    """`adaptive`'s φ and response."""
    assert weights.adaptive is not None
    phi, response = weights.adaptive.contributions(galaxies)
    return Terms(phi[:, None], response[:, None])


def _own_errors(galaxies: GalaxySample) -> tuple[Real, Real, Real]:
    """Each galaxy's shape error, and its row and column in a table over angle errors and shape errors."""
    own_angle, own_shape = (
        np.zeros(len(galaxies.e)) if x is None else np.asarray(x, float)
        for x in (galaxies.angle_error, galaxies.shape_error)
    )
    return own_shape, *grid_places(own_angle, own_shape)


@inlined
def _interpolate(table: Real, row: float, column: float, out: Real) -> None:
    """Interpolate a table over the galaxies' own errors, between the four nearest nodes."""
    i, j = int(row), int(column)
    out[:] = 0
    for down in range(2):
        for across in range(2):
            share = (row - i if down else 1 - (row - i)) * (column - j if across else 1 - (column - j))
            if share > 0 and i + down < table.shape[0] and j + across < table.shape[1]:
                node = table[i + down, j + across]
                for k in range(len(out)):
                    out[k] += share * node[k]


@compiled
def _robust(
    e: Complex,
    p: Complex,
    row: Real,
    column: Real,
    shape_variance: Real,
    shear_variance: float,
    exact: bool,
    of_scales: Real,
    of_galaxies: Real,
    turning: Complex,
    steady: Real,
) -> None:
    table, weight, tabled = np.empty(len(ROBUST_SCALES) * ROBUST_SIZE), np.empty(1), -1.0
    for i in range(len(e)):
        if p[i] == 0:
            continue
        if shape_variance[i] != tabled:
            tabled = shape_variance[i]
            for scale in range(len(ROBUST_SCALES)):
                for k, value in enumerate(coefficients(ROBUST_SCALES[scale], tabled, shear_variance, exact)):
                    table[scale * ROBUST_SIZE + k] = of_scales[scale] * value
        _interpolate(of_galaxies, row[i], column[i], weight)
        u = e[i] * p[i].conjugate()
        w = windows(np.exp(-CURVATURE * (u.real**2 + u.imag**2)))
        real, imaginary, response = misalignment(table, w, u.real, u.imag)
        turning[i, 0], steady[i, 0] = weight[0] * complex(real, imaginary) * p[i], weight[0] * response


@compiled
def _optimal(
    e: Complex,
    p: Complex,
    row: Real,
    column: Real,
    table: Real,
    variance: Real,
    without_angle: Real,
    turning: Complex,
    steady: Real,
) -> None:
    own, place = np.empty(table.shape[2]), (-1.0, -1.0)
    for i in range(len(e)):
        if p[i] == 0:
            turning[i, 0] = turning[i, 1] = e[i] / variance[i]
            for k in range(4):
                steady[i, k] = without_angle[k] / variance[i]
            continue
        if (row[i], column[i]) != place:
            place = row[i], column[i]
            _interpolate(table, row[i], column[i], own)
        u = e[i] * p[i].conjugate()
        w = windows(np.exp(-CURVATURE * (u.real**2 + u.imag**2)))
        for k in range(2):
            real, imaginary = score(own, k * SCORE_SIZE, w, u.real, u.imag)
            turning[i, k] = complex(real, imaginary) * p[i]
        for k in range(4):
            steady[i, k] = own[2 * SCORE_SIZE + k]
