"""Any estimator's response and noise to first order in the signal, whether or not its model is true."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..arrays import Real
from ..galaxies.model import GalaxyModel
from ..galaxies.moments import Moments, term
from ..galaxies.sums import CellSums
from .contributions import Weights
from .formulas import ESTIMATORS
from .optimal import OptimalWeights
from .robust import RobustWeights


class Linear(NamedTuple):
    """Rows are the estimated shear and IA. NaN stands for the IA of an estimator that has none."""

    #: The slopes with the true shear and IA: (2, 2).
    response: Real
    #: Of one component, times the number of galaxies that the estimator uses: (2, 2).
    covariance: Real


def model_weights(
    names: Collection[str], assumed: GalaxyModel, truth: GalaxyModel, resolved_shear: float = 0.0
) -> Weights:
    """The weights that these estimators would take from a large sample of the true galaxies."""
    return Weights(
        RobustWeights.fitted(assumed, truth.profile) if "robust" in names else None,
        OptimalWeights.of(assumed.with_more_lensing(resolved_shear)) if "optimal" in names else None,
    )


def linearised(
    name: str, assumed: GalaxyModel, weights: Weights, truth: GalaxyModel, polarised_share: float
) -> Linear:
    moments = truth.moments
    if name == "optimal":
        assert weights.optimal is not None
        return _optimal(weights.optimal, moments, polarised_share)
    terms = _terms(name, assumed, weights, truth)
    return Linear(terms @ moments.response, terms @ moments.covariance @ terms.T)


def _terms(name: str, assumed: GalaxyModel, weights: Weights, truth: GalaxyModel) -> Real:
    """Apply the formula to each term by itself, at a size where it is linear: (2, term)."""
    small, robust_shear = 1e-7 + 0j, None
    if name == "robust":
        assert weights.robust is not None
        response = weights.robust.expected_response(truth.profile, 1).value
        robust_shear = small * weights.robust.terms() / response
    e, p, conj_e_p2, o = (small * term(kind) for kind in ("e", "p", "e*p²", "o"))
    result = ESTIMATORS[name].formula(CellSums(e, p, 0 * p, conj_e_p2, o, e, robust_shear), assumed, False)
    return np.asarray(np.array([result.shear, result.ia]).real / small.real)


def _optimal(weights: OptimalWeights, moments: Moments, share: float) -> Linear:
    unmixing = np.linalg.inv(weights.mean_information(share))
    response, covariance = np.zeros((2, 2)), np.zeros((2, 2))
    without_angle = np.array([term("e")] * 2) / weights.variance
    for scores, fraction in ((weights.scores[0, 0], share), (without_angle, 1 - share)):
        terms = unmixing @ scores
        response += fraction * terms @ moments.response
        covariance += fraction * terms @ moments.covariance @ terms.T
    return Linear(response, covariance)
