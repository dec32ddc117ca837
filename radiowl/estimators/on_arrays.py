"""`radiowl.estimate`: any estimator, on arrays of galaxies."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Complex
from ..errors import InputError
from ..galaxies.model import GalaxyModel, Lensing
from ..galaxies.shapes import SIGMA_E, rayleigh_shapes
from ..galaxies.sums import sum_galaxies
from .formulas import Estimate, look_up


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
