"""`radiowl.estimate`: any estimator, on arrays of galaxies."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..galaxies.model import ROUND_SCALE, GalaxyModel, Lensing
from ..galaxies.own_errors import OwnErrors, histogram_of_errors
from ..galaxies.shapes import SIGMA_E, rayleigh_shapes
from .array_arguments import checked_galaxies
from .array_sums import sum_galaxies
from .formulas import Estimate, look_up
from .sums import response_row

#: Where no angle error is given, this sets how `robust` weighs galaxies with different shape errors.
_TYPICAL_ANGLE_ERROR = math.radians(20)


@lru_cache(maxsize=64)
def rayleigh_model(
    angle_error: float,
    sigma_e: float = SIGMA_E,
    e_max: float = 1.0,
    shape_error: float = 0.0,
    observed_angle_error: float = 0.0,
    angle_outlier_fraction: float = 0.0,
    lensing: Lensing = "exact",
    round_angle_error: float | None = None,
    round_scale: float = ROUND_SCALE,
    unresolved_shear: float = 0.0,
) -> GalaxyModel:
    """Check the arguments of a public function, and return the model that they describe."""
    for name, angle in (("angle_error", angle_error), ("observed_angle_error", observed_angle_error)):
        if not 0 <= angle < 1:
            raise InputError(f"{name} = {angle} must be in radians, from 0 to below 1. Use numpy.radians.")
    if round_angle_error is not None and not 0 <= round_angle_error <= np.pi / 2:
        raise InputError(
            f"round_angle_error = {round_angle_error} must be in radians, from 0 to π/2. Use numpy.radians."
        )
    if not (0 < sigma_e < np.inf and e_max > 0 and 0 <= shape_error < np.inf):
        raise InputError("sigma_e and e_max must be above 0, and shape_error must be 0 or more.")
    if not (round_scale >= 0.02 and 0 <= unresolved_shear <= 0.1):
        raise InputError("round_scale must be 0.02 or more, and unresolved_shear must be from 0 to 0.1.")
    if not 0 <= angle_outlier_fraction < 1:
        raise InputError(f"angle_outlier_fraction = {angle_outlier_fraction} must be from 0 to below 1.")
    if lensing not in ("exact", "additive"):
        raise InputError(f"lensing = {lensing!r} must be 'exact' or 'additive'.")
    return GalaxyModel(
        shapes=rayleigh_shapes(sigma_e, e_max),
        angle_error=angle_error,
        outlier_fraction=angle_outlier_fraction,
        shape_error=shape_error,
        observed_angle_error=observed_angle_error,
        lensing=lensing,
        round_angle_error=round_angle_error,
        round_scale=round_scale,
        unresolved_shear=unresolved_shear,
    )


def estimate(
    name: str,
    e_obs: ArrayLike,
    alpha_int: ArrayLike,
    *,
    angle_error: ArrayLike | None = None,
    sigma_e: float = SIGMA_E,
    weights: ArrayLike | None = None,
    lensing: Lensing = "exact",
    e_max: float = 1.0,
    shape_error: ArrayLike = 0.0,
    angle_outlier_fraction: float = 0.0,
    round_angle_error: float | None = None,
    round_scale: float = ROUND_SCALE,
    unresolved_shear: float = 0.0,
    polarised_snr: ArrayLike | None = None,
    total_snr: ArrayLike | None = None,
) -> Estimate:
    """Estimate the shear and the intrinsic alignment (IA) from arrays of galaxies.

    The last axis runs over the galaxies of one cell, and any other axes run over cells. This applies the
    plain formula in float64, with no rule for unstable cells.

    `adaptive` and `robust` take their weights and their response from all the galaxies that you pass, so pass
    a whole bin at once. Where the errors vary, the response is that of neighbouring cells.

    Args:
        name: The estimator: "adaptive", "robust", "optimal", "standard", "bb", "cbb", "fao" or "hybrid". The
            last three also have forms such as "cbb_linear".
        e_obs: The complex observed ellipticities. Galaxies that are NaN or masked are left out.
        alpha_int: The proxy angles: each galaxy's position angle before lensing, as its polarisation gives
            it. They are in radians, and in the frame of `e_obs`. A galaxy whose angle is NaN or masked is
            used only by `standard`, by `optimal`, and for the IA of `adaptive`.
        angle_error: The Gaussian error on `alpha_int`, in radians: one value, or one for each galaxy.
            `adaptive`, `robust` and `standard` need none.
        sigma_e: The dispersion of one component of the random shapes.
        weights: One weight for each galaxy, in any normalisation.
        lensing: "exact" allows for the second-order terms of real lensing. "additive" is the paper's model.
        e_max: The ellipticity at which the Rayleigh distribution of the random shapes is cut.
        shape_error: The Gaussian error on one component of `e_obs`: one value, or one for each galaxy.
        angle_outlier_fraction: The share of the angles that is uniformly random.
        round_angle_error: The angle error of a round galaxy, in radians. For elongated galaxies it falls to
            `angle_error`. If each galaxy has its own `angle_error`, it falls to 0 and is added in quadrature.
        round_scale: The intrinsic ellipticity over which `round_angle_error` falls by a factor of e.
        unresolved_shear: The rms of one component of any shear that differs from galaxy to galaxy.
        polarised_snr: Each source's measured polarised intensity over the noise of Stokes Q, however small.
            `adaptive` weighs by it. It is NaN where it is not known.
        total_snr: The same ratio for each source's Stokes I. It may be negative.

    Returns:
        An `Estimate`, whose complex `shear` and `ia` have one value for each cell. They are NaN for an empty
        cell, and for a cell of `fao` or `hybrid` whose mean direction is too strong to invert. To
        average some of the cells, such as those of bright sources, divide by their mean `response`.

    Example:
        >>> import numpy as np
        >>> import radiowl
        >>> intrinsic = np.array([0.3, 0.2j, -0.1 + 0.1j])  # They do not average to zero.
        >>> e_obs, alpha_int = intrinsic + 0.05, np.angle(intrinsic) / 2
        >>> result = radiowl.estimate("bb", e_obs, alpha_int, angle_error=0, lensing="additive")
        >>> print(f"{result.shear.real:.3f}")
        0.050
    """
    estimator = look_up(name)
    if angle_error is None:
        if estimator.needs_model:
            raise InputError(
                f"{name} needs angle_error. Pass it, in radians, or use adaptive or robust, which need none."
            )
        angle_error = _TYPICAL_ANGLE_ERROR
    galaxies = checked_galaxies(e_obs, alpha_int, weights, angle_error, shape_error, polarised_snr, total_snr)
    model = rayleigh_model(
        angle_error=_common(angle_error),
        sigma_e=float(sigma_e),
        e_max=float(e_max),
        shape_error=_common(shape_error),
        angle_outlier_fraction=float(angle_outlier_fraction),
        lensing=lensing,
        round_angle_error=None if round_angle_error is None else float(round_angle_error),
        round_scale=float(round_scale),
        unresolved_shear=float(unresolved_shear),
    )
    if (np.ndim(angle_error) or np.ndim(shape_error)) and galaxies.has_angle.any():
        own = (x[galaxies.has_angle] for x in (galaxies.angle_error, galaxies.shape_error, galaxies.weight))
        model = replace(model, own_errors=OwnErrors.of(histogram_of_errors(*own)))
    with np.errstate(invalid="ignore", divide="ignore"):
        sums = sum_galaxies(estimator.needs, galaxies, model)
        result = estimator.formula(sums, model, False)
    response = None
    if estimator.has_source_terms:  # Without a measured response, it has that of its model.
        measured = [sums[row].real for row in map(response_row, estimator.needs) if row in sums]
        response = np.where(np.isnan(result.shear), np.nan, measured[0] if measured else 1.0)[()]
    return Estimate(np.asarray(result.shear)[()], np.asarray(result.ia)[()], False, response)


def _common(error: ArrayLike) -> float:
    """The error that all galaxies share, which is none if each has its own."""
    return 0.0 if np.ndim(error) else float(np.asarray(error))
