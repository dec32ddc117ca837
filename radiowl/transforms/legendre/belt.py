"""Legendre sums away from the poles, where scalar harmonics halve their cost.

A spin-2 harmonic is a sum of five scalar ones, by the Clebsch-Gordan series for its product with sin²θ:

    d^ℓ_{m,±2}(θ) = Σ (±1)^k c_k(ℓ, m) d^(ℓ+k)_{m,0}(θ) / sin²θ, for k from −2 to 2.

So one recurrence serves both spins. And a scalar harmonic is even or odd about the equator, so the two
hemispheres fold into one. Near a pole, dividing by sin²θ would magnify the rounding.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Real
from ...jit import compiled, inlined
from ...vectors import WIDTH, add_to, filled, load, padded, store
from ..latitudes import Latitudes
from ..orders import Rows, Step, rows_between
from . import recurrence
from .products import add_multiples, dot_products, whole_rows
from .recurrence import BLOCK, Recurrence, Workspace, begin_order, next_block

_LEAST_SINE = 0.35
#: How far the series reaches on each side of ℓ.
_REACH = 2


class BeltWork(NamedTuple):
    harmonics: Workspace
    #: Over (k + 2, ℓ): c_k, with the norms of the two harmonics.
    series: Real
    #: Over ℓ + 2: √(ℓ² − m²), and d/μ.
    roots_and_scales: Real
    #: Over (spin and column, ℓ + 2): the coefficients of the scalar harmonics.
    scalar: Real
    #: One order, over (parity, spin and column, latitude): the hemispheres' sums, and their differences.
    folded: Real
    #: The coefficients of one block's even or odd harmonics, over (spin and column, ℓ).
    block: Real


class Belt:
    """The Legendre sums of the first `count` latitudes, from the equator on."""

    def __init__(self, theta: Real, count: int, rows: Rows, lmax: int, mmax: int) -> None:
        self.recurrence, self._rows = recurrence.prepare(theta[:count], lmax + _REACH, mmax, 0), rows
        #: 1/sin²θ, and its opposite for the south's odd harmonics.
        self._weights = padded((2, count), "f4")
        self._weights[:, :count] = np.outer([1, -1], np.sin(theta[:count]) ** -2)

    def analysis(self, columns: int) -> Step:
        return partial(_analyse, self.recurrence, self._weights, self._workspace(columns), self._rows)

    def synthesis(self, columns: int) -> Step:
        return partial(_synthesise, self.recurrence, self._weights, self._workspace(columns), self._rows)

    def _workspace(self, columns: int) -> BeltWork:
        lines, ells = whole_rows(2 * columns), self.recurrence.lmax + 2 * BLOCK
        return BeltWork(
            recurrence.workspace(self.recurrence),
            padded((5, ells), "f4"),
            np.zeros((2, ells)),
            padded((lines, ells), "f4"),
            padded((2, lines, len(self.recurrence.reach)), "f4"),
            padded((lines, BLOCK // 2), "f4"),
        )


def latitudes_in_belt(latitudes: Latitudes) -> int:
    """How many latitudes the belt takes.

    It takes none unless the hemispheres share most of them, since it is the folding that saves time.
    """
    count = int(np.sum(latitudes.theta > np.arcsin(_LEAST_SINE)))
    starts, stops = np.transpose([latitudes.span(south) for south in range(2)])
    return count if min(*stops, count) - max(starts) > count / 4 else 0


@inlined
def _begin(belt: Recurrence, work: BeltWork, m: int) -> None:
    """Find the series of this order, and clear `folded`."""
    for line in range(2 * work.folded.shape[1]):
        for i in range(0, belt.first[m + 1] - belt.first[m] + 2 * WIDTH - 1, WIDTH):
            store(work.folded, (line & 1, line >> 1, i), filled(np.float32(0)))
    begin_order(belt, work.harmonics, m)
    lmax, series, root, scale = (
        belt.lmax - _REACH,
        work.series,
        work.roots_and_scales[0],
        work.roots_and_scales[1],
    )
    root[m] = root[m + 1] = scale[m] = scale[m + 1] = 0  # Below ℓ = m.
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


@compiled
def _analyse(
    belt: Recurrence, weights: Real, work: BeltWork, rows: Rows, orders: Real, first_m: int, sums: Real
) -> None:
    """Add to the spin sums. `orders` start at the first row of `first_m`."""
    columns, offset, folded, scalar = len(orders), rows.first[2 * first_m], work.folded, work.scalar
    for m in range(first_m, first_m + len(sums)):
        _begin(belt, work, m)
        for south in range(2):
            row, start, used = rows_between(rows, m, south, 0, belt.first[m + 1] - belt.first[m])
            for line in range(2 * columns):
                whole = used - used % WIDTH
                for i in range(0, whole, WIDTH):
                    own = load(orders, (line >> 1, line & 1, row - offset + i))
                    add_to(folded, (0, line, start + i), own * load(weights, (0, start + i)))
                    add_to(folded, (1, line, start + i), own * load(weights, (south, start + i)))
                for i in range(whole, used):
                    last = orders[line >> 1, line & 1, row - offset + i]
                    folded[0, line, start + i] += last * weights[0, start + i]
                    folded[1, line, start + i] += last * weights[south, start + i]

        joined, first = 0, belt.lmax + 1  # The first block that has any latitude.
        for low in range(m, belt.lmax + 1, BLOCK):
            joined = next_block(belt, work.harmonics, m, low, joined)
            for parity in range(2 if joined else 0):
                first, harmonics = min(first, low), work.harmonics.block[0, parity::2]
                dot_products(folded[parity], 2 * columns, harmonics, 0, joined, work.block)
                for line in range(2 * columns):
                    for k in range(BLOCK // 2):
                        scalar[line, np.uint64(low + _REACH + parity + 2 * k)] = work.block[line, k]

        series = work.series
        for line in range(2 * columns if joined else 0):
            for ell in range(max(first - _REACH, 0), first + _REACH):
                scalar[line, ell] = 0
            sign = filled(np.float32(1 - 2 * (line & 1)))
            for ell in range(max(first - _REACH, m, 2), belt.lmax + 1 - _REACH, WIDTH):
                even = load(series, (0, ell)) * load(scalar, (line, ell))
                odd = load(series, (1, ell)) * load(scalar, (line, ell + 1))
                even += load(series, (2, ell)) * load(scalar, (line, ell + 2))
                odd += load(series, (3, ell)) * load(scalar, (line, ell + 3))
                even += load(series, (4, ell)) * load(scalar, (line, ell + 4))
                add_to(sums, (m - first_m, line & 1, line >> 1, ell), even + sign * odd)


@compiled
def _synthesise(
    belt: Recurrence, weights: Real, work: BeltWork, rows: Rows, values: Real, first_m: int, orders: Real
) -> None:
    """The adjoint of `_analyse`: add to all `orders` those of `values` (m, column, ℓ), which both spins
    share.
    """
    columns, folded, scalar = len(orders), work.folded, work.scalar
    for m in range(first_m, first_m + len(values)):
        _begin(belt, work, m)
        for line in range(2 * columns):
            for ell in range(m, belt.lmax + BLOCK + 2 * _REACH, WIDTH):
                store(scalar, (line, ell), filled(np.float32(0)))
            for k in range(5):
                sign = filled(np.float32(-1 if line & k & 1 else 1))
                for ell in range(max(m, 2), belt.lmax + 1 - _REACH, WIDTH):
                    term = load(work.series, (k, ell)) * load(values, (m - first_m, line >> 1, ell))
                    add_to(scalar, (line, ell + k), sign * term)

        joined = 0
        for low in range(m, belt.lmax + 1, BLOCK):
            joined = next_block(belt, work.harmonics, m, low, joined)
            for parity in range(2 if joined else 0):
                own, harmonics = scalar[:, low + _REACH + parity :: 2], work.harmonics.block[0, parity::2]
                add_multiples(own, 2 * columns, harmonics, 0, joined, folded[parity])

        for south in range(2):
            row, start, used = rows_between(rows, m, south, 0, joined)
            for line in range(2 * columns):
                even, odd, out = (
                    folded[0, line, start:],
                    folded[1, line, start:],
                    orders[line >> 1, line & 1, row:],
                )
                even_weight, odd_weight = weights[0, start:], weights[south, start:]
                for i in range(used):
                    out[i] += even_weight[i] * even[i] + odd_weight[i] * odd[i]
