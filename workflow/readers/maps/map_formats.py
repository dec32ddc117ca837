"""What masks and simulated fields share: FITS and .npy files, and HEALPix's ways of listing pixels."""

import gzip
import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, TYPE_CHECKING, Literal, cast

import ducc0
import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.sky.pixels import can_be_nested

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header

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
    """From the file's first bytes, whatever its name."""
    with _unzipped(path) as file:
        head = file.read(16)
    return "fits" if head.startswith(b"SIMPLE  =") else "npy" if head.startswith(b"\x93NUMPY") else None


def read_npy(path: str) -> Real:
    with _unzipped(path) as file:
        try:
            return np.asarray(np.load(file))
        except (SyntaxError, TokenError):
            raise ValueError("its header is damaged") from None


@contextmanager
def open_fits(path: str) -> Iterator["HDUList"]:
    """Its HDUs. Raises EOFError for a file that is cut short, of which astropy only warns."""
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
    """Those that have a value, in capitals."""
    return {key: str(value).strip().upper() for key, value in header.items() if str(value).strip()}


def stated_ordering(header: dict[str, str]) -> str | None:
    return {"RING": "ring", "NEST": "nested"}.get(header.get("ORDERING", "")[:4])


def is_map_size(size: int) -> bool:
    return size > 0 and 12 * round(math.sqrt(size / 12)) ** 2 == size


def check_nested(path: str, nside: int, ordering_key: str) -> None:
    if not can_be_nested(nside):
        raise InputError(
            f"{path} has nside {nside}, and NESTED pixels need a power of two. Check {ordering_key}."
        )


def looks_nested(values: Real, rougher: float) -> bool:
    """Read in the wrong order, a whole map's neighbours differ more: here, by at least this factor."""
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
