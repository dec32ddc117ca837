"""`robust`: shear from the misalignment of shapes and proxies, whatever the galaxies are like.

Without lensing, the proxy p scatters evenly to both sides of the intrinsic shape x. So for any scale s,
and with v the variance of one component of whatever blurs x,

    φ_s = exp(−r²/2s²) [e² p* − p (r² − c)],    c = 2s²t,    t = v/(v + s²)

has a mean of exactly 0 for every x. No IA, selection on x, or angle error that depends on x can bias it.
Its response to shear is the mean over the galaxies themselves of

    ∂φ_s/∂γ = exp(−r²/2s²) Re(e p*) [(1 − t) + (r²/(1 − t) − 4v)],

where the inner bracket is what real lensing adds. The shear is Σ a_s <φ_s>/R, with weights a_s from the
covariance of the scales.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Real
from ..draws import Scalar
from ..galaxies.model import GalaxyModel
from ..galaxies.moments import HARMONICS, Profile, term
from ..galaxies.scores import ROBUST_SCALES
from ..jit import inlined
from .measured_response import Response

_SCALES = np.array(ROBUST_SCALES)


@inlined
def coefficients(
    s: Scalar, shape_variance: Scalar, shear_variance: Scalar, exact: bool
) -> tuple[Scalar, ...]:
    """The `_Coefficients` of one of `robust`'s windows.

    Under real lensing, unresolved shear of variance σ² blurs x by only σ²(1 − r²)², and also turns it,
    which lowers <e²> by 8σ². The terms in `shear_variance` alone allow for both, to first order. Without
    them, an rms of 0.04 would leave a residual IA of 0.6%.
    """
    v = shape_variance + shear_variance
    t = v / (v + s * s)
    if not exact:
        return 1.0, -1.0, 2 * s * s * t, 1 - t, 0.0
    turned = 1 - 8 * shear_variance
    of_r2 = -turned - 3.5 * shear_variance * (1 - t) ** 2
    return 1.0, of_r2, 2 * s * s * t * turned, 1 - t - 4 * shape_variance - 2 * shear_variance, 1 / (1 - t)


class _Coefficients(NamedTuple):
    """Each has one value for each scale. In φ/p, with u = e p*: of u², r² and 1. In its response: of Re u,
    and of r² Re u."""

    of_u2: Real
    of_r2: Real
    of_one: Real
    response_of_u: Real
    response_of_r2_u: Real

    @classmethod
    def of(cls, model: GalaxyModel, own_shape_error: float) -> Self:
        variances = model.shape_error**2 + own_shape_error**2, model.unresolved_shear**2
        by_scale = [coefficients(s, *variances, model.lensing == "exact") for s in ROBUST_SCALES]
        return cls(*np.transpose(by_scale))

    def response(self, r: Real) -> Real:
        """Each scale's ∂φ/∂γ over cos 2Δα, for moduli of shape (…, 1)."""
        window = np.exp(-(r**2) / (2 * _SCALES**2))
        return np.asarray(window * r * (self.response_of_u + self.response_of_r2_u * r**2))


@dataclass(frozen=True, eq=False)
class RobustWeights:
    """How `robust` mixes its windows.

    Only the shape errors and the lensing of its model can bias the shear. The rest of the model only sets
    weights.
    """

    model: GalaxyModel
    #: a_s
    of_scales: Real

    @classmethod
    def fitted(cls, model: GalaxyModel, profile: Profile) -> Self:
        """Choose the least noisy mix of scales for a sample whose angles line up in this way."""
        errors = model.own_errors
        c = _Coefficients.of(model, math.sqrt(errors.share.sum(axis=0) @ errors.shape_errors**2))
        r = profile.modulus[:, None]
        window = np.exp(-(r**2) / (2 * _SCALES**2))
        turning, steady = window * c.of_u2 * r**2, window * (c.of_r2 * r**2 + c.of_one)
        crossed = (turning.T * profile.cos4) @ steady
        covariance = (turning.T * profile.weight) @ turning + (steady.T * profile.weight) @ steady
        covariance += crossed + crossed.T
        response = profile.cos2 @ c.response(r)
        # The ridge keeps a small or very clean sample from setting scales against each other.
        weights = np.linalg.lstsq(covariance + 1e-2 * np.diag(np.diag(covariance)), response)[0]
        # One sign for all samples, so that angles which lie across the shapes give a negative response.
        size = math.copysign(np.linalg.norm(weights), response[0])
        return cls(model, weights / size if size else np.eye(len(_SCALES))[0])

    def _weighted(self, own_shape_error: float = 0.0) -> _Coefficients:
        return _Coefficients(*(self.of_scales * x for x in _Coefficients.of(self.model, own_shape_error)))

    def table(self) -> Real:
        """The coefficients that `misalignment` takes."""
        return np.transpose(self._weighted()).ravel()

    def terms(self, own_shape_error: float = 0.0) -> Real:
        """The coefficients of φ over `TERMS`."""
        c = self._weighted(own_shape_error)
        scales = [
            c.of_u2[k] * term("e²p*", s) + c.of_r2[k] * term("r²p", s) + c.of_one[k] * term("p", s)
            for k, s in enumerate(ROBUST_SCALES)
        ]
        return np.asarray(np.sum(scales, axis=0))

    @cached_property
    def of_galaxies(self) -> Real:
        """The weight, response over variance, of a galaxy at each node of the own errors: (angle, shape)."""
        errors = self.model.own_errors
        if errors.are_zero:
            return np.ones((1, 1))
        weights = np.zeros(errors.share.shape)
        for column, moments in self.model.moments_by_shape_node.items():
            phi = self.terms(errors.shape_errors[column])
            for row, betas in enumerate(errors.betas(HARMONICS)):
                own = moments.scattered(betas)
                weights[row, column] = (phi @ own.response[:, 0]) / (phi @ own.covariance @ phi)
        return np.asarray(weights / np.sum(weights * errors.share))

    def expected_response(self, profile: Profile, galaxies: float) -> Response:
        """The response and error that so many galaxies with this profile would measure."""
        part = np.sum(self._weighted().response(profile.modulus[:, None]), axis=1)
        mean = float(profile.cos2 @ part / profile.weight.sum())
        square = float((profile.weight + profile.cos4) @ part**2 / (2 * profile.weight.sum()))
        return Response(mean, math.sqrt((square - mean**2) / max(galaxies, 1)))
