"""The Legendre sums of many maps: each block of harmonics is made once, and applied by a matrix product.

belt.py does the latitudes away from the poles. The polar caps take spin-2 harmonics as they are, and the
south uses the north's, since d_{m,2}(π − θ) = (−1)^(ℓ+m) d_{m,−2}(θ).
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Integer, Real
from ..blas import SMALL_PRODUCT, add_product
from ..jit import compiled, inlined
from .belt import Belt, BeltWork, analyse_order, spin_sums, synthesise_order
from .orders import Rows, rows_between
from .recurrence import BLOCK, Recurrence, Workspace, begin_order, next_block


class Bands(NamedTuple):
    """Band 0 is that of the multipoles below the first edge."""

    of_ell: Integer
    stop: Integer
    #: Over (band, m): the mode after the band's last ℓ, and the number of modes before that.
    end: Integer
    modes: Integer


class Sphere(NamedTuple):
    """All that the sums need to know of a footprint."""

    rows: Rows
    bands: Bands
    belt: Belt
    #: On the latitudes that follow the belt's.
    caps: Recurrence


@inlined
def _cap_rows(sphere: Sphere, m: int, south: int, joined: int) -> tuple[int, int, int]:
    """As `rows_between`, for the cap's latitudes that have joined, counted from its own first."""
    edge = len(sphere.belt.inverse_sine2)
    row, latitude, used = rows_between(sphere.rows, m, south, edge, edge + joined)
    return row, latitude - edge, used


@compiled
def _sum_caps(
    sphere: Sphere, work: Workspace, orders: Real, offset: int, m: int, joined: int, out: Real
) -> None:
    """`out` is (hemisphere, spin, ℓ, column). `orders` start at row `offset`."""
    step = max(SMALL_PRODUCT // (BLOCK * orders.shape[2]), 64)
    for south in range(2):
        row, start, used = _cap_rows(sphere, m, south, joined)
        if not used:
            out[south] = 0
        for a in range(0, used, step):
            b = min(a + step, used)
            for spin in range(2):
                harmonics = work.block[spin ^ south, :, start + a : start + b]
                own = orders[spin, row - offset + a : row - offset + b]
                add_product(harmonics, own, out[south, spin], 1.0 if a else 0.0)


@inlined
def _add_caps(caps: Real, k: int, norm: float, parity: int, sums: Real) -> None:
    """Add row k of `_sum_caps`' result to `sums` (spin, column)."""
    north, south = np.float32(norm), np.float32(norm * parity)
    for spin in range(2):
        for j in range(sums.shape[1]):
            sums[spin, j] += north * caps[0, spin, k, j] + south * caps[1, spin, k, j]


@inlined
def _e_and_b(sums: Real, k: int, factor: float, out: Real) -> None:
    """Write E and B of row k, over (real or imaginary, 2 × map + E or B)."""
    half = np.float32(factor / 2)
    for j in range(0, sums.shape[1], 2):
        minus_re, minus_im, plus_re, plus_im = sums[0, j], sums[0, j + 1], sums[1, j], sums[1, j + 1]
        out[2 * k, j], out[2 * k + 1, j] = -half * (plus_re + minus_re), -half * (plus_im + minus_im)
        out[2 * k, j + 1], out[2 * k + 1, j + 1] = half * (minus_im - plus_im), half * (plus_re - minus_re)


@inlined
def _place(bands: Bands, ell: int, m: int) -> int:
    """Among the modes, or −1 for one that the footprint cannot see."""
    band = bands.of_ell[ell]
    back = bands.stop[band] - ell
    return int(bands.end[band, m] - back) if back <= bands.modes[band, m] else -1


@compiled
def _add_products(bands: Bands, low: int, values: Real, products: Real) -> None:
    ell = low
    while 2 * (ell - low) < len(values):
        band = bands.of_ell[ell]
        part = values[2 * (ell - low) : 2 * (bands.stop[band] - low)]
        add_product(part, part, products[band], 1.0, True)
        ell = bands.stop[band]


@compiled
def _store(bands: Bands, m: int, low: int, values: Real, modes: Complex) -> None:
    for k in range(len(values) // 2):
        place = _place(bands, low + k, m)
        for j in range(len(modes) if place >= 0 else 0):
            modes[j, place] = complex(values[2 * k, j], values[2 * k + 1, j])


@compiled
def _load(bands: Bands, m: int, modes: Complex, fields: Integer, values: Real) -> None:
    """`values` is (ℓ, column). For m = 0 they are real, with the same variance."""
    values[max(m - 2, 0) :] = 0
    factor = np.float32(-1 if m else -np.sqrt(2))
    for ell in range(max(m, 2), len(bands.of_ell)):
        place = _place(bands, ell, m)
        for j in range(len(fields) if place >= 0 else 0):
            mode = modes[fields[j], place]
            values[ell, 2 * j] = factor * mode.real
            values[ell, 2 * j + 1] = factor * mode.imag if m else np.float32(0)


@compiled
def analyse(
    sphere: Sphere,
    belt_work: BeltWork,
    work: Workspace,
    orders: Real,
    m_range: tuple[int, int],
    scale: Real,
    products: Real,
    modes: Complex,
) -> None:
    """Scale each coefficient by `scale[ℓ]`, and by √2 if m > 0. `orders` are turned: (spin, row, column).

    They hold just this range of m.
    Unless it is empty, `products` (band, 2 × map + E or B, the same) gains each band's Re Σ a b*, while the
    block is still in the cache. Unless it is empty, `modes` (2 × map + E or B, mode) is written.
    """
    columns, offset, lmax = orders.shape[2], sphere.rows.first[2 * m_range[0]], sphere.caps.lmax
    caps, values = np.zeros((2, 2, BLOCK, columns), np.float32), np.zeros((2 * BLOCK, columns), np.float32)
    sums = np.zeros((2, columns), np.float32)
    for m in range(m_range[0], m_range[1]):
        in_belt, joined = analyse_order(sphere.belt, belt_work, sphere.rows, orders, offset, m), 0
        begin_order(sphere.caps, work, m)
        for low in range(max(m, 2), lmax + 1, BLOCK):
            joined, size = next_block(sphere.caps, work, m, low, joined), min(BLOCK, lmax + 1 - low)
            if joined:
                _sum_caps(sphere, work, orders, offset, m, joined, caps)
            elif low + size <= in_belt:
                continue
            for k in range(size):
                if low + k >= in_belt:
                    spin_sums(belt_work, low + k, sums)
                else:
                    sums[:] = 0
                if joined:
                    _add_caps(caps, k, work.norm[low + k], 1 - 2 * ((low + k + m) % 2), sums)
                _e_and_b(sums, k, scale[low + k] * (np.sqrt(2) if m else 1), values)
            if len(products):
                _add_products(sphere.bands, low, values[: 2 * size], products)
            if len(modes):
                _store(sphere.bands, m, low, values[: 2 * size], modes)


@compiled
def _synthesise_caps(sphere: Sphere, work: Workspace, values: Real, orders: Real, m: int) -> None:
    block = np.zeros((2, len(orders), BLOCK), np.float32)  # (hemisphere, column, ℓ)
    joined, step = 0, max(SMALL_PRODUCT // (BLOCK * len(orders)), 64)
    begin_order(sphere.caps, work, m)
    for low in range(max(m, 2), sphere.caps.lmax + 1, BLOCK):
        joined = next_block(sphere.caps, work, m, low, joined)
        for k in range(BLOCK if joined else 0):
            north = np.float32(work.norm[low + k])
            south = -north if (low + k + m) % 2 else north
            for j in range(len(orders)):
                block[0, j, k], block[1, j, k] = north * values[low + k, j], south * values[low + k, j]
        for half in range(2):
            row, start, used = _cap_rows(sphere, m, half, joined)
            for a in range(0, used, step):
                b = min(a + step, used)
                for spin in range(2):
                    harmonics = work.block[spin ^ half, :, start + a : start + b]
                    add_product(block[half], harmonics, orders[:, spin, row + a : row + b], 1.0)


@compiled
def synthesise(
    sphere: Sphere, belt_work: BeltWork, work: Workspace, modes: Complex, fields: Integer, orders: Real
) -> None:
    """Add the orders of the pure E modes `modes[fields]` to `orders`."""
    values = np.zeros((sphere.caps.lmax + BLOCK, len(orders)), np.float32)
    for m in range(len(sphere.caps.threshold)):
        _load(sphere.bands, m, modes, fields, values)
        synthesise_order(sphere.belt, belt_work, sphere.rows, values, orders, m)
        _synthesise_caps(sphere, work, values, orders, m)
