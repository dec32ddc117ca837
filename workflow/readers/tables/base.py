"""What every table format offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from radiowl.arrays import Boolean, Real
from radiowl.errors import InputError

from .lines import MISSING
from .sexagesimal import PATTERN, to_decimal, unit_of

#: A column as its file has it: numbers of any type or text, perhaps masked.
Stored: TypeAlias = NDArray[Any]
#: A column's name, and what says which of its stored values pass.
Test: TypeAlias = tuple[str, Callable[[Stored], Boolean]]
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
    format_name: str
    #: Its number and its name, in a file of several tables.
    labels: tuple[str, ...] = ()
    #: What to add to a complaint about its number of columns.
    column_hint: str = ""

    @property
    def data_names(self) -> list[str]:
        """The named columns, without any that are known to hold remarks."""
        return [name for name in self.names if name]

    @abstractmethod
    def pieces(self) -> list[Piece]: ...

    @abstractmethod
    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Stored]]: ...

    def _stored(
        self, piece: Piece, names: list[str], with_words: Collection[str]
    ) -> Iterator[dict[str, Stored]]:
        """A format that has no types must be told which columns to leave as text."""
        return self._batches(piece, names)

    def read(
        self, piece: Piece, names: list[str], tests: Mapping[str, Test] = {}
    ) -> Iterator[dict[str, Real]]:
        """Yield batches of float64 columns, in which a missing value is NaN.

        Each of `tests` adds a column under its own key, which is 1 where it passes. It may be of any text.
        """
        tested = [name for name, _ in tests.values()]
        # As astropy saves them.
        masks = {name: f"{name}.mask" for name in (*names, *tested) if f"{name}.mask" in self.names}
        wanted = list(dict.fromkeys([*names, *tested, *masks.values()]))
        for batch in self._stored(piece, wanted, tested):
            for name, mask in masks.items():
                batch[name] = np.ma.masked_where(batch[mask] == 1, batch[name], copy=False)
            columns = {name: self._numbers(name, batch[name]) for name in names}
            for key, (name, test) in tests.items():
                values = self._one_in_each_row(name, batch[name])
                columns[key] = 1.0 * (test(np.ma.getdata(values)) & ~np.ma.getmaskarray(values))
            yield columns

    def examples(self, name: str) -> str:
        """A few of a column's first values, for a message."""
        values = next(self._stored(self.pieces()[0], [name], [name]))[name]
        return ", ".join(
            list(dict.fromkeys(as_text(x)[:20] for x in np.ma.asarray(values[:1000]).tolist()))[:5]
        )

    def whole(self, name: str) -> Stored:
        """A small table's column as it is stored, which may have an array in each row."""
        return np.concatenate(
            [batch[name] for piece in self.pieces() for batch in self._batches(piece, [name])]
        )

    def _one_in_each_row(self, name: str, values: Stored) -> Stored:
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.dtype.kind not in "fiubSUO" or values.ndim != 1:
            raise InputError(
                f"{self.path}: column {name} does not hold one number in each row. Save the table with one."
            )
        return values

    def _numbers(self, name: str, values: Stored) -> Real:
        values = self._one_in_each_row(name, values)
        if values.dtype.kind in "SUO":
            return np.array([self._from_text(name, x) for x in np.ma.asarray(values).tolist()], float)
        return np.asarray(np.ma.filled(values.astype(float, copy=False), np.nan))

    def _from_text(self, name: str, value: object) -> float:
        text = as_text(value)
        if text.lower() in MISSING:
            return np.nan
        try:
            return (
                float(value)
                if isinstance(value, bool)
                else to_decimal(text)
                if PATTERN.fullmatch(text)
                else float(text)
            )
        except ValueError:
            raise InputError(
                f"{self.path}: {text[:40]!r} in column {name} is neither a number nor a sexagesimal angle. "
                "Mend it, or name another column."
            ) from None

    def sexagesimal_unit(self, name: str) -> str | None:
        """`unit_of` a column's first value, if that is sexagesimal text."""
        for piece in self.pieces()[:1]:
            values = next(self._batches(piece, [name]))[name]
            if values.dtype.kind in "SUO":
                texts = (
                    text
                    for x in np.ma.asarray(values).tolist()
                    if (text := as_text(x)).lower() not in MISSING
                )
                first = next(texts, "")
                return unit_of(first) if PATTERN.fullmatch(first) else None
        return None


def as_text(value: object) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def row_pieces(rows: int) -> list[Piece]:
    stops = [min(start + PIECE_ROWS, rows) for start in range(0, rows, PIECE_ROWS)]
    return [Piece(start, stop, stop - start) for start, stop in zip([0, *stops], stops, strict=False)]


def batch_slices(piece: Piece) -> Iterator[slice]:
    for start in range(piece.start, piece.stop, BATCH_ROWS):
        yield slice(start, min(start + BATCH_ROWS, piece.stop))
