"""The kernel's steps. Each is one short loop over `LANES` cells, with two galaxies in each at a time.

`s` is the scratch array, and `w` holds the random words. Galaxies are drawn once, and may then be observed
under several skies: `sky` has one's fields and sums. The loops have no branches, so they vectorise, and are
short, so that the processor overlaps their iterations. The rows are constants, which lets the compiler prove
that they do not alias.
"""

import numpy as np
from numba import carray

from ..arrays import Integer, Real
from ..draws import Scalar, decay, normal_pair, phasor, philox, rayleigh, short_turn, uniform, wrapped
from ..jit import inlined, stack_memory
from .scores import CURVATURE, SCORE_SIZE, misalignment, score, windows
from .shapes import DEVIATE_MAX, QUANTILES

f32, u32 = np.float32, np.uint32

LANES = 64
# Rows of the scratch array. Those from RADIUS on come in twos, for galaxies A and B. First, what is drawn:
COUNT = 0
RADIUS, PHASE, AXIS1, AXIS2, PROXY, OUTLIER, DELTA1, DELTA2, TURN1, TURN2, BLUR1, BLUR2 = range(1, 25, 2)
# Then what follows from it under one sky:
TWIST1, TWIST2, E1, E2, P1, P2, O1, O2, U1, U2, WINDOW, ROWS = range(25, 49, 2)
#: The means of z, z² and |z|², for each galaxy's `turn_term` z.
TURN_MEANS = ("turn", "turn_squared", "turn_power")
#: What the kernel can average over a cell. Each is complex, but a response has no imaginary part. "snrs" is
#: the S/N in P, plus i times that in I. Those before it are in `radiowl.estimators.sums`, and are not
#: finished.
MEANS = (
    *("e", "p", "p2", "conj_e_p2", "o"),
    *("robust_shear", "robust_response", "optimal_shear", "optimal_ia"),
    *("adaptive_shear", "adaptive_response", "snrs"),
    *TURN_MEANS,
)
#: Rows of a sky: its four fields, and then two for each of `MEANS`.
GAMMA1, GAMMA2, IA1, IA2, SUMS = range(5)
ROBUST, SCORES, ADAPTIVE, SNRS = (
    SUMS + 2 * MEANS.index(name) for name in ("robust_shear", "optimal_shear", "adaptive_shear", "snrs")
)
SKY_ROWS = SUMS + 2 * len(MEANS)
#: A proxy error, in turns, so small that its draws are never wrapped, and can be scaled afterwards.
UNIT_ERROR = 1 / 16
_STEPS_IN_DEVIATE = f32(QUANTILES / DEVIATE_MAX)
_FLOAT_BYTES, _WORD_BYTES = 4 * LANES, 8 * LANES


@inlined
def fill_words(w: Integer, pair: int, realisation: Scalar, label: Scalar, seed: Scalar) -> None:
    for i in range(LANES):
        w[0, i], w[1, i], w[2, i], w[3, i] = philox(w[4, i], pair, realisation, label, seed)


@inlined
def draw_radii(s: Real, w: Integer, floor: Scalar, scale: Scalar) -> None:
    for i in range(LANES):
        s[RADIUS, i] = scale * rayleigh(floor + (f32(1) - floor) * uniform(w[0, i]))
        s[RADIUS + 1, i] = scale * rayleigh(floor + (f32(1) - floor) * uniform(w[1, i]))


@inlined
def draw_angles(s: Real, w: Integer, angle_error: Scalar) -> None:
    for i in range(LANES):
        s[PHASE, i] = short_turn(w[3, i])
        s[PHASE + 1, i] = short_turn(u32(w[3, i] >> u32(16)))
        a, b = normal_pair(w[2, i], u32((w[0, i] & u32(255)) | (w[1, i] << u32(8))))
        s[PROXY, i], s[PROXY + 1, i] = wrapped(angle_error * a), wrapped(angle_error * b)


def look_up_table(values: Real) -> Integer:
    """From values at the steps of `Shapes.quantiles`: each with its rise to the next, in one word."""
    values = np.asarray(values, f32)
    return np.stack([values[:-1], np.diff(values)], axis=1).ravel().view(np.uint64)


@inlined
def look_up(s: Real, table: Integer, deviates: int, results: int) -> None:
    """Interpolate a `look_up_table` at a row of unit Rayleigh deviates.

    The middle loop does not vectorise on every processor, so it does no more than copy.
    """
    below, memory = carray(stack_memory(_FLOAT_BYTES), (LANES,), u32), stack_memory(_WORD_BYTES)
    beyond = carray(stack_memory(_FLOAT_BYTES), (LANES,), f32)
    words, lines = carray(memory, (LANES,), np.uint64), carray(memory, (2 * LANES,), f32)
    for i in range(LANES):
        position = s[deviates, i] * _STEPS_IN_DEVIATE
        below[i], beyond[i] = np.int32(position), position - f32(np.int32(position))
    for i in range(LANES):
        words[i] = table[below[i]]
    for i in range(LANES):
        s[results, i] = lines[2 * i] + beyond[i] * lines[2 * i + 1]


@inlined
def draw_shape_errors(s: Real, w: Integer, sigma: Scalar) -> None:
    for i in range(LANES):
        a1, a2 = normal_pair(w[0, i], w[1, i])
        b1, b2 = normal_pair(w[2, i], w[3, i])
        s[DELTA1, i], s[DELTA2, i] = sigma * a1, sigma * a2
        s[DELTA1 + 1, i], s[DELTA2 + 1, i] = sigma * b1, sigma * b2


@inlined
def _coarse_normal_pair(radius_word: Scalar, angle_word: Scalar) -> tuple[Scalar, Scalar]:
    """Two normal deviates from the high 16 bits of one word and the low 9 of another.

    Their variance is right to 1e-5.
    """
    radius = rayleigh((f32(np.int32(radius_word >> u32(16))) + f32(0.5)) * f32(2.0**-16))
    c, t = phasor((f32(np.int32(angle_word & u32(511))) - f32(255.5)) * f32(2.0**-9))
    return radius * c, radius * t


@inlined
def draw_unresolved_shear(s: Real, w: Integer) -> None:
    """Draw each galaxy's unresolved shear, in units of its rms."""
    for i in range(LANES):
        s[BLUR1, i], s[BLUR2, i] = _coarse_normal_pair(w[1, i], w[0, i])
        s[BLUR1 + 1, i], s[BLUR2 + 1, i] = _coarse_normal_pair(w[3, i], w[2, i])


@inlined
def draw_observed_errors(s: Real, w: Integer, sigma: Scalar) -> None:
    for i in range(LANES):
        a, b = normal_pair(w[0, i], w[1, i])
        s[TURN1, i], s[TURN2, i] = phasor(wrapped(sigma * a))
        s[TURN1 + 1, i], s[TURN2 + 1, i] = phasor(wrapped(sigma * b))


@inlined
def draw_outliers(s: Real, w: Integer, outliers: Scalar) -> None:
    """Give a share f of the proxies a random angle.

    Given that a uniform deviate is below f, it is uniform below f: one word picks and turns.
    """
    stretch = f32(1) / max(outliers, f32(1e-30))
    for i in range(LANES):
        s[OUTLIER, i], s[OUTLIER + 1, i] = uniform(w[2, i]) * stretch, uniform(w[3, i]) * stretch


@inlined
def axes(s: Real) -> None:
    """exp(2iα) of the random shapes."""
    for i in range(LANES):
        s[AXIS1, i], s[AXIS2, i] = phasor(s[PHASE, i])
        s[AXIS1 + 1, i], s[AXIS2 + 1, i] = phasor(s[PHASE + 1, i])


@inlined
def _twist(turns: Scalar, outlier: Scalar) -> tuple[Scalar, Scalar]:
    return phasor(outlier - f32(0.5) if outlier < f32(1) else turns)


@inlined
def twists(s: Real) -> None:
    """exp(2iδα) of the proxies' errors."""
    for i in range(LANES):
        s[TWIST1, i], s[TWIST2, i] = _twist(s[PROXY, i], s[OUTLIER, i])
        s[TWIST1 + 1, i], s[TWIST2 + 1, i] = _twist(s[PROXY + 1, i], s[OUTLIER + 1, i])


@inlined
def twist_by_shape(s: Real, which: int, elongated: Scalar, circular: Scalar, scale: Scalar) -> None:
    """exp(2iδα) of the proxies' errors, for σ = elongated + (circular − elongated) exp(−|x|/scale)."""
    for i in range(LANES):
        modulus = np.sqrt(s[E1 + which, i] * s[E1 + which, i] + s[E2 + which, i] * s[E2 + which, i])
        sigma = elongated + (circular - elongated) * decay(modulus / scale)
        s[TWIST1 + which, i] = wrapped(s[PROXY + which, i] * f32(1 / UNIT_ERROR) * sigma)
    for i in range(LANES):
        s[TWIST1 + which, i], s[TWIST2 + which, i] = _twist(s[TWIST1 + which, i], s[OUTLIER + which, i])


@inlined
def times(a1: Scalar, a2: Scalar, b1: Scalar, b2: Scalar) -> tuple[Scalar, Scalar]:
    return a1 * b1 - a2 * b2, a1 * b2 + a2 * b1


@inlined
def _direction(a1: Scalar, a2: Scalar) -> tuple[Scalar, Scalar]:
    inverse = f32(1) / np.sqrt(a1 * a1 + a2 * a2 + f32(1e-30))
    return a1 * inverse, a2 * inverse


@inlined
def intrinsic_shape(s: Real, sky: Real, which: int) -> None:
    """e = γ_IA + e_ran."""
    for i in range(LANES):
        s[E1 + which, i] = sky[IA1, i] + s[RADIUS + which, i] * s[AXIS1 + which, i]
        s[E2 + which, i] = sky[IA2, i] + s[RADIUS + which, i] * s[AXIS2 + which, i]


@inlined
def proxy_direction(s: Real, which: int) -> None:
    """p = e/|e|, turned by the proxy's error."""
    for i in range(LANES):
        p1, p2 = _direction(s[E1 + which, i], s[E2 + which, i])
        s[P1 + which, i], s[P2 + which, i] = times(p1, p2, s[TWIST1 + which, i], s[TWIST2 + which, i])


@inlined
def _own_shear(s: Real, sky: Real, which: int, i: int, unresolved: Scalar) -> tuple[Scalar, Scalar]:
    return sky[GAMMA1, i] + unresolved * s[BLUR1 + which, i], sky[GAMMA2, i] + unresolved * s[
        BLUR2 + which, i
    ]


@inlined
def lens_exactly(s: Real, sky: Real, which: int, unresolved: Scalar) -> None:
    """e → (e + γ)/(1 + γ* e)."""
    for i in range(LANES):
        e1, e2, (g1, g2) = s[E1 + which, i], s[E2 + which, i], _own_shear(s, sky, which, i, unresolved)
        d1, d2 = times(g1, -g2, e1, e2)
        d1 += f32(1)
        inverse = f32(1) / (d1 * d1 + d2 * d2)
        e1, e2 = times(e1 + g1, e2 + g2, d1, -d2)
        s[E1 + which, i], s[E2 + which, i] = e1 * inverse, e2 * inverse


@inlined
def lens_additively(s: Real, sky: Real, which: int, unresolved: Scalar) -> None:
    for i in range(LANES):
        g1, g2 = _own_shear(s, sky, which, i, unresolved)
        s[E1 + which, i] += g1
        s[E2 + which, i] += g2


@inlined
def add_shape_error(s: Real, which: int) -> None:
    """e → e + δ."""
    for i in range(LANES):
        s[E1 + which, i] += s[DELTA1 + which, i]
        s[E2 + which, i] += s[DELTA2 + which, i]


@inlined
def observe(s: Real, which: int) -> None:
    """e → e + δ, and o = e/|e|."""
    for i in range(LANES):
        e1, e2 = s[E1 + which, i] + s[DELTA1 + which, i], s[E2 + which, i] + s[DELTA2 + which, i]
        s[E1 + which, i], s[E2 + which, i] = e1, e2
        s[O1 + which, i], s[O2 + which, i] = _direction(e1, e2)


@inlined
def turn_observed(s: Real, which: int) -> None:
    for i in range(LANES):
        turned = times(s[O1 + which, i], s[O2 + which, i], s[TURN1 + which, i], s[TURN2 + which, i])
        s[O1 + which, i], s[O2 + which, i] = turned


@inlined
def lane_weight(s: Real, i: int, number: Scalar) -> Scalar:
    """A lane's weight: 1, a fraction for a cell's last galaxy, and 0 once the cell has run out."""
    weight = s[COUNT, i] - number
    weight = weight if weight < f32(1) else f32(1)
    return weight if weight > f32(0) else f32(0)


@inlined
def _terms(s: Real, which: int, i: int, number: Scalar) -> tuple[Scalar, ...]:
    """A galaxy's weight, then the two parts of its term in each of `MEANS` before `robust`'s."""
    weight = lane_weight(s, i, number)
    e1, e2, p1, p2 = s[E1 + which, i], s[E2 + which, i], s[P1 + which, i], s[P2 + which, i]
    q1, q2 = times(p1, p2, p1, p2)
    t1, t2 = times(e1, -e2, q1, q2)
    return weight, e1, e2, p1, p2, q1, q2, t1, t2, s[O1 + which, i], s[O2 + which, i]


@inlined
def accumulate(s: Real, sky: Real, number: Scalar) -> None:
    for i in range(LANES):
        a, b = _terms(s, 0, i, number), _terms(s, 1, i, number + f32(1))
        for k in range(ROBUST - SUMS):
            sky[SUMS + k, i] += a[0] * a[k + 1] + b[0] * b[k + 1]


@inlined
def accumulate_shapes(s: Real, sky: Real, number: Scalar) -> None:
    """`accumulate`, for e alone."""
    for i in range(LANES):
        a, b = lane_weight(s, i, number), lane_weight(s, i, number + f32(1))
        sky[SUMS, i] += a * s[E1, i] + b * s[E1 + 1, i]
        sky[SUMS + 1, i] += a * s[E2, i] + b * s[E2 + 1, i]


@inlined
def accumulate_extras(s: Real, sky: Real, which: int, number: Scalar, robust: Real, optimal: Real) -> None:
    """Add a galaxy to `robust`'s and `optimal`'s sums, after `misalign`."""
    if len(robust):
        _add_robust(s, sky, which, number, robust)
    if len(optimal):
        _add_scores(s, sky, which, number, optimal)


@inlined
def misalign(s: Real, which: int) -> None:
    """u = e p*, and the widest window."""
    for i in range(LANES):
        e1, e2 = s[E1 + which, i], s[E2 + which, i]
        s[U1 + which, i], s[U2 + which, i] = times(e1, e2, s[P1 + which, i], -s[P2 + which, i])
        s[WINDOW + which, i] = decay(CURVATURE * (e1 * e1 + e2 * e2))


@inlined
def add_turned(
    s: Real, sky: Real, row: int, which: int, i: int, weight: Scalar, real: Scalar, imaginary: Scalar
) -> None:
    """Add weight × p × (real + i imaginary) to a pair of the sky's rows."""
    first, second = times(real, imaginary, s[P1 + which, i], s[P2 + which, i])
    sky[row, i] += weight * first
    sky[row + 1, i] += weight * second


@inlined
def _add_robust(s: Real, sky: Real, which: int, number: Scalar, c: Real) -> None:
    for i in range(LANES):
        weight, w = lane_weight(s, i, number), windows(s[WINDOW + which, i])
        real, imaginary, response = misalignment(c, w, s[U1 + which, i], s[U2 + which, i])
        add_turned(s, sky, ROBUST, which, i, weight, real, imaginary)
        sky[ROBUST + 2, i] += weight * response


@inlined
def _add_scores(s: Real, sky: Real, which: int, number: Scalar, c: Real) -> None:
    for i in range(LANES):
        weight, w = lane_weight(s, i, number), windows(s[WINDOW + which, i])
        real, imaginary = score(c, 0, w, s[U1 + which, i], s[U2 + which, i])
        add_turned(s, sky, SCORES, which, i, weight, real, imaginary)
        real, imaginary = score(c, SCORE_SIZE, w, s[U1 + which, i], s[U2 + which, i])
        add_turned(s, sky, SCORES + 2, which, i, weight, real, imaginary)
