"""What masks and simulated fields share: FITS and .npy files, and HEALPix's ways of listing pixels."""

import gzip
import math
import os
import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, TYPE_CHECKING, Literal, cast

import ducc0
import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.sky.pixels import can_be_nested

from ...settings.sections import SkyFrame
from ..tables import is_hdf5
from ..tables.base import as_text

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU, HDUList, Header

#: Of a column of pixel numbers.
PIXEL_NAMES = re.compile(
    r"(?i)(i|h|hp_?|healpix_?)?pix(el)?s?(_?(id|index|number))?|healpix(_?(id|index))?|hpx\w*"
)
#: Anything below is HEALPix's mark for no data.
UNSEEN = -1e29
#: Threads share the warnings' filters.
_ONE_AT_A_TIME = threading.Lock()


def _unzipped(path: str) -> IO[bytes]:
    with Path(path).open("rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if is_zipped else Path(path).open("rb")


def binary_format(path: str) -> Literal["fits", "npy"] | None:
    """A file's format, from its first bytes and whatever its name."""
    with _unzipped(path) as file:
        head = file.read(16)
    return "fits" if head.startswith(b"SIMPLE  =") else "npy" if head.startswith(b"\x93NUMPY") else None


def read_npy(path: str) -> Real:
    """Raises EOFError for a file that holds less than its header says, before any memory is asked for."""
    with _unzipped(path) as file:
        try:
            is_first_version = np.lib.format.read_magic(file) == (1, 0)
            read_header = (
                np.lib.format.read_array_header_1_0
                if is_first_version
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = read_header(file)
        except (SyntaxError, TokenError):
            raise ValueError("its header is damaged") from None
        start = file.tell()
        if not dtype.hasobject and file.seek(0, os.SEEK_END) - start < math.prod(shape) * dtype.itemsize:
            raise EOFError
        file.seek(0)
        return np.asarray(np.load(file))


def table_columns(hdu: "BinTableHDU") -> dict[str, Real]:
    """A table's columns as flat arrays, with NaN for the codes of TNULL and BAD_DATA."""
    columns = {}
    for column in hdu.columns:
        values = np.asarray(hdu.data[column.name]).ravel()
        if isinstance(column.null, int | np.integer) and values.dtype.kind in "iuf":
            values = _without(values, column.null * (column.bscale or 1) + (column.bzero or 0))
        is_index = len(hdu.columns) > 1 and (
            PIXEL_NAMES.fullmatch(column.name) or column.name.upper() == "UNIQ"
        )
        columns[column.name] = values if is_index else without_bad_data(values, hdu.header)
    return columns


def without_bad_data(values: Real, header: "Header") -> Real:
    code = header.get("BAD_DATA")
    return _without(values, code) if isinstance(code, int | float) and values.dtype.kind in "iuf" else values


def _without(values: Real, code: float) -> Real:
    """The values with NaN for a code.

    A header has fewer digits than a float does. The type stays as it is if no value is the code.
    """
    is_code = values == code if values.dtype.kind != "f" else np.abs(values - code) <= 1e-6 * abs(code)
    return (
        np.where(is_code, np.nan, values.astype(np.result_type(values, np.float32)))
        if is_code.any()
        else values
    )


def refuse_other_healsparse(path: str) -> None:
    """HealSparse saves Parquet as a folder, and HDF5 as a group of two arrays."""
    kind = None
    if Path(path, "_coverage.parquet").exists():
        kind = "Parquet"
    elif os.path.isfile(path) and is_hdf5(path):
        import h5py

        with h5py.File(path) as file:
            kind = file.visit(lambda name: "HDF5" if name.endswith("cov_index_map") else None)
    if kind:
        raise InputError(
            f"{path} is a HealSparse map in {kind}, and radiowl reads those only as FITS. Save it again with "
            'healsparse.HealSparseMap.read(path).write("mask.fits").'
        )


@contextmanager
def open_fits(path: str) -> Iterator["HDUList"]:
    """Open a FITS file. Raise EOFError if it is cut short, of which astropy only warns."""
    from astropy.io import fits

    with ExitStack() as stack:
        with _ONE_AT_A_TIME, warnings.catch_warnings(record=True, action="always") as caught:
            hdus = stack.enter_context(fits.open(path, lazy_load_hdus=False))
        if any("truncated" in str(x.message) for x in caught):
            raise EOFError
        try:
            yield hdus
        except fits.VerifyError as error:
            raise ValueError(error) from None


def keywords(header: "Header") -> dict[str, str]:
    """The header's keywords that have a value, in capitals."""
    return {key: str(value).strip().upper() for key, value in header.items() if str(value).strip()}


def healpix_keywords(attributes: Mapping[str, object]) -> dict[str, str]:
    """The HEALPix keywords of a table in another format than FITS, as FITS would have them."""
    given = {str(key).upper(): as_text(value).upper() for key, value in attributes.items()}
    found: dict[str, str] = {key: given[key] for key in ("ORDERING", "COORDSYS") if key in given}
    if re.fullmatch(r"[1-9]\d{0,8}(\.0*)?", given.get("NSIDE", "")):
        found["NSIDE"] = given["NSIDE"].partition(".")[0]
    orderings = {"TRUE": "NESTED", "1": "NESTED", "FALSE": "RING", "0": "RING"}
    if ordering := orderings.get(given.get("NEST", given.get("NESTED", ""))):
        found.setdefault("ORDERING", ordering)
    return found


def stated_ordering(header: dict[str, str]) -> str | None:
    return {"RING": "ring", "NEST": "nested"}.get(header.get("ORDERING", "")[:4])


def stated_frame(header: dict[str, str]) -> SkyFrame | None:
    system = header.get("COORDSYS", "")
    if system.startswith("G"):
        return "galactic"
    return (
        "ecliptic" if system[:2] in ("E", "EC") else "equatorial" if system[:1] in tuple("CEQIFJ") else None
    )


def is_map_size(size: int) -> bool:
    return size > 0 and 12 * round(math.sqrt(size / 12)) ** 2 == size


def check_nested(path: str, nside: int, ordering_key: str) -> None:
    if not can_be_nested(nside):
        raise InputError(
            f"{path} has nside {nside}, and NESTED pixels need a power of two. Check {ordering_key}."
        )


def looks_nested(values: Real, rougher: float) -> bool:
    """Whether a whole map seems to be NESTED.

    Read in the wrong order, its neighbours differ more: here, by at least this factor.
    """
    nside = round(math.sqrt(len(values) / 12))
    if not can_be_nested(nside):
        return False
    grid = ducc0.healpix.Healpix_Base(nside, "NEST")
    pixel = np.arange(0, len(values), max(len(values) // 100_000, 1))
    beside = np.maximum(grid.neighbors(pixel)[:, ::2], 0)
    as_nested = np.abs(values[pixel, None].astype(float) - values[beside]).mean()
    as_ring = np.abs(
        values[grid.nest2ring(pixel), None].astype(float) - values[grid.nest2ring(beside)]
    ).mean()
    return bool(as_ring > rougher * as_nested)
