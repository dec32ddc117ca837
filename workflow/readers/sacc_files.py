"""Open a SACC file, whichever way it was saved."""

import gzip
import io
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterable
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from radiowl.errors import InputError

from .tables import is_hdf5, reading

if TYPE_CHECKING:
    import sacc


def is_sacc(path: str) -> bool:
    if is_hdf5(path):
        import h5py

        with h5py.File(path) as file:
            return any(name.startswith("tracer") for name in file)
    with Path(path).open("rb") as file:
        start = file.read(9)
    if start.startswith(b"\x1f\x8b"):
        with gzip.open(path) as packed:
            start = packed.read(9)
    if start != b"SIMPLE  =":
        return False
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
        return any("SACCTYPE" in hdu.header for hdu in hdus)


def load_sacc(path: str) -> "sacc.Sacc":
    try:
        import sacc
    except ImportError:
        raise InputError(
            f"{path} is SACC, which needs the sacc library. Install radiowl's sacc extra."
        ) from None
    # It prints a notice for every file of an older format.
    with reading(path), warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
        with Path(path).open("rb") as file:
            is_zipped = file.read(2) == b"\x1f\x8b"
        if not is_zipped:
            return sacc.Sacc.load_hdf5(path) if is_hdf5(path) else sacc.Sacc.load_fits(path)
        with tempfile.TemporaryDirectory(prefix="radiowl-") as folder:  # It unzips only by a file's name.
            plain = Path(folder, "unzipped.fits")
            with gzip.open(path) as packed, plain.open("wb") as file:
                shutil.copyfileobj(packed, file)
            return sacc.Sacc.load_fits(str(plain))


def in_order(tracers: Iterable[str]) -> list[str]:
    """By the numbers in their names."""
    return sorted(tracers, key=lambda name: [int(x) if x.isdigit() else x for x in re.split(r"(\d+)", name)])
