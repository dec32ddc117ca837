"""How `adaptive` learns its weights: as C⁻¹R, with no more freedom than the training set can support.

Each kernel times each smooth function is one *feature*. The least noisy mix of them is C⁻¹R, for their
covariance C and their response R. From few galaxies that mix is mostly noise, and it can be wild on a galaxy
that it has not seen. So there is a ladder of ever freer mixes, and each fold takes the step that does best
when the other folds are trained and tested on each other.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import Boolean, Integer, Real
from ..galaxies.harmonics import COEFFICIENTS, FUNCTIONS, ORDERS, WINDOWS, Blurs
from ..galaxies.sample import GalaxySample
from .adaptive import FOLDS, AdaptiveWeights, fold_of, separate_kernels, sureness_of

#: More galaxies than this would lower the noise by under 0.2%.
LARGEST_TRAINING_SET = 500_000
#: With fewer, in effect, one rare source can spoil even a mix that has done well on the other folds.
_GALAXIES_FOR_EACH_WEIGHT = 5
_AT_ONCE = 2048


class _Step(NamedTuple):
    """How many of the smooth functions each order may use, and the ridge that steadies the fit."""

    functions: tuple[int, int, int, int]
    ridge: float

    @property
    def features(self) -> Integer:
        allowed = np.arange(FUNCTIONS) < np.array(self.functions)[:, None, None]
        return np.flatnonzero(np.broadcast_to(allowed, (ORDERS, WINDOWS, FUNCTIONS)))


_LADDER = [
    _Step((1, 0, 0, 0), 0.3),
    _Step((1, 1, 0, 0), 0.1),
    _Step((2, 1, 1, 1), 3e-2),
    _Step((3, 3, 1, 1), 1e-2),
    _Step((5, 3, 3, 3), 2e-3),
    _Step((8, 8, 8, 8), 2e-4),
]


class _TrainingSums(NamedTuple):
    """Σ w² Re(φ φ*)/2 and Σ w R of the features, in each fold."""

    covariance: Real
    response: Real


def _training_sums(galaxies: GalaxySample, blurs: Blurs) -> _TrainingSums:
    folds = fold_of(galaxies, FOLDS)
    sums = _TrainingSums(np.zeros((FOLDS, COEFFICIENTS, COEFFICIENTS)), np.zeros((FOLDS, COEFFICIENTS)))
    for fold, (covariance, response) in enumerate(zip(*sums, strict=True)):
        members = np.flatnonzero((folds == fold) & (galaxies.p != 0))
        for start in range(0, len(members), _AT_ONCE):
            some = galaxies.where(members[start : start + _AT_ONCE])
            phi, slopes, functions = separate_kernels(some, blurs)
            functions *= some.weight[:, None]
            # NumPy is fast only if the galaxies are the last axis.
            kernels, factors = np.ascontiguousarray(phi.T), np.ascontiguousarray(functions.T)
            features = (kernels[:, None] * factors[:, None]).reshape(COEFFICIENTS, -1)
            covariance += features @ features.T / 2
            response += (slopes.T @ functions).ravel()
    return sums


def is_in_training_set(lot: Integer, galaxies: float | Real) -> Boolean:
    """Choose about `LARGEST_TRAINING_SET` of so many galaxies with an angle, or all of them."""
    return np.asarray(lot * (galaxies / 2**32) < LARGEST_TRAINING_SET)


def learn(galaxies: GalaxySample, blurs: Blurs) -> AdaptiveWeights:
    """Fit `adaptive`'s weights to a training set, whose galaxies need their random numbers, `lot`.

    The weights also serve any other galaxies of the same bin.
    """
    galaxies = galaxies._replace(weight=galaxies.weight / galaxies.weight.mean())
    sums = _training_sums(galaxies, blurs)
    whole = _TrainingSums(sums.covariance.sum(axis=0), sums.response.sum(axis=0))
    share = max(int(np.count_nonzero(galaxies.p)), 1) / FOLDS

    @cache
    def fitted(step: _Step, absent: frozenset[int]) -> Real:
        left_out = list(absent)
        rest = (total - each[left_out].sum(axis=0) for total, each in zip(whole, sums, strict=True))
        return _best_mix(_TrainingSums(*rest), step) * math.sqrt(share * (FOLDS - len(absent)))

    def merit(step: _Step, fold: int) -> float:
        """The signal to noise of the other folds, each with weights from neither itself nor this fold."""
        response = variance = 0.0
        for other in (other for other in range(FOLDS) if other != fold):
            mix = fitted(step, frozenset((fold, other)))
            response += mix @ sums.response[other]
            variance += mix @ sums.covariance[other] @ mix
        return float(response / np.sqrt(variance)) if variance > 0 else 0.0

    most = _effective_count(galaxies) / _GALAXIES_FOR_EACH_WEIGHT
    ladder = [_LADDER[0], *(step for step in _LADDER[1:] if len(step.features) <= most)]
    steps = [max(ladder, key=lambda step: merit(step, fold)) for fold in range(FOLDS)]
    coefficients = np.array([fitted(step, frozenset([fold])) for fold, step in enumerate(steps)])
    return AdaptiveWeights(blurs, coefficients, max(len(step.features) for step in steps))


def _effective_count(galaxies: GalaxySample) -> float:
    """The number of equally good galaxies that these are worth.

    A few bright sources hold most of the information, and each one's goes as its weight squared.
    """
    information = (galaxies.weight * sureness_of(galaxies) * (galaxies.p != 0)) ** 2
    return float(information.sum() ** 2 / max(information @ information, 1e-300))


def _best_mix(sums: _TrainingSums, step: _Step) -> Real:
    """C⁻¹R, scaled so that the training galaxies have a total variance of 1."""
    mix, variances = np.zeros(COEFFICIENTS), np.diag(sums.covariance)
    used = step.features[variances[step.features] > 0]
    scale = variances[used] ** -0.5
    correlation = scale[:, None] * sums.covariance[np.ix_(used, used)] * scale
    solved = np.linalg.solve(correlation + step.ridge * np.eye(len(used)), scale * sums.response[used])
    if (variance := solved @ correlation @ solved) > 0:
        mix[used] = scale * solved / np.sqrt(variance)
    return mix
