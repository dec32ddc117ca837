"""The false shear that leakage of Stokes I into Q and U makes.

Leakage pulls every angle of a region the same way. The shapes do not follow, so it passes for lensing. A
fraction ε turns a source by about ε over its polarised fraction, which is why so little matters so much.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Complex
from ...galaxies.model import GalaxyModel
from ...galaxies.sample import GalaxySample
from ...galaxies.sums import CellSums, sum_galaxies
from ..contributions import (
    ADAPTIVE,
    ADAPTIVE_RESPONSE,
    IA_SCORE,
    PHI,
    RESPONSE,
    SHEAR_SCORE,
    Contributions,
    Weights,
)
from ..formulas import ESTIMATORS

LEAKAGE = 1e-3


def false_shears(
    names: Sequence[str],
    galaxies: GalaxySample,
    cut: float,
    model: GalaxyModel,
    weights: Weights,
    share_with_angle: float,
) -> list[float]:
    """The modulus of each estimator's false shear, if all of these galaxies have a Stokes I leakage of
    `LEAKAGE`.

    Each has an angle, since its |P|/σ is above the `cut`.
    """
    assert galaxies.polarised_snr is not None
    assert galaxies.total_snr is not None
    stokes, leaked = galaxies.p * galaxies.polarised_snr, LEAKAGE * np.nan_to_num(galaxies.total_snr)
    change = np.zeros(len(CellSums._fields), complex)
    for direction in (1, -1, 1j, -1j):  # All else cancels between these.
        measured = stokes + direction * leaked
        size = np.abs(measured)
        turned = galaxies._replace(
            p=np.where(size > 0, measured / (size + (size == 0)), 1), polarised_snr=size
        )
        means = _means(turned, model, weights, share_with_angle)
        if cut and (stays := size > cut).any():
            # The sources that rise over the cut are not known. They mirror those that fall under it.
            means += 2 * (_means(turned.where(stays), model, weights, share_with_angle) - means)
        change += means / (4 * direction)
    sums = CellSums(*change[:, None])._replace(e_all=np.zeros(1, complex))  # Leakage changes no shape.
    return [float(abs(ESTIMATORS[name].formula(sums, model, False).shear[0])) for name in names]


def _means(galaxies: GalaxySample, model: GalaxyModel, weights: Weights, share_with_angle: float) -> Complex:
    """`CellSums` of the whole sample, with 0 for any that these weights do not give."""

    def averaged(sample: GalaxySample, names: list[str]) -> Contributions:
        parts = weights.only(names).contributions(sample)
        return Contributions(
            *(sample.weight.astype(float) @ x / sample.weight.sum(dtype=float) for x in parts)
        )

    sums = sum_galaxies(galaxies.e.astype(complex), np.angle(galaxies.p) / 2, galaxies.weight.astype(float))
    if weights.adaptive:
        turning, steady = averaged(galaxies, ["adaptive"])
        sums = sums._replace(adaptive_shear=turning[ADAPTIVE] / steady[ADAPTIVE_RESPONSE])
    if model.own_errors.are_zero:  # Its one shape error stands for them.
        galaxies = galaxies._replace(angle_error=None, shape_error=None)
    if weights.robust or weights.optimal:
        turning, steady = averaged(galaxies, ["robust", "optimal"])
    if weights.robust:
        sums = sums._replace(robust_shear=turning[PHI] / steady[RESPONSE])
    if weights.optimal:
        scores = share_with_angle * turning[[SHEAR_SCORE, IA_SCORE]]
        shear, ia = np.linalg.solve(weights.optimal.mean_information(share_with_angle), scores)
        sums = sums._replace(optimal_shear=shear, optimal_ia=ia)
    return np.array([0 if x is None else x for x in sums], complex)
