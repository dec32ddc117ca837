"""Check the arrays that `radiowl.estimate` is given, and bring them to one shape."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Boolean, Complex, Real
from ..errors import InputError
from ..galaxies.sample import GalaxySample


class GalaxyArrays(NamedTuple):
    """Arrays of one shape. A galaxy that is left out has no weight, and an e of 0."""

    e: Complex
    alpha: Real
    weight: Real
    has_angle: Boolean
    #: Each galaxy's own, or 0.
    angle_error: Real
    shape_error: Real
    #: NaN where they are not known.
    polarised_snr: Real
    total_snr: Real

    @property
    def p(self) -> Complex:
        return np.where(self.has_angle, np.exp(2j * self.alpha), 0)

    @property
    def sample(self) -> GalaxySample:
        """The galaxies as flat arrays, with no random numbers for cross-validation."""
        known = self.angle_error, self.shape_error, self.polarised_snr, self.total_snr
        return GalaxySample(*map(np.ravel, (self.e, self.p, self.weight, *known)))


def checked_galaxies(
    e_obs: ArrayLike,
    alpha_int: ArrayLike,
    weights: ArrayLike | None,
    angle_error: ArrayLike,
    shape_error: ArrayLike,
    polarised_snr: ArrayLike | None,
    total_snr: ArrayLike | None,
) -> GalaxyArrays:
    if not np.iscomplexobj(e_obs):
        raise InputError("e_obs must be complex: pass e1 + 1j * e2.")
    if polarised_snr is not None and np.iscomplexobj(polarised_snr):
        raise InputError("polarised_snr must be real: pass abs(Q + 1j * U) / noise.")

    def filled(values: ArrayLike, dtype: type, missing: float) -> Real:
        return np.atleast_1d(np.ma.filled(np.ma.asarray(values, dtype), missing))

    arrays = {
        "e_obs": filled(e_obs, complex, np.nan),
        "alpha_int": filled(alpha_int, float, np.nan),
        "weights": filled(1 if weights is None else weights, float, 0),
        "angle_error": filled(angle_error if np.ndim(angle_error) else 0, float, np.nan),
        "shape_error": filled(shape_error if np.ndim(shape_error) else 0, float, np.nan),
        "polarised_snr": filled(np.nan if polarised_snr is None else polarised_snr, float, np.nan),
        "total_snr": filled(np.nan if total_snr is None else total_snr, float, np.nan),
    }
    try:
        e, alpha, weight, own_angle, own_shape, polarised, total = np.broadcast_arrays(*arrays.values())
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
    if np.any(has_angle & (polarised < 0)):
        raise InputError("polarised_snr is a modulus, and some are negative. Pass hypot(Q, U) / noise.")
    e, weight = np.where(used, e, 0), np.where(used, weight, 0)
    return GalaxyArrays(e, alpha, weight, has_angle, own_angle, own_shape, polarised, total)
