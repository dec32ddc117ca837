"""Fit patterns of known form and unknown amplitude: the beam's in the shapes, and leakage in Q and U.

A source has two values y, and each template has two values T for it. The amplitudes a are those of weighted
least squares for y = Σ a T. A source's *score* for a template is its part in Σ w T·y.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Real

#: A source's own Q/I scatters by about this much, however bright it is. That caps its weight.
_OWN_FRACTION = 0.01
#: A source that is more polarised than this many of its σ counts as if it were just so (Huber's loss).
_CLIP = 5
#: Every fit also has the two patterns that are the same everywhere, (1, 0) and (0, 1). They are only tested.
UNIFORM, GIVEN = slice(0, 2), slice(2, None)
#: Templates are told apart if no mix of them, each of unit size, has a mean square below this.
_LEAST_DIFFERENCE = 1e-4


def shape_terms(e: Real, templates: Real, weight: Real) -> Real:
    """The input of `Equations.of` for the shapes, from e (2, source) and the templates (template, 2,
    source).
    """
    return _terms(e, templates, np.sqrt(weight))


def leakage_terms(stokes: Real, total: Real, noise: Real | float, templates: Real) -> Real:
    """The input of `Equations.of` for Stokes I leakage, from Q and U (2, source).

    Its values are Q/I and U/I.
    """
    sigma = np.maximum(np.hypot(noise, _OWN_FRACTION * total), 1e-300)
    pulls = stokes / sigma
    share = np.minimum(_CLIP / np.maximum(np.hypot(*pulls), 1e-30), 1)
    # A clipped source answers to a change of its Q or U only across its own direction.
    root_slope = np.sqrt(np.where(share < 1, share / 2, 1))
    root_weight = total / sigma * root_slope
    terms = _terms(pulls, templates, root_weight)
    terms[0] = pulls * (share / root_slope)
    return terms


def _terms(values: Real, templates: Real, root_weight: Real) -> Real:
    terms = np.zeros((3 + len(templates), *values.shape))
    terms[0], terms[1, 0], terms[2, 1], terms[3:] = (
        values * root_weight,
        root_weight,
        root_weight,
        templates * root_weight,
    )
    return terms


def scores(terms: Real) -> Real:
    """Each source's term in each template's normal equation: (template, source).

    The `UNIFORM` templates come first.
    """
    return np.asarray(terms[1:, 0] * terms[0, 0] + terms[1:, 1] * terms[0, 1])


@dataclass(frozen=True)
class Equations:
    """The normal equations of a fit of templates, as sums over sources.

    The `UNIFORM` templates come first, and then the `GIVEN` ones.
    """

    #: Σ w T·T', and the sums of the scores and of their products.
    normal: Real
    score: Real
    squares: Real

    @classmethod
    def of(cls, terms: Real) -> Self:
        rows, each = terms[1:].reshape(len(terms) - 1, -1), scores(terms)
        return cls(rows @ rows.T, each.sum(axis=1), each @ each.T)

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(self.normal + other.normal, self.score + other.score, self.squares + other.squares)

    def confused(self) -> list[int]:
        """The user's templates that are zero or, if none is, those that cannot be told apart."""
        normal = self.normal[GIVEN, GIVEN]
        if not np.all((size := np.sqrt(np.diag(normal))) > 0):
            return [int(np.argmin(size))]
        values, vectors = np.linalg.eigh(normal / np.outer(size, size))
        return np.flatnonzero(np.abs(vectors[:, 0]) > 0.01).tolist() if values[0] < _LEAST_DIFFERENCE else []

    def amplitudes(self, which: slice = GIVEN) -> Real:
        return np.linalg.solve(self.normal[which, which], self.score[which])

    def covariance(self, which: slice = GIVEN, by_patch: Real | None = None) -> Real:
        """The covariance of the amplitudes.

        `by_patch` (patch, template) are their scores, once the patterns are removed.

        Shear and IA are shared by neighbours, so the scatter between patches of sky is the larger where they
        happen to resemble a template. It is never taken as less than that between sources.
        """
        inverse = np.linalg.inv(self.normal[which, which])
        independent = inverse @ self.squares[which, which] @ inverse
        if by_patch is None or len(by_patch) < 4 * len(inverse):
            return np.asarray(independent)
        shared = inverse @ by_patch.T @ by_patch @ inverse * len(by_patch) / (len(by_patch) - len(inverse))
        return np.asarray(shared + np.diag(np.maximum(np.diag(independent - shared), 0)))

    def rms(self, products: Real) -> float:
        """The rms of one component of a pattern, from the mean products of its amplitudes."""
        return float(np.sqrt(np.sum(products * self.normal[GIVEN, GIVEN]) / (2 * self.normal[0, 0])))
