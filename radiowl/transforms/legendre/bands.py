"""The two ends of the Legendre sums in ℓ: from modes to coefficients, and from spin sums to band powers."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...arrays import Complex, Integer, Real
from ...jit import compiled
from ...vectors import WIDTH, filled, load, padded, store
from .products import dot_products, whole_rows

#: Products are added in float32 over this many strips, and then in float64.
_STRIPS_AT_ONCE = 8


class Strips(NamedTuple):
    """The reported bands, cut into vectors of multipoles."""

    start: Integer
    band: Integer
    #: Over (strip, lane): each coefficient's factor in its band's pseudo-power, and 0 past the band's end.
    scale: Real


def cut_into_strips(edges: Integer, cell_area: float) -> Strips:
    starts = [np.arange(low, high, WIDTH) for low, high in pairwise(edges)]
    start, band = np.concatenate(starts), np.repeat(np.arange(len(starts)), list(map(len, starts)))
    ell = start[:, None] + np.arange(WIDTH)
    scale = cell_area / np.sqrt((2 * ell + 1) * np.diff(edges)[band, None]) * (ell < edges[band + 1, None])
    return Strips(start.astype(np.int64), band, scale.astype(np.float32))


class BandProducts:
    """Each band's Re Σ a b* for one set of maps, which are these columns of the spin sums.

    The columns of any scalar maps are numbered after those.
    """

    def __init__(self, strips: Strips, columns: Sequence[int], orders_at_once: int) -> None:
        self._strips, self._columns, rows = strips, np.array(columns, np.int64), whole_rows(len(columns))
        self._held = (
            padded((rows, 2 * orders_at_once * _STRIPS_AT_ONCE * WIDTH), "f4"),
            padded((rows, rows), "f4"),
        )
        #: (band, 2 × map + E or B, the same)
        self.total = np.zeros((strips.band[-1] + 1, len(columns), len(columns)))

    def add(self, sums: Real, scalars: Real, first_m: int, lowest: int) -> None:
        """Add the products of some orders' spin sums, which are 0 below ℓ = `lowest`. See `load_scalar`."""
        first_strip = int(np.searchsorted(self._strips.start, lowest - WIDTH, side="right"))
        _add_products(
            self._strips, first_strip, sums, scalars, first_m, self._columns, *self._held, self.total
        )


@compiled
def _add_products(
    strips: Strips,
    first_strip: int,
    sums: Real,
    scalars: Real,
    first_m: int,
    columns: Integer,
    modes: Real,
    products: Real,
    total: Real,
) -> None:
    """The loop of `BandProducts.add`.

    `modes` holds a few strips' real and imaginary parts, end to end, with a row for each E and B.
    """
    size, length, held = total.shape[1], 0, 0
    for strip in range(first_strip, len(strips.start)):
        ell, band = strips.start[strip], strips.band[strip]
        for m in range(len(sums)):
            # An order above 0 stands for its opposite too.
            half = load(strips.scale, (strip, 0)) * filled(np.float32(0.5**0.5 if first_m + m else 0.5))
            for j in range(0, size, 2):
                column = columns[j]
                if column < sums.shape[2]:
                    minus_re, minus_im = load(sums, (m, 0, column, ell)), load(sums, (m, 0, column + 1, ell))
                    plus_re, plus_im = load(sums, (m, 1, column, ell)), load(sums, (m, 1, column + 1, ell))
                else:
                    column -= sums.shape[2]
                    minus_re = plus_re = load(scalars, (m, column, ell))
                    minus_im = plus_im = load(scalars, (m, column + 1, ell))
                store(modes, (j, length), half * (plus_re + minus_re))  # −E and −B, which no product can tell
                store(modes, (j, length + WIDTH), half * (plus_im + minus_im))
                store(modes, (j + 1, length), half * (plus_im - minus_im))
                store(modes, (j + 1, length + WIDTH), half * (minus_re - plus_re))
            length += 2 * WIDTH
        held += 1
        if held == _STRIPS_AT_ONCE or strip == len(strips.start) - 1 or strips.band[strip + 1] != band:
            for i in range(0, size, 3):  # The lower triangle, and a little more.
                dot_products(modes[i:], 3, modes[: (i + 6) // 4 * 4], 0, length, products[i:])
            for i in range(size):
                for j in range(i + 1):
                    total[band, j, i] = total[band, i, j] = total[band, i, j] + products[i, j]
            length, held = 0, 0


@compiled
def load_modes(
    stop: Integer, end: Integer, counts: Integer, modes: Complex, fields: Integer, first_m: int, values: Real
) -> None:
    """Write the pure E modes `modes[fields]` into zeros over (m, column, ℓ).

    Each band ends before ℓ = `stop`. Over (band, m), it has `counts` modes, which come before number `end`.
    """
    for k in range(len(values)):
        m = first_m + k
        # For m = 0 they are real, with the same variance.
        of_real, of_imaginary = np.float32(-1 if m else -(2**0.5)), np.float32(-1 if m else 0)
        for band in range(len(stop)):
            count = counts[band, m]
            for j in range(len(fields)):
                own = modes[fields[j], end[band, m] - count :]
                real, imaginary = (
                    values[k, 2 * j, stop[band] - count :],
                    values[k, 2 * j + 1, stop[band] - count :],
                )
                for i in range(count):
                    real[i], imaginary[i] = of_real * own[i].real, of_imaginary * own[i].imag


@compiled
def load_scalar(alm: Complex, lmax: int, first_m: int, values: Real, column: int) -> None:
    """Write a scalar map's a_lm as the spin sums of a pure E mode, into two columns of (m, column, ℓ)."""
    for k in range(len(values)):
        m = first_m + k
        own, real, imaginary = alm[m * (2 * lmax + 1 - m) // 2 :], values[k, column], values[k, column + 1]
        real[:m], imaginary[:m] = 0, 0
        for ell in range(m, lmax + 1):
            real[ell], imaginary[ell] = -own[ell].real, -own[ell].imag
