"""How well a catalogue's angles line up with its shapes, as a function of |e|, and the model that fits that.

Round galaxies line up worst, for two reasons. A blur of e turns them furthest, which fades as 1/|e|². And
their proxies may be poorer, which fades over `round_scale`. The curve tells the two apart.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import optimize, special

from ..arrays import Boolean, Real
from ..galaxies.model import NODES_PER_BLUR, GalaxyModel
from ..galaxies.shapes import Shapes, blur_of, histogram_shapes
from .alignment_overall import ORDERS
from .binning import MODULUS_CENTRES, MODULUS_EDGES

#: The shares of the weight that bound the groups in |e|. They close up where the curve is steep.
_QUANTILES = (0, 0.01, 0.025, 0.05, 0.1, 0.17, 0.25, 0.35, 0.5, 0.65, 0.8, 0.92, 1)
GROUPS = len(_QUANTILES) - 1
_FEWEST_IN_GROUP = 20
#: Added to the errors: the accuracy of a prediction in a fit, and the smallest misfit that is worth a word.
_ACCURACY, _TOLERANCE = 0.0005, 0.003
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)
AngleParameter: TypeAlias = Literal["angle_error", "outlier_fraction", "round_angle_error"]
_UPPER_BOUNDS = {
    "angle_error": math.radians(45),
    "outlier_fraction": 0.99,
    "round_angle_error": math.radians(90),
}


class CurveFit(NamedTuple):
    #: The one that was given, with the fitted angle errors.
    model: GalaxyModel
    #: The rms of the blur that was allowed for beyond the model's.
    extra_blur: float
    #: The χ² that was minimised, and that with the tolerance, by which the fit is judged.
    cost: float
    chi2: float
    predicted: Real  # (group, n)


@dataclass(frozen=True, eq=False)
class Alignment:
    """<cos nΔα> for n = 2 and 4, in groups of |e|. A group with too few galaxies is NaN."""

    #: The observed ones, in bins that are wide enough to deconvolve for each trial of a fit.
    shapes: Shapes
    #: The centres of the histogram's bins that hold galaxies, and their shares of each group: (group, bin).
    centres: Real
    members: Real
    #: Each group's share of the sample.
    share: Real
    measured: Real  # (group, n)
    covariance: Real  # (group, n, n)

    @classmethod
    def of(cls, histogram: Real, sums: Real) -> Self:
        """Build the curve from one bin's `Census.histogram` and `Census.alignment`."""
        shapes = histogram_shapes(MODULUS_EDGES[::4], histogram.reshape(-1, 4).sum(axis=1))
        filled = histogram > 0
        weight, centres = histogram[filled], MODULUS_CENTRES[filled]
        below = (np.cumsum(weight) - weight / 2) / weight.sum()
        inside = np.searchsorted(_QUANTILES, below) - 1 == np.arange(GROUPS)[:, None]
        total, grouped = inside @ weight, inside @ sums[filled]
        with np.errstate(invalid="ignore", divide="ignore"):
            mean, weight2, crossed = grouped[:, :2] / total[:, None], grouped[:, 2], grouped[:, 3:5]
            spread = grouped[:, [[5, 6], [6, 7]]] + mean[:, :, None] * mean[:, None] * weight2[:, None, None]
            spread -= mean[:, :, None] * crossed[:, None] + crossed[:, :, None] * mean[:, None]
            # Two galaxies' worth of the variance of a random angle keeps a small group's error honest.
            spread += np.eye(2) * ((weight2 / total) ** 2)[:, None, None]
            mean[~(total**2 / weight2 >= _FEWEST_IN_GROUP)] = np.nan
            members = inside * weight / total[:, None]
            return cls(
                shapes, centres, members, total / total.sum(), mean, spread / total[:, None, None] ** 2
            )

    @property
    def modulus(self) -> Real:
        return np.asarray(self.members @ self.centres)

    @property
    def error(self) -> Real:
        return np.where(
            np.isnan(self.measured), np.nan, np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))
        )

    @cached_property
    def _used(self) -> Boolean:
        return ~np.isnan(self.measured[:, 0])

    @property
    def points(self) -> int:
        return 2 * int(self._used.sum())

    def overall(self, fit: CurveFit) -> Real:
        """The predicted <cos nΔα> of the whole sample, over all groups of |e|."""
        return np.asarray(self.share @ np.nan_to_num(fit.predicted))

    def fit(self, model: GalaxyModel, free: Sequence[AngleParameter], extra_blur: float) -> CurveFit:
        """Least squares over the `free` parameters, of which there may be none."""
        rho, posterior = self._posterior(model.with_measured_shapes(self.shapes, extra_blur))

        def changed(values: Iterable[float]) -> GalaxyModel:
            changes: dict[str, Any] = dict(zip(free, map(float, values), strict=True))
            return replace(model, **changes)

        if model.round_angle_error is None and "round_angle_error" not in free:  # |e| then does not matter.
            rho, posterior = rho[:, :1], posterior.sum(axis=-1, keepdims=True)

        def predicted(trial: GalaxyModel) -> Real:
            betas = np.array([trial.beta_at(n, rho) * trial.observed_beta(n) for n in ORDERS])
            return np.asarray(self.members @ np.sum(posterior * betas, axis=-1).T)

        def residuals(values: Iterable[float], floor: float = _ACCURACY) -> Real:
            root = np.linalg.cholesky(self.covariance[self._used] + floor**2 * np.eye(2))
            return np.linalg.solve(
                root, (self.measured - predicted(changed(values)))[self._used, :, None]
            ).ravel()

        best = np.array([0.3 * _UPPER_BOUNDS[name] for name in free])
        if free and self.points:
            best = optimize.least_squares(
                residuals, best, bounds=(0, [_UPPER_BOUNDS[name] for name in free])
            ).x
        cost, chi2 = (float(np.sum(residuals(best, floor) ** 2)) for floor in (_ACCURACY, _TOLERANCE))
        return CurveFit(changed(best), extra_blur, cost, chi2, predicted(changed(best)))

    def fit_with_blur(
        self, model: GalaxyModel, free: Sequence[AngleParameter], least: float, most: float
    ) -> CurveFit:
        """Allow for an extra blur of `least`, or for up to `most` if the data ask for that by over 3σ."""
        plain = self.fit(model, free, least)
        if plain.cost <= 9 + self.points or most <= least:
            return plain
        fits = cache(lambda variance: self.fit(model, free, math.sqrt(variance)))
        search = optimize.minimize_scalar(
            lambda variance: fits(variance).cost, bounds=(least**2, most**2), options={"xatol": 3e-5}
        )
        return fits(search.x) if search.fun < plain.cost - 9 else plain

    def _posterior(self, model: GalaxyModel) -> tuple[Real, Real]:
        """For each observed |e|: intrinsic moduli (bin, node), and their probability times what the blur and
        each galaxy's own error leave of <cos nΔα>: (n, bin, node)."""
        r, errors, exact = self.centres[:, None], model.own_errors, model.lensing == "exact"
        own_betas = errors.share.T @ errors.betas(3)
        group = np.arange(len(own_betas)) // NODES_PER_BLUR
        betas = [own_betas[group == k].sum(axis=0) for k in np.unique(group[own_betas[:, 0] > 0])]
        moduli, weights = [], []
        for shape_error, own in zip(model.blur.shape_errors, betas, strict=True):
            sigma = np.maximum(blur_of(r, shape_error, model.unresolved_shear, exact), 3e-4 * (1 + r))
            low, high = np.maximum(r - 6 * sigma, 0), r + 6 * sigma
            rho = low + (high - low) * (_NODES + 1) / 2
            density = (model.shapes.density(rho) + 1e-12) * (high - low) * _NODE_WEIGHTS
            density *= np.exp(-((r - rho) ** 2) / (2 * sigma**2)) / sigma**2
            m = np.arange(3)[:, None, None]
            turned = np.exp(-2 * m**2 * model.unresolved_shear**2) if exact else 1
            moduli.append(rho)
            weights.append(own[:, None, None] * turned * density * _scaled_bessels(r * rho / sigma**2))
        joint = np.concatenate(weights, axis=-1)
        return np.concatenate(moduli, axis=-1), joint[1:] / joint[0].sum(axis=-1, keepdims=True)


def _scaled_bessels(x: Real) -> Real:
    """exp(−x) times I₀, I₁ and I₂. SciPy's function for any order takes several times as long."""
    zeroth, first = special.i0e(x), special.i1e(x)
    return np.array([zeroth, first, zeroth - 2 * first / x])
