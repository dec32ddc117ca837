"""The fast way to transform a realisation's HEALPix maps: all of them in one pass over the harmonics."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np

from ..arrays import Complex, Integer, Real
from ..teams import each, each_in_turn, runs_of
from ..vectors import WIDTH, padded
from .fourier import RingGroup, ring_groups
from .legendre.bands import BandProducts, cut_into_strips, load_modes, load_scalar
from .legendre.belt import Belt, latitudes_in_belt
from .legendre.caps import Caps
from .legendre.recurrence import BLOCK, latitudes_by_order, lowest_multipole
from .orders import Rows
from .protocols import Weighted
from .rings import RingTransform

#: Few enough that their spin sums stay in the cache.
_ORDERS_AT_ONCE = 4
#: A thread takes so many orders at a time.
_ORDERS_IN_PIECE = 64


class Together:
    """Implements `Transforms` in float32, with one Legendre recurrence for all maps.

    Between its two halves, a transform is held as each ring's orders m. A scalar map is transformed at once,
    with `rings`, and is held as its a_lm.

    `counts` is the number of modes in each band and order, with a first band below `edges`.
    """

    def __init__(
        self, nside: int, pixel: Integer, edges: Integer, counts: Integer, rings: RingTransform
    ) -> None:
        self._rings = rings
        self._lmax, self._mmax = lmax, mmax = int(edges[-1]) - 1, counts.shape[1] - 1
        latitudes, self._groups = ring_groups(nside, pixel, lmax, mmax)
        start, stop = np.transpose([latitudes.span(south) for south in range(2)]).copy()
        reached = latitudes_by_order(latitudes.theta, lmax, mmax)
        self._rows = Rows(
            start, np.r_[0, np.cumsum(np.maximum(np.minimum(reached[:, None], stop) - start, 0))]
        )
        self._modes = edges.astype(np.int64), np.cumsum(counts).reshape(counts.shape), counts
        self._strips = cut_into_strips(edges, 4 * np.pi / (12 * nside**2))
        # A footprint that lacks one of the two never waits for it to be compiled.
        in_belt, self._zones = latitudes_in_belt(latitudes), list[Belt | Caps]()
        if in_belt:
            self._zones.append(Belt(latitudes.theta, in_belt, self._rows, lmax, mmax))
        if in_belt < len(latitudes.theta):
            self._zones.append(Caps(latitudes.theta, in_belt, self._rows, lmax, mmax))

    def _empty(self, maps: int) -> Real:
        return np.zeros((2 * maps, 2, self._rows.first[-1] + WIDTH), np.float32)

    @property
    def pieces(self) -> list[slice]:
        """Runs of orders, which are summed apart from each other."""
        return runs_of(_ORDERS_IN_PIECE, self._mmax + 1)

    def _lowest(self, m: int) -> int:
        """The ℓ below which no zone has anything, at this order or a higher one."""
        return max(min(lowest_multipole(zone.recurrence, m) for zone in self._zones) - 2, 0)

    def begin_synthesis(self, coefficients: Complex, fields: Integer) -> Real:
        orders = self._empty(len(fields))

        def synthesise(piece: slice) -> None:
            steps = [zone.synthesis(len(orders)) for zone in self._zones]
            values = padded((_ORDERS_AT_ONCE, len(orders), self._lmax + BLOCK), "f4")
            for ms in _a_few_orders(piece):
                values[:] = 0
                load_modes(*self._modes, coefficients, fields, ms.start, values[: len(ms)])
                for step in steps:
                    step(values[: len(ms)], ms.start, orders)

        each(synthesise, self.pieces)
        return orders

    def finish_synthesis(self, half_done: Real, first: int, out: Real) -> None:
        each(lambda group: group.write_maps(half_done, first, self._rows, out), self._groups)

    def begin_analysis(self, sets: Sequence[Weighted]) -> list[Real]:
        sets = [(maps, np.asarray(weight, np.float32)) for maps, weight in sets]
        orders = [self._empty(len(maps)) for maps, _ in sets]

        def add_orders(group: RingGroup, of_sets: list[Complex]) -> None:
            for spectra, out in zip(of_sets, orders, strict=True):
                group.add_orders(spectra, self._rows, out)

        each_in_turn(lambda group: group.spectra(sets), add_orders, self._groups)
        return orders

    def begin_scalar_analysis(self, values: Real, weight: Real) -> Complex:
        alm: Complex = self._rings.adjoint(np.asarray(values * weight, np.float32)[None])[0]
        return alm

    def band_products(self, sets: Sequence[Sequence[Real | Complex]]) -> list[Real]:
        distinct = {id(x): x for half_done in sets for x in half_done}.values()
        with_spin, scalars = (
            [x for x in distinct if np.iscomplexobj(x) == is_scalar] for is_scalar in (False, True)
        )
        widths = [len(x) for x in with_spin] + [2] * len(scalars)
        columns = {
            id(x): range(stop - width, stop)
            for x, width, stop in zip(with_spin + scalars, widths, accumulate(widths), strict=True)
        }
        of_sets = [[k for x in half_done for k in columns[id(x)]] for half_done in sets]

        def products_of(piece: slice) -> list[Real]:
            products = [BandProducts(self._strips, own, _ORDERS_AT_ONCE) for own in of_sets]
            of_scalars = padded((_ORDERS_AT_ONCE, 2 * len(scalars), self._lmax + BLOCK), "f4")
            for first_m, sums in self.spin_sums(with_spin, piece):
                for k, alm in enumerate(scalars):
                    load_scalar(alm, self._lmax, first_m, of_scalars[: len(sums)], 2 * k)
                for of_set in products:
                    of_set.add(sums, of_scalars, first_m, self._lowest(first_m))
            return [of_set.total for of_set in products]

        totals: list[Real] = []

        def add_up(_: slice, parts: list[Real]) -> None:
            totals[:] = map(np.add, totals, parts) if totals else parts

        each_in_turn(products_of, add_up, self.pieces)
        return totals

    def spin_sums(self, half_done: Sequence[Real], piece: slice) -> Iterator[tuple[int, Real]]:
        """Yield a first m, and the spin sums of a few orders from there on. Each overwrites the last."""
        columns, cleared_from = sum(map(len, half_done)), self._lmax + BLOCK
        steps = [zone.analysis(columns) for zone in self._zones]
        sums = padded((_ORDERS_AT_ONCE, 2, columns, self._lmax + BLOCK), "f4")
        for ms in _a_few_orders(piece):
            rows = slice(self._rows.first[2 * ms.start], self._rows.first[2 * ms.stop] + WIDTH)
            orders = np.concatenate([x[:, :, rows] for x in half_done])
            sums[..., cleared_from:], cleared_from = 0, self._lowest(ms.start)
            for step in steps:
                step(orders, ms.start, sums[: len(ms)])
            yield ms.start, sums[: len(ms)]


def _a_few_orders(piece: slice) -> Iterator[range]:
    return (
        range(m, min(m + _ORDERS_AT_ONCE, piece.stop))
        for m in range(piece.start, piece.stop, _ORDERS_AT_ONCE)
    )
