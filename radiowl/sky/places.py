"""Random places for galaxies within their cells."""

import numpy as np

from ..arrays import Integer, Real
from ..draws import Key, Purpose, Scalar, philox
from ..jit import compiled
from .geometry import SUBCELLS, Geometry


def random_places(
    geometry: Geometry, pixel: Integer, cell: Integer, number: Integer, key: Key, bin_index: int
) -> tuple[Real, Real]:
    """RA and Dec in degrees, for galaxies that have these numbers in `pixel[cell]`. They are even in area."""
    across = np.empty((2, len(cell)), np.int64)
    _draw_subcells(pixel[cell], number, *key.words(Purpose.PLACE, bin_index), across)
    return geometry.within(pixel, cell, across)


@compiled
def _draw_subcells(
    pixel: Integer, number: Integer, seed: Scalar, realisation: Scalar, label: Scalar, out: Integer
) -> None:
    for i in range(len(pixel)):
        words = philox(pixel[i], number[i], realisation, label, seed)
        out[0, i], out[1, i] = words[0] % SUBCELLS, words[1] % SUBCELLS
