"""Choose the window that smooths the measured turn, by how well each cell's neighbours predict it.

A window's score is the sum of the cells' `turn_term` along the turn that their neighbours give. It is lowered
by the noise of a narrow window, and by whatever a wide one blurs. Windows are tried from the narrowest up.
Narrow ones need only some patches of a large survey. Wide ones need all of it, but in coarser cells.
"""

import math

import numpy as np

from ..arrays import Complex, Integer, Real
from ..sky.smoothing import ROUNDING, Places, sum_of_neighbours

#: The windows that are tried on one size of cell, in units of its side. The next size is four times as wide.
_LADDER = 2.0 ** (np.arange(-1, 7) / 2)
NARROWEST, _WIDEST = float(_LADDER[0]), math.radians(20)
#: So many cells are scored, in squares that are 2⁷ cells wide.
_ENOUGH_CELLS, _SQUARE_BITS = 2**16, 14
#: In σ of their difference: a wider window is taken unless it scores this much worse, and the search ends
#: here.
_WORSE, _FAR_WORSE = 1, 5


def ladder(side: float) -> Real:
    """Every window that may be chosen, for cells of this side."""
    windows = side * NARROWEST * 2 ** (np.arange(64) / 2)
    return np.asarray(windows[windows <= max(_WIDEST, windows[0])])


def best_window(places: Places, keys: Integer, side: float, totals: Complex) -> float:
    """The σ of the best window, in radians.

    `keys` are the cells' `nested_keys`, and `side` is their width.
    """
    used = np.flatnonzero(totals)
    places, keys, totals, first = places.where(used), keys[used], totals[used], 0
    best, widest = side * NARROWEST, ladder(side)[-1] * 1.001
    while len(keys) > 1:
        some, windows = _patches(keys), side * _LADDER[first:]
        windows = windows[windows <= widest]
        step = _best_step(places.where(some), totals[some], windows)
        best = float(windows[step])
        if first + step < len(_LADDER) - 1:
            break
        places, keys, totals = _coarser(places, keys, totals)
        side, first = 4 * side, len(_LADDER) - 5
    return best


def _patches(keys: Integer) -> Integer:
    """The cells of some squares, which are spread evenly through the survey."""
    if len(keys) <= _ENOUGH_CELLS:
        return np.arange(len(keys))
    square = keys >> _SQUARE_BITS
    is_taken = np.bincount(square) > 0
    is_taken[is_taken] = np.arange(is_taken.sum()) % round(len(keys) / _ENOUGH_CELLS) == 0
    return np.flatnonzero(is_taken[square])


def _best_step(places: Places, totals: Complex, windows: Real) -> int:
    scores: list[Real] = []

    def shortfall(step: int) -> float:
        """How many σ a window's score is below the best so far. Each pair of cells enters a score twice."""
        difference = max(scores, key=np.sum) - scores[step]
        return float(difference.sum() / max(math.sqrt(2) * float(np.linalg.norm(difference)), 1e-300))

    for step, window in enumerate(windows):
        neighbours = sum_of_neighbours(places, totals, window)
        size = np.abs(neighbours)
        scores.append(
            (totals * neighbours.conj()).real / np.where(size > ROUNDING * np.abs(totals), size, np.inf)
        )
        if shortfall(step) > _FAR_WORSE:
            break
    return max(step for step in range(len(scores)) if shortfall(step) <= _WORSE)


def _coarser(places: Places, keys: Integer, totals: Complex) -> tuple[Places, Integer, Complex]:
    """Join the cells in squares of four by four."""
    keys, block = np.unique(keys >> 4, return_inverse=True)
    sine = np.sin(places.colatitude)
    parts = sine * np.cos(places.longitude), sine * np.sin(places.longitude), np.cos(places.colatitude)
    x, y, z, real, imaginary = (np.bincount(block, x) for x in (*parts, totals.real, totals.imag))
    return Places(np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi)), keys, real + 1j * imaginary
