"""The layout of "orders": maps' Fourier coefficients on each latitude, between their FFTs and Legendre sums.

They are float32, over (column, spin, row). Spin 0 holds those of γ*, and spin 1 those of γ. The columns are
each map's real and imaginary parts. The rows run over m, hemisphere and latitude.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ..arrays import Integer, Real
from ..jit import inlined

#: The Legendre sums of a few orders. It takes what to sum, their first m, and what to add the result to.
Step: TypeAlias = Callable[[Real, int, Real], None]


class Rows(NamedTuple):
    #: The first latitude of each hemisphere.
    start: Integer
    #: Order m and hemisphere h have the rows from `first[2 m + h]` to the next.
    first: Integer


@inlined
def rows_between(rows: Rows, m: int, south: int, start: int, stop: int) -> tuple[int, int, int]:
    """Which of these latitudes have a row: the row of the first, the first itself, and how many there are."""
    latitude = max(start, rows.start[south])
    row = rows.first[2 * m + south] + latitude - rows.start[south]
    return row, latitude, max(min(stop - latitude, rows.first[2 * m + south + 1] - row), 0)
