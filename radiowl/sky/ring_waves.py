"""From maps' cells to their Fourier orders on the latitudes, and back, a few rings at a time.

legendre.py describes the orders' layout.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import ducc0
import numpy as np

from ..arrays import Complex, Integer, Real
from ..jit import compiled
from ..matrices import add_product
from .geometry import Map
from .latitudes import Latitudes
from .legendre import Rows
from .recurrence import highest_order
from .rings import ring_table

_RINGS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class RingGroup:
    """Neighbouring rings, whose pixels are laid end to end."""

    cells: slice
    #: Where each of the cells lies among those pixels, and where each ring starts.
    place: Integer
    bounds: Integer
    #: The longitude of each ring's first pixel.
    longitude: Real
    orders: int
    #: For each hemisphere, its first latitude and the matrix (ring, latitude).
    interpolation: list[tuple[int, Real]]

    def _fourier(self, pixels: Complex, forward: bool) -> None:
        lengths = np.diff(self.bounds)
        runs = np.r_[0, np.flatnonzero(np.diff(lengths)) + 1, len(lengths)].tolist()
        for a, b in pairwise(runs):
            rings = pixels[self.bounds[a] : self.bounds[b]].reshape(b - a, -1, pixels.shape[1])
            ducc0.fft.c2c(rings, axes=(1,), forward=forward, out=rings)

    def add_orders(self, maps: Sequence[Map], weight: Real, rows: Rows, out: Real) -> None:
        pixels = np.zeros((self.bounds[-1], len(maps)), np.complex64)
        for column, (first, second) in enumerate(maps):
            _lay_out(first[self.cells], second[self.cells], weight[self.cells], self.place, pixels, column)
        self._fourier(pixels, True)
        waves = np.empty((self.orders, 2, len(self.longitude), len(maps)), np.complex64)
        _unfold(pixels, self.bounds, self.longitude, waves)
        for south, (start, matrix) in enumerate(self.interpolation):
            _interpolate(waves.view(np.float32), matrix, rows, south, start, out, 0, True)

    def write_maps(self, orders: Real, first_map: int, rows: Rows, out: Real) -> None:
        """`out` is (map, component, cell)."""
        waves = np.zeros((self.orders, 2, len(self.longitude), len(out)), np.complex64)
        for south, (start, matrix) in enumerate(self.interpolation):
            _interpolate(waves.view(np.float32), matrix, rows, south, start, orders, 2 * first_map, False)
        pixels = np.zeros((self.bounds[-1], len(out)), np.complex64)
        _fold(waves, self.bounds, self.longitude, pixels)
        self._fourier(pixels, False)
        for column, (first, second) in enumerate(out):
            _pick_out(pixels, column, self.place, first[self.cells], second[self.cells])


def ring_groups(nside: int, pixel: Integer, lmax: int, mmax: int) -> tuple[Latitudes, list[RingGroup]]:
    table = ring_table(nside)
    starts, lengths = (table[name].astype(np.int64) for name in ("ringstart", "nphi"))
    firsts = np.searchsorted(pixel, np.r_[starts, 12 * nside**2])
    rings = np.flatnonzero(np.diff(firsts))
    latitudes, groups = Latitudes.of(table["theta"][rings], lmax), []
    for start in range(0, len(rings), _RINGS_AT_ONCE):
        part = slice(start, start + _RINGS_AT_ONCE)
        own = rings[part]
        cells, bounds = slice(firsts[own[0]], firsts[own[-1] + 1]), np.r_[0, np.cumsum(lengths[own])]
        place = pixel[cells] + np.repeat(bounds[:-1] - starts[own], np.diff(firsts)[own])
        orders = 1 + min(mmax, int(highest_order((lmax + 1) * np.sin(table["theta"][own]).max())))
        matrices = [(latitudes.span(h, part)[0], latitudes.interpolation(h, part)) for h in range(2)]
        groups.append(RingGroup(cells, place.astype(np.uint32), bounds, table["phi0"][own], orders, matrices))
    return latitudes, groups


@compiled
def _lay_out(first: Real, second: Real, weight: Real, place: Integer, out: Complex, column: int) -> None:
    for i in range(len(place)):
        out[place[i], column] = complex(first[i] * weight[i], second[i] * weight[i])


@compiled
def _pick_out(pixels: Complex, column: int, place: Integer, first: Real, second: Real) -> None:
    for i in range(len(place)):
        first[i], second[i] = pixels[place[i], column].real, pixels[place[i], column].imag


@compiled
def _unfold(spectra: Complex, bounds: Integer, longitude: Real, waves: Complex) -> None:
    """A ring of n pixels has the same coefficient for m and m + n."""
    phase, turn = np.ones(len(longitude), np.complex128), np.exp(-1j * longitude)
    ahead, behind = bounds[:-1].copy(), bounds[:-1].copy()
    for m in range(len(waves)):
        for ring in range(len(longitude)):
            factor, plus, minus = np.complex64(phase[ring]), np.uint64(ahead[ring]), np.uint64(behind[ring])
            for j in range(spectra.shape[1]):
                waves[m, 0, ring, j] = spectra[minus, j].conjugate() * factor
                waves[m, 1, ring, j] = spectra[plus, j] * factor
            phase[ring] *= turn[ring]
            ahead[ring] = ahead[ring] + 1 if ahead[ring] + 1 < bounds[ring + 1] else bounds[ring]
            behind[ring] = behind[ring] - 1 if behind[ring] > bounds[ring] else bounds[ring + 1] - 1


@compiled
def _fold(waves: Complex, bounds: Integer, longitude: Real, spectra: Complex) -> None:
    phase, turn = np.ones(len(longitude), np.complex128), np.exp(1j * longitude)
    ahead, behind = bounds[:-1].copy(), bounds[:-1].copy()
    for m in range(len(waves)):
        for ring in range(len(longitude)):
            factor, plus, minus = np.complex64(phase[ring]), np.uint64(ahead[ring]), np.uint64(behind[ring])
            for j in range(spectra.shape[1]):
                spectra[plus, j] += waves[m, 1, ring, j] * factor
                if m:
                    spectra[minus, j] += (waves[m, 0, ring, j] * factor).conjugate()
            phase[ring] *= turn[ring]
            ahead[ring] = ahead[ring] + 1 if ahead[ring] + 1 < bounds[ring + 1] else bounds[ring]
            behind[ring] = behind[ring] - 1 if behind[ring] > bounds[ring] else bounds[ring + 1] - 1


@compiled
def _interpolate(
    waves: Real, matrix: Real, rows: Rows, south: int, start: int, orders: Real, column: int, adjoint: bool
) -> None:
    """Add the latitudes' orders, from `column` on, to the rings' waves. The adjoint goes the other way."""
    for m in range(len(waves)):
        first = rows.first[2 * m + south] + start - rows.start[south]
        used = min(matrix.shape[1], rows.first[2 * m + south + 1] - first)
        for spin in range(2 if used > 0 else 0):
            part = orders[spin, first : first + used, column : column + waves.shape[3]]
            if adjoint:
                add_product(matrix[:, :used], waves[m, spin], part, 1.0, True)
            else:
                add_product(matrix[:, :used], part, waves[m, spin], 1.0)
