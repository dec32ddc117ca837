"""The estimators of Whittaker, Brown & Battye (2015), as functions of a cell's sums."""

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
    """Complex shear and intrinsic alignment, and the cells where a map's guard stepped in."""

    shear: Complex
    ia: Complex
    unstable: Boolean | bool = False


def standard(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """The mean ellipticity, which takes any alignment for shear."""
    return Estimate(sums.e_all, np.full_like(sums.e_all, complex(np.nan, np.nan)))


def _solve(sums: CellSums, beta: float, response: float, guard: bool) -> Estimate:
    """Solve D γ = h. In maps, a cell with det D below β²/2 takes the linear form, which has Q = 0."""
    h = beta * sums.e - sums.conj_e_p2
    q, q2 = sums.p2, sums.p2.real**2 + sums.p2.imag**2
    unstable = (q2 > beta**2 / 2) & guard
    if unstable.any():
        q, q2 = np.where(unstable, 0, q), np.where(unstable, 0, q2)
    shear = (beta * h + q * h.conj()) * (1 / (response * (beta**2 - q2)))
    return Estimate(shear, sums.e - shear, unstable)


def bb(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """Brown & Battye (2011), which takes the proxy angles as exact."""
    return _solve(sums, 1.0, 1 + model.beta(4) * model.shape_excess, guard)


def cbb(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """Corrected BB, where β₄ in D undoes the scatter of the proxy angles."""
    return _solve(sums, model.beta(4), 1 + model.shape_excess, guard)


def cbb_linear(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """γ = m − T/β₄."""
    shear = (sums.e - sums.conj_e_p2 * (1 / model.beta(4))) * (1 / (1 + model.shape_excess))
    return Estimate(shear, sums.e - shear)


def hybrid(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """IA = F₁⁻¹(P/β₂), and γ = m − IA."""
    ia, clipped = model.shapes.invert(sums.p / model.beta(2), CLIP if guard else None)
    return Estimate(sums.e - ia, ia, clipped)


def hybrid_linear(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """IA = P/(u β₂), and γ = m − IA."""
    ia = sums.p * (1 / (model.shapes.slope * model.beta(2)))
    return Estimate(sums.e - ia, ia)


def fao(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """Angles only: γ = F₁⁻¹(O/β₂_obs) − IA."""
    intrinsic = hybrid(sums, model, guard)
    total, clipped = model.observed_shapes.invert(sums.o / model.observed_beta(2), CLIP if guard else None)
    shear = (total - intrinsic.ia) / model.direction_response
    return Estimate(shear, intrinsic.ia, clipped | intrinsic.unstable)


def fao_linear(sums: CellSums, model: GalaxyModel, guard: bool) -> Estimate:
    """γ = O/(u β₂_obs) − IA."""
    ia = hybrid_linear(sums, model, guard).ia
    total = sums.o * (1 / (model.observed_shapes.slope * model.observed_beta(2)))
    return Estimate((total - ia) * (1 / model.direction_response), ia)


class Estimator(NamedTuple):
    """One row of `ESTIMATORS`."""

    #: Takes the sums, the model, and whether to guard unstable cells as maps do.
    formula: Callable[[CellSums, GalaxyModel, bool], Estimate]
    #: False for an estimator that runs over all galaxies and gives no IA.
    uses_angles: bool = True
    #: The share of the IA that lands in the shear, and so is missing from the IA.
    ia_leak: Callable[[GalaxyModel], float] = lambda model: 0.0


ESTIMATORS = {
    "standard": Estimator(standard, uses_angles=False),
    "bb": Estimator(bb, ia_leak=lambda model: (1 - model.beta(4)) / (1 + model.beta(4) * model.shape_excess)),
    "cbb": Estimator(cbb),
    "cbb_linear": Estimator(cbb_linear),
    "fao": Estimator(fao),
    "fao_linear": Estimator(fao_linear),
    "hybrid": Estimator(hybrid),
    "hybrid_linear": Estimator(hybrid_linear),
}


def look_up(name: str) -> Estimator:
    if name not in ESTIMATORS:
        raise InputError(f"{name!r} is not an estimator. {suggest(str(name), ESTIMATORS)}")
    return ESTIMATORS[name]
