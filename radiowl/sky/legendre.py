"""The Legendre sums of many maps: each block of harmonics is made once, and applied by a matrix product.

"Orders" are the maps' Fourier coefficients on each latitude, in float32, over (column, spin, row).
Spin 0 holds those of γ*, and spin 1 those of γ. The columns are each map's real and imaginary parts. The rows
run over m, hemisphere and latitude.
The south uses the north's harmonics, since d_{m,2}(π − θ) = (−1)^(ℓ+m) d_{m,−2}(θ).
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Integer, Real
from ..jit import compiled, inlined
from ..matrices import add_product
from .recurrence import BLOCK, Recurrence, Workspace, begin_order, next_block

#: Up to this many multiplications, OpenBLAS takes a product as it stands, with no copies.
_SMALL_PRODUCT = 10**6


class Rows(NamedTuple):
    #: The first latitude of each hemisphere.
    start: Integer
    #: Order m and hemisphere h have the rows from `first[2 m + h]` to the next.
    first: Integer


class Bands(NamedTuple):
    """Band 0 is that of the multipoles below the first edge."""

    of_ell: Integer
    stop: Integer
    #: Over (band, m): the mode after the band's last ℓ, and the number of modes before that.
    end: Integer
    modes: Integer


@inlined
def _used(rows: Rows, m: int, south: int, joined: int) -> int:
    """How many of a hemisphere's rows have joined."""
    return int(min(rows.first[2 * m + south + 1] - rows.first[2 * m + south], joined - rows.start[south]))


@compiled
def _sum_block(
    work: Workspace, rows: Rows, orders: Real, offset: int, m: int, joined: int, out: Real
) -> None:
    """`out` is (hemisphere, spin, ℓ, column). `orders` start at row `offset`."""
    step = max(_SMALL_PRODUCT // (BLOCK * orders.shape[2]), 64)
    for south in range(2):
        used, first, start = (
            _used(rows, m, south, joined),
            rows.first[2 * m + south] - offset,
            rows.start[south],
        )
        if used <= 0:
            out[south] = 0
        for a in range(0, used, step):
            b = min(a + step, used)
            for spin in range(2):
                harmonics = work.block[spin ^ south, :, start + a : start + b]
                add_product(
                    harmonics, orders[spin, first + a : first + b], out[south, spin], 1.0 if a else 0.0
                )


@inlined
def _e_and_b(sums: Real, k: int, parity: float, factor: float, out: Real) -> None:
    """Write E and B of row k, over (real or imaginary, 2 × map + E or B)."""
    sign, half = np.float32(parity), np.float32(factor / 2)
    for j in range(0, sums.shape[3], 2):
        minus_re = sums[0, 0, k, j] + sign * sums[1, 0, k, j]
        minus_im = sums[0, 0, k, j + 1] + sign * sums[1, 0, k, j + 1]
        plus_re = sums[0, 1, k, j] + sign * sums[1, 1, k, j]
        plus_im = sums[0, 1, k, j + 1] + sign * sums[1, 1, k, j + 1]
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
def _load(bands: Bands, m: int, low: int, norm: Real, modes: Complex, fields: Integer, values: Real) -> None:
    """`values` is (hemisphere, column, ℓ). For m = 0 they are real, with the same variance."""
    values[:] = 0
    for k in range(min(BLOCK, len(bands.of_ell) - low)):
        place, parity = _place(bands, low + k, m), np.float32(1 - 2 * ((low + k + m) % 2))
        factor = np.float32(-norm[low + k] * (1 if m else np.sqrt(2)))
        for j in range(len(fields) if place >= 0 else 0):
            mode = modes[fields[j], place]
            real, imaginary = factor * mode.real, factor * mode.imag if m else np.float32(0)
            values[0, 2 * j, k], values[0, 2 * j + 1, k] = real, imaginary
            values[1, 2 * j, k], values[1, 2 * j + 1, k] = parity * real, parity * imaginary


@compiled
def analyse(
    recurrence: Recurrence,
    work: Workspace,
    rows: Rows,
    bands: Bands,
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
    columns, offset = orders.shape[2], rows.first[2 * m_range[0]]
    sums, values = np.zeros((2, 2, BLOCK, columns), np.float32), np.zeros((2 * BLOCK, columns), np.float32)
    for m in range(m_range[0], m_range[1]):
        begin_order(m, work)
        joined = 0
        for low in range(max(m, 2), recurrence.lmax + 1, BLOCK):
            joined, size = next_block(recurrence, work, m, low, joined), min(BLOCK, recurrence.lmax + 1 - low)
            if not joined:
                continue
            _sum_block(work, rows, orders, offset, m, joined, sums)
            for k in range(size):
                factor = work.norm[low + k] * scale[low + k] * (np.sqrt(2) if m else 1)
                _e_and_b(sums, k, 1 - 2 * ((low + k + m) % 2), factor, values)
            if len(products):
                _add_products(bands, low, values[: 2 * size], products)
            if len(modes):
                _store(bands, m, low, values[: 2 * size], modes)


@compiled
def synthesise(
    recurrence: Recurrence,
    work: Workspace,
    rows: Rows,
    bands: Bands,
    modes: Complex,
    fields: Integer,
    orders: Real,
) -> None:
    """Add the orders of the pure E modes `modes[fields]` to `orders`."""
    values = np.zeros((2, len(orders), BLOCK), np.float32)
    step = max(_SMALL_PRODUCT // (BLOCK * len(orders)), 64)
    for m in range(len(recurrence.threshold)):
        begin_order(m, work)
        joined = 0
        for low in range(max(m, 2), recurrence.lmax + 1, BLOCK):
            joined = next_block(recurrence, work, m, low, joined)
            if not joined:
                continue
            _load(bands, m, low, work.norm, modes, fields, values)
            for south in range(2):
                used, first, start = (
                    _used(rows, m, south, joined),
                    rows.first[2 * m + south],
                    rows.start[south],
                )
                for a in range(0, used, step):
                    b = min(a + step, used)
                    for spin in range(2):
                        harmonics = work.block[spin ^ south, :, start + a : start + b]
                        add_product(values[south], harmonics, orders[:, spin, first + a : first + b], 1.0)
