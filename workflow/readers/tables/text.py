"""Text tables in any common encoding, read in ranges of bytes."""

import gzip
import io
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from radiowl.errors import InputError

from ...settings.encodings import find_encoding
from .base import Piece, Stored, Table, batch_slices
from .dialect import detect
from .lines import MISSING, is_content, split

_HEAD_BYTES, PIECE_BYTES = 2**20, 2**24


class TextTable(Table):
    """A table of text, separated by commas, semicolons, tabs, bars or white space.

    A zipped file is one piece.
    """

    format_name = "a text table"

    def __init__(self, path: str, zipped: bool) -> None:
        self.path, self._zipped = path, zipped
        with self._open() as file:
            head = file.read(_HEAD_BYTES)
        self._encoding, skip = find_encoding(head)
        text = head[skip:].decode(self._encoding, errors="replace")
        if "\0" in text:
            raise InputError(f"{path} is not a table. Give FITS, Parquet, HDF5, VOTable, ECSV or text.")
        lines = re.findall(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", text)
        lines = lines[:-1] if len(head) == _HEAD_BYTES else lines
        self._dialect = detect([line.rstrip("\r\n") for line in lines], path)
        self.names, self.units, self.word_names = self._dialect.names, self._dialect.units, self._dialect.text
        if self._dialect.separator == ",":
            self.column_hint = " Decimal commas need semicolons between the columns."
        self._start = skip + len("".join(lines[: self._dialect.first_line]).encode(self._encoding))
        self._newline = ("\n" if "\n" in text else "\r").encode(self._encoding)
        self._row_bytes = len(head) / len(lines)

    @property
    def data_names(self) -> list[str]:
        return [name for name in super().data_names if name not in self.word_names]

    def sexagesimal_unit(self, name: str) -> str | None:
        return self._dialect.sexagesimal.get(name)

    def _open(self) -> io.BufferedIOBase:
        return gzip.open(self.path) if self._zipped else Path(self.path).open("rb")

    def pieces(self) -> list[Piece]:
        size = os.path.getsize(self.path)
        if self._zipped:
            return [Piece(self._start, -1, int(3 * size / self._row_bytes))]
        bounds = [self._start]
        with self._open() as file:
            while bounds[-1] + PIECE_BYTES < size:
                file.seek(bounds[-1] + PIECE_BYTES)
                step = len(self._newline)
                while file.read(step) not in (self._newline, b""):
                    pass
                bounds.append(file.tell())
        stops = [*bounds[1:], size]
        return [
            Piece(a, b, int((b - a) / self._row_bytes)) for a, b in zip(bounds, stops, strict=True) if b > a
        ]

    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Stored]]:
        return self._stored(piece, names, ())

    def _stored(
        self, piece: Piece, names: list[str], with_words: Collection[str]
    ) -> Iterator[dict[str, Stored]]:
        with self._open() as file:
            file.seek(piece.start)
            data = file.read(max(piece.stop - piece.start, -1))
        if self._encoding != "utf-8":
            data = data.decode(self._encoding, errors="replace").encode()
        places = [self.names.index(name) for name in names]
        as_text = {self.names.index(name) for name in with_words}
        columns = self._parse_fast(data, places, as_text) or self._parse_slowly(data, places, as_text)
        for rows in batch_slices(Piece(0, len(columns[0]), 0)):
            yield {name: column[rows] for name, column in zip(names, columns, strict=True)}

    def _parse_fast(self, data: bytes, places: list[int], as_text: set[int]) -> list[Stored] | None:
        """Return None for anything unusual, which the slow parser then reads or explains."""
        import pyarrow as pa
        from pyarrow import csv

        separator = self._dialect.separator
        if max(places) >= self._dialect.width:
            return None
        if b"#" in data or data.startswith(separator.encode()) or f"\n{separator}".encode() in data:
            data = b"\n".join(line for line in data.splitlines() if is_content(line.decode(errors="replace")))
        if separator == " ":
            data = b"\n".join(b" ".join(line.split()) for line in data.splitlines())
        wanted = [str(place) for place in places]
        try:
            table = csv.read_csv(
                io.BytesIO(data),
                csv.ReadOptions(column_names=[str(k) for k in range(self._dialect.width)], use_threads=False),
                csv.ParseOptions(delimiter=separator),
                csv.ConvertOptions(
                    include_columns=wanted,
                    column_types={str(k): pa.string() if k in as_text else pa.float64() for k in places},
                    null_values=[form for word in MISSING for form in (word, word.upper(), word.title())],
                    decimal_point=self._dialect.decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if b'"' in data and table.num_rows != sum(map(bool, data.splitlines())):
            return None  # A stray quote has swallowed rows.
        return [table[name].to_numpy() for name in wanted]

    def _parse_slowly(self, data: bytes, places: list[int], as_text: set[int]) -> list[Stored]:
        columns: dict[int, list[float | str]] = {place: [] for place in places}
        width = len(self.names)
        for line in filter(is_content, re.split(r"[\r\n]+", data.decode(errors="replace").rstrip("\x1a"))):
            fields = split(line, self._dialect.separator)
            if len(fields) < self._dialect.shortest or any(fields[width:]):
                raise InputError(
                    f"{self.path}: the row {line[:80]!r} has {len(fields)} fields, and the table has "
                    f"{width}. Mend it, or start it with # if it is a note."
                )
            for place in columns:
                field = fields[place] if place < len(fields) else ""
                try:
                    columns[place].append(field if place in as_text else self._dialect.number(field))
                except ValueError:
                    raise InputError(
                        f"{self.path}: {fields[place]!r} in column {self.names[place]} of the row "
                        f"{line[:80]!r} is not a number. Write plain numbers, with {self._dialect.decimal!r} "
                        "as the decimal mark."
                    ) from None
        return [np.array(columns[place], object if place in as_text else float) for place in places]
