"""The estimators of Whittaker, Brown & Battye (2015), as functions of a cell's sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Boolean, Complex
from .errors import InputError, suggest
from .galaxies import GalaxyModel, Lensing
from .shapes import SIGMA_E, rayleigh_shapes
from .sums import CellSums, sum_galaxies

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


@lru_cache(maxsize=64)
def rayleigh_model(
    angle_error: float,
    sigma_e: float = SIGMA_E,
    e_max: float = 1.0,
    shape_error: float = 0.0,
    observed_angle_error: float = 0.0,
    angle_outlier_fraction: float = 0.0,
    lensing: Lensing = "exact",
) -> GalaxyModel:
    """Check the arguments of a public function, and return the model that they describe."""
    for name, angle in (("angle_error", angle_error), ("observed_angle_error", observed_angle_error)):
        if not 0 <= angle < 1:
            raise InputError(f"{name} = {angle} must be in radians, from 0 to below 1. Use numpy.radians.")
    if not (0 < sigma_e < np.inf and e_max > 0 and 0 <= shape_error < np.inf):
        raise InputError("sigma_e and e_max must be above 0, and shape_error must be 0 or more.")
    if not 0 <= angle_outlier_fraction < 1:
        raise InputError(f"angle_outlier_fraction = {angle_outlier_fraction} must be from 0 to below 1.")
    if lensing not in ("exact", "additive"):
        raise InputError(f"lensing = {lensing!r} must be 'exact' or 'additive'.")
    shapes = rayleigh_shapes(sigma_e, e_max)
    return GalaxyModel(
        shapes, angle_error, angle_outlier_fraction, shape_error, observed_angle_error, lensing
    )


def estimate(
    name: str,
    e_obs: ArrayLike,
    alpha_int: ArrayLike,
    *,
    angle_error: float,
    sigma_e: float = SIGMA_E,
    weights: ArrayLike | None = None,
    lensing: Lensing = "exact",
    e_max: float = 1.0,
    shape_error: float = 0.0,
    angle_outlier_fraction: float = 0.0,
) -> Estimate:
    """Estimate shear and intrinsic alignment from galaxies on the last axis, by the plain formula.

    Args:
        name: standard, bb, cbb, cbb_linear, fao, fao_linear, hybrid or hybrid_linear.
        e_obs: Complex observed ellipticities. NaN or masked galaxies are left out.
        alpha_int: Proxies for the intrinsic position angles, in radians, in the frame of `e_obs`.
            A galaxy whose angle is NaN or masked serves `standard` alone.
        angle_error: The Gaussian error on `alpha_int`, in radians.
        sigma_e: The dispersion of one component of the random shapes.
        weights: One for each galaxy. They need no normalisation.
        lensing: "exact" divides by the response to real lensing. "additive" is the paper's model.
        e_max: Where the Rayleigh distribution of random shapes is cut.
        shape_error: The Gaussian error on one component of `e_obs`.
        angle_outlier_fraction: The share of the angles that is uniformly random.

    Returns:
        `.shear` and `.ia`. They are NaN for an empty sample, and where F₁ has no inverse.
    """
    estimator = look_up(name)
    numbers = map(float, (angle_error, sigma_e, e_max, shape_error, 0, angle_outlier_fraction))
    model = rayleigh_model(*numbers, lensing)
    if not np.iscomplexobj(e_obs):
        raise InputError("e_obs must be complex: pass e1 + 1j * e2.")
    arrays: list[Complex] = [
        np.ma.filled(np.ma.asarray(values, dtype), missing)
        for values, dtype, missing in (
            (e_obs, complex, np.nan),
            (alpha_int, float, np.nan),
            (1 if weights is None else weights, float, 0),
        )
    ]
    try:
        e, alpha, weight = np.broadcast_arrays(*map(np.atleast_1d, arrays))
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise InputError(f"e_obs, alpha_int and weights have shapes {shapes}, which do not match.") from None
    if not np.all(np.isfinite(weight) & (weight >= 0)):
        raise InputError("weights must be finite, and 0 or more.")
    with np.errstate(invalid="ignore", divide="ignore"):
        result = estimator.formula(sum_galaxies(e, alpha, weight), model, False)
    return replace(result, shear=result.shear[()], ia=result.ia[()], unstable=False)
