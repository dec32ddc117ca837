"""What every table format offers."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from radiowl.arrays import Boolean, Integer, Real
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
_ELEMENT = re.compile(r"(.+?)((?:\[ *\d{1,6}(?: *, *\d{1,6})* *\])+)")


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
    #: The columns that hold words.
    word_names: Collection[str] = ()
    #: Columns with an array in each row, in a format that leaves those out of `names`.
    array_names: Collection[str] = ()
    #: What the file says of the whole table, such as its nside.
    keywords: Mapping[str, object] = {}

    @property
    def data_names(self) -> list[str]:
        """The named columns, without any that are known to hold remarks."""
        return [name for name in self.names if name]

    def names_beside(self, name: str) -> list[str]:
        """The columns that have the same rows as this one."""
        return list(dict.fromkeys(filter(None, self.names)))

    def element(self, name: str) -> tuple[str, tuple[int, ...]]:
        """`g[0]` or `R[1,1]` is one element of a column of arrays. Return that column and the indices."""
        match = None if name in self.names else _ELEMENT.fullmatch(name)
        return (match[1], tuple(map(int, re.findall(r"\d+", match[2])))) if match else (name, ())

    @abstractmethod
    def pieces(self) -> list[Piece]: ...

    @abstractmethod
    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Stored]]: ...

    def _stored(
        self, piece: Piece, names: list[str], with_words: Collection[str]
    ) -> Iterator[dict[str, Stored]]:
        """Yield batches of the values as the file stores them.

        A format that has no types must be told which columns to leave as text.
        """
        return self._batches(piece, names)

    def read(
        self, piece: Piece, names: list[str], tests: Mapping[str, Test] = {}
    ) -> Iterator[dict[str, Real]]:
        """Yield batches of float64 columns, in which a missing value is NaN.

        Each of `tests` adds a column under its own key, which is 1 where it passes. It may be of any text.
        """
        tested = [name for name, _ in tests.values()]
        for batch in self._scalars(piece, [*names, *tested], tested):
            columns = {name: self._numbers(name, batch[name]) for name in names}
            for key, (name, test) in tests.items():
                columns[key] = 1.0 * (test(np.ma.getdata(batch[name])) & ~np.ma.getmaskarray(batch[name]))
            yield columns

    def _scalars(
        self, piece: Piece, names: list[str], with_words: Collection[str]
    ) -> Iterator[dict[str, Stored]]:
        """Batches with one stored value in each row."""
        elements = {name: self.element(name) for name in names}
        stored, known = [column for column, _ in elements.values()], {*self.names, *self.array_names}
        masks = {name: f"{name}.mask" for name in stored if f"{name}.mask" in known}  # As astropy saves them.
        for batch in self._stored(piece, list(dict.fromkeys([*stored, *masks.values()])), with_words):
            for name, mask in masks.items():
                batch[name] = np.ma.masked_where(batch[mask] == 1, batch[name], copy=False)
            yield {name: self._one_in_each_row(x, batch[x], at) for name, (x, at) in elements.items()}

    def texts(self, piece: Piece, names: list[str], rows: Integer) -> dict[str, list[str]]:
        """What some rows of a piece, in rising order, hold in each of these columns. For messages."""
        found, start = {name: list[str]() for name in names}, 0
        for batch in self._stored(piece, names, names):
            stop = start + len(batch[names[0]])
            own = rows[(rows >= start) & (rows < stop)] - start
            for name in names:
                found[name] += map(as_text, batch[name][own].tolist())
            if (start := stop) > rows[-1]:
                break
        return found

    def examples(self, name: str) -> str:
        """A few of a column's first values, for a message."""
        values = next(self._scalars(self.pieces()[0], [name], [name]))[name]
        return ", ".join(
            list(dict.fromkeys(as_text(x)[:20] for x in np.ma.asarray(values[:1000]).tolist()))[:5]
        )

    def whole(self, name: str) -> Stored:
        """A small table's column as it is stored, which may have an array in each row."""
        parts = [batch[name] for piece in self.pieces() for batch in self._batches(piece, [name])]
        has_gaps = any(np.ma.is_masked(x) and x.dtype.kind in "fiu" for x in parts)
        return np.concatenate([np.ma.filled(x.astype(float), np.nan) if has_gaps else x for x in parts])

    def _one_in_each_row(self, name: str, values: Stored, indices: tuple[int, ...]) -> Stored:
        values = _stacked(values)
        shape = values.shape[1:]
        indices = indices or ((0,) if shape == (1,) else ())
        if values.dtype.kind not in "fiubSUO":
            cause = "does not hold one number in each row. Save the table with one"
        elif len(indices) == len(shape) and all(k < size for k, size in zip(indices, shape, strict=True)):
            return reduce(lambda part, k: part[:, k], indices, values)
        elif shape:
            first, last = (",".join(map(str, x)) for x in ([0] * len(shape), np.subtract(shape, 1)))
            cause = (
                f"does not hold one number in each row, but {' × '.join(map(str, shape))}. Name one of them, "
                f'from "{name}[{first}]" to "{name}[{last}]"'
            )
        else:
            cause = "has no array in each row. Remove the brackets after its name"
        raise InputError(f"{self.path}: column {name} {cause}.")

    def _numbers(self, name: str, values: Stored) -> Real:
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
            values = next(self._scalars(piece, [name], ()))[name]
            if values.dtype.kind in "SUO":
                texts = (
                    text
                    for x in np.ma.asarray(values).tolist()
                    if (text := as_text(x)).lower() not in MISSING
                )
                first = next(texts, "")
                return unit_of(first) if PATTERN.fullmatch(first) else None
        return None


def _stacked(values: Stored) -> Stored:
    """A column of arrays as one array.

    Some formats give each row's array as an object, and None for a row that has none.
    """
    first = next((x for x in values if x is not None), None) if values.dtype.kind == "O" else None
    if not isinstance(first, np.ndarray | list):
        return values
    gap = np.full(np.shape(list(first)), np.nan)
    return np.array([gap if x is None or not len(x) else list(x) for x in np.ma.getdata(values)])


def as_text(value: object) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def row_pieces(rows: int) -> list[Piece]:
    stops = [min(start + PIECE_ROWS, rows) for start in range(0, rows, PIECE_ROWS)]
    return [Piece(start, stop, stop - start) for start, stop in zip([0, *stops], stops, strict=False)]


def batch_slices(piece: Piece) -> Iterator[slice]:
    for start in range(piece.start, piece.stop, BATCH_ROWS):
        yield slice(start, min(start + BATCH_ROWS, piece.stop))
