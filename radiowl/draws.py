"""Random numbers keyed by what they are for, and the arithmetic that shapes them.

Every draw is Philox4x32-10 (Salmon et al. 2011) of a counter that names it, so results do not depend
on chunks, threads or order. The key is the seed. The counter is

    (pixel or mode, galaxy pair, realisation, stream << 24 | purpose << 16 | bin or field).

The logarithm, exponential, sine and cosine are float32 polynomials, since libm does not vectorise.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np

from .arrays import Complex, Integer, Real
from .jit import compiled, inlined

Scalar: TypeAlias = Any  # a NumPy scalar inside compiled code
f32, u32, u64 = np.float32, np.uint32, np.uint64
# Chebyshev interpolants of cos 2πx and sin 2πx on [−1/2, 1/2]: their even and odd powers of x.
_COSINE = tuple(map(f32, (1.0, -19.739204, 64.93912, -85.45011, 60.16743, -25.966885, 6.527706)))
_SINE = tuple(map(f32, (6.2831826, -41.34142, 81.59609, -76.57928, 41.20209, -12.266458)))
# And of 2ˣ.
_POWER_OF_TWO = tuple(
    map(f32, (1.00000008, 0.693147188, 0.240221075, 0.0555035711, 0.00967603192, 0.00133908634))
)


class Stream(IntEnum):
    """The ensembles that must not share random numbers."""

    MOCKS = 0
    NOISE = 1
    COUNTS = 2
    SCATTER = 3
    #: What is learned of a galaxy model, before any ensemble.
    MODEL = 4


class Purpose(IntEnum):
    """Independent draws in one realisation. Galaxies take their value + 0 to 2, and discs also + 8 to 10."""

    POLARISED = 0
    UNPOLARISED = 3
    FIELD = 6
    ROTATION = 7
    #: Where a galaxy lies in its cell.
    PLACE = 14
    #: Each galaxy's own rotation measure, and the screen that they all lie behind.
    OWN_RM = 15
    SCREEN = 16
    #: The white noise in a cell of an optical survey, of a sample of lenses, and of the lenses' randoms.
    OPTICAL_NOISE = 17
    LENS_NOISE = 18
    RANDOMS_NOISE = 19


@dataclass(frozen=True)
class Key:
    """Names one realisation's random numbers."""

    seed: int
    stream: int = Stream.MOCKS
    realisation: int = 0

    def words(self, purpose: int, index: int = 0) -> tuple[Scalar, Scalar, Scalar]:
        """Return the seed and the counter's last two words, for bin or field `index`."""
        return u64(self.seed), u64(self.realisation), u64(self.stream << 24 | purpose << 16 | index)


@inlined
def philox(c0: Scalar, c1: Scalar, c2: Scalar, c3: Scalar, seed: Scalar) -> tuple[Scalar, ...]:
    """Return four random 32-bit words. The low half of `seed` is the first key word."""
    low, half = u64(0xFFFFFFFF), u64(32)
    w0, w1, w2, w3, key0, key1 = u64(c0), u64(c1), u64(c2), u64(c3), seed & low, seed >> half
    for _ in range(10):
        a, b = u64(0xD2511F53) * (w0 & low), u64(0xCD9E8D57) * (w2 & low)
        w0, w1, w2, w3 = (b >> half) ^ w1 ^ key0, b, (a >> half) ^ w3 ^ key1, a
        key0, key1 = key0 + u64(0x9E3779B9), key1 + u64(0xBB67AE85)
    return u32(w0 & low), u32(w1 & low), u32(w2 & low), u32(w3 & low)


@inlined
def uniform(word: Scalar) -> Scalar:
    """Map a word's top 23 bits to the open interval (0, 1)."""
    return (f32(np.int32(word >> u32(9))) + f32(0.5)) * f32(2.0**-23)


@inlined
def short_turn(word: Scalar) -> Scalar:
    """Map a word's low 16 bits to an angle, in turns, in (−1/2, 1/2)."""
    return (f32(np.int32(word & u32(0xFFFF))) - f32(32767.5)) * f32(2.0**-16)


@inlined
def rayleigh(u: Scalar) -> Scalar:
    """Return √(−2 ln u), from the series of artanh on the mantissa of u."""
    bits = f32(u).view(np.int32)
    exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))  # 0x3F3504F3 is √½
    mantissa = np.int32(bits - np.int32(exponent << np.int32(23))).view(np.float32)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    t = s * s
    series = f32(4) + t * (f32(4 / 3) + t * (f32(4 / 5) + t * f32(4 / 7)))
    return np.sqrt(abs(s * series + f32(exponent) * f32(2 * 0.6931471805599453)))


@inlined
def phasor(turns: Scalar) -> tuple[Scalar, Scalar]:
    """Return the cosine and sine of an angle within ±1/2 turn, to 1e-6."""
    t, c, s = turns * turns, _COSINE, _SINE
    cosine = c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * (c[5] + t * c[6])))))
    return cosine, turns * (s[0] + t * (s[1] + t * (s[2] + t * (s[3] + t * (s[4] + t * s[5])))))


@inlined
def decay(x: Scalar) -> Scalar:
    """Return exp(−x) for x ≥ 0, to 1e-6. It stops falling at x = 60."""
    twos = (x if x < f32(60) else f32(60)) * f32(-1.4426950408889634)
    whole = np.floor(twos + f32(0.5))
    t, c = twos - whole, _POWER_OF_TWO
    power = np.int32(np.int32(np.int32(whole) + np.int32(127)) << np.int32(23)).view(np.float32)
    return power * (c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * c[5])))))


@inlined
def wrapped(turns: Scalar) -> Scalar:
    """Bring any angle within ±1/2 turn."""
    return turns - np.floor(turns + f32(0.5))


@inlined
def normal_pair(radius_word: Scalar, angle_word: Scalar) -> tuple[Scalar, Scalar]:
    """Return two independent unit normal deviates (Box and Muller)."""
    radius = rayleigh(uniform(radius_word))
    c, s = phasor(short_turn(angle_word))
    return radius * c, radius * s


def complex_normals(key: Key, purpose: int, count: int) -> Complex:
    """The first so many of a series of complex numbers, whose two parts are unit normal deviates."""
    parts = np.empty((count + 1) // 2 * 4, f32)
    _fill_normals(*key.words(purpose), parts)
    return parts.view(np.complex64)[:count]


@compiled
def _fill_normals(seed: Scalar, realisation: Scalar, label: Scalar, out: Real) -> None:
    for i in range(len(out) // 4):
        w = philox(i, 0, realisation, label, seed)
        out[4 * i], out[4 * i + 1] = normal_pair(w[0], w[1])
        out[4 * i + 2], out[4 * i + 3] = normal_pair(w[2], w[3])


def add_cell_noise(key: Key, purpose: int, index: int, pixel: Integer, sigma: Real, out: Real) -> None:
    """Add normal deviates of this σ in each cell to the one or two components of a map."""
    _add_normals(*key.words(purpose, index), pixel, sigma, out)


@compiled
def _add_normals(
    seed: Scalar, realisation: Scalar, label: Scalar, pixel: Integer, sigma: Real, out: Real
) -> None:
    for component in range(len(out)):
        row = out[component]
        for i in range(len(pixel)):
            w = philox(u32(pixel[i]), component, realisation, label, seed)
            row[i] += sigma[i] * normal_pair(w[0], w[1])[0]
