"""The analytic errors of Whittaker, Brown & Battye (2015), to leading order in the signals.

Angles are radians. Lensing is additive by default, as in the paper. `lensing="exact"` includes the
response to real lensing, which lowers the shear's noise for BB, CBB and FAO.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from .errors import InputError
from .estimators.formulas import FIVE_SIGMA, galaxies_for_cbb, look_up, residual_ia_of_bb
from .estimators.on_arrays import rayleigh_model
from .estimators.predictions.linearised import linearised, model_weights
from .estimators.predictions.papers_errors import PAPERS_ESTIMATORS, papers_variances
from .galaxies.model import ROUND_SCALE, GalaxyModel, Lensing
from .galaxies.shapes import SIGMA_E

__all__ = ["Dispersion", "bb_bias", "dispersion", "least_noisy", "required_galaxies"]


class Dispersion(NamedTuple):
    """The standard deviation of one cell's estimate.

    Attributes:
        gamma1: Of the first component of the shear.
        gamma2: Of its second component.
        ia1: Of the first component of the intrinsic alignment.
        ia2: Of its second component.
    """

    gamma1: float
    gamma2: float
    ia1: float
    ia2: float


def dispersion(
    name: str,
    galaxies: float,
    *,
    angle_error: float,
    sigma_e: float = SIGMA_E,
    shape_error: float = 0.0,
    observed_angle_error: float = 0.0,
    angle_outlier_fraction: float = 0.0,
    shear: complex = 0,
    ia: complex = 0,
    lensing: Lensing = "additive",
    corrected: bool = True,
    round_angle_error: float | None = None,
    round_scale: float = ROUND_SCALE,
    unresolved_shear: float = 0.0,
    polarised_fraction: float = 1.0,
) -> Dispersion:
    """The noise of an estimator's shear and intrinsic alignment in one cell.

    For the paper's estimators and galaxies this is a formula, which a linear form shares with its full form.
    It is a numerical integral for `robust` and `optimal`, and for galaxies with a `round_angle_error` or an
    `unresolved_shear`. There, only the modulus of `shear` counts, so both components have the same noise.
    The noise of `adaptive` is measured on two million drawn galaxies, to about 0.2%.

    Args:
        name: The estimator, such as "cbb".
        galaxies: The number of galaxies in the cell.
        angle_error: The Gaussian error of the proxy angles, in radians.
        sigma_e: The dispersion of one component of the random shapes.
        shape_error: The Gaussian error on one component of the measured shapes.
        observed_angle_error: A further error on the observed position angles, in radians, which FAO uses.
        angle_outlier_fraction: The share of the proxy angles that is uniformly random.
        shear: The true shear. Of the paper's estimators, only the noise of FAO depends on it.
        ia: The true intrinsic alignment, on which the noise of FAO also depends.
        lensing: "additive", as in the paper, or "exact".
        corrected: The paper's formula for FAO is a second moment. True subtracts γ²/N, to give a variance.
        round_angle_error: The angle error of a round galaxy, if that is worse, in radians.
        round_scale: The ellipticity over which `round_angle_error` falls to `angle_error`, by a factor of e.
        unresolved_shear: The rms of one component of any shear that differs from galaxy to galaxy.
        polarised_fraction: The share of the galaxies that has a proxy angle.

    Returns:
        A `Dispersion`: the standard deviation of each component.

    Example:
        >>> import numpy as np
        >>> from radiowl import analytic
        >>> print(f"{analytic.dispersion('cbb', 100, angle_error=np.radians(10)).gamma1:.4f}")
        0.0168
    """
    estimator = look_up(name)
    if not galaxies > 0:
        raise InputError(f"galaxies = {galaxies} must be above 0.")
    if not 0 < polarised_fraction <= 1:
        raise InputError(f"polarised_fraction = {polarised_fraction} must be above 0, and at most 1.")
    model = rayleigh_model(
        angle_error,
        sigma_e,
        1.0,
        shape_error,
        observed_angle_error,
        angle_outlier_fraction,
        lensing,
        round_angle_error,
        round_scale,
        unresolved_shear,
    )
    if model.is_the_papers and name in PAPERS_ESTIMATORS:
        variances = papers_variances(name, model, shear, ia, corrected)
    else:
        variances = _integrated_variances(name, model, abs(shear) / 2**0.5, polarised_fraction)
    used = galaxies if estimator.uses_all_galaxies else galaxies * polarised_fraction
    return Dispersion(*map(float, np.sqrt(np.maximum(variances, 0) / used)))


def _integrated_variances(name: str, model: GalaxyModel, shear_rms: float, polarised: float) -> list[float]:
    """The variances by numerical integration, with a random shear of this rms on each galaxy.

    The signal that this shear gives is not counted as noise.
    """
    lensed = model.with_more_lensing(shear_rms)
    response, covariance = linearised(
        name, model, model_weights(frozenset([name]), model, lensed, shear_rms), lensed, polarised
    )
    of_shear, of_ia = np.diag(covariance) - (shear_rms * response[:, 0]) ** 2
    return [of_shear, of_shear, of_ia, of_ia]


def bb_bias(
    ia: complex,
    *,
    angle_error: float,
    angle_outlier_fraction: float = 0.0,
    lensing: Lensing = "additive",
    round_angle_error: float | None = None,
    round_scale: float = ROUND_SCALE,
) -> complex:
    """The bias of the `bb` estimator's shear, (1 − β₄) times the intrinsic alignment.

    Its estimate of the alignment has the opposite bias. The paper misprints β₄ as β₂.

    Args:
        ia: The true intrinsic alignment, as a complex number.
        angle_error: The Gaussian error of the proxy angles, in radians.
        angle_outlier_fraction: The share of the proxy angles that is uniformly random.
        lensing: "additive", as in the paper, or "exact".
        round_angle_error: The angle error of a round galaxy, if that is worse, in radians.
        round_scale: The ellipticity over which `round_angle_error` falls to `angle_error`, by a factor of e.

    Returns:
        The mean estimated shear minus the true shear.

    Example:
        >>> import numpy as np
        >>> from radiowl import analytic
        >>> print(f"{analytic.bb_bias(0.01, angle_error=np.radians(10)).real:.4f}")
        0.0022
    """
    model = rayleigh_model(
        angle_error,
        angle_outlier_fraction=angle_outlier_fraction,
        lensing=lensing,
        round_angle_error=round_angle_error,
        round_scale=round_scale,
    )
    return residual_ia_of_bb(model) * ia


def required_galaxies(
    angle_error: float,
    *,
    angle_outlier_fraction: float = 0.0,
    probability: float = FIVE_SIGMA,
    round_angle_error: float | None = None,
    round_scale: float = ROUND_SCALE,
) -> float:
    """How many galaxies a cell needs for the `cbb` estimator to be stable: −2 ln(probability)/β₄².

    Args:
        angle_error: The Gaussian error of the proxy angles, in radians.
        angle_outlier_fraction: The share of the proxy angles that is uniformly random.
        probability: The chance of an unstable cell that you accept. The default is that of a 5σ event.
        round_angle_error: The angle error of a round galaxy, if that is worse, in radians.
        round_scale: The ellipticity over which `round_angle_error` falls to `angle_error`, by a factor of e.

    Returns:
        The number of galaxies with a proxy angle.

    Example:
        >>> import numpy as np
        >>> from radiowl import analytic
        >>> round(analytic.required_galaxies(np.radians(10)))
        47
    """
    if not 0 < probability < 1:
        raise InputError(f"probability = {probability} must be between 0 and 1.")
    model = rayleigh_model(
        angle_error,
        angle_outlier_fraction=angle_outlier_fraction,
        round_angle_error=round_angle_error,
        round_scale=round_scale,
    )
    return galaxies_for_cbb(model, probability)


def least_noisy(
    galaxies: float,
    *,
    angle_error: float,
    field: Literal["shear", "ia"] = "shear",
    among: Sequence[str] = ("cbb", "cbb_linear", "fao_linear", "hybrid_linear"),
    sigma_e: float = SIGMA_E,
    shape_error: float = 0.0,
    observed_angle_error: float = 0.0,
    angle_outlier_fraction: float = 0.0,
    shear: complex = 0,
    lensing: Lensing = "additive",
    round_angle_error: float | None = None,
    round_scale: float = ROUND_SCALE,
    unresolved_shear: float = 0.0,
    polarised_fraction: float = 1.0,
) -> str:
    """Find the estimator with the least noise in one cell.

    Args:
        galaxies: The number of galaxies in the cell.
        angle_error: The Gaussian error of the proxy angles, in radians.
        field: Whose noise counts: that of the "shear", or that of the intrinsic alignment, "ia".
        among: The estimators to choose from. The default is the paper's unbiased ones.
        sigma_e: The dispersion of one component of the random shapes.
        shape_error: The Gaussian error on one component of the measured shapes.
        observed_angle_error: A further error on the observed position angles, in radians, which FAO uses.
        angle_outlier_fraction: The share of the proxy angles that is uniformly random.
        shear: The true shear, on which the noise of FAO depends.
        lensing: "additive", as in the paper, or "exact".
        round_angle_error: The angle error of a round galaxy, if that is worse, in radians.
        round_scale: The ellipticity over which `round_angle_error` falls to `angle_error`, by a factor of e.
        unresolved_shear: The rms of one component of any shear that differs from galaxy to galaxy.
        polarised_fraction: The share of the galaxies that has a proxy angle.

    Returns:
        The estimator's name. `cbb` is ruled out if the cell has too few galaxies for it. A tie goes to the
        first of `among`.

    Example:
        >>> import numpy as np
        >>> from radiowl import analytic
        >>> analytic.least_noisy(100, angle_error=np.radians(10))
        'fao_linear'
    """
    if field not in ("shear", "ia"):
        raise InputError(f"field = {field!r} must be 'shear' or 'ia'.")
    model = rayleigh_model(
        angle_error,
        angle_outlier_fraction=angle_outlier_fraction,
        round_angle_error=round_angle_error,
        round_scale=round_scale,
    )
    noise = {}
    for name in among:
        sigma = dispersion(
            name,
            galaxies,
            angle_error=angle_error,
            sigma_e=sigma_e,
            shape_error=shape_error,
            observed_angle_error=observed_angle_error,
            angle_outlier_fraction=angle_outlier_fraction,
            shear=shear,
            lensing=lensing,
            round_angle_error=round_angle_error,
            round_scale=round_scale,
            unresolved_shear=unresolved_shear,
            polarised_fraction=polarised_fraction,
        )
        size = math.hypot(*(sigma[:2] if field == "shear" else sigma[2:]))
        fewest = look_up(name).fewest_galaxies
        if not (fewest and galaxies * polarised_fraction < fewest(model)) and not math.isnan(size):
            noise[name] = size
    if not noise:
        raise InputError(f"None of {list(among)} gives {field} from {galaxies:g} galaxies. Add cbb_linear.")
    return min(noise, key=noise.__getitem__)
