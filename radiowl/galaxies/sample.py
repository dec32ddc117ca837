"""Galaxies one by one, with all that an estimator may know of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Boolean, Complex, Integer, Real
from ..draws import Scalar, philox
from ..jit import compiled


class GalaxySample(NamedTuple):
    """Some galaxies, as flat arrays. A property that is not known of any galaxy is None."""

    e: Complex
    #: exp(2iα̂_int), or 0 for a galaxy without an angle.
    p: Complex
    weight: Real
    #: Each one's own errors. That of the angle is in radians.
    angle_error: Real | None = None
    shape_error: Real | None = None
    #: The measured |P| and I, over the noise of Q or U. Either may be NaN, and I may be negative.
    polarised_snr: Real | None = None
    total_snr: Real | None = None
    #: From `draw_lots`.
    lot: Integer | None = None
    #: Each one's response to shear, where only their mean is 1.
    response: Real | None = None
    #: exp(2iδα), for a mock whose shapes' position angles have a further error δα.
    direction_error: Complex | None = None
    #: A mock's Faraday turn within each galaxy, in radians. It is 0 for one without an angle.
    own_turn: Real | None = None

    def where(self, keep: Boolean | Integer) -> "GalaxySample":
        return GalaxySample._make(None if x is None else x[keep] for x in self)


def joined(samples: Sequence[GalaxySample]) -> GalaxySample:
    """Concatenate samples. They must all have the same properties."""
    columns = zip(*samples, strict=True)
    return GalaxySample._make(None if parts[0] is None else np.concatenate(parts) for parts in columns)


def draw_lots(first: Integer, second: Integer | int = 0) -> Integer:
    """A random 32-bit number for each galaxy, keyed by one or two whole numbers that tell it from the others.

    Lots share galaxies out without regard to their shapes and angles, and whatever a suite's seed is.
    """
    one, other = (np.array(x, np.uint32) for x in np.broadcast_arrays(first, second))
    return _draw_lots(one, other, np.uint64(0))


@compiled
def _draw_lots(first: Integer, second: Integer, seed: Scalar) -> Integer:
    lots = np.empty(len(first), np.uint32)
    for i in range(len(first)):
        lots[i] = philox(first[i], second[i], 0xFFFFFFFF, 0xFFFFFFFF, seed)[0]
    return lots
