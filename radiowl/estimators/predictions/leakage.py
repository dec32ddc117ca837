"""The false shear that leakage of Stokes I into Q and U makes.

Leakage pulls every angle of a region the same way. The shapes do not follow, so it passes for lensing. A
fraction ε turns a source by about ε over its polarised fraction, which is why so little matters so much.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Complex
from ...galaxies.model import GalaxyModel
from ...galaxies.sample import GalaxySample
from ..formulas import ESTIMATORS, needed_sums
from ..sums import Finish, Sums, finished, variables_of
from ..weights import Weights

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
    sums = needed_sums(names)
    change = np.zeros(len(variables_of(sums)), complex)
    for direction in (1, -1, 1j, -1j):  # All else cancels between these.
        measured = stokes + direction * leaked
        size = np.abs(measured)
        turned = galaxies._replace(
            p=np.where(size > 0, measured / (size + (size == 0)), 1), polarised_snr=size
        )
        means = _means(sums, turned, model, weights, share_with_angle)
        if cut and (stays := size > cut).any():
            # The sources that rise over the cut are not known. They mirror those that fall under it.
            means += 2 * (_means(sums, turned.where(stays), model, weights, share_with_angle) - means)
        change += means / (4 * direction)
    changes = dict(zip(variables_of(sums), change[:, None], strict=True))
    return [float(abs(ESTIMATORS[name].formula(changes, model, False).shear[0])) for name in names]


def _means(
    sums: Sums, galaxies: GalaxySample, model: GalaxyModel, weights: Weights, share_with_angle: float
) -> Complex:
    """What these galaxies with an angle add to each variable of these sums, in a large sample."""
    means: list[Complex] = []
    galaxies = galaxies._replace(e=galaxies.e.astype(complex), p=galaxies.p.astype(complex))
    weight = galaxies.weight / galaxies.weight.sum(dtype=float)
    for name, row in sums.items():
        sample = galaxies
        if model.own_errors.are_zero and not row.is_trained:  # The model's one shape error stands for them.
            sample = galaxies._replace(angle_error=None, shape_error=None)
        turning, steady = (weight @ x for x in row.terms_of(sample, weights))
        turning *= row.uses_angles * (share_with_angle if row.sample == "all" else 1)  # No shape changes.
        response = steady[0] if row.finish is Finish.RESPONSE else 1
        means += finished(name, turning, response, weights, share_with_angle).values()
    return np.array(means)
