"""The table of sums: the weighted means over a cell's galaxies from which every estimator is made.

e is a galaxy's ellipticity, p = exp(2iα̂_int) the direction of its proxy angle, and o = e/|e|.
"""

from collections.abc import Callable, Iterable, Mapping
from enum import Enum
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Complex
from ..galaxies.sample import GalaxySample
from .contributions import Terms, adaptive_terms, optimal_terms, robust_terms
from .weights import Weights

#: The galaxies that have a proxy angle, or all of them.
Sample: TypeAlias = Literal["angle", "all"]
#: Finished sums, by the names of their variables.
CellSums: TypeAlias = Mapping[str, Complex]


class Finish(Enum):
    """What a cell's weighted mean of `Terms.turning` is divided by.

    A cell has too few galaxies to measure a divisor of its own, so it takes the mean over a `Neighbourhoods`
    of cells. The value is the number of columns of `Terms.steady`.
    """

    NOTHING = 0
    #: The mean response to shear.
    RESPONSE = 1
    #: The mean information matrix of the shear and the IA.
    INFORMATION = 4


class Sum(NamedTuple):
    """One row of `SUMS`."""

    #: The name of each variable that the sum gives, with its description.
    variables: dict[str, str]
    #: What each galaxy adds, before its weight. It is None where a user's function gives that.
    terms: Callable[[GalaxySample, Weights], Terms] | None
    sample: Sample = "angle"
    finish: Finish = Finish.NOTHING
    #: Turning a galaxy so that e becomes z e multiplies its term by z to this power.
    power: int = 1
    #: In a sum over all galaxies, the term of one that has no angle is its e times this.
    without_angle: Callable[[Weights], float] = lambda weights: 0.0
    #: Whether the sum depends on the proxy angles, or on which galaxies have one.
    uses_angles: bool = True
    #: Whether its `Weights` are learned from a training set of galaxies.
    is_trained: bool = False
    #: The kernel's row for the galaxies that have an angle, if that is not named as the variable is.
    drawn_as: str | None = None

    @property
    def kernel_rows(self) -> list[str]:
        return [self.drawn_as] if self.drawn_as else list(self.variables)

    def terms_of(self, galaxies: GalaxySample, weights: Weights) -> Terms:
        """`terms`, for one of radiowl's own sums."""
        assert self.terms is not None
        return self.terms(galaxies, weights)


#: Some rows of the table, by name and in order.
Sums: TypeAlias = Mapping[str, Sum]


def _plain(term: Callable[[Complex, Complex], Complex]) -> Callable[[GalaxySample, Weights], Terms]:
    """`Sum.terms` for a function of e and p alone."""

    def terms(galaxies: GalaxySample, weights: Weights) -> Terms:
        return Terms(term(galaxies.e, galaxies.p)[:, None], np.empty((len(galaxies.e), 0)))

    return terms


def _observed_direction(galaxies: GalaxySample, weights: Weights) -> Terms:
    o = galaxies.e / np.where(galaxies.e != 0, np.abs(galaxies.e), 1)
    if galaxies.direction_error is not None:
        o = o * galaxies.direction_error
    return Terms(o[:, None], np.empty((len(o), 0)))


def _score_without_angle(weights: Weights) -> float:
    assert weights.optimal is not None
    return 1 / weights.optimal.variance


#: A sum that has `Weights` is named after the estimator that they belong to.
SUMS = {
    "e": Sum({"e": "mean ellipticity e of the galaxies with a proxy angle"}, _plain(lambda e, p: e)),
    "p": Sum({"p": "mean direction p of the proxy angles"}, _plain(lambda e, p: p)),
    "p2": Sum({"p2": "mean of p²"}, _plain(lambda e, p: p * p), power=2),
    "conj_e_p2": Sum({"conj_e_p2": "mean of e* p²"}, _plain(lambda e, p: e.conj() * p * p)),
    "o": Sum({"o": "mean direction of the observed shapes"}, _observed_direction),
    "e_all": Sum(
        {"e_all": "mean ellipticity of all galaxies"},
        _plain(lambda e, p: e),
        "all",
        without_angle=lambda weights: 1.0,
        uses_angles=False,
        drawn_as="e",
    ),
    "robust": Sum({"robust_shear": "shear from the robust estimator"}, robust_terms, finish=Finish.RESPONSE),
    "optimal": Sum(
        {
            "optimal_shear": "shear from the optimal estimator",
            "optimal_ia": "intrinsic alignment from the optimal estimator",
        },
        optimal_terms,
        "all",
        Finish.INFORMATION,
        without_angle=_score_without_angle,
    ),
    "adaptive": Sum(
        {"adaptive_shear": "shear from the adaptive estimator"},
        adaptive_terms,
        "all",
        Finish.RESPONSE,
        is_trained=True,
    ),
}


def sums_named(names: Iterable[str], table: Sums = SUMS) -> Sums:
    return {name: table[name] for name in names}


def variables_of(sums: Sums) -> list[str]:
    """The variables of these sums, in order."""
    return [variable for row in sums.values() for variable in row.variables]


def with_finish(finish: Finish, sums: Sums) -> Sums:
    return {name: row for name, row in sums.items() if row.finish is finish}


def response_row(name: str) -> str:
    """The kernel's row for the response of a sum with `Finish.RESPONSE`."""
    return f"{name}_response"


def kernel_rows(sums: Sums) -> list[str]:
    """The kernel's rows for these sums: one for each of their variables, and then their responses."""
    responses = map(response_row, with_finish(Finish.RESPONSE, sums))
    return [*(x for row in sums.values() for x in row.kernel_rows), *responses]


def finished(name: str, means: Complex, response: float, weights: Weights, share: float) -> CellSums:
    """Finish a sum over a large and uniform sample of galaxies.

    Args:
        name: The sum.
        means: Those of its terms, over (variable, …).
        response: The mean response of the galaxies that have an angle. Only `Finish.RESPONSE` reads it.
        weights: Those that made the terms.
        share: The share of all galaxies that have an angle.
    """
    row = SUMS[name]
    if row.finish is Finish.RESPONSE:
        means = means / (response * (share if row.sample == "all" else 1))
    elif row.finish is Finish.INFORMATION:
        assert weights.optimal is not None
        means = np.linalg.solve(weights.optimal.mean_information(share), means)
    return dict(zip(row.variables, means, strict=True))
