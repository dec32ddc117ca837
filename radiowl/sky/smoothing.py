"""Gaussian smoothing over any cells, which can leave each cell out of its own result exactly.

Each cell is spread onto a grid of nodes that are σ apart, and then gathered from the same nodes. The two
steps share one bump, (1 − d²/6σ²)⁴, whose convolution with itself has the variance of a Gaussian of width σ.
It differs from that by up to 6% of the peak, or 18% at a pole. The cost does not depend on σ, and nothing
rings across a hole, as a transform would.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Integer, Real
from ..jit import compiled, inlined

#: The square of the bump's radius, in units of σ².
_REACH2 = 6.0
#: The integral of the bump's square, in the same units.
_PEAK = math.pi * _REACH2 / 9
#: At a place with no neighbour, the result is under this share of its own value.
ROUNDING = 1e-9
#: The most nodes that one bump can cover, even at a pole.
_MOST_NODES = 64


class Places(NamedTuple):
    """Points on the sphere."""

    colatitude: Real
    #: From 0 to 2π.
    longitude: Real

    def where(self, keep: Integer) -> "Places":
        return Places(self.colatitude[keep], self.longitude[keep])


class _Nodes(NamedTuple):
    """Rings of nodes, from the ring `first` on. Each holds only the nodes that the places can reach."""

    first: int
    #: The angle between two rings.
    step: float
    sine: Real
    #: How many nodes would go round each ring, and the area that each stands for.
    around: Integer
    area: Real
    #: Where node 0 of each ring would be stored.
    origin: Integer
    size: int


def _nodes(places: Places, sigma: float) -> _Nodes:
    rings, reach = math.ceil(math.pi / sigma), 2 * sigma * math.sqrt(_REACH2)
    step = math.pi / rings
    first = max(int((places.colatitude.min() - reach) / step) - 1, 0)
    sine = np.sin(
        (np.arange(first, min(int((places.colatitude.max() + reach) / step) + 2, rings)) + 0.5) * step
    )
    around = np.ceil(2 * rings * sine).astype(np.int64)
    west, east = (
        np.floor((x + sign * reach / sine) * around / (2 * np.pi)).astype(np.int64) + 2 * sign
        for x, sign in ((places.longitude.min(), -1), (places.longitude.max(), 1))
    )
    is_whole = (west < 0) | (east >= around) | (sine < 2 * reach)
    west, length = np.where(is_whole, 0, west), np.where(is_whole, around, east - west + 1)
    area = 2 * np.pi * step * sine / around / (_PEAK * sigma**2)
    return _Nodes(first, step, sine, around, area, np.cumsum(length) - length - west, int(length.sum()))


def sum_of_neighbours(places: Places, values: Complex, sigma: float) -> Complex:
    """At each place, the sum of the other places' values, each times about exp(−d²/2σ²). σ is in radians."""
    nodes = _nodes(places, sigma)
    # The system gives memory only to the parts of this that are used.
    grid, out = np.zeros(nodes.size, complex), np.empty(len(values), complex)
    theta, phi = (np.ascontiguousarray(x, float) for x in places)
    _smooth(theta, phi, np.asarray(values, complex), _REACH2 * sigma**2, nodes, grid, out)
    return out


@inlined
def _bump(theta: float, phi: float, reach2: float, nodes: _Nodes, index: Integer, weight: Real) -> int:
    """List the nodes near a place, each with its bump times the root of its area. Return their number."""
    sine, reach, count = np.sin(theta), np.sqrt(reach2), 0
    lowest = max(int(np.ceil((theta - reach) / nodes.step - 0.5)), nodes.first)
    highest = min(int(np.floor((theta + reach) / nodes.step - 0.5)), nodes.first + len(nodes.sine) - 1)
    for ring in range(lowest - nodes.first, highest - nodes.first + 1):
        left = 1 - ((ring + nodes.first + 0.5) * nodes.step - theta) ** 2 / reach2
        around, scale = nodes.around[ring], np.sqrt(nodes.area[ring])
        spacing, across = 2 * np.pi / around, sine * nodes.sine[ring] / reach2
        centre = phi / spacing
        # Far from a pole, 2 − 2 cos x is x², to the precision that matters here.
        is_polar = left > 0.25 * across
        half = min(around / 2, 8.0) if is_polar else np.sqrt(max(left, 0.0) / across) / spacing
        start = int(np.ceil(centre - half))
        for node in range(start, min(int(np.floor(centre + half)) + 1, start + around)):
            x = (node - centre) * spacing
            bump = left - across * (2 - 2 * np.cos(x) if is_polar else x * x)
            if bump > 0:
                wrapped = node + around if node < 0 else node - around if node >= around else node
                index[count], weight[count] = nodes.origin[ring] + wrapped, scale * (bump * bump) ** 2
                count += 1
    return count


@compiled
def _smooth(
    theta: Real, phi: Real, values: Complex, reach2: float, nodes: _Nodes, grid: Complex, out: Complex
) -> None:
    index, weight = np.empty(_MOST_NODES, np.uint64), np.empty(_MOST_NODES)
    for is_gathering in (False, True):
        for i in range(len(values)):
            value, total = values[i], 0j
            count = _bump(theta[i], phi[i], reach2, nodes, index, weight)
            if is_gathering:
                for k in range(count):
                    w = weight[k]
                    other = grid[index[k]] - complex(w * value.real, w * value.imag)
                    total += complex(w * other.real, w * other.imag)
                out[i] = total
            else:
                for k in range(count):
                    grid[index[k]] += complex(weight[k] * value.real, weight[k] * value.imag)
