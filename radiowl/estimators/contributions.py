"""Apply the weights of radiowl's own estimators to real galaxies, each with its own errors if it has any."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Real
from ..galaxies.harmonics import Blurs
from ..galaxies.kernel import KernelWeights
from ..galaxies.own_errors import grid_places
from ..galaxies.sample import GalaxySample
from ..galaxies.scores import CURVATURE, ROBUST_SCALES, ROBUST_SIZE, SCORE_SIZE, misalignment, score, windows
from ..jit import compiled, inlined
from .adaptive import AdaptiveWeights
from .optimal import OptimalWeights
from .robust import RobustWeights, coefficients

#: The complex columns of `Contributions.turning`, and the real ones of `Contributions.steady`. The last of
#: each is there only with `adaptive`.
PHI, SHEAR_SCORE, IA_SCORE, ADAPTIVE = range(4)
RESPONSE, INFORMATION, ADAPTIVE_RESPONSE = 0, 1, 5


class Contributions(NamedTuple):
    """What each galaxy adds to its cell, before its weight."""

    #: What turns with the frame, as e does: `robust`'s φ, `optimal`'s two scores, and `adaptive`'s φ.
    turning: Complex
    #: `robust`'s response, the four entries of `optimal`'s F, and `adaptive`'s response.
    steady: Real


@dataclass(frozen=True, eq=False)
class Weights:
    """One bin's weights for `robust`, `optimal` and `adaptive`.

    Each is None if that estimator is not in use.
    """

    robust: RobustWeights | None = None
    optimal: OptimalWeights | None = None
    adaptive: AdaptiveWeights | None = None
    #: The blur that all of the kernel's galaxies are said to share, where each has its own error too.
    shared_blurs: Blurs | None = None

    def __bool__(self) -> bool:
        return bool(self.robust or self.optimal or self.adaptive)

    def only(self, estimators: Collection[str]) -> "Weights":
        return Weights(
            self.robust if "robust" in estimators else None,
            self.optimal if "optimal" in estimators else None,
            self.adaptive if "adaptive" in estimators else None,
            self.shared_blurs,
        )

    @property
    def for_kernel(self) -> KernelWeights | None:
        if not self:
            return None
        weights = KernelWeights()
        if self.robust:
            told = self.shared_blurs or Blurs.of(self.robust.model)
            weights = weights._replace(
                robust=self.robust.table(), robust_scales=self.robust.of_scales, told=told
            )
        if self.optimal:  # It knows of no errors of the galaxies' own.
            weights = weights._replace(optimal=self.optimal.scores[0, 0, :, :SCORE_SIZE].ravel())
        if self.adaptive:
            weights = weights._replace(adaptive=self.adaptive.for_fresh_galaxies, told=self.adaptive.blurs)
        return weights

    @property
    def turning_columns(self) -> int:
        return ADAPTIVE + bool(self.adaptive) if self else 0

    def blank(self, e: Complex) -> Contributions:
        """`Contributions` of zero for these galaxies, in the precision of their ellipticities."""
        turning = np.zeros((len(e), ADAPTIVE + bool(self.adaptive)), e.dtype)
        return Contributions(
            turning, np.zeros((len(e), ADAPTIVE_RESPONSE + bool(self.adaptive)), e.real.dtype)
        )

    def contributions(self, galaxies: GalaxySample) -> Contributions:
        e, p, out = galaxies.e, galaxies.p, self.blank(galaxies.e)
        if self.adaptive:
            out.turning[:, ADAPTIVE], out.steady[:, ADAPTIVE_RESPONSE] = self.adaptive.contributions(galaxies)
        if not (self.robust or self.optimal):
            return out
        own_angle, own_shape = (
            np.zeros(len(e)) if x is None else np.asarray(x, float)
            for x in (galaxies.angle_error, galaxies.shape_error)
        )
        row, column = grid_places(own_angle, own_shape)
        if self.robust:
            model = self.robust.model
            variances = model.shape_error**2 + own_shape**2, model.unresolved_shear**2
            weights = self.robust.of_scales, self.robust.of_galaxies[:, :, None]
            _robust(e, p, row, column, *variances, model.lensing == "exact", *weights, *out)
        if self.optimal:
            nodes = self.optimal.scores.shape[:2]
            parts = self.optimal.scores[..., :SCORE_SIZE], self.optimal.information
            table = np.concatenate([part.reshape(*nodes, -1) for part in parts], axis=-1)
            variance = self.optimal.variance + own_shape**2
            _optimal(e, p, row, column, table, variance, self.optimal.information_without_angle.ravel(), *out)
        return out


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
        turning[i, PHI], steady[i, RESPONSE] = (
            weight[0] * complex(real, imaginary) * p[i],
            weight[0] * response,
        )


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
            turning[i, SHEAR_SCORE] = turning[i, IA_SCORE] = e[i] / variance[i]
            for k in range(4):
                steady[i, INFORMATION + k] = without_angle[k] / variance[i]
            continue
        if (row[i], column[i]) != place:
            place = row[i], column[i]
            _interpolate(table, row[i], column[i], own)
        u = e[i] * p[i].conjugate()
        w = windows(np.exp(-CURVATURE * (u.real**2 + u.imag**2)))
        for k in range(2):
            real, imaginary = score(own, k * SCORE_SIZE, w, u.real, u.imag)
            turning[i, SHEAR_SCORE + k] = complex(real, imaginary) * p[i]
        for k in range(4):
            steady[i, INFORMATION + k] = own[2 * SCORE_SIZE + k]
