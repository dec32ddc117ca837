"""Read numeric columns, piece by piece, from any table that astronomers save."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError

from ...settings.encodings import decode
from .base import Table
from .text import TextTable

__all__ = ["Table", "open_table", "read_columns", "reading"]


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Turn a library's complaint about a damaged file into one that names the file."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"{path} does not exist. Paths in a suite are relative to the suite's file."
        ) from None
    except (OSError, ValueError, EOFError, KeyError, IndexError, TypeError, zlib.error) as error:
        raise InputError(
            f"{path} cannot be read ({error}). If it is damaged or cut short, copy it again."
        ) from None


def open_table(path: str) -> Table:
    """Recognise the format from the file's first bytes, whatever its name."""
    from . import binary

    with reading(path):
        with Path(path).open("rb") as file:
            head = file.read(4096)
        if zipped := head.startswith(b"\x1f\x8b"):
            with gzip.open(path) as file_in_zip:
                head = file_in_zip.read(4096)
        if head.startswith(b"SIMPLE  ="):
            return binary.open_fits(path, zipped)
        if head.startswith(b"PAR1"):
            return binary.ParquetTable(path)
        if head.startswith(b"\x89HDF"):
            return binary.Hdf5Table(path)
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{path} is a spreadsheet or an archive. Save the table as CSV.")
        start = decode(head).lstrip()
        if start.startswith("# %ECSV"):
            return binary.WholeTable(path, "ascii.ecsv")
        if start.startswith("<"):
            return binary.WholeTable(path, "votable", use_names_over_ids=True)
        return TextTable(path, zipped)


def read_columns(table: Table, names: list[str]) -> list[Real]:
    """Read whole columns of a small table, in which no value may be missing."""
    with reading(table.path):
        batches = [batch for piece in table.pieces() for batch in table.read(piece, names)]
    columns = [np.concatenate([np.empty(0)] + [batch[name] for batch in batches]) for name in names]
    for name, column in zip(names, columns, strict=True):
        if len(bad := np.flatnonzero(~np.isfinite(column))):
            raise InputError(
                f"{table.path}: {name} has no value in data row {bad[0] + 1}. Fill it in, or remove the row."
            )
    return columns
