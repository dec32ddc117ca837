"""One galaxy's part in `optimal` and in `robust`, for the kernel and for catalogues alike.

Both are p times a function of u = e p* = r exp(2iΔα). The coefficients come from `radiowl.estimators`.
"""

import numpy as np

from ..arrays import Real
from ..draws import Scalar
from ..jit import inlined
from .moments import SCALES, TERMS

f32 = np.float32
#: Of the widest window, exp(−r²/2s²).
CURVATURE = f32(0.5 / SCALES[0] ** 2)
#: `optimal` has a coefficient for each term but o, for each of its two scores.
SCORE_SIZE = len(TERMS) - 1
#: `robust` uses all windows but the narrowest. For each, its coefficients are those of u², r² and 1 in
#: φ/p, and of Re u and r² Re u in the response.
ROBUST_SCALES, ROBUST_SIZE = SCALES[:3], 5


@inlined
def _fourth_power(x: Scalar) -> Scalar:
    x = x if x > f32(1e-6) else f32(1e-6)  # Some processors crawl on numbers that underflow.
    return (x * x) * (x * x)


@inlined
def windows(widest: Scalar) -> tuple[Scalar, ...]:
    second = _fourth_power(widest)
    third = _fourth_power(second)
    return widest, second, third, _fourth_power(third)


@inlined
def _windowed(c: Real, start: int, w: tuple[Scalar, ...]) -> Scalar:
    return c[start] * w[0] + c[start + 1] * w[1] + c[start + 2] * w[2] + c[start + 3] * w[3] + c[start + 4]


@inlined
def score(c: Real, start: int, w: tuple[Scalar, ...], u1: Scalar, u2: Scalar) -> tuple[Scalar, Scalar]:
    """A score over p, from the coefficients at `start`. Over p, the `MONOMIALS` are u, 1, r², u², u*, u³."""
    of_u, of_one, of_r2 = _windowed(c, start, w), _windowed(c, start + 5, w), _windowed(c, start + 10, w)
    of_square, of_conjugate = _windowed(c, start + 15, w), _windowed(c, start + 20, w)
    of_cube = _windowed(c, start + 25, w)
    a, b = u1 * u1, u2 * u2
    real = (
        of_one
        + of_r2 * (a + b)
        + of_square * (a - b)
        + u1 * (of_u + of_conjugate + of_cube * (a - f32(3) * b))
    )
    return real, u2 * (of_u - of_conjugate + f32(2) * of_square * u1 + of_cube * (f32(3) * a - b))


@inlined
def _over_scales(c: Real, column: int, w: tuple[Scalar, ...]) -> Scalar:
    return c[column] * w[0] + c[ROBUST_SIZE + column] * w[1] + c[2 * ROBUST_SIZE + column] * w[2]


@inlined
def misalignment(c: Real, w: tuple[Scalar, ...], u1: Scalar, u2: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The two parts of `robust`'s φ/p, and the galaxy's part in the response."""
    a, b = u1 * u1, u2 * u2
    of_square = _over_scales(c, 0, w)
    real = of_square * (a - b) + _over_scales(c, 1, w) * (a + b) + _over_scales(c, 2, w)
    response = u1 * (_over_scales(c, 3, w) + _over_scales(c, 4, w) * (a + b))
    return real, f32(2) * of_square * u1 * u2, response
