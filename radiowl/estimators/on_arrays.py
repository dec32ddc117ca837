"""`radiowl.estimate`: any estimator, on arrays of galaxies."""

import math
import warnings
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Boolean, Complex, Real
from ..errors import InputError, RadiowlWarning
from ..galaxies.model import ROUND_SCALE, GalaxyModel, Lensing
from ..galaxies.moments import profile_of
from ..galaxies.own_errors import OwnErrors, histogram_of_errors
from ..galaxies.shapes import SIGMA_E, rayleigh_shapes
from ..galaxies.sums import sum_galaxies
from .contributions import IA_SCORE, INFORMATION, PHI, RESPONSE, SHEAR_SCORE, Contributions, Weights
from .formulas import Estimate, look_up
from .neighbourhoods import UNEVEN, response_neighbourhoods
from .optimal import OptimalWeights
from .robust import RobustWeights, measured_response, response_warning

#: Where no angle error is given, this sets how `robust` weighs galaxies with different shape errors.
_TYPICAL_ANGLE_ERROR = math.radians(20)
_optimal_weights = lru_cache(maxsize=8)(OptimalWeights.of)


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
) -> Estimate:
    """Estimate shear and intrinsic alignment from galaxies on the last axis, by the plain formula.

    `robust` takes its response from all the galaxies that are passed, so pass all of a bin's at once.
    Where their errors vary, it takes that of neighbouring cells on the other axes.

    Args:
        name: optimal, robust, standard, bb, cbb, cbb_linear, fao, fao_linear, hybrid or hybrid_linear.
        e_obs: Complex observed ellipticities. NaN or masked galaxies are left out.
        alpha_int: Proxies for the intrinsic position angles, in radians, in the frame of `e_obs`.
            A galaxy whose angle is NaN or masked serves `standard` and `optimal` alone.
        angle_error: The Gaussian error on `alpha_int`, in radians: one value, or one for each galaxy.
            `robust` and `standard` need none.
        sigma_e: The dispersion of one component of the random shapes.
        weights: One for each galaxy. They need no normalisation.
        lensing: "exact" divides by the response to real lensing. "additive" is the paper's model.
        e_max: Where the Rayleigh distribution of random shapes is cut.
        shape_error: The Gaussian error on one component of `e_obs`: one value, or one for each galaxy.
        angle_outlier_fraction: The share of the angles that is uniformly random.
        round_angle_error: The angle error of a round galaxy. It falls to a single `angle_error`, or else
            to 0, and each galaxy's own is then added in quadrature.
        round_scale: The intrinsic |e| over which it falls by a factor of e.
        unresolved_shear: The rms of one component of any shear that differs from galaxy to galaxy.

    Returns:
        `.shear` and `.ia`. They are NaN for an empty sample, and where F₁ has no inverse.
    """
    estimator = look_up(name)
    if angle_error is None:
        if name not in ("robust", "standard"):
            raise InputError(
                f"{name} needs angle_error. Pass it, in radians, or use robust, which needs none."
            )
        angle_error = _TYPICAL_ANGLE_ERROR
    galaxies = _galaxies(e_obs, alpha_int, weights, angle_error, shape_error)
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
        sums = sum_galaxies(galaxies.e, galaxies.alpha, galaxies.weight)
        if name == "robust":
            sums = sums._replace(robust_shear=_robust_shear(galaxies, model))
        elif name == "optimal":
            shear, ia = _optimal_fields(galaxies, model)
            sums = sums._replace(optimal_shear=shear, optimal_ia=ia)
        result = estimator.formula(sums, model, False)
    return replace(result, shear=np.asarray(result.shear)[()], ia=np.asarray(result.ia)[()], unstable=False)


def _common(error: ArrayLike) -> float:
    """The error that all galaxies share, which is none if each has its own."""
    return 0.0 if np.ndim(error) else float(np.asarray(error))


class _Galaxies(NamedTuple):
    """Arrays of one shape. A galaxy that is left out has no weight, and an e of 0."""

    e: Complex
    alpha: Real
    weight: Real
    has_angle: Boolean
    #: Each galaxy's own, or 0.
    angle_error: Real
    shape_error: Real

    @property
    def p(self) -> Complex:
        return np.where(self.has_angle, np.exp(2j * self.alpha), 0)

    def contributions(self, weights: Weights) -> Contributions:
        """Weighted, and on a new last axis."""
        flat = weights.contributions(*map(np.ravel, (self.e, self.p, self.angle_error, self.shape_error)))
        return Contributions(*(x.reshape(*self.e.shape, -1) * self.weight[..., None] for x in flat))


def _galaxies(
    e_obs: ArrayLike,
    alpha_int: ArrayLike,
    weights: ArrayLike | None,
    angle_error: ArrayLike,
    shape_error: ArrayLike,
) -> _Galaxies:
    if not np.iscomplexobj(e_obs):
        raise InputError("e_obs must be complex: pass e1 + 1j * e2.")

    def filled(values: ArrayLike, dtype: type, missing: float) -> Real:
        return np.atleast_1d(np.ma.filled(np.ma.asarray(values, dtype), missing))

    arrays = {
        "e_obs": filled(e_obs, complex, np.nan),
        "alpha_int": filled(alpha_int, float, np.nan),
        "weights": filled(1 if weights is None else weights, float, 0),
        "angle_error": filled(angle_error if np.ndim(angle_error) else 0, float, np.nan),
        "shape_error": filled(shape_error if np.ndim(shape_error) else 0, float, np.nan),
    }
    try:
        e, alpha, weight, own_angle, own_shape = np.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.size != 1)
        raise InputError(f"These shapes do not match: {shapes}.") from None
    if not np.all(np.isfinite(weight) & (weight >= 0)):
        raise InputError("weights must be finite, and 0 or more.")
    used = np.isfinite(e) & (weight > 0)
    has_angle = used & np.isfinite(alpha)
    own_angle, own_shape = np.where(has_angle, own_angle, 0), np.where(used, own_shape, 0)
    for name, errors in (("angle_error", own_angle), ("shape_error", own_shape)):
        if bad := np.count_nonzero(~((errors >= 0) & (errors < np.inf))):
            raise InputError(
                f"{name} is negative or missing for {bad} galaxies that are used. Give each an error, or a "
                "weight of 0."
            )
    if has_angle.any() and np.median(own_angle[has_angle]) >= 1:
        raise InputError(
            "angle_error must be in radians, and most of these are 1 or more. Use numpy.radians."
        )
    return _Galaxies(np.where(used, e, 0), alpha, np.where(used, weight, 0), has_angle, own_angle, own_shape)


def _robust_shear(galaxies: _Galaxies, model: GalaxyModel) -> Complex:
    has_angle, weight = galaxies.has_angle, galaxies.weight * galaxies.has_angle
    if not has_angle.any():
        return np.full(has_angle.shape[:-1], complex(np.nan, np.nan))
    u = (galaxies.e * galaxies.p.conj())[has_angle]
    fitted = RobustWeights.fitted(model, profile_of(u, weight[has_angle]))
    turning, steady = galaxies.contributions(Weights(robust=fitted))
    parts, w = steady[..., RESPONSE][has_angle], weight[has_angle]
    response = measured_response(w.sum(), w @ w, parts.sum(), parts @ w, np.sum(parts**2))
    if message := response_warning(response, len(w), "Pass more galaxies at once", "Turn alpha_int by π/2"):
        warnings.warn(message, RadiowlWarning, stacklevel=3)
    cells = has_angle.shape[:-1]
    parts = steady[..., RESPONSE]
    angles, weights, weights2, *sums = (
        x.sum(axis=-1).ravel() for x in (has_angle, weight, weight**2, parts, parts * weight, parts**2)
    )
    local = response_neighbourhoods(np.arange(len(angles)), angles, weights, weights2, np.array(sums))
    if local.unevenness > UNEVEN:
        warnings.warn(
            f"The cells differ in their errors, so robust's response differs by {local.unevenness**0.5:.0%} "
            "between them. Pass cells of like errors together, or use optimal with each galaxy's errors.",
            RadiowlWarning,
            stacklevel=3,
        )
    scale = 1 / response.value if len(local.unmixing) == 1 else local.inverse_response.reshape(cells)
    return np.asarray(turning[..., PHI].sum(axis=-1) / weights.reshape(cells) * scale)


def _optimal_fields(galaxies: _Galaxies, model: GalaxyModel) -> tuple[Complex, Complex]:
    """NaN for a sample with no angle, which cannot tell shear from IA."""
    turning, steady = (
        x.sum(axis=-2) for x in galaxies.contributions(Weights(optimal=_optimal_weights(model)))
    )
    of_shear, of_ia = turning[..., SHEAR_SCORE], turning[..., IA_SCORE]
    a, b, c, d = np.moveaxis(steady[..., INFORMATION:], -1, 0)
    determinant = np.where(galaxies.has_angle.any(axis=-1), a * d - b * c, np.nan)
    return (d * of_shear - b * of_ia) / determinant, (a * of_ia - c * of_shear) / determinant
