"""The plain way to transform a realisation's maps: each by itself, as its geometry does it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Complex, Integer, Real
from ..teams import each
from .protocols import Map, SingleTransforms, Weighted

#: Products are added in float32 over this many modes, and then in float64.
_MODES_AT_ONCE = 4096


@dataclass(frozen=True)
class OneByOne:
    """Implements `Transforms`, one map at a time.

    Between its two halves, a transform is held as the modes themselves.
    """

    geometry: SingleTransforms

    def begin_synthesis(self, coefficients: Complex, fields: Integer) -> list[Complex]:
        return [coefficients[field] for field in fields]

    def finish_synthesis(self, half_done: list[Complex], first: int, out: Real) -> None:
        each(self.geometry.synthesise, half_done[first : first + len(out)], out)

    def begin_analysis(self, sets: Sequence[Weighted]) -> list[Real]:
        return [self._analysed(*one) for one in sets]

    def _analysed(self, maps: Sequence[Map], weight: Real) -> Real:
        dtype = maps[0][0].dtype
        modes = np.empty((len(maps), 2, len(self.geometry.modes.ell)), np.result_type(dtype, np.complex64))

        def analyse(field: Map, out: Complex) -> None:
            weighted = np.empty((2, len(weight)), dtype)
            for component, row in zip(field, weighted, strict=True):
                np.multiply(component, weight, out=row)
            self.geometry.analyse(weighted, out)

        each(analyse, maps, modes)
        return modes.reshape(2 * len(maps), -1).view(dtype)

    def begin_scalar_analysis(self, values: Real, weight: Real) -> Real:
        modes = np.zeros((2, len(self.geometry.modes.ell)), np.result_type(values.dtype, np.complex64))
        self.geometry.analyse((values * weight)[None], modes)
        return modes.view(values.dtype)

    def band_products(self, sets: Sequence[Sequence[Real]]) -> list[Real]:
        return [self._products(half_done) for half_done in sets]

    def _products(self, half_done: Sequence[Real]) -> Real:
        starts, size = 2 * self.geometry.modes.starts, sum(map(len, half_done))

        def of_band(band: int) -> Real:
            total = np.zeros((size, size))
            for start in range(starts[band], starts[band + 1], _MODES_AT_ONCE):
                part = slice(start, min(start + _MODES_AT_ONCE, starts[band + 1]))
                block = np.concatenate([rows[:, part] for rows in half_done])
                total += block @ block.T
            return total

        return np.array(each(of_band, range(len(starts) - 1)))
