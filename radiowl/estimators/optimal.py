"""`optimal`: shear and IA from every galaxy, at the Cramér-Rao bound.

Each galaxy has a score, which is the slopes of its log-likelihood with γ and with IA, and an information
matrix F, which is the response of that score. A sample's estimate is (Σ w F)⁻¹ Σ w score.

With an angle, the score is the generalised least-squares mix of the `TERMS`, which comes within 1% of the
bound. Without one, it is e over its variance for both slopes, so such a galaxy measures γ + IA.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Real
from ..galaxies.model import GalaxyModel
from ..galaxies.moments import HARMONICS, TERMS, Moments, term

#: With no blur the information on shear has no limit, and the response bends at ever smaller shears.
#: So scores are those of galaxies with at least this much. F is always that of the real ones.
SMALLEST_BLUR = 0.05
#: The terms that grow faster than |e| without a window are left out, so that no wild shape counts much.
_USED = [k for k, (kind, scale) in enumerate(TERMS) if scale or kind in ("e", "p", "e*p²")]
_RIDGE = 1e-3


def _scores(moments: Moments) -> Real:
    """The coefficients Rᵀ C⁻¹ of the two scores: (γ or IA, term)."""
    covariance = moments.covariance[np.ix_(_USED, _USED)]
    scores = np.zeros((2, len(TERMS)))
    scores[:, _USED] = np.linalg.solve(
        covariance + _RIDGE * np.diag(np.diag(covariance)), moments.response[_USED]
    ).T
    return scores


@dataclass(frozen=True, eq=False)
class OptimalWeights:
    """The scores and information of `optimal`, as tables over the nodes (angle, shape) of the own errors."""

    model: GalaxyModel
    #: (angle, shape, γ or IA, term)
    scores: Real
    #: (angle, shape, score, γ or IA)
    information: Real
    #: The variance of one component of e, apart from a galaxy's own error.
    variance: float

    @classmethod
    def of(cls, model: GalaxyModel) -> Self:
        errors = model.own_errors
        scores, information = (
            np.zeros((*errors.share.shape, 2, len(TERMS))),
            np.zeros((*errors.share.shape, 2, 2)),
        )
        shortfall = math.sqrt(max(SMALLEST_BLUR**2 - model.shape_error**2 - model.unresolved_shear**2, 0))
        blurriest = model.quadrature(shortfall).moments()
        for column, real in model.moments_by_shape_node.items():
            design = real if errors.shape_errors[column] >= shortfall else blurriest
            for row, betas in enumerate(errors.betas(HARMONICS)):
                scores[row, column] = _scores(design.scattered(betas))
                information[row, column] = scores[row, column] @ real.scattered(betas).response
        variance = term("e") @ blurriest.covariance @ term("e") - shortfall**2
        return cls(model, scores, information, float(variance))

    @property
    def information_without_angle(self) -> Real:
        """F of a galaxy without an angle, times the variance of its e."""
        return np.array([[1, self.model.ia_in_mean]] * 2)

    def mean_information(self, polarised_share: float) -> Real:
        """The mean information matrix of the model's galaxies, if this share of them has an angle."""
        with_angle = np.tensordot(self.model.own_errors.share, self.information, 2)
        without = self.information_without_angle / self.variance
        return np.asarray(polarised_share * with_angle + (1 - polarised_share) * without)
