"""Every estimator, as a function of a cell's sums.

All but the last three are those of Whittaker, Brown & Battye (2015). `GalaxyModel` gives their constants.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Boolean, Complex
from ..errors import InputError, suggest
from ..galaxies.model import GalaxyModel
from ..galaxies.sums import CellSums

#: In maps, the largest modulus that inverting F₁ may give.
CLIP = 0.3


@dataclass(frozen=True)
class Estimate:
    """What an estimator finds in each cell.

    Attributes:
        shear: The complex shear, γ₁ + iγ₂.
        ia: The complex intrinsic alignment. It is NaN for the `standard` estimator.
        unstable: Whether a cell of a map took a safer formula. `radiowl.estimate` never does.
    """

    shear: Complex
    ia: Complex
    unstable: Boolean | bool = False


def standard(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """The mean ellipticity, which takes any alignment for shear."""
    return Estimate(sums.e_all, np.full_like(sums.e_all, complex(np.nan, np.nan)))


def _with_ia(
    sums: CellSums, model: GalaxyModel, shear: Complex, unstable: Boolean | bool = False
) -> Estimate:
    """Complete a shear with its IA, which is the mean ellipticity minus that shear."""
    return Estimate(shear, (sums.e - shear) * (1 / model.ia_in_mean), unstable)


def _solve(sums: CellSums, model: GalaxyModel, beta: float, response: float, guard: bool) -> Estimate:
    """Solve D γ = h. In maps, a cell with det D below β²/2 takes the linear form, which has Q = 0."""
    h = beta * sums.e - sums.conj_e_p2
    q, q2 = sums.p2, sums.p2.real**2 + sums.p2.imag**2
    unstable = (q2 > beta**2 / 2) & guard
    if unstable.any():
        q, q2 = np.where(unstable, 0, q), np.where(unstable, 0, q2)
    shear = (beta * h + q * h.conj()) * (1 / (response * (beta**2 - q2)))
    return _with_ia(sums, model, shear, unstable)


def bb(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """Brown & Battye (2011), which takes the proxy angles as exact."""
    return _solve(sums, model, 1.0, 1 + model.beta(4) * model.shape_excess, guard)


def residual_ia_of_bb(model: GalaxyModel) -> float:
    return (1 - model.beta(4)) / (1 + model.beta(4) * model.shape_excess)


def cbb(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """Corrected BB, where β₄ in D undoes the scatter of the proxy angles."""
    return _solve(sums, model, model.beta(4), 1 + model.shape_excess, guard)


def cbb_linear(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """γ = m − T/β₄."""
    shear = (sums.e - sums.conj_e_p2 * (1 / model.beta(4))) * (1 / (1 + model.shape_excess))
    return _with_ia(sums, model, shear)


def hybrid(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """IA = F₁⁻¹(P/β₂), and γ = m − IA."""
    ia, clipped = model.shapes.invert(sums.p / model.beta(2), CLIP if guard else None)
    return Estimate(sums.e - model.ia_in_mean * ia, ia, clipped)


def hybrid_linear(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """IA = P/(u β₂), and γ = m − IA."""
    ia = sums.p * (1 / (model.shapes.slope * model.beta(2)))
    return Estimate(sums.e - model.ia_in_mean * ia, ia)


def fao(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """Angles only: γ = F₁⁻¹(O/β₂_obs) − IA."""
    intrinsic = hybrid(sums, model, guard)
    total, clipped = model.observed_shapes.invert(sums.o / model.direction_gain, CLIP if guard else None)
    shear = (total - intrinsic.ia) / model.direction_response
    return Estimate(shear, intrinsic.ia, clipped | intrinsic.unstable)


def fao_linear(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """γ = O/(u β₂_obs) − IA."""
    ia = hybrid_linear(sums, model, guard).ia
    total = sums.o * (1 / (model.observed_shapes.slope * model.direction_gain))
    return Estimate((total - ia) * (1 / model.direction_response), ia)


def robust(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """γ = <φ>/R: see `radiowl.estimators.robust`."""
    assert sums.robust_shear is not None
    return _with_ia(sums, model, sums.robust_shear)


def optimal(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """(γ, IA) = <F>⁻¹ <score>: see `radiowl.estimators.optimal`."""
    assert sums.optimal_shear is not None
    assert sums.optimal_ia is not None
    return Estimate(sums.optimal_shear, sums.optimal_ia)


def adaptive(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """γ = <φ>/R, and IA = `standard` − γ: see `radiowl.estimators.adaptive`."""
    assert sums.adaptive_shear is not None
    return Estimate(sums.adaptive_shear, sums.e_all - sums.adaptive_shear)


class Estimator(NamedTuple):
    """One row of `ESTIMATORS`."""

    #: Takes the sums, the model, and whether to guard unstable cells as maps do.
    formula: Callable[[CellSums, GalaxyModel, bool], Estimate]
    #: The sums that it needs beyond `FIVE_SUMS`.
    needs: tuple[str, ...] = ()
    #: Whether galaxies without an angle count, and so weigh in its spectra.
    uses_all_galaxies: bool = False
    #: The share of the IA that lands in the shear, and so is missing from the IA, if there is any.
    residual_ia: Callable[[GalaxyModel], float] | None = None
    #: Whether a cell's estimate is a sum over its galaxies, of terms that turn with each as e does.
    is_linear: bool = False


ESTIMATORS = {
    "standard": Estimator(standard, ("e_all",), uses_all_galaxies=True, is_linear=True),
    "bb": Estimator(bb, residual_ia=residual_ia_of_bb),
    "cbb": Estimator(cbb),
    "cbb_linear": Estimator(cbb_linear, is_linear=True),
    "fao": Estimator(fao),
    "fao_linear": Estimator(fao_linear, is_linear=True),
    "hybrid": Estimator(hybrid),
    "hybrid_linear": Estimator(hybrid_linear, is_linear=True),
    "robust": Estimator(robust, ("robust_shear",), is_linear=True),
    "optimal": Estimator(optimal, ("optimal_shear", "optimal_ia"), uses_all_galaxies=True, is_linear=True),
    "adaptive": Estimator(adaptive, ("adaptive_shear", "e_all"), uses_all_galaxies=True, is_linear=True),
}
#: Those that weigh each galaxy by its own shape, and so have sums of their own.
WEIGHING = ("robust", "optimal", "adaptive")
#: Those that use the angles and need no model of their errors, nor of the shapes.
MODEL_FREE = ("robust", "adaptive")


def look_up(name: str) -> Estimator:
    if name not in ESTIMATORS:
        raise InputError(f"{name!r} is not an estimator. {suggest(str(name), ESTIMATORS)}")
    return ESTIMATORS[name]
