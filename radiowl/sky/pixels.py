"""HEALPix's two orders, and which pixel holds each position, several times as fast as ducc0 finds it.

The formulas are those of Górski et al. (2005). They vectorise once the sine is a polynomial.
"""

import math

import ducc0
import numpy as np

from ..arrays import Boolean, Integer, Real
from ..jit import compiled, inlined
from .coordinates import colatitudes_and_longitudes

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
#: Rounding could put a position this near a pixel's edge on either side of it. ducc0 decides those.
_EDGE = 1e-6


def ring_pixels(nside: int, ra: Real, dec: Real) -> Integer:
    """The RING pixel of each position in degrees. The result is ducc0's for every position."""
    flat = [np.ascontiguousarray(x, float).ravel() for x in (ra, dec)]
    pixel, doubtful = np.empty(len(flat[0]), np.int64), np.empty(len(flat[0]), bool)
    _find_pixels(float(nside), flat[0], flat[1], pixel, doubtful)
    if doubtful.any():
        angles = colatitudes_and_longitudes(*(x[doubtful] for x in flat))
        pixel[doubtful] = ducc0.healpix.Healpix_Base(nside, "RING").ang2pix(angles)
    return pixel.reshape(np.shape(ra))


def in_ring_order(nested: Real) -> Real:
    """Reorder whole NESTED maps, which are on the last axis."""
    grid = ducc0.healpix.Healpix_Base(round(math.sqrt(nested.shape[-1] / 12)), "NEST")
    order: Integer = grid.ring2nest(np.arange(nested.shape[-1]))
    return np.take(nested, order, axis=-1)


def can_be_nested(nside: int) -> bool:
    """Whether this nside has a NESTED order, as only a power of two does."""
    return nside & (nside - 1) == 0


@inlined
def _is_clear(x: float) -> bool:
    """Whether a value is safely far from every whole number. NaN is not."""
    return bool(abs(x - np.floor(x) - 0.5) < 0.5 - _EDGE)


@compiled
def _find_pixels(n: float, ra: Real, dec: Real, pixel: Integer, doubtful: Boolean) -> None:
    for i in range(len(ra)):
        x, c = (90 - abs(dec[i])) * (math.pi / 360), _SINE  # Half the angle from the nearer pole.
        t = x * x
        sine = x * (
            c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * (c[5] + t * (c[6] + t * c[7]))))))
        )
        height, quadrants = 1 - 2 * sine * sine, ra[i] / 90 - 4 * np.floor(ra[i] / 360)
        in_cap, is_north = height > 2 / 3, dec[i] > 0

        # Two families of lines cut the sphere into pixels.
        along, across = n * (0.5 + quadrants), 0.75 * n * (height if is_north else -height)
        share, radius = quadrants - np.floor(quadrants), n * math.sqrt(6) * sine
        rising = share * radius if in_cap else along - across
        falling = (1 - share) * radius if in_cap else along + across
        up, down = np.floor(rising), np.floor(falling)

        ring = up + down + 1  # From the pole.
        before = 2 * ring * (ring - 1) if is_north else 12 * n * n - 2 * ring * (ring + 1)
        place = np.floor((up + down - n + 1) / 2)
        in_belt = 2 * n * (n - 1) + 4 * n * (n + up - down) + (place - 4 * n if place >= 4 * n else place)
        pixel[i] = np.int64(before + np.floor(quadrants * ring) if in_cap else in_belt)
        clear = _is_clear(rising) & _is_clear(falling) & _is_clear(quadrants * ring if in_cap else 0.5)
        doubtful[i] = not (clear & (abs(height - 2 / 3) > 1e-12) & (x > 0))


def places_on_faces(
    nside: int, on_faces: Integer, cell: Integer, across: Integer, parts: int
) -> tuple[Real, Real]:
    """RA and Dec in degrees of the centres of sub-pixels (Górski et al. 2005, section 4).

    `on_faces` has each pixel's x, y and face. Each place is in the pixel `cell`, which is cut into `parts`
    along each side, and `across` (2, place) counts those. ducc0 takes six times as long.
    """
    ra, half_sine = np.empty((2, len(cell)))
    _on_sphere(nside, np.ascontiguousarray(on_faces), cell, across, parts, ra, half_sine)
    dec = np.arcsin(half_sine)  # Half the angle from the nearer pole, with that pole's sign.
    return ra, np.copysign(90, half_sine) - np.degrees(2.0) * dec


@compiled
def _on_sphere(
    nside: int, on_faces: Integer, cell: Integer, across: Integer, parts: int, ra: Real, half_sine: Real
) -> None:
    for i in range(len(cell)):
        x = (on_faces[cell[i], 0] + (across[0, i] + 0.5) / parts) / nside
        y = (on_faces[cell[i], 1] + (across[1, i] + 0.5) / parts) / nside
        row, column = divmod(on_faces[cell[i], 2], 4)
        height = x + y - row  # From −2 at the south pole to 2 at the north.
        width = min(2 - abs(height), 1.0)
        longitude = 2 * column + (row != 1) + (x - y) / width
        ra[i] = 45 * (longitude + 8 if longitude < 0 else longitude)
        from_pole = width * width / 3 if width < 1 else 1 - abs(height) * (2 / 3)  # 1 − |sin(dec)|
        half_sine[i] = np.copysign(np.sqrt(from_pole / 2), height)


def places_on_plane(north: Real, west: Real, centre: tuple[float, float]) -> tuple[Real, Real]:
    """`flat.deproject` to 10⁻¹² degrees, for the many places of a mock's sources.

    Without AVX-512, NumPy's arctangents are far slower. Cells' centres still come from `deproject`, since a
    store's coordinates must keep their last digits when it is extended.
    """
    ra, dec = np.empty((2, len(north)))
    _off_plane(
        north, west, centre[0] % 360.0, np.sin(np.radians(centre[1])), np.cos(np.radians(centre[1])), ra, dec
    )
    return ra, dec


@compiled
def _off_plane(north: Real, west: Real, ra0: float, sine: float, cosine: float, ra: Real, dec: Real) -> None:
    for i in range(len(north)):
        x, z = cosine - north[i] * sine, sine + north[i] * cosine
        longitude = ra0 - _arctan2_degrees(west[i], x)
        ra[i] = longitude - 360 * np.floor(longitude / 360)
        dec[i] = _arctan2_degrees(z, np.sqrt(x * x + west[i] * west[i]))


@inlined
def _arctan2_degrees(y: float, x: float) -> float:
    t = abs(y) / (abs(x) + np.sqrt(x * x + y * y) + 1e-300)  # The tangent of half the angle from the x axis.
    t /= 1 + np.sqrt(1 + t * t)
    t /= 1 + np.sqrt(1 + t * t)
    u = t * t
    tail = 1 / 9 - u * (1 / 11 - u * (1 / 13 - u * (1 / 15 - u * (1 / 17 - u / 19))))
    angle = (8 * 180 / math.pi) * t * (1 - u * (1 / 3 - u * (1 / 5 - u * (1 / 7 - u * tail))))
    return math.copysign(180 - angle if x < 0 else angle, y)
