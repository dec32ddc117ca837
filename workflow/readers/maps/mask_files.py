"""Read a mask from any of the forms in which surveys publish theirs."""

import gzip
import json
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import ducc0
import numpy as np

from radiowl.arrays import Boolean, Integer, Real
from radiowl.errors import InputError, suggest
from radiowl.sky.healpix import Healpix
from radiowl.sky.pixels import can_be_nested, in_ring_order

from ...notes import Notes
from ...settings.encodings import decode
from ...settings.sections import Sky, SkyFrame
from ..tables import open_table, read_columns, reading, split_label
from ..tables.lines import is_content
from .map_formats import (
    PIXEL_NAMES,
    UNSEEN,
    binary_format,
    check_nested,
    healpix_keywords,
    is_map_size,
    keywords,
    looks_nested,
    open_fits,
    read_npy,
    refuse_other_healsparse,
    stated_frame,
    stated_ordering,
    table_columns,
)
from .masks import MapMask, Mask, RunMask

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU, ImageHDU

Stated = TypeVar("Stated")
_MOC_TEXT = re.compile(r"\s*s?\d+/[\d\s,/-]*")
_MOC_JSON = re.compile(r'\s*\{\s*"\d+"\s*:\s*\[[\d\s,:"\[\]]*\}\s*')
#: The order of a MOC's ranges, and that of those with 16 or 32 bits.
_DEEPEST, _DEEPEST_BY_BYTES = 29, {2: 5, 4: 13}


def read_mask(sky: Sky, notes: Notes) -> Mask:
    assert sky.mask is not None
    with reading(sky.mask):
        return _MaskFile(sky, notes).read()


class _MaskFile:
    def __init__(self, sky: Sky, notes: Notes) -> None:
        self._sky, self._notes, self._path = sky, notes, str(sky.mask)
        self._header: dict[str, str] = {}

    def read(self) -> Mask:
        path = split_label(self._path)[0]
        refuse_other_healsparse(path)
        if (form := binary_format(path)) == "fits":
            mask = self._from_fits()
        elif form == "npy":
            mask = self._from_array(read_npy(path))
        else:
            mask = self._from_table()
        if self._sky.mask_frame is None and "COORDSYS" not in self._header:
            self._warn_if_galactic(mask)
        return mask

    # What the file or the suite says

    def _stated(self, key: str, in_suite: Stated | None, in_file: Stated | None) -> Stated | None:
        if in_suite is not None and in_file is not None and in_suite != in_file:
            self._notes.warn(f"{self._path} says {in_file}, and sky.{key} says {in_suite}, which is used.")
        return in_file if in_suite is None else in_suite

    @property
    def _frame(self) -> SkyFrame:
        return self._stated("mask_frame", self._sky.mask_frame, stated_frame(self._header)) or "equatorial"

    def _ordering(self, default: str | None = None) -> str:
        in_file = stated_ordering(self._header)
        ordering = self._stated("mask_ordering", self._sky.mask_ordering, in_file) or default
        if ordering is None:
            raise InputError(
                f'{self._path} does not say how its pixels are ordered. Set sky.mask_ordering to "ring" or '
                '"nested".'
            )
        return str(ordering)

    @property
    def _nside(self) -> int | None:
        nside: int | None = self._stated(
            "mask_nside",
            self._sky.mask_nside,
            int(self._header["NSIDE"]) if "NSIDE" in self._header else None,
        )
        return nside

    def _checked(self, values: Real) -> Real:
        if values.dtype.kind == "f":
            values = np.where(values > UNSEEN, values, 0)  # NaN is no data too.
        if values.size and (values.min() < 0 or values.max() == np.inf):
            raise InputError(
                f"{self._path} has negative or infinite values. A mask scales the density, so set them to 0."
            )
        if not values.any():
            raise InputError(
                f"The mask {self._path} is empty: no pixel has a value above 0. Give one that covers the "
                "survey."
            )
        return values

    # The formats

    def _from_fits(self) -> Mask:
        from astropy.io import fits

        path, label = split_label(self._path)
        with open_fits(path) as hdus:
            tables = [x for x in hdus if isinstance(x, fits.BinTableHDU | fits.TableHDU)]
            is_sparse = hdus[0].header.get("PIXTYPE") == "HEALSPARSE"
            if not is_sparse and not tables:
                raise InputError(
                    f"{self._path} is not a HEALPix map, but an image. Save the mask with healpy.write_map."
                )
            hdu = (
                hdus[1]
                if is_sparse
                else tables[0]
                if label is None
                else hdus[int(label) if label.isdigit() else label]
            )
            if not is_sparse and not any(hdu is table for table in tables):
                raise InputError(
                    f"{self._path} is an image, and not a table of pixels. Name another extension."
                )
            self._header = keywords(hdu.header)
            if is_sparse:
                return self._from_healsparse(hdus[0].data.astype(np.int64), hdu)
            columns = table_columns(hdu)
            if self._header.get("ORDERING") in ("NUNIQ", "RANGE") or "UNIQ" in map(str.upper, columns):
                return self._from_moc(columns)
            return self._from_columns(columns)

    def _from_array(self, array: Real) -> Mask:
        if array.dtype.names:
            return self._from_columns({name: array[name] for name in array.dtype.names})
        if array.ndim != 1 or array.dtype.kind not in "biuf":
            raise InputError(
                f"{self._path} has shape {array.shape}. Give one HEALPix map, or one list of pixels."
            )
        return self._from_columns({"values": array}, default_ordering="ring")

    def _from_table(self) -> Mask:
        data = Path(self._path).read_bytes() if os.path.isfile(self._path) else b""
        text = decode(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)
        lines = "\n".join(filter(is_content, text.splitlines()))
        if _MOC_JSON.fullmatch(lines):
            lines = " ".join(f"{order}/{str(pixels)[1:-1]}" for order, pixels in json.loads(lines).items())
        if _MOC_TEXT.fullmatch(lines):
            return self._from_moc_text(lines)
        if single := re.fullmatch(r"(?:([A-Za-z_]\w*)\s*\n)?((?:[ \t]*[-+.\deE]+[ \t]*(?:\n|$))+)", lines):
            return self._from_columns({single[1] or "values": np.array(single[2].split(), float)})
        table = open_table(self._path)
        self._header = healpix_keywords(table.keywords)
        return self._from_columns(
            dict(zip(table.data_names, read_columns(table, table.data_names), strict=True))
        )

    def _value_column(self, columns: dict[str, Real]) -> Real:
        wanted = self._sky.mask_column
        if wanted is None:
            if len(columns) > 1:
                self._notes.warn(
                    f"{self._path} has the columns {', '.join(columns)}, and the first is used as the mask. "
                    "Set sky.mask_column to say which."
                )
            return next(iter(columns.values()))
        by_case = {name.lower(): values for name, values in columns.items()}
        if wanted.lower() not in by_case:
            raise InputError(f"{self._path} has no column {wanted} of values. {suggest(wanted, columns)}")
        return by_case[wanted.lower()]

    def _from_columns(self, columns: dict[str, Real], default_ordering: str | None = None) -> Mask:
        """The mask from a whole map, or from pixel numbers with or without a value for each."""
        (first, numbers), nside = next(iter(columns.items())), self._nside
        named = next((name for name in columns if PIXEL_NAMES.fullmatch(name)), None)
        is_map = is_map_size(len(numbers)) and nside in (None, round(math.sqrt(len(numbers) / 12)))
        is_list = self._header.get("INDXSCHM") == "EXPLICIT" or _are_pixel_numbers(numbers, is_map)
        if is_map and len(columns) == 1 and not is_list:  # A map, whatever its column is called.
            named = None
        if named is None and not is_list:
            if not is_map:
                raise InputError(
                    f"{self._path} is not a HEALPix map: it has {len(numbers)} values, not 12 nside², and no "
                    "column of pixel numbers. Give a mask of a kind in docs/reference/files.md."
                )
            return self._from_map(self._checked(self._value_column(columns)), default_ordering)
        pixel = columns.pop(named or first)
        if nside is None and not (is_map and pixel.max() == len(pixel) - 1):
            raise InputError(
                f"{self._path} is a list of pixels, and does not give their nside. Set sky.mask_nside and "
                "sky.mask_ordering."
            )
        values = self._checked(self._value_column(columns) if columns else np.ones(len(pixel)))
        return self._from_list(nside or round(math.sqrt(len(pixel) / 12)), pixel, values)

    def _from_map(self, values: Real, default_ordering: str | None) -> Mask:
        nside, ordering = round(math.sqrt(len(values) / 12)), self._ordering(default_ordering)
        if ordering == "nested":
            check_nested(self._path, nside, "sky.mask_ordering")
            return MapMask(in_ring_order(values), self._frame)
        if default_ordering and self._sky.mask_ordering is None and looks_nested(values, 1.5):
            self._notes.warn(
                f'{self._path} is taken as RING, and looks NESTED. Set sky.mask_ordering to "nested" or '
                '"ring".'
            )
        return MapMask(values, self._frame)

    def _from_list(self, nside: int, pixel: Real, values: Real) -> Mask:
        if not np.all((pixel >= 0) & (pixel < 12 * nside**2) & (pixel % 1 == 0)):
            raise InputError(
                f"{self._path} has pixel numbers that nside {nside} does not. Check sky.mask_nside."
            )
        pixel, places = np.unique(pixel.astype(np.int64), return_index=True)
        values = values[places]
        if self._ordering() == "ring":
            if not can_be_nested(nside):
                return MapMask(np.bincount(pixel, values, 12 * nside**2), self._frame)
            pixel = ducc0.healpix.Healpix_Base(nside, "NEST").ring2nest(pixel)
        check_nested(self._path, nside, "sky.mask_ordering")
        return RunMask(nside, pixel, pixel + 1, values, self._frame)

    def _from_moc(self, columns: dict[str, Real]) -> Mask:
        if self._header.get("MOCDIM", "SPACE") != "SPACE":
            raise InputError(
                f"{self._path} is a MOC of time as well as space. Save its space coverage alone."
            )
        stored = columns.pop(next((x for x in columns if x.upper() == "UNIQ"), next(iter(columns))))
        numbers = stored.astype(np.int64)
        if self._header.get("ORDERING") == "RANGE":
            numbers <<= 2 * (_DEEPEST - _DEEPEST_BY_BYTES.get(stored.itemsize, _DEEPEST))
            return self._from_ranges(numbers[::2], numbers[1::2], np.ones(len(numbers) // 2))
        order = np.searchsorted(4 ** np.arange(1, _DEEPEST + 2), numbers, side="right") - 1
        pixel, shift = numbers - 4 ** (order + 1), 2 * (_DEEPEST - order)
        return self._from_ranges(
            pixel << shift,
            (pixel + 1) << shift,
            self._value_column(columns) if columns else np.ones(len(pixel)),
        )

    def _from_moc_text(self, text: str) -> Mask:
        ranges, shift = [], 0
        for order, first, last in re.findall(r"(\d+)/|(\d+)(?:-(\d+))?", text):
            if order:
                shift = 2 * (_DEEPEST - int(order))
            else:
                ranges.append((int(first) << shift, (int(last or first) + 1) << shift))
        self._header["COORDSYS"] = "C"
        starts, stops = np.array(ranges, np.int64).reshape(-1, 2).T
        return self._from_ranges(starts, stops, np.ones(len(ranges)))

    def _from_ranges(self, starts: Integer, stops: Integer, values: Real) -> Mask:
        """The mask from ranges of pixels at the deepest order, which is then made as shallow as they
        allow.
        """
        if np.any(stops > 12 * 4**_DEEPEST):
            raise InputError(f"{self._path} has pixel numbers that their orders do not. Save the MOC again.")
        order = np.argsort(starts, kind="stable")
        starts, stops, values = starts[order], np.maximum.accumulate(stops[order]), values[order]
        starts[1:] = np.maximum(starts[1:], stops[:-1])  # Where cells overlap, the first counts.
        starts, stops, values = (x[stops > starts] for x in (starts, stops, values))
        values, bounds = self._checked(values), int(np.bitwise_or.reduce(starts | stops))
        spare = min(((bounds & -bounds).bit_length() - 1) // 2, _DEEPEST)
        return RunMask(2 ** (_DEEPEST - spare), starts >> 2 * spare, stops >> 2 * spare, values, self._frame)

    def _from_healsparse(self, offsets: Integer, hdu: "ImageHDU | BinTableHDU") -> Mask:
        """The mask from a HealSparse file.

        NESTED pixel p has its value at p + offsets[p // block]. The first block stands for absent ones.
        """
        nside, header = int(hdu.header["NSIDE"]), hdu.header
        if names := hdu.data.dtype.names:  # The primary column alone says which pixels are valid.
            data, primary = self._value_column({x: hdu.data[x] for x in names}), header.get("PRIMARY")
            data = np.where(
                _is_valid(hdu.data[primary] if primary else data, header) & _is_valid(data, {}), data, 0
            )
        else:
            data = np.ravel(hdu.data)
        if header.get("BITPACK"):
            data = np.unpackbits(data, bitorder="little")
        elif header.get("WIDEMASK"):
            data = np.asarray(data.reshape(-1, header["WWIDTH"]).any(axis=1))
        block = 12 * nside**2 // len(offsets)
        places = offsets + block * np.arange(len(offsets))
        coarse = np.zeros(len(data) // block, np.int64)
        coarse[places // block] = np.arange(len(offsets))
        # Runs end where the value changes, and at the end of each block.
        changes = np.r_[True, data[1:] != data[:-1]]
        changes[::block] = True
        starts = np.flatnonzero(changes[block:]) + block
        values = data[starts] if names else np.where(_is_valid(data[starts], header), data[starts], 0)
        first = coarse[starts // block] * block + starts % block
        return RunMask(
            nside, first, first + np.diff(starts, append=len(data)), self._checked(values), self._frame
        )

    def _warn_if_galactic(self, mask: Mask) -> None:
        ra, dec = Healpix(32, np.arange(12 * 32**2), np.zeros(0, int)).positions()
        inside = mask.at(ra, dec) > 0
        if inside[np.abs(dec) < 4].mean() < 0.1 * min(inside[dec > 30].mean(), inside[dec < -30].mean()):
            self._notes.warn(
                f"{self._path} does not give its frame, and is taken as equatorial. It leaves out its "
                'equator, as a Galactic mask does. Set sky.mask_frame to "galactic" or "equatorial".'
            )


def _is_valid(values: Real, header: Mapping[str, object]) -> Boolean:
    """Which HealSparse pixels are valid.

    It marks the others with SENTINEL, or else with the lowest integer or HEALPix's UNSEEN.
    """
    default = np.iinfo(values.dtype.name).min if values.dtype.kind in "iu" else 0
    return np.asarray(values != np.array(header.get("SENTINEL", default)).astype(values.dtype))


def _are_pixel_numbers(values: Real, could_be_map: bool) -> bool:
    """Whether the values are whole numbers that, unlike those of any mask, are all different."""
    if values.dtype.kind == "b" or (could_be_map and len(np.unique(values[:1000])) < len(values[:1000])):
        return False
    return bool(np.all(values % 1 == 0)) and len(np.unique(values)) > 0.9 * len(values)
