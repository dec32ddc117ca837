"""One galaxy's part in `adaptive`, for the kernel and for catalogues alike.

`radiowl.estimators.adaptive` has the method, and finds the coefficients that are applied here.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Real
from ..draws import Scalar
from ..jit import inlined
from .model import GalaxyModel
from .scores import ROBUST_SCALES

f32 = np.float32
ORDERS, WINDOWS = 4, len(ROBUST_SCALES)
#: The functions of a source's traits that each kernel's weight is a sum of: see `smooth_functions`.
FUNCTIONS = 8
KERNELS = ORDERS * WINDOWS
#: A set of coefficients is flat, over (order, window, function).
COEFFICIENTS = KERNELS * FUNCTIONS
WINDOW_VARIANCES = tuple(f32(scale**2) for scale in ROBUST_SCALES)
#: An S/N past which a brighter source is no surer. It stands in where none is known.
SURE = 1e6
#: Where each trait is 1/2. These only centre the functions on the values that real sources have.
_MIDDLE_PRODUCT, _MIDDLE_ANGLE_ERROR = f32(100), f32(np.radians(15))
_MIDDLE_SHAPE_ERROR, _MIDDLE_SNR = f32(0.06), f32(50)
#: A shape with a smaller |e| than this has a poor direction.
_ROUND = f32(0.15)


class Blurs(NamedTuple):
    """The errors that `adaptive` is told of, beside each source's own shape error.

    They are the last arguments of `kernel`.
    """

    shape_variance: float
    shear_variance: float
    exact: float

    @classmethod
    def of(cls, model: GalaxyModel) -> "Blurs":
        return cls(model.shape_error**2, model.unresolved_shear**2, float(model.lensing == "exact"))


@inlined
def traits(
    polarised_snr: Scalar, total_snr: Scalar, angle_error: Scalar, shape_error: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """How sure a source's angle is, how blurred its shape and how bright its flux, each from 0 to 1.

    None of them changes if the source is turned. The angle's likelihood has a concentration of the measured
    |P|/σ times the true one, and the true one goes as I/σ.
    """
    product = polarised_snr * total_snr
    sureness = product / (product * (f32(1) + (angle_error / _MIDDLE_ANGLE_ERROR) ** 2) + _MIDDLE_PRODUCT)
    variance = shape_error * shape_error
    blur = variance / (variance + _MIDDLE_SHAPE_ERROR * _MIDDLE_SHAPE_ERROR)
    return sureness, blur, total_snr / (total_snr + _MIDDLE_SNR)


@inlined
def turn_term(e1: Scalar, e2: Scalar, p1: Scalar, p2: Scalar, sureness: Scalar) -> tuple[Scalar, Scalar]:
    """The two parts of p e*, under a weight that neither a turn of p nor one of the whole source changes.

    Its mean points along the turn of the proxy angles: see `radiowl.faraday.measuring`.
    """
    weight = sureness / np.sqrt(e1 * e1 + e2 * e2 + _ROUND * _ROUND)
    return weight * (p1 * e1 + p2 * e2), weight * (p2 * e1 - p1 * e2)


@inlined
def smooth_functions(sureness: Scalar, blur: Scalar, brightness: Scalar) -> tuple[Scalar, ...]:
    """The functions of a source's traits from which its weights are built, with the most useful first.

    A weight of order n is sureness^n times a sum of these.
    """
    one, square = sureness * f32(0) + f32(1), sureness * sureness  # of the same precision as the rest
    return one, sureness, blur, square, blur * sureness, brightness, brightness * sureness, square * sureness


@inlined
def kernel(
    n: Scalar,
    window_variance: Scalar,
    u: tuple[Scalar, Scalar],
    lower: tuple[Scalar, Scalar],
    shape_variance: Scalar,
    shear_variance: Scalar,
    exact: Scalar,
) -> tuple[Scalar, Scalar, Scalar]:
    """The two parts of φ/p for one order and scale, and its response, all without their window.

    `lower` is uⁿ⁻¹. `exact` is 1 for real lensing, and 0 for additive.
    """
    variance, r2 = shape_variance + shear_variance, u[0] * u[0] + u[1] * u[1]
    spread = f32(1) + variance / window_variance  # 1/κ
    kept = f32(1) / spread
    own = lower[0] * u[0] - lower[1] * u[1], lower[0] * u[1] + lower[1] * u[0]  # uⁿ
    higher = own[0] * u[0] - own[1] * u[1], own[0] * u[1] + own[1] * u[0]
    of_higher, of_lower = f32(1) + f32(4) * n * exact * shear_variance, r2 - f32(2) * n * variance * kept
    by_lensing = f32(2) * (shear_variance - (n + f32(1)) * shape_variance)
    by_lensing += r2 * (spread + f32(2) * n * shear_variance)
    return (
        kept * (of_higher * higher[0] - of_lower * lower[0]),
        kept * (of_higher * higher[1] + of_lower * lower[1]),
        kept * n * own[0] * (kept + exact * by_lensing),
    )


@inlined
def kernel_weight(c: Real, number: int, f: tuple[Scalar, ...]) -> Scalar:
    """The weight of one kernel, from the coefficients `c` and a source's `smooth_functions`."""
    start = number * FUNCTIONS
    first = c[start] * f[0] + c[start + 1] * f[1] + c[start + 2] * f[2] + c[start + 3] * f[3]
    return first + c[start + 4] * f[4] + c[start + 5] * f[5] + c[start + 6] * f[6] + c[start + 7] * f[7]


@inlined
def kept_share(window: int, variance: Scalar) -> Scalar:
    """κ, for a blur of this variance."""
    return WINDOW_VARIANCES[window] / (WINDOW_VARIANCES[window] + variance)


@inlined
def weighted_order(
    n: Scalar,
    weights: tuple[Scalar, Scalar, Scalar],
    w: tuple[Scalar, ...],
    kept: tuple[Scalar, Scalar, Scalar],
    r2: Scalar,
    powers: tuple[tuple[Scalar, Scalar], ...],
    variances: tuple[Scalar, Scalar, Scalar],
) -> tuple[Scalar, Scalar, Scalar]:
    """`kernel` summed over the windows `w`, which each have a weight and a `kept_share`.

    `powers` are uⁿ⁻¹, uⁿ and uⁿ⁺¹, and `variances` are the last arguments of `kernel`. A window changes a
    kernel only through κ, so three sums over the windows are enough: with κ⁰, κ¹ and κ².
    """
    (lower, own, higher), (shape_variance, shear_variance, exact) = powers, variances
    plain = weights[0] * w[0] + weights[1] * w[1] + weights[2] * w[2]
    wide, middle, narrow = w[0] * kept[0], w[1] * kept[1], w[2] * kept[2]  # All orders share these.
    once = weights[0] * wide + weights[1] * middle + weights[2] * narrow
    twice = weights[0] * (wide * kept[0]) + weights[1] * (middle * kept[1]) + weights[2] * (narrow * kept[2])
    of_higher = (f32(1) + f32(4) * n * exact * shear_variance) * once
    of_lower = r2 * once - f32(2) * n * (shape_variance + shear_variance) * twice
    by_lensing = f32(2) * (shear_variance * (f32(1) + n * r2) - (n + f32(1)) * shape_variance) * once
    return (
        of_higher * higher[0] - of_lower * lower[0],
        of_higher * higher[1] + of_lower * lower[1],
        n * own[0] * (twice + exact * (by_lensing + r2 * plain)),
    )
