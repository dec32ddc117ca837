"""Write a result file whole or not at all."""

import os
from pathlib import Path

from radiowl.errors import InputError

from ..storage.files import DiskFiles


def check_output(path: Path) -> None:
    """Make the file's folder, so that a bad path is refused before the work."""
    if path.is_dir():
        raise InputError(f"{path} is a directory. Give a file's name.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The folder {path.parent} cannot be made: {error.strerror}. Choose another."
        ) from None
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} cannot be written to. Choose another.")


def write_output(path: Path, data: bytes) -> None:
    DiskFiles().write({str(path): data})


def as_csv_text(value: object) -> object:
    """A spreadsheet would run text that starts as a formula does, so that gets a quote in front."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value
