"""Legendre sums away from the poles, where scalar harmonics halve their cost.

A spin-2 harmonic is a sum of five scalar ones, by the Clebsch-Gordan series for its product with sin²θ:

    d^ℓ_{m,±2}(θ) = Σ (±1)^k c_k(ℓ, m) d^(ℓ+k)_{m,0}(θ) / sin²θ, for k from −2 to 2.

So one recurrence serves both spins. And a scalar harmonic is even or odd about the equator, so the two
hemispheres fold into one. Near a pole, dividing by sin²θ would magnify the rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Real
from ..blas import SMALL_PRODUCT, add_product
from ..jit import compiled, inlined
from . import recurrence
from .latitudes import Latitudes
from .orders import Rows, rows_between
from .recurrence import BLOCK, Recurrence, Workspace, aligned, begin_order, next_block

_LEAST_SINE = 0.35
#: How far the series reaches on each side of ℓ.
_REACH = 2


class Belt(NamedTuple):
    """The first latitudes, from the equator on."""

    recurrence: Recurrence
    inverse_sine2: Real


class BeltWork(NamedTuple):
    harmonics: Workspace
    #: Over (k + 2, ℓ): c_k, with the norms of the two harmonics.
    series: Real
    #: Over (ℓ + 2, spin and column): the coefficients of the scalar harmonics.
    scalar: Real
    #: Two of one order's latitudes and columns: the sums of the hemispheres, and their differences.
    folded: Real


def latitudes_in_belt(latitudes: Latitudes) -> int:
    """None unless the hemispheres share most of them, since it is the folding that saves time."""
    count = int(np.sum(latitudes.theta > np.arcsin(_LEAST_SINE)))
    starts, stops = np.transpose([latitudes.span(south) for south in range(2)])
    return count if min(*stops, count) - max(starts) > count / 4 else 0


def prepare(theta: Real, lmax: int, mmax: int) -> Belt:
    return Belt(recurrence.prepare(theta, lmax + _REACH, mmax, 0), np.sin(theta).astype(np.float32) ** -2)


def workspace(belt: Belt, columns: int, turned: bool) -> BeltWork:
    """`folded` is (parity, spin and column, latitude), or has the last two `turned`."""
    harmonics = recurrence.workspace(belt.recurrence)
    ells, latitudes = len(harmonics.norm) + 2 * _REACH, harmonics.block.shape[2]
    folded = aligned((2, latitudes, 2 * columns) if turned else (2, 2 * columns, latitudes), "f4")
    return BeltWork(harmonics, np.zeros((5, ells), "f4"), aligned((ells, 2 * columns), "f4"), folded)


@compiled
def _begin(belt: Belt, work: BeltWork, m: int) -> int:
    """Find the series of this order, and return how many latitudes it reaches."""
    count = int(belt.recurrence.first[m + 1] - belt.recurrence.first[m])
    if not count:
        return 0
    begin_order(belt.recurrence, work.harmonics, m)
    lmax, series = belt.recurrence.lmax - _REACH, work.series
    # √(ℓ² − m²) and d/μ, at ℓ + 2. Both are 0 below ℓ = m.
    root, scale = np.zeros(lmax + 5), np.zeros(lmax + 5)
    for ell in range(m, lmax + 3):
        root[ell + 2] = math.sqrt(ell * ell - m * m)
        scale[ell + 2] = work.harmonics.norm[ell] * math.sqrt(4 * math.pi / (2 * ell + 1))
    for ell in range(max(m, 2), lmax + 1):
        x, at = float(ell), ell + 2
        common = math.sqrt((x - 1) * x * (x + 1) * (x + 2) * (2 * x + 1) / (4 * math.pi))
        below, above = (
            root[at] / ((x - 1) * x * (2 * x + 1)),
            root[at + 1] / ((x + 1) * (x + 2) * (2 * x + 1)),
        )
        middle = 2 * (3 * m * m - x * (x + 1)) / ((2 * x - 1) * x * (x + 1) * (2 * x + 3))
        series[0, ell] = common * scale[at - 2] * below * root[at - 1] / (2 * x - 1)
        series[1, ell] = common * scale[at - 1] * below * -2 * m / (x + 1)
        series[2, ell] = common * scale[at] * middle
        series[3, ell] = common * scale[at + 1] * above * 2 * m / x
        series[4, ell] = common * scale[at + 2] * above * root[at + 2] / (2 * x + 3)
    return count


@compiled
def analyse_order(belt: Belt, work: BeltWork, rows: Rows, orders: Real, offset: int, m: int) -> int:
    """Fill `work.scalar`, and return the first ℓ that the belt adds to.

    `orders` are (spin, row, column), and start at row `offset`.
    """
    count, folded, columns = _begin(belt, work, m), work.folded, orders.shape[2]
    if not count:
        return belt.recurrence.lmax
    folded[:, :count] = 0
    for south in range(2):
        row, latitude, used = rows_between(rows, m, south, 0, count)
        for i in range(used):
            weight = belt.inverse_sine2[latitude + i]
            odd_weight = -weight if south else weight
            for spin in range(2):
                source, start = orders[spin, row - offset + i], spin * columns
                even, odd = folded[0, latitude + i, start:], folded[1, latitude + i, start:]
                for j in range(columns):
                    even[j] += weight * source[j]
                    odd[j] += odd_weight * source[j]
    first, joined, step = m, 0, max(SMALL_PRODUCT // (BLOCK * columns), 64)
    for low in range(m, belt.recurrence.lmax + 1, BLOCK):
        joined = next_block(belt.recurrence, work.harmonics, m, low, joined)
        out = work.scalar[low + _REACH : low + _REACH + BLOCK]
        if not joined:
            out[:], first = 0, low + BLOCK
        for a in range(0, joined, step):
            b = min(a + step, joined)
            for parity in range(2):
                harmonics = work.harmonics.block[0, parity::2, a:b]
                add_product(harmonics, folded[parity, a:b], out[parity::2], 1.0 if a else 0.0)
    return first - _REACH


@inlined
def spin_sums(work: BeltWork, ell: int, out: Real) -> None:
    """After `analyse_order`, write the sums with the spin-2 harmonics of this ℓ: (spin, column)."""
    c, s, columns = work.series, work.scalar, out.shape[1]
    for spin in range(2):
        sign, start = np.float32(1 - 2 * spin), spin * columns
        c0, c1, c2, c3, c4 = c[0, ell], sign * c[1, ell], c[2, ell], sign * c[3, ell], c[4, ell]
        s0, s1, s2, s3, s4 = (
            s[ell, start:], s[ell + 1, start:], s[ell + 2, start:], s[ell + 3, start:], s[ell + 4, start:],
        )  # fmt: skip
        for j in range(columns):
            out[spin, j] = c0 * s0[j] + c1 * s1[j] + c2 * s2[j] + c3 * s3[j] + c4 * s4[j]


@compiled
def _spread(series: Real, values: Real, m: int, scalar: Real) -> None:
    """The adjoint of `spin_sums`, for every ℓ. `values` must be 0 just outside the order's own ℓ."""
    columns, last = values.shape[1], len(values) - _REACH
    scalar[last:] = 0
    for ell in range(m, last):
        at0, at1, at2, at3, at4 = ell + 2, ell + 1, ell, max(ell - 1, 0), max(ell - 2, 0)
        c0, c1, c2, c3, c4 = series[0, at0], series[1, at1], series[2, at2], series[3, at3], series[4, at4]
        v0, v1, v2, v3, v4 = values[at0], values[at1], values[at2], values[at3], values[at4]
        plus, minus = scalar[ell + _REACH], scalar[ell + _REACH, columns:]
        for j in range(columns):
            even, odd = c0 * v0[j] + c2 * v2[j] + c4 * v4[j], c1 * v1[j] + c3 * v3[j]
            plus[j], minus[j] = even + odd, even - odd


@compiled
def synthesise_order(belt: Belt, work: BeltWork, rows: Rows, values: Real, orders: Real, m: int) -> None:
    """Add to `orders` those of the coefficients `values` (ℓ, column), which both spins share."""
    count, folded, scalar, columns = _begin(belt, work, m), work.folded, work.scalar, len(orders)
    if not count:
        return
    folded[:, :, :count] = 0
    _spread(work.series, values, m, scalar)
    joined, step = 0, max(SMALL_PRODUCT // (BLOCK * columns), 64)
    for low in range(m, belt.recurrence.lmax + 1, BLOCK):
        joined = next_block(belt.recurrence, work.harmonics, m, low, joined)
        for a in range(0, joined, step):
            b = min(a + step, joined)
            for parity in range(2):
                own = scalar[low + _REACH + parity : low + _REACH + BLOCK : 2]
                add_product(own, work.harmonics.block[0, parity::2, a:b], folded[parity, :, a:b], 1.0, True)
    for south in range(2):
        row, latitude, used = rows_between(rows, m, south, 0, count)
        sign, weight = np.float32(1 - 2 * south), belt.inverse_sine2[latitude:]
        for spin in range(2):
            for j in range(columns):
                even, odd = folded[0, spin * columns + j, latitude:], folded[1, spin * columns + j, latitude:]
                out = orders[j, spin, row:]
                for i in range(used):
                    out[i] += weight[i] * (even[i] + sign * odd[i])
