"""From maps' cells to their Fourier orders on the latitudes, and back, a few rings at a time.

orders.py describes the orders' layout.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import ducc0
import numpy as np

from ..arrays import Complex, Integer, Real
from ..jit import compiled, inlined, prefetch
from ..vectors import WIDTH, add_to, filled, load, padded, store
from .latitudes import Latitudes
from .legendre.products import add_multiples
from .legendre.recurrence import highest_order
from .orders import Rows, rows_between
from .protocols import Weighted
from .rings import ring_table

#: So that each line of the cache is used whole, and the waves between the two steps stay there.
_RINGS_AT_ONCE, _ORDERS_AT_ONCE = 32, 16


class _Rings(NamedTuple):
    #: Where each ring's pixels start, and exp(iφ) of its first.
    bounds: Integer
    turn: Complex
    orders: int
    #: For each hemisphere, the range of latitudes that they need.
    spans: Integer
    #: (hemisphere, ring, latitude), and the same with the last two swapped.
    interpolation: Real
    turned: Real


@dataclass(frozen=True, eq=False)
class RingGroup:
    """Neighbouring rings, whose pixels are laid end to end. `place` is each cell's among those."""

    cells: slice
    place: Integer
    rings: _Rings

    def _fourier(self, arrays: list[Complex], forward: bool) -> None:
        """Near a pole each ring has a length of its own, and planning its FFT takes as long as doing it.

        ducc0 keeps only its last few plans, so all the arrays take one ring before they go on to the next.
        """
        bounds = self.rings.bounds
        runs = [0, *(np.flatnonzero(np.diff(bounds, 2)) + 1).tolist(), len(bounds) - 1]
        for (a, b), pixels in product(pairwise(runs), arrays):
            alike = pixels[bounds[a] : bounds[b]].reshape(b - a, -1, pixels.shape[1])
            ducc0.fft.c2c(alike, axes=(1,), forward=forward, out=alike)

    def _scratch(self, maps: int) -> tuple[Complex, Real]:
        """Each ring's exp(imφ), and a few orders on the rings, over (m, column and spin, ring)."""
        return np.ones_like(self.rings.turn), padded((_ORDERS_AT_ONCE, 4 * maps, _RINGS_AT_ONCE), "f4")

    def spectra(self, sets: Sequence[Weighted]) -> list[Complex]:
        """For each set, the Fourier transforms of its weighted maps on these rings, over (wave, map)."""
        arrays = [np.zeros((self.rings.bounds[-1], len(maps)), np.complex64) for maps, _ in sets]
        for (maps, weight), pixels in zip(sets, arrays, strict=True):
            for column, (first, second) in enumerate(maps):
                _lay_out(
                    first[self.cells], second[self.cells], weight[self.cells], self.place, pixels, column
                )
        self._fourier(arrays, True)
        return arrays

    def add_orders(self, spectra: Complex, rows: Rows, out: Real) -> None:
        """Other groups add to the same latitudes, so they must take turns."""
        maps = spectra.shape[1]
        on_latitudes = padded((4 * maps, self.rings.interpolation.shape[2]), "f4")
        orders = out.reshape(4 * maps, -1)
        _to_orders(self.rings, spectra.view(np.float32), rows, *self._scratch(maps), on_latitudes, orders)

    def write_maps(self, orders: Real, first_map: int, rows: Rows, out: Real) -> None:
        """Finish the synthesis on these rings, into `out` (map, component, cell)."""
        pixels = np.zeros((self.rings.bounds[-1], len(out)), np.complex64)
        own = orders[2 * first_map : 2 * (first_map + len(out))]
        _from_orders(
            self.rings, own.reshape(4 * len(out), -1), rows, *self._scratch(len(out)), pixels.view(np.float32)
        )
        self._fourier([pixels], False)
        for column, (first, second) in enumerate(out):
            _pick_out(pixels, column, self.place, first[self.cells], second[self.cells])


def ring_groups(nside: int, pixel: Integer, lmax: int, mmax: int) -> tuple[Latitudes, list[RingGroup]]:
    table = ring_table(nside)
    starts, lengths = (table[name].astype(np.int64) for name in ("ringstart", "nphi"))
    firsts: Integer = np.asarray(np.searchsorted(pixel, np.append(starts, 12 * nside**2)))
    used = np.flatnonzero(np.diff(firsts))
    latitudes, groups = Latitudes.of(table["theta"][used], lmax), []
    in_order = np.arange(_RINGS_AT_ONCE * 4 * nside, dtype=np.uint32)  # Groups of whole rings share it.
    for start in range(0, len(used), _RINGS_AT_ONCE):
        part = slice(start, start + _RINGS_AT_ONCE)
        own = used[part]
        cells, bounds = slice(firsts[own[0]], firsts[own[-1] + 1]), np.r_[0, np.cumsum(lengths[own])]
        place = pixel[cells] + np.repeat(bounds[:-1] - starts[own], np.diff(firsts)[own])
        orders = 1 + min(mmax, int(highest_order((lmax + 1) * np.sin(table["theta"][own]).max())))
        spans, matrices = latitudes.interpolation(part)
        rings = _Rings(
            bounds, np.exp(1j * table["phi0"][own]), orders, spans, *map(_with_room, (matrices, matrices.mT))
        )
        is_whole = len(place) == bounds[-1]
        groups.append(
            RingGroup(cells, in_order[: len(place)] if is_whole else place.astype(np.uint32), rings)
        )
    return latitudes, groups


def _with_room(matrices: Real) -> Real:
    copy = padded(matrices.shape, "f4")
    copy[..., : matrices.shape[-1]] = matrices
    return copy


@compiled
def _lay_out(first: Real, second: Real, weight: Real, place: Integer, out: Complex, column: int) -> None:
    for i in range(len(place)):
        out[place[i], column] = complex(first[i] * weight[i], second[i] * weight[i])


@compiled
def _pick_out(pixels: Complex, column: int, place: Integer, first: Real, second: Real) -> None:
    for i in range(len(place)):
        first[i], second[i] = pixels[place[i], column].real, pixels[place[i], column].imag


@inlined
def _rows_of(rings: _Rings, rows: Rows, m: int, south: int) -> tuple[int, int]:
    """The first row of the rings' latitudes, and how many of them have this order."""
    first, _, used = rows_between(rows, m, south, rings.spans[south, 0], rings.spans[south, 1])
    return first, used


@inlined
def _ask_for_next(rings: _Rings, rows: Rows, orders: Real, m: int, south: int) -> None:
    """Prefetch the next piece of `orders`. The pieces are too short for the processor to foresee."""
    first, used = _rows_of(rings, rows, min(m + 2, rings.orders - 1), south)
    for column in range(len(orders)):
        start = np.int64(orders.ctypes.data) + column * orders.strides[0] + 4 * first
        for address in range(start, start + 4 * used + 63, 64):
            prefetch(address)


@compiled
def _to_orders(
    rings: _Rings, spectra: Real, rows: Rows, phase: Complex, waves: Real, on_latitudes: Real, orders: Real
) -> None:
    """Gather the rings' Fourier coefficients into orders m.

    `spectra` is (wave, map's real or imaginary part), and `orders` is (column and spin, row).

    A ring of n pixels has the same coefficient for m and m + n. Spin 0 takes the conjugate of that of −m.
    """
    zero = filled(np.float32(0))
    for low in range(0, rings.orders, _ORDERS_AT_ONCE):
        for ring in range(len(phase)):
            start, size = rings.bounds[ring], rings.bounds[ring + 1] - rings.bounds[ring]
            place = low % size
            for k in range(_ORDERS_AT_ONCE):
                plus, minus = np.uint64(start + place), np.uint64(start + (size - place if place else 0))
                c, s = np.float32(phase[ring].real), np.float32(phase[ring].imag)
                for j in range(0, spectra.shape[1], 2):
                    x, y = spectra[minus, j], spectra[minus, j + 1]
                    waves[k, 2 * j, ring], waves[k, 2 * j + 2, ring] = x * c - y * s, -x * s - y * c
                    x, y = spectra[plus, j], spectra[plus, j + 1]
                    waves[k, 2 * j + 1, ring], waves[k, 2 * j + 3, ring] = x * c + y * s, y * c - x * s
                phase[ring], place = phase[ring] * rings.turn[ring], place + 1 if place + 1 < size else 0
        for line in range(2 * min(_ORDERS_AT_ONCE, rings.orders - low)):
            k, south = line >> 1, line & 1
            first, used = _rows_of(rings, rows, low + k, south)
            if used:
                _ask_for_next(rings, rows, orders, low + k, south)
                add_multiples(waves[k], len(orders), rings.interpolation[south], 0, used, on_latitudes)
                for j in range(len(orders)):
                    store(on_latitudes, (j, used), zero)
                    for i in range(0, used, WIDTH):
                        add_to(orders, (j, first + i), load(on_latitudes, (j, i)))
                    for i in range(0, used + 2 * WIDTH - 1, WIDTH):
                        store(on_latitudes, (j, i), zero)


@compiled
def _from_orders(rings: _Rings, orders: Real, rows: Rows, phase: Complex, waves: Real, spectra: Real) -> None:
    """The adjoint of `_to_orders`."""
    for low in range(0, rings.orders, _ORDERS_AT_ONCE):
        count = min(_ORDERS_AT_ONCE, rings.orders - low)
        for k in range(count):
            for j in range(len(orders)):
                for ring in range(0, _RINGS_AT_ONCE, WIDTH):
                    store(waves, (k, j, ring), filled(np.float32(0)))
            for south in range(2):
                first, used = _rows_of(rings, rows, low + k, south)
                if used:
                    _ask_for_next(rings, rows, orders, low + k, south)
                    turned = rings.turned[south][:used]
                    add_multiples(orders[:, first:], len(orders), turned, 0, len(phase), waves[k])
        for ring in range(len(phase)):
            start, size = rings.bounds[ring], rings.bounds[ring + 1] - rings.bounds[ring]
            place = low % size
            for k in range(count):
                plus, minus = np.uint64(start + place), np.uint64(start + (size - place if place else 0))
                c, s = np.float32(phase[ring].real), np.float32(phase[ring].imag)
                for j in range(0, spectra.shape[1], 2):
                    x, y = waves[k, 2 * j + 1, ring], waves[k, 2 * j + 3, ring]
                    spectra[plus, j] += x * c - y * s
                    spectra[plus, j + 1] += x * s + y * c
                    if low + k:  # m = 0 is its own opposite.
                        x, y = waves[k, 2 * j, ring], waves[k, 2 * j + 2, ring]
                        spectra[minus, j] += x * c - y * s
                        spectra[minus, j + 1] -= x * s + y * c
                phase[ring], place = phase[ring] * rings.turn[ring], place + 1 if place + 1 < size else 0
