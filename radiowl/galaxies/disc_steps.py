"""The kernel's steps for real discs and for `adaptive`, written as those of `kernel_steps` are.

They draw from three further Philox blocks:

    purpose      w0          w1          w2                  w3
    + 8, + 9     |e_ran|     flux        |noise| in Q + iU   its phase (low), and whether there are Q and U
    + 10         |lump| of A its phase   |lump| of B         its phase

Blocks + 8 and + 9 are galaxy A's and B's, with `RadioSources`. Their |e_ran| replaces that of block + 0.
"""

from typing import NamedTuple

import numpy as np
from numba import carray

from ..arrays import Integer, Real
from ..draws import Scalar, decay, normal_pair, phasor, rayleigh, uniform, wrapped
from ..jit import inlined, stack_memory
from ..vectors import WIDTH, load, store
from .harmonics import (
    FUNCTIONS,
    KERNELS,
    ORDERS,
    WINDOW_VARIANCES,
    WINDOWS,
    kept_share,
    kernel,
    kernel_weight,
    smooth_functions,
    traits,
    weighted_order,
)
from .kernel_steps import (
    ADAPTIVE,
    AXIS1,
    AXIS2,
    COUNT,
    DELTA1,
    DELTA2,
    E1,
    E2,
    IA1,
    IA2,
    LANES,
    P1,
    P2,
    PHASE,
    RADIUS,
    ROBUST,
    ROWS,
    SNRS,
    U1,
    U2,
    WINDOW,
    add_turned,
    fill_words,
    lane_weight,
    look_up,
    times,
)
from .scores import windows

f32, u32, u64 = np.float32, np.uint32, np.uint64

# Further rows of the scratch array. These come in twos, for galaxies A and B.
POLARISED_SNR, TOTAL_SNR, NOISE_TURN1, NOISE_TURN2, OWN_ERROR, LUMP1, LUMP2, _SINGLE = range(
    ROWS, ROWS + 16, 2
)
(
    WAITING,
    TRIED_RADIUS,
    TRIED_FRACTION,
    TRIED_POLARISED,
    TRIED_TOTAL,
    TRIED_TURN1,
    TRIED_TURN2,
    TRIED_SUITS,
    FACTOR,
    SMOOTH,
) = range(_SINGLE, _SINGLE + 10)
#: Those from SMOOTH on hold a galaxy's `smooth_functions`, of which the second is its sureness.
DISC_ROWS = SMOOTH + FUNCTIONS
#: Rows of a galaxy's weights in `adaptive`: one for each kernel, and then each window's `kept_share`.
WEIGHT_ROWS = KERNELS + WINDOWS
_TERM_BYTES = 3 * 4 * LANES
#: No source is more than exp(this) times as bright as the faintest.
_BRIGHTEST = f32(11.5)
#: Added to the seed for each new try at a source. It is 2⁶⁴ over the golden ratio.
_NEXT_TRY = u64(0x9E3779B97F4A7C15)


class Extension(NamedTuple):
    """The parameters of real discs and of `adaptive`, in float32.

    A kernel that is given none is compiled without these steps.
    """

    #: 1/<|x|²> if IA turns galaxies, and 0 if it shifts them.
    turning: Scalar
    lumpiness: Scalar
    #: The `look_up_table` of the polarised fraction. It is empty without `RadioSources`.
    fractions: Integer
    least_snr: Scalar
    count_slope: Scalar
    cut: Scalar
    faint_shape_error: Scalar
    share_with_stokes: Scalar
    #: Whether the galaxies to draw are those with an angle, or the others.
    with_angle: bool
    #: `adaptive`'s coefficients, and the weights of `robust`'s scales where errors differ. Or else empty.
    adaptive: Real
    robust_scales: Real
    #: What those two are told of the blur: the last three arguments of `harmonics.kernel`.
    told: tuple[Scalar, Scalar, Scalar]


@inlined
def draw_sources(
    s: Real, w: Integer, x: Extension, which: int, pair: int, realisation: Scalar, label: Scalar, seed: Scalar
) -> None:
    """Draw a flux and a noisy Q and U in each vector lane.

    Each lane tries again until it has a source on the wanted side of the cut.
    """
    for i in range(LANES):
        s[WAITING, i] = 1
    is_first = True
    while True:
        fill_words(w, pair, realisation, label + u64((8 + which) << 16), seed)
        _try_shapes(s, w, x.fractions)
        _try_fluxes(s, w, x)
        _keep(s, TRIED_RADIUS, RADIUS + which, is_first)
        _keep(s, TRIED_POLARISED, POLARISED_SNR + which, is_first)
        _keep(s, TRIED_TOTAL, TOTAL_SNR + which, is_first)
        _keep(s, TRIED_TURN1, NOISE_TURN1 + which, is_first)
        _keep(s, TRIED_TURN2, NOISE_TURN2 + which, is_first)
        if not _count_waiting(s, f32(2 * pair + which)):
            return
        seed, is_first = seed + _NEXT_TRY, False


@inlined
def _try_shapes(s: Real, w: Integer, fractions: Integer) -> None:
    for i in range(LANES):
        s[TRIED_RADIUS, i] = rayleigh(uniform(w[0, i]))
    look_up(s, fractions, TRIED_RADIUS, TRIED_FRACTION)


@inlined
def _try_fluxes(s: Real, w: Integer, x: Extension) -> None:
    """Draw one trial source in each lane, with Q + iU measured from the source's true angle."""
    cut, with_stokes = x.cut, x.share_with_stokes * f32(2**16)
    for i in range(LANES):
        deviate = rayleigh(uniform(w[1, i]))
        log_flux = deviate * deviate / (f32(2) * x.count_slope)  # −ln(u)/slope
        snr = x.least_snr / decay(log_flux if log_flux < _BRIGHTEST else _BRIGHTEST)
        q, u = normal_pair(w[2, i], w[3, i])
        q += s[TRIED_FRACTION, i] * snr
        polarised = np.sqrt(q * q + u * u + f32(1e-30))
        s[TRIED_POLARISED, i], s[TRIED_TOTAL, i] = polarised, snr
        s[TRIED_TURN1, i], s[TRIED_TURN2, i] = q / polarised, u / polarised

        lacks_stokes = f32(np.int32(w[3, i] >> u32(16))) + f32(0.5) >= with_stokes
        lacks_angle = (polarised <= cut) | lacks_stokes | (cut == 0)
        suits = (x.with_angle & (polarised > cut)) | ((not x.with_angle) & lacks_angle)
        s[TRIED_SUITS, i] = f32(1) if suits else f32(0)


@inlined
def _keep(s: Real, tried: int, kept: int, is_first: bool) -> None:
    """Copy the trial sources into the lanes that still need one.

    A loop over more rows than this does not vectorise.
    """
    if is_first:  # A plain copy is several times as fast, and without a cut it is all that is needed.
        for i in range(0, LANES, WIDTH):
            store(s, (kept, i), load(s, (tried, i)))
        return
    for i in range(LANES):
        new, old = s[tried, i], s[kept, i]
        s[kept, i] = new if s[WAITING, i] > 0 else old


@inlined
def _count_waiting(s: Real, number: Scalar) -> Scalar:
    """How many lanes still need a source. A lane is done once its source suits, or if its cell is full."""
    waiting = f32(0)
    for i in range(LANES):
        s[WAITING, i] *= (f32(1) - s[TRIED_SUITS, i]) * (f32(1) if s[COUNT, i] > number else f32(0))
        waiting += s[WAITING, i]
    return waiting


@inlined
def scale_shape_errors(s: Real, x: Extension, which: int, common: Scalar) -> None:
    """Scale unit shape errors to those of each source's signal to noise."""
    for i in range(LANES):
        own = x.faint_shape_error * x.least_snr / s[TOTAL_SNR + which, i]
        sigma = np.sqrt(own * own + common * common)
        s[OWN_ERROR + which, i] = own
        s[DELTA1 + which, i] *= sigma
        s[DELTA2 + which, i] *= sigma


@inlined
def turned_shape(s: Real, sky: Real, which: int, turning: Scalar) -> None:
    """e = |x| a exp(2i Im(γ_IA a*) |x|/<|x|²>), for a random axis a."""
    for i in range(LANES):
        phase, modulus = s[PHASE + which, i], s[RADIUS + which, i]
        turns = (
            (sky[IA2, i] * s[AXIS1 + which, i] - sky[IA1, i] * s[AXIS2 + which, i])
            * modulus
            * turning
            * f32(1 / np.pi)
        )
        c, t = phasor(wrapped(phase + turns))
        s[E1 + which, i], s[E2 + which, i] = modulus * c, modulus * t


@inlined
def _turn_proxy_by_noise(s: Real, which: int) -> None:
    for i in range(LANES):
        turn = s[NOISE_TURN1 + which, i], s[NOISE_TURN2 + which, i]
        s[P1 + which, i], s[P2 + which, i] = times(s[P1 + which, i], s[P2 + which, i], *turn)


@inlined
def draw_lumps(s: Real, w: Integer) -> None:
    """Draw the lumpy part of each shape, in units of its σ."""
    for i in range(LANES):
        s[LUMP1, i], s[LUMP2, i] = normal_pair(w[0, i], w[1, i])
        s[LUMP1 + 1, i], s[LUMP2 + 1, i] = normal_pair(w[2, i], w[3, i])


@inlined
def _add_lumps(s: Real, which: int, sigma: Scalar) -> None:
    for i in range(LANES):
        s[E1 + which, i] += sigma * s[LUMP1 + which, i]
        s[E2 + which, i] += sigma * s[LUMP2 + which, i]


@inlined
def _add_robust_with_own_errors(s: Real, sky: Real, x: Extension, which: int, number: Scalar) -> None:
    """Add `robust`'s sums for sources with their own shape errors.

    `robust`'s kernels are `adaptive`'s of the first order, over their κ.
    """
    for scale in range(len(WINDOW_VARIANCES)):
        window_variance, of_scale = WINDOW_VARIANCES[scale], x.robust_scales[scale]
        for i in range(LANES):
            w = windows(s[WINDOW + which, i])
            u, variance = (s[U1 + which, i], s[U2 + which, i]), x.told[0] + s[OWN_ERROR + which, i] ** 2
            weight = lane_weight(s, i, number) * (w[0] if scale == 0 else w[1] if scale == 1 else w[2])
            weight *= of_scale * (f32(1) + (variance + x.told[1]) / window_variance)
            real, imaginary, response = kernel(
                f32(1), window_variance, u, (f32(1), f32(0)), variance, x.told[1], x.told[2]
            )
            add_turned(s, sky, ROBUST, which, i, weight, real, imaginary)
            sky[ROBUST + 2, i] += weight * response


@inlined
def find_weights(s: Real, weights: Real, x: Extension, which: int, number: Scalar) -> None:
    """Fill a galaxy's `WEIGHT_ROWS`. No sky changes them, so twins share them."""
    for i in range(LANES):
        known = s[POLARISED_SNR + which, i], s[TOTAL_SNR + which, i], f32(0), s[OWN_ERROR + which, i]
        functions = smooth_functions(*traits(*known))
        for k in range(FUNCTIONS):
            s[SMOOTH + k, i] = functions[k]
        s[FACTOR, i], variance = lane_weight(s, i, number), x.told[0] + x.told[1] + known[3] ** 2
        for window in range(WINDOWS):
            weights[which, KERNELS + window, i] = kept_share(window, variance)
    for k in range(KERNELS):
        for i in range(0 if k % WINDOWS else LANES):  # Each order has one more power of the sureness.
            s[FACTOR, i] *= s[SMOOTH + 1, i]
        for i in range(LANES):
            weights[which, k, i] = s[FACTOR, i] * kernel_weight(x.adaptive, k, _smooth_rows(s, i))


@inlined
def _smooth_rows(s: Real, i: int) -> tuple[Scalar, ...]:
    first = s[SMOOTH, i], s[SMOOTH + 1, i], s[SMOOTH + 2, i], s[SMOOTH + 3, i]
    return (*first, s[SMOOTH + 4, i], s[SMOOTH + 5, i], s[SMOOTH + 6, i], s[SMOOTH + 7, i])


@inlined
def _add_adaptive(s: Real, sky: Real, weights: Real, x: Extension, which: int) -> None:
    terms = carray(stack_memory(_TERM_BYTES), (3, LANES), f32)  # The compiler knows that no row overlaps it.
    for i in range(LANES):
        u, w = (s[U1 + which, i], s[U2 + which, i]), windows(s[WINDOW + which, i])
        kept = weights[which, KERNELS, i], weights[which, KERNELS + 1, i], weights[which, KERNELS + 2, i]
        variances = x.told[0] + s[OWN_ERROR + which, i] ** 2, x.told[1], x.told[2]
        r2, powers = u[0] * u[0] + u[1] * u[1], ((f32(1), f32(0)), u, times(*u, *u))
        real = imaginary = response = f32(0)
        for order in range(ORDERS):
            k = order * WINDOWS
            own = weights[which, k, i], weights[which, k + 1, i], weights[which, k + 2, i]
            parts = weighted_order(f32(order + 1), own, w, kept, r2, powers, variances)
            real, imaginary, response = real + parts[0], imaginary + parts[1], response + parts[2]
            powers = powers[1], powers[2], times(*powers[2], *u)
        terms[0, i], terms[1, i] = times(real, imaginary, s[P1 + which, i], s[P2 + which, i])
        terms[2, i] = response
    for k in range(3):
        for i in range(LANES):
            sky[ADAPTIVE + k, i] += terms[k, i]


@inlined
def _add_snrs(s: Real, sky: Real, which: int, number: Scalar) -> None:
    for i in range(LANES):
        sky[SNRS, i] += lane_weight(s, i, number) * s[POLARISED_SNR + which, i]
        sky[SNRS + 1, i] += lane_weight(s, i, number) * s[TOTAL_SNR + which, i]


@inlined
def finish_source(s: Real, x: Extension, which: int) -> None:
    """Turn the proxy by the noise of Q and U, and add any lumps to the shape.

    This comes once the proxy has the direction of the smooth shape, and before lensing.
    """
    if len(x.fractions):
        _turn_proxy_by_noise(s, which)
    if x.lumpiness > 0:
        _add_lumps(s, which, x.lumpiness)


@inlined
def accumulate(
    s: Real, sky: Real, weights: Real, x: Extension, which: int, number: Scalar, with_snrs: bool
) -> None:
    """Add a galaxy to the sums that need its own errors. Call it after `misalign`."""
    if len(x.robust_scales):
        _add_robust_with_own_errors(s, sky, x, which, number)
    if len(x.adaptive):
        _add_adaptive(s, sky, weights, x, which)
    if with_snrs:
        _add_snrs(s, sky, which, number)
