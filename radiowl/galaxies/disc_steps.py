"""The kernel's steps for real discs and for `adaptive`, written as those of `kernel_steps` are.

They draw from three further Philox blocks:

    purpose      w0          w1          w2                  w3
    + 8, + 9     |e_ran|     flux        |noise| in Q + iU   its phase (low), and whether there are Q and U
    + 10         |lump| of A its phase   |lump| of B         its phase

Blocks + 8 and + 9 are galaxy A's and B's, with `RadioSources`. Their |e_ran| replaces that of block + 0.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Integer, Real
from ..draws import Scalar, decay, normal_pair, phasor, rayleigh, uniform, wrapped
from ..jit import inlined
from .harmonics import ORDERS, WINDOW_VARIANCES, kernel, smooth_functions, traits, weighted_order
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
    interpolated,
    lane_weight,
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
    LOWER1,
    LOWER2,
    SURENESS,
    BLUR,
    BRIGHTNESS,
    DISC_ROWS,
) = range(_SINGLE, _SINGLE + 14)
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
    #: The polarised fraction, at the steps of `Shapes.quantiles`. It is empty without `RadioSources`.
    fractions: Real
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
    s[WAITING] = 1
    while True:
        fill_words(w, pair, realisation, label + u64((8 + which) << 16), seed)
        _try_shapes(s, w, x.fractions)
        _try_fluxes(s, w, x)
        _keep(s, TRIED_RADIUS, RADIUS + which)
        _keep(s, TRIED_POLARISED, POLARISED_SNR + which)
        _keep(s, TRIED_TOTAL, TOTAL_SNR + which)
        _keep(s, TRIED_TURN1, NOISE_TURN1 + which)
        _keep(s, TRIED_TURN2, NOISE_TURN2 + which)
        if not _count_waiting(s, f32(2 * pair + which)):
            return
        seed += _NEXT_TRY


@inlined
def _try_shapes(s: Real, w: Integer, fractions: Real) -> None:
    for i in range(LANES):
        s[TRIED_RADIUS, i] = rayleigh(uniform(w[0, i]))
    for i in range(LANES):
        s[TRIED_FRACTION, i] = interpolated(fractions, s[TRIED_RADIUS, i])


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
def _keep(s: Real, tried: int, kept: int) -> None:
    """Copy the trial sources into the lanes that still need one.

    A loop over more rows than this does not vectorise.
    """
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
def _add_adaptive(s: Real, sky: Real, x: Extension, which: int, number: Scalar) -> None:
    """Add `adaptive`'s sums.

    LOWER holds a galaxy's weight times sureness^n uⁿ⁻¹, since each kernel is linear in uⁿ⁻¹.
    """
    for i in range(LANES):
        known = s[POLARISED_SNR + which, i], s[TOTAL_SNR + which, i], f32(0), s[OWN_ERROR + which, i]
        s[SURENESS, i], s[BLUR, i], s[BRIGHTNESS, i] = traits(*known)
        s[LOWER1, i], s[LOWER2, i] = lane_weight(s, i, number) * s[SURENESS, i], f32(0)
    for n in range(1, ORDERS + 1):
        for i in range(LANES):
            u, lower = (s[U1 + which, i], s[U2 + which, i]), (s[LOWER1, i], s[LOWER2, i])
            functions = smooth_functions(s[SURENESS, i], s[BLUR, i], s[BRIGHTNESS, i])
            variances = x.told[0] + s[OWN_ERROR + which, i] ** 2, x.told[1], x.told[2]
            real, imaginary, response = weighted_order(
                x.adaptive, n, functions, windows(s[WINDOW + which, i]), u, lower, variances
            )
            add_turned(s, sky, ADAPTIVE, which, i, f32(1), real, imaginary)
            sky[ADAPTIVE + 2, i] += response
            s[LOWER1, i], s[LOWER2, i] = times(*lower, u[0] * s[SURENESS, i], u[1] * s[SURENESS, i])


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
def accumulate(s: Real, sky: Real, x: Extension, number: Scalar, with_snrs: bool) -> None:
    """Add the sums that need a source's own errors. Call it after `accumulate_extras`."""
    for which in (0, 1):
        if len(x.robust_scales):
            _add_robust_with_own_errors(s, sky, x, which, number + f32(which))
        if len(x.adaptive):
            _add_adaptive(s, sky, x, which, number + f32(which))
        if with_snrs:
            _add_snrs(s, sky, which, number + f32(which))
