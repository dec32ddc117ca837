"""Write a table of numbers as Parquet, FITS or CSV, a chunk at a time."""

import os
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from astropy.io import fits

from radiowl.errors import InputError

from ..functions.chunks import Chunk
from ..storage.files import PARTIAL

_FITS_BLOCK = 2880


def _parquet(file: BinaryIO, first: Chunk, chunks: Iterator[Chunk], rows: int) -> None:
    with pyarrow.parquet.ParquetWriter(file, pa.table(first).schema, use_dictionary=["bin"]) as writer:
        for chunk in chunks:
            writer.write_table(pa.table(chunk))


def _csv(file: BinaryIO, first: Chunk, chunks: Iterator[Chunk], rows: int) -> None:
    with pyarrow.csv.CSVWriter(file, pa.table(first).schema) as writer:
        for chunk in chunks:
            writer.write_table(pa.table(chunk))


def _fits(file: BinaryIO, first: Chunk, chunks: Iterator[Chunk], rows: int) -> None:
    layout = np.dtype([(name, x.dtype.newbyteorder(">")) for name, x in first.items()])
    table = fits.BinTableHDU(np.zeros(0, layout), name="SOURCES").header
    table["NAXIS2"] = rows
    file.write((fits.PrimaryHDU().header.tostring() + table.tostring()).encode("ascii"))
    for chunk in chunks:
        file.write(np.rec.fromarrays(list(chunk.values()), layout).tobytes())
    file.write(bytes(-rows * layout.itemsize % _FITS_BLOCK))


_WRITERS: dict[str, Callable[[BinaryIO, Chunk, Iterator[Chunk], int], None]] = {
    ".parquet": _parquet,
    ".fits": _fits,
    ".csv": _csv,
}


def check_table_path(path: Path, names: list[str]) -> None:
    """Refuse a format that is unknown, or that cannot hold columns of these names as they are."""
    if (suffix := path.suffix.lower()) not in _WRITERS:
        raise InputError(f"{path} must end in .parquet, .fits or .csv.")
    for name in names:
        if suffix == ".fits" and not (name.isascii() and name.isprintable() and len(name) <= 64):
            raise InputError(f"A FITS file cannot have a column named {name}. Write a .parquet file.")
        if suffix == ".csv" and name.lstrip().startswith(("=", "+", "-", "@")):
            raise InputError(
                f"A spreadsheet would take the name {name} for a formula. Write a .parquet file."
            )


def write_table(path: Path, chunks: Iterator[Chunk], rows: int) -> None:
    """Write the file whole or not at all. The chunks must have the same columns, and so many rows in all."""
    first, partial = next(chunks), path.with_name(f"{path.name}.{os.getpid()}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            _WRITERS[path.suffix.lower()](file, first, chain([first], chunks), rows)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
