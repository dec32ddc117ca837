"""Read numeric columns, piece by piece, from any table that astronomers save."""

import gzip
import os
import re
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

__all__ = ["Table", "is_hdf5", "open_table", "open_tables", "read_columns", "reading", "split_label"]

_HEAD_BYTES = 2**16
#: How libraries say that a file ends too soon.
_CUT_SHORT = re.compile(
    r"truncat|no element found|unclosed token|buffer is too small|reshape array|read all data", re.IGNORECASE
)


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Turn a library's complaint into one that names the file."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"{path} does not exist. Paths in a suite are relative to the suite's file."
        ) from None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(
            f"{path} cannot be opened: {error.strerror}. Name a file that you can read."
        ) from None
    except (
        OSError,
        ValueError,
        EOFError,
        KeyError,
        IndexError,
        TypeError,
        StopIteration,
        RecursionError,
        zlib.error,
    ) as error:
        if isinstance(error, EOFError) or _CUT_SHORT.search(str(error)):
            raise InputError(f"{path} is cut short. Copy it again.") from None
        reason = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"{path} cannot be read ({reason}). Save it again, in a format of docs/reference/files.md."
        ) from None


def split_label(path: str) -> tuple[str, str | None]:
    """Split `a.fits[2]` or `a.fits[NAME]` into the file and the table's label."""
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", path)
    return (match[1], match[2]) if match and not os.path.exists(path) else (path, None)


def open_tables(path: str) -> list[Table]:
    """Every table of a file, or the one that the path names."""
    file, label = split_label(path)
    with reading(file):
        tables = _open(file)
    named = [table for table in tables if label is None or label.lower() in map(str.lower, table.labels)]
    if not named:
        labels = ", ".join(" or ".join(filter(None, table.labels)) for table in tables if table.labels)
        cure = f"Choose from: {labels}" if labels else "It has only one, so remove the brackets"
        raise InputError(f"{file} has no table {label}. {cure}.")
    return named


def open_table(path: str) -> Table:
    """Open a file that should have just one table."""
    first, *others = open_tables(path)
    if any(other.names == first.names for other in others):
        raise InputError(
            f"{path} has several tables with the same columns. Name one, as in {path}[{first.labels[0]}]."
        )
    return first


def _open(path: str) -> list[Table]:
    """Recognise the format from the file's first bytes, whatever its name."""
    from . import binary, whole

    with Path(path).open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if zipped := head.startswith(b"\x1f\x8b"):
        with gzip.open(path) as file_in_zip:
            head = file_in_zip.read(_HEAD_BYTES)
    if head.startswith(b"SIMPLE  ="):
        return binary.open_fits(path, zipped)
    if zipped and head.startswith((b"PAR1", b"\x89HDF")):
        raise InputError(f"{path} is gzipped, and its format cannot be read that way. Unzip it.")
    if head.startswith(b"PAR1"):
        return [binary.ParquetTable(path)]
    if is_hdf5(path):
        return [binary.Hdf5Table(path)]
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet or an archive. Save the table as CSV.")
    kind = whole.recognise(decode(head))
    if kind == "votable":
        return whole.open_votable(path)
    if kind:
        return [whole.WholeTable(path, kind)]
    readme = Path(path).with_name("ReadMe")  # CDS describes its tables there.
    if readme.is_file() and re.search(
        rf"Byte-by-byte.*\b{re.escape(Path(path).name.removesuffix('.gz'))}", decode(readme.read_bytes())
    ):
        return [whole.WholeTable(path, "ascii.cds", readme=str(readme))]
    return [TextTable(path, zipped)]


def is_hdf5(path: str) -> bool:
    """Whether a file is HDF5. Its signature may follow a user's block, of 512 bytes or any double of that."""
    with Path(path).open("rb") as file:
        for offset in (0, *(2**k for k in range(9, os.path.getsize(path).bit_length()))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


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
