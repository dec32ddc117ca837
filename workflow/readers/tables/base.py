"""What every table format offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError

#: Rows in a batch: few enough to stay in the cache while they are worked on.
BATCH_ROWS = 2**16
PIECE_ROWS = 16 * BATCH_ROWS


class Piece(NamedTuple):
    """A part of a file that can be read by itself, in the format's own units, and about its rows."""

    start: int
    stop: int
    rows: int


class Table(ABC):
    """A file's column names and units. It holds no data and no open file, so tasks can carry it."""

    path: str
    names: list[str]
    units: dict[str, str]

    @property
    def data_names(self) -> list[str]:
        """The named columns, without any that are known to hold remarks."""
        return [name for name in self.names if name]

    @abstractmethod
    def pieces(self) -> list[Piece]: ...

    @abstractmethod
    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Any]]: ...

    def read(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Real]]:
        """Yield batches of float64 columns, in which a missing value is NaN."""
        masks = {
            name: f"{name}.mask" for name in names if f"{name}.mask" in self.names
        }  # as astropy saves them
        for batch in self._batches(piece, list(dict.fromkeys([*names, *masks.values()]))):
            columns = {name: self._numbers(name, batch[name]) for name in names}
            for name, mask in masks.items():
                columns[name] = np.where(np.isin(batch[mask], (True, ord("T"))), np.nan, columns[name])
            yield columns

    def _numbers(self, name: str, values: Any) -> Real:
        if values.dtype.kind not in "fiub" or values.ndim != 1:
            raise InputError(
                f"{self.path}: column {name} does not hold one number in each row. "
                "Convert it to numbers (decimal degrees for an angle), or name another column."
            )
        return np.asarray(np.ma.filled(values.astype(float, copy=False), np.nan))


def row_pieces(rows: int) -> list[Piece]:
    stops = [min(start + PIECE_ROWS, rows) for start in range(0, rows, PIECE_ROWS)]
    return [Piece(start, stop, stop - start) for start, stop in zip([0, *stops], stops, strict=False)]


def batch_slices(piece: Piece) -> Iterator[slice]:
    for start in range(piece.start, piece.stop, BATCH_ROWS):
        yield slice(start, min(start + BATCH_ROWS, piece.stop))
