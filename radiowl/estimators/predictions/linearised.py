"""Any estimator's response and noise to first order in the signal, whether or not its model is true."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ...arrays import Complex, Real
from ...faraday.moved_power import Turned
from ...galaxies.harmonics import Blurs
from ...galaxies.model import GalaxyModel
from ...galaxies.moments import Moments, term
from ..formulas import ESTIMATORS, needed_sums
from ..measured_response import Response
from ..optimal import OptimalWeights
from ..sums import SUMS, Finish, finished, response_row
from ..weights import Weights, choose_weights
from .drawn import DrawnMoments, drawn_moments, model_profile, model_sample

#: The kind of `term` that each plain sum is, for the numerical integral. p² has no part at first order.
_AS_TERMS = {"e": "e", "e_all": "e", "p": "p", "conj_e_p2": "e*p²", "o": "o"}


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
    profile, training = partial(model_profile, truth), partial(model_sample, truth)
    return choose_weights(needed_sums(names), assumed, profile, training, resolved_shear, shared_blurs)


def expected_response(name: str, weights: Weights, truth: GalaxyModel, galaxies: float) -> Response:
    """What `robust` or `adaptive` would measure on so many galaxies with an angle."""
    if name == "robust" and truth.has_quadrature:
        assert weights.robust is not None
        return weights.robust.expected_response(truth.profile, galaxies)
    moments = drawn_moments(truth, weights)
    row = moments.rows.index(response_row(name))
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
    if not set(ESTIMATORS[name].needs) <= {*_AS_TERMS, "p2", "robust"}:
        return _by_drawing(name, assumed, weights, truth, polarised_share)
    terms = _terms(name, assumed, weights, truth)
    return Linear(terms @ moments.response, terms @ moments.covariance @ terms.T)


def _terms(name: str, assumed: GalaxyModel, weights: Weights, truth: GalaxyModel) -> Real:
    """Apply the formula to each term by itself, at a size where it is linear: (2, term)."""
    small = 1e-7 + 0j
    sums = {key: small * term(kind) for key, kind in _AS_TERMS.items()} | {"p2": 0j * term("p")}
    if "robust" in ESTIMATORS[name].needs:
        assert weights.robust is not None
        response = weights.robust.expected_response(truth.profile, 1).value
        sums["robust_shear"] = small * weights.robust.terms() / response
    result = ESTIMATORS[name].formula(sums, assumed, False)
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
    """The estimator to first order, from drawn galaxies."""
    parts = _drawn_parts(name, assumed, weights, truth, share)
    return Linear(
        np.sum([fraction * terms @ of.response for fraction, terms, of in parts], axis=0),
        np.sum([fraction * terms @ of.covariance @ terms.T for fraction, terms, of in parts], axis=0),
    )


def turned_response(
    name: str, assumed: GalaxyModel, weights: Weights, truth: GalaxyModel, polarised_share: float
) -> Turned:
    """How an estimator's shear and IA feel a Faraday turn. Each part is (2, 2), as `Linear.response` is."""
    fraction, terms, of = _drawn_parts(name, assumed, weights, truth, polarised_share)[0]
    return Turned._make(fraction * terms @ x for x in of.turned)


def _drawn_parts(
    name: str, assumed: GalaxyModel, weights: Weights, truth: GalaxyModel, share: float
) -> list[tuple[float, Real, DrawnMoments]]:
    """For the galaxies with an angle, and any without: their share, the estimator's terms, and their moments.

    The terms come from applying the formula to each of the kernel's sums by itself.
    """
    small, estimator, moments = 1e-7 + 0j, ESTIMATORS[name], drawn_moments(truth, weights)
    share = share if estimator.uses_all_galaxies else 1.0

    def part(of: DrawnMoments, fraction: float) -> tuple[float, Real, DrawnMoments]:
        unit = dict(zip(of.rows, small * np.eye(len(of.rows)), strict=True))
        sums: dict[str, Complex] = {}
        for key in estimator.needs:
            row = SUMS[key]
            means = [
                unit[x] if of is moments else row.without_angle(weights) * unit["e"] for x in row.kernel_rows
            ]
            has_response = row.finish is Finish.RESPONSE
            response = moments.mean[moments.rows.index(response_row(key))] if has_response else 1
            sums |= finished(key, np.array(means), response, weights, share)
        result = estimator.formula(sums, assumed, False)
        return fraction, np.array([result.shear, result.ia]).real / small.real, of

    with_angle = part(moments, share)
    return [with_angle] if share == 1 else [with_angle, part(drawn_moments(truth, None), 1 - share)]
