"""Any estimator's response and noise to first order in the signal, whether or not its model is true."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...arrays import Complex, Real
from ...galaxies import kernel
from ...galaxies.harmonics import Blurs
from ...galaxies.model import GalaxyModel
from ...galaxies.moments import Moments, term
from ...galaxies.sums import CellSums
from ..contributions import Weights
from ..formulas import ESTIMATORS
from ..learning import learn
from ..measured_response import Response
from ..optimal import OptimalWeights
from ..robust import RobustWeights
from .drawn import DrawnMoments, drawn_moments, model_profile, model_sample


class Linear(NamedTuple):
    """An estimator's response and covariance, to first order.

    Rows are the estimated shear and IA. NaN stands for the IA of an estimator that has none.
    """

    #: The slopes with the true shear and IA: (2, 2).
    response: Real
    #: Of one component, times the number of galaxies that the estimator uses: (2, 2).
    covariance: Real


@lru_cache(maxsize=32)
def model_weights(
    names: frozenset[str],
    assumed: GalaxyModel,
    truth: GalaxyModel,
    resolved_shear: float = 0.0,
    shared_blurs: Blurs | None = None,
) -> Weights:
    """The weights that these estimators would take from a large sample of the true galaxies.

    `shared_blurs` are those of `assumed`, unless that stands in for the galaxies' own errors too.
    """
    blurs = shared_blurs or Blurs.of(assumed)
    return Weights(
        RobustWeights.fitted(assumed, model_profile(truth)) if "robust" in names else None,
        OptimalWeights.of(assumed.with_more_lensing(resolved_shear)) if "optimal" in names else None,
        learn(model_sample(truth), blurs) if "adaptive" in names else None,
        blurs,
    )


def expected_response(name: str, weights: Weights, truth: GalaxyModel, galaxies: float) -> Response:
    """What `robust` or `adaptive` would measure on so many galaxies with an angle."""
    if name == "robust" and truth.has_quadrature:
        assert weights.robust is not None
        return weights.robust.expected_response(truth.profile, galaxies)
    row = kernel.ROBUST_RESPONSE if name == "robust" else kernel.ADAPTIVE_RESPONSE
    moments = drawn_moments(truth, weights)
    # The covariance is the mean of two components', and a response has only one.
    return Response(float(moments.mean[row]), math.sqrt(2 * moments.covariance[row, row] / max(galaxies, 1)))


def linearised(
    name: str, assumed: GalaxyModel, weights: Weights, truth: GalaxyModel, polarised_share: float
) -> Linear:
    if not truth.has_quadrature:
        return _by_drawing(name, assumed, weights, truth, polarised_share)
    if name == "adaptive":
        # Its shear and IA add up to `standard`, which is known better than the draws tell.
        galaxies = assumed, weights, truth, polarised_share
        drawn, exact = _by_drawing("standard", *galaxies), linearised("standard", *galaxies)
        result = _by_drawing(name, *galaxies)
        result.response[1] += exact.response[0] - drawn.response[0]
        result.covariance[1, 1] += exact.covariance[0, 0] - drawn.covariance[0, 0]
        return result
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


def _by_drawing(
    name: str, assumed: GalaxyModel, weights: Weights, truth: GalaxyModel, share: float
) -> Linear:
    """The estimator to first order, from drawn galaxies.

    Its formula is applied to each of the kernel's sums by itself.
    """
    small, moments = 1e-7 + 0j, drawn_moments(truth, weights)
    share = share if ESTIMATORS[name].uses_all_galaxies else 1.0

    def part(sums: CellSums, of: DrawnMoments, fraction: float) -> Linear:
        result = ESTIMATORS[name].formula(sums, assumed, False)
        terms = np.array([result.shear, result.ia]).real / small.real
        return Linear(fraction * terms @ of.response, fraction * terms @ of.covariance @ terms.T)

    def with_scores(sums: CellSums, scores: Complex) -> CellSums:
        assert weights.optimal is not None
        shear, ia = np.linalg.solve(weights.optimal.mean_information(share), scores)
        return sums._replace(optimal_shear=shear, optimal_ia=ia)

    rows = small * np.eye(len(moments.mean))
    sums = CellSums(rows[0], rows[1], rows[2], rows[3], rows[4], e_all=rows[0])
    if name == "robust":
        sums = sums._replace(robust_shear=rows[kernel.ROBUST_PHI] / moments.mean[kernel.ROBUST_RESPONSE])
    elif name == "optimal":
        sums = with_scores(sums, rows[[kernel.SHEAR_SCORE, kernel.IA_SCORE]])
    elif name == "adaptive":
        response = share * moments.mean[kernel.ADAPTIVE_RESPONSE]
        sums = sums._replace(adaptive_shear=rows[kernel.ADAPTIVE_PHI] / response)
    with_angle = part(sums, moments, share)
    if share == 1:
        return with_angle

    e = small * np.eye(5)[0]  # All that the others have.
    sums = CellSums(0 * e, 0 * e, 0 * e, 0 * e, 0 * e, e, adaptive_shear=0 * e)
    if name == "optimal":
        assert weights.optimal is not None
        sums = with_scores(sums, np.array([e, e]) / weights.optimal.variance)
    without = part(sums, drawn_moments(truth, None), 1 - share)
    return Linear(with_angle.response + without.response, with_angle.covariance + without.covariance)
