"""Legendre sums near the poles, with spin-2 harmonics as they are.

The south uses the north's, since d_{m,2}(π − θ) = (−1)^(ℓ+m) d_{m,−2}(θ).
"""

from functools import partial

import numpy as np

from ...arrays import Real
from ...jit import compiled, inlined
from ...vectors import WIDTH, add_to, filled, load, padded, store
from ..orders import Rows, Step, rows_between
from . import recurrence
from .products import add_multiples, dot_products, whole_rows
from .recurrence import BLOCK, Recurrence, Workspace, begin_order, next_block


class Caps:
    """The Legendre sums near the poles: those of the latitudes from number `first` on."""

    def __init__(self, theta: Real, first: int, rows: Rows, lmax: int, mmax: int) -> None:
        self.recurrence = recurrence.prepare(theta[first:], lmax, mmax, 2)
        self._rows = Rows(rows.start - first, rows.first)  # Counted from the caps' own first latitude.

    def analysis(self, columns: int) -> Step:
        return partial(_analyse, self.recurrence, *self._workspace(columns), self._rows)

    def synthesis(self, columns: int) -> Step:
        return partial(_synthesise, self.recurrence, *self._workspace(columns), self._rows)

    def _workspace(self, columns: int) -> tuple[Workspace, Real, Real]:
        """Scratch arrays with room for one order (hemisphere, spin, column, latitude) and one block
        (column, ℓ).
        """
        order = padded((2, 2, whole_rows(columns), len(self.recurrence.reach)), "f4")
        return recurrence.workspace(self.recurrence), order, padded((whole_rows(columns), BLOCK), "f4")


@inlined
def _latitudes(caps: Recurrence, rows: Rows, m: int, south: int) -> tuple[int, int, int]:
    """`rows_between`, for all that this order reaches."""
    return rows_between(rows, m, south, 0, caps.first[m + 1] - caps.first[m])


@compiled
def _analyse(
    caps: Recurrence,
    work: Workspace,
    order: Real,
    block: Real,
    rows: Rows,
    orders: Real,
    first_m: int,
    sums: Real,
) -> None:
    """Add to the spin sums. `orders` start at the first row of `first_m`."""
    columns, offset = len(orders), rows.first[2 * first_m]
    for m in range(first_m, first_m + len(sums)):
        for south in range(2):
            row, start, used = _latitudes(caps, rows, m, south)
            for line in range(2 * columns if used else 0):
                j, spin = line >> 1, line & 1
                for i in range(0, used, WIDTH):
                    store(order, (south, spin, j, start + i), load(orders, (j, spin, row - offset + i)))
                store(order, (south, spin, j, start + used), filled(np.float32(0)))
        begin_order(caps, work, m)
        joined = 0
        for low in range(max(m, 2), caps.lmax + 1, BLOCK):
            joined = next_block(caps, work, m, low, joined)
            for south in range(2):
                _, start, used = _latitudes(caps, rows, m, south)
                stop = min(start + used, joined)
                for spin in range(2 if stop > start else 0):
                    dot_products(order[south, spin], columns, work.block[spin ^ south], start, stop, block)
                    for j in range(columns):
                        for k in range(0, BLOCK, WIDTH):
                            term = load(block, (j, k)) * load(work.signed_norm, (south, low + k))
                            add_to(sums, (m - first_m, spin, j, low + k), term)


@compiled
def _synthesise(
    caps: Recurrence,
    work: Workspace,
    order: Real,
    block: Real,
    rows: Rows,
    values: Real,
    first_m: int,
    orders: Real,
) -> None:
    """Add to all `orders` those of the coefficients `values` (m, column, ℓ), which both spins share."""
    columns, zero = len(orders), filled(np.float32(0))
    for m in range(first_m, first_m + len(values)):
        begin_order(caps, work, m)
        joined = 0
        for low in range(max(m, 2), caps.lmax + 1, BLOCK):
            joined = next_block(caps, work, m, low, joined)
            for south in range(2):
                _, start, used = _latitudes(caps, rows, m, south)
                stop = min(start + used, joined)
                if stop > start:
                    for j in range(columns):
                        for k in range(0, BLOCK, WIDTH):
                            norm = load(work.signed_norm, (south, low + k))
                            store(block, (j, k), load(values, (m - first_m, j, low + k)) * norm)
                    for spin in range(2):
                        add_multiples(
                            block, columns, work.block[spin ^ south], start, stop, order[south, spin]
                        )
        for south in range(2):
            row, start, used = _latitudes(caps, rows, m, south)
            for line in range(2 * columns if used else 0):
                j, spin = line >> 1, line & 1
                whole = used - used % WIDTH  # Another thread may have the rows that follow.
                for i in range(0, whole, WIDTH):
                    add_to(orders, (j, spin, row + i), load(order, (south, spin, j, start + i)))
                for i in range(whole, used):
                    orders[j, spin, row + i] += order[south, spin, j, start + i]
                for i in range(0, start + used + 2 * WIDTH - 1, WIDTH):
                    store(order, (south, spin, j, i), zero)
