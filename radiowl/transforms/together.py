"""The fast way to transform a realisation's HEALPix maps: all of them in one pass over the harmonics."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Complex, Integer, Real
from . import belt, legendre, recurrence
from .fourier import ring_groups
from .orders import Rows
from .protocols import Map

#: Products are added in float32 over this many orders, and then in float64.
_ORDERS_AT_ONCE = 8

#: Products are added in float32 over this many orders, and then in float64.
_ORDERS_AT_ONCE = 8

#: Products are added in float32 over this many orders, and then in float64.
_ORDERS_AT_ONCE = 8


class Together:
    """Implements `Transforms` in float32, with one Legendre recurrence. What is half done is the orders.

    `counts` is the number of modes in each band and order, with a first band below `edges`.
    """

    def __init__(self, nside: int, pixel: Integer, edges: Integer, counts: Integer) -> None:
        lmax, mmax = int(edges[-1]) - 1, counts.shape[1] - 1
        latitudes, self._groups = ring_groups(nside, pixel, lmax, mmax)
        start, stop = np.transpose([latitudes.span(south) for south in range(2)]).copy()
        reached = recurrence.latitudes_by_order(latitudes.theta, lmax, mmax)
        self._rows = Rows(
            start, np.r_[0, np.cumsum(np.maximum(np.minimum(reached[:, None], stop) - start, 0))]
        )
        ell = np.arange(lmax + 1)
        band, ends = np.searchsorted(edges, ell, side="right"), np.cumsum(counts).reshape(counts.shape)
        self._bands = legendre.Bands(band, edges.astype(np.int64), ends, counts)
        middle, polar = np.split(latitudes.theta, [belt.latitudes_in_belt(latitudes)])
        harmonics = belt.prepare(middle, lmax, mmax), recurrence.prepare(polar, lmax, mmax, 2)
        self._sphere = legendre.Sphere(self._rows, self._bands, *harmonics)
        widths = np.diff(edges, prepend=2)[band].clip(1)
        self._scale = 4 * np.pi / (12 * nside**2) / np.sqrt((2 * ell + 1) * widths)

    def _empty(self, maps: int) -> Real:
        return np.zeros((2 * maps, 2, self._rows.first[-1]), np.float32)

    def _workspaces(self, columns: int, turned: bool) -> tuple[belt.BeltWork, recurrence.Workspace]:
        return belt.workspace(self._sphere.belt, columns, turned), recurrence.workspace(self._sphere.caps)

    def begin_synthesis(self, coefficients: Complex, fields: Integer) -> Real:
        orders = self._empty(len(fields))
        legendre.synthesise(self._sphere, *self._workspaces(len(orders), False), coefficients, fields, orders)
        return orders

    def finish_synthesis(self, begun: Real, first: int, out: Real) -> None:
        for group in self._groups:
            group.write_maps(begun, first, self._rows, out)

    def begin_analysis(self, maps: Sequence[Map], weight: Real) -> Real:
        orders, weight = self._empty(len(maps)), np.asarray(weight, np.float32)
        for group in self._groups:
            group.add_orders(maps, weight, self._rows, orders)
        return orders

    def band_products(self, begun: Sequence[Real]) -> Real:
        size = sum(map(len, begun))
        total = np.zeros((len(self._bands.stop), size, size))
        self._analyse(begun, total, np.zeros((0, 0), np.complex64))
        return total[1:]

    def modes(self, begun: Real) -> Complex:
        """The coefficients that `band_products` never stores, as `Geometry.analyse` gives each map's."""
        modes = np.zeros((len(begun), self._bands.end[-1, -1]), np.complex64)
        self._analyse([begun], np.zeros((0, 0, 0)), modes)
        return modes.reshape(len(modes) // 2, 2, -1)

    def _analyse(self, begun: Sequence[Real], total: Real, modes: Complex) -> None:
        columns, orders = sum(map(len, begun)), len(self._sphere.caps.threshold)
        work = self._workspaces(columns, True)
        for start in range(0, orders, _ORDERS_AT_ONCE):
            m_range = start, min(start + _ORDERS_AT_ONCE, orders)
            rows = slice(*(self._rows.first[2 * m] for m in m_range))
            part = np.empty((2, rows.stop - rows.start, columns), np.float32)
            np.concatenate([x[:, :, rows].transpose(1, 2, 0) for x in begun], axis=2, out=part)
            products = np.zeros(total.shape, np.float32)
            legendre.analyse(self._sphere, *work, part, m_range, self._scale, products, modes)
            total += products
