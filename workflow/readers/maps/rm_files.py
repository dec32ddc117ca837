"""Read a known screen of rotation measure, and interpolate it. Nothing about its file is guessed."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from radiowl.arrays import Integer, Real
from radiowl.errors import InputError, suggest
from radiowl.sky.coordinates import from_equatorial, unit_vectors

from ...notes import Notes
from ...settings.faraday_sections import Derotation
from ...settings.sections import SkyFrame
from ..tables import reading, split_label
from .map_formats import (
    PIXEL_NAMES,
    UNSEEN,
    binary_format,
    check_nested,
    is_map_size,
    keywords,
    open_fits,
    stated_frame,
    stated_ordering,
    table_columns,
    without_bad_data,
)

if TYPE_CHECKING:
    from astropy.io.fits import HDUList

_FRAME_OF_AXIS: dict[str, SkyFrame] = {"RA": "equatorial", "GLON": "galactic", "ELON": "ecliptic"}
#: In rad/m². No real map has several pixels with one value that is this large, and its largest.
_SUSPECT = 900
#: Without spaces or the signs of a product or a power. Radio astronomers' tools write RAD/M/M.
_PER_SQUARE_METRE = re.compile(r"(rad|deg)[a-z]*?(/m2|/m²|/m/m|m-2)")


class KnownScreen(Protocol):
    def at(self, ra: Real, dec: Real) -> Real:
        """The rotation measure in rad/m², at positions in degrees. It is NaN where it is not known."""


@dataclass(frozen=True)
class _Uniform:
    rm: float

    def at(self, ra: Real, dec: Real) -> Real:
        return np.full(len(ra), self.rm)


def _interpolated(values: Real, weights: Real, nearest: Real) -> Real:
    """A mean over those of the four pixels around each place that have a value, if its own pixel has."""
    weights = np.where(np.isnan(values), 0, weights)
    mean = np.sum(weights * np.nan_to_num(values), axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    return np.where(np.isnan(nearest), np.nan, mean)


def _in_frame(matrix: Real, ra: Real, dec: Real) -> tuple[Real, Real]:
    x, y, z = matrix @ unit_vectors(ra, dec).T
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


@dataclass(frozen=True, eq=False)
class _OnHealpix:
    nside: int
    is_nested: bool
    #: From equatorial unit vectors to the map's.
    matrix: Real
    values: Real
    #: The pixels that the values belong to, in increasing order, unless the map is whole.
    pixel: Integer | None

    def _look_up(self, pixel: Integer) -> Real:
        if self.pixel is None:
            return np.asarray(self.values[pixel])
        place = np.minimum(np.searchsorted(self.pixel, pixel), len(self.pixel) - 1)
        return np.where(self.pixel[place] == pixel, self.values[place], np.nan)

    def at(self, ra: Real, dec: Real) -> Real:
        import healpy

        place, options = _in_frame(self.matrix, ra, dec), {"nest": self.is_nested, "lonlat": True}
        pixel, weights = healpy.get_interp_weights(self.nside, *place, **options)
        nearest = healpy.ang2pix(self.nside, *place, **options)
        return _interpolated(self._look_up(pixel), weights, self._look_up(nearest))


@dataclass(frozen=True, eq=False)
class _OnImage:
    #: An `astropy.wcs.WCS`.
    system: Any
    matrix: Real
    #: Over (y, x), with a border of NaN.
    values: Real

    def at(self, ra: Real, dec: Real) -> Real:
        system = self.system.deepcopy()  # Threads cannot share one.
        world = _in_frame(self.matrix, ra, dec)[:: 1 if system.wcs.lng == 0 else -1]
        x, y = (
            np.clip(np.nan_to_num(along + 1), 0, size - 1.001)
            for along, size in zip(system.world_to_pixel_values(*world), self.values.shape[::-1], strict=True)
        )
        corners = [(y.astype(int) + down, x.astype(int) + across) for down in (0, 1) for across in (0, 1)]
        weights = np.array([(1 - np.abs(y - row)) * (1 - np.abs(x - column)) for row, column in corners])
        nearest = self.values[np.rint(y).astype(int), np.rint(x).astype(int)]
        return _interpolated(np.array([self.values[corner] for corner in corners]), weights, nearest)


def read_known_screen(settings: Derotation, codes: Sequence[float], notes: Notes) -> KnownScreen | None:
    """A pixel that holds one of the `codes` is blank."""
    if not isinstance(settings.rm, str):
        return None if settings.rm is None else _Uniform(settings.rm)
    with reading(split_label(settings.rm)[0]):
        return _ScreenFile(settings.rm, settings, codes, notes).read()


class _ScreenFile:
    def __init__(self, path: str, settings: Derotation, codes: Sequence[float], notes: Notes) -> None:
        self._path, self._settings, self._codes, self._notes = path, settings, codes, notes

    def read(self) -> KnownScreen:
        file, label = split_label(self._path)
        if binary_format(file) != "fits":
            raise InputError(
                f"derotation.rm: {file} is not a FITS file. Save a HEALPix map with healpy.write_map, or an "
                "image with its coordinates."
            )
        with open_fits(file) as hdus:
            hdu = self._extension(hdus, file, label)
            return self._from_image(hdu) if hdu.is_image else self._from_table(hdu)

    def _extension(self, hdus: "HDUList", file: str, label: str | None) -> Any:
        with_data = {k: hdu for k, hdu in enumerate(hdus) if hdu.size}
        named = [
            hdu
            for k, hdu in with_data.items()
            if label is None or label.strip().lower() in (str(k), hdu.name.lower())
        ]
        if len(named) == 1:
            return named[0]
        if not with_data:
            raise InputError(f"derotation.rm: {file} holds no data. Name a map of the rotation measure.")
        listed = ", ".join(f"[{k}] {hdu.name}".strip() for k, hdu in with_data.items())
        raise InputError(
            f"derotation.rm: {file} has {'several extensions' if named else f'no data in [{label}]'}. Name "
            f'the one that holds the rotation measure in rad/m², as in "{file}[N]". It has: {listed}.'
        )

    def _frame(self, in_file: SkyFrame | None) -> SkyFrame:
        in_suite = self._settings.rm_frame
        if in_suite and in_file and in_suite != in_file:
            self._notes.warn(
                f"{self._path} says {in_file}, and derotation.rm_frame says {in_suite}, which is used."
            )
        if frame := in_suite or in_file:
            return frame
        raise InputError(
            f'{self._path} does not say which coordinates it is in. Set derotation.rm_frame to "galactic", '
            '"equatorial" or "ecliptic", as its makers describe it.'
        )

    def _checked(self, values: Real, unit: str | None) -> Real:
        """The values in rad/m², with NaN where there is none."""
        if values.dtype.kind not in "iuf":
            raise InputError(f"{self._path} holds no numbers. Name a map of the rotation measure.")
        with np.errstate(over="ignore"):
            values = np.array(values, np.float32)
        values[
            ~((values > UNSEEN) & (values < np.inf)) | np.isin(values, np.array(self._codes, np.float32))
        ] = np.nan
        if np.isnan(values).all():
            raise InputError(f"Every value of {self._path} is blank. Name a map of the rotation measure.")
        extreme = float(values.flat[np.nanargmax(np.abs(values))])
        factor = _to_rad_per_m2(self._path, unit or "")
        if abs(extreme) * factor > _SUSPECT and (count := np.count_nonzero(values == extreme)) > 1:
            self._notes.warn(
                f"{self._path} has {count:,} pixels of {extreme:g}, which are used as rotation measures. If "
                "that value marks a blank pixel, add it to catalogue.missing."
            )
        return values * np.float32(factor)

    def _from_table(self, hdu: Any) -> KnownScreen:
        header, columns = keywords(hdu.header), table_columns(hdu)
        listed = next((name for name in columns if PIXEL_NAMES.fullmatch(name)), None)
        pixel = columns.pop(listed) if listed and len(columns) > 1 else None
        name = self._column(list(columns))
        values = self._checked(columns[name], hdu.columns[name].unit)
        nside = int(float(header.get("NSIDE", 0)))
        if pixel is None and is_map_size(len(values)):
            nside = round(math.sqrt(len(values) / 12))
        elif pixel is None or not nside or not np.all((pixel >= 0) & (pixel < 12 * nside**2)):
            raise InputError(
                f"{self._path} is not a HEALPix map: it has {len(values):,} values, which is not 12 nside², "
                "and no pixel numbers that fit an NSIDE. Give each source's own RM as catalogue.columns.rm."
            )
        if (ordering := stated_ordering(header)) is None:
            raise InputError(
                f"{self._path} does not say how its pixels are ordered. Add ORDERING = 'RING' or 'NESTED' to "
                "its header."
            )
        if ordering == "nested":
            check_nested(self._path, nside, "its header")
        if pixel is not None:
            pixel, order = np.unique(pixel.astype(np.int64), return_index=True)
            values = values[order]
        matrix = from_equatorial(self._frame(stated_frame(header)))
        return _OnHealpix(nside, ordering == "nested", matrix, values, pixel)

    def _column(self, names: list[str]) -> str:
        wanted = self._settings.rm_column
        found = [name for name in names if wanted is None or name.lower() == wanted.lower()]
        if len(found) == 1:
            return found[0]
        if wanted is None:
            raise InputError(
                f"{self._path} has the columns {', '.join(names)}. Set derotation.rm_column to the one that "
                "holds the rotation measure."
            )
        raise InputError(
            f"derotation.rm_column: {self._path} has no column {wanted}. {suggest(wanted, names)}"
        )

    def _from_image(self, hdu: Any) -> KnownScreen:
        from astropy import wcs

        with warnings.catch_warnings(action="ignore"):
            whole = wcs.WCS(hdu.header)
            system = whole.celestial if whole.has_celestial else None
        if system is None or system.wcs.lngtyp not in _FRAME_OF_AXIS:
            raise InputError(
                f"{self._path} is an image that does not say where it lies on the sky. Give it a WCS, with "
                "CTYPE1 and CTYPE2 such as RA---SIN and DEC--SIN."
            )
        if hdu.data.size != math.prod(system.array_shape):
            raise InputError(
                f"{self._path} is a cube of shape {hdu.data.shape}. Save the plane that holds the rotation "
                "measure by itself."
            )
        values = without_bad_data(hdu.data.reshape(system.array_shape), hdu.header)
        values = self._checked(values, str(hdu.header.get("BUNIT", "")))
        frame = self._frame(_FRAME_OF_AXIS[system.wcs.lngtyp])
        is_own = frame == "equatorial" and system.wcs.lngtyp == "RA"
        matrix = _to_equinox_of(system) if is_own else from_equatorial(frame)
        return _OnImage(system, matrix, np.pad(values, 1, constant_values=np.nan))


def _to_equinox_of(system: Any) -> Real:
    """The matrix from today's equatorial unit vectors to an image's, which may be those of B1950."""
    from astropy.coordinates import SkyCoord
    from astropy.wcs.utils import wcs_to_celestial_frame

    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg").transform_to(wcs_to_celestial_frame(system))
    return np.asarray(axes.cartesian.xyz.value)


def _to_rad_per_m2(path: str, unit: str) -> float:
    from astropy import units

    plain = re.sub(r"[\s.*^()\[\]]", "", unit.lower())
    if plain in ("", "-", "unknown", "none", "n/a"):
        return 1.0
    if spelt := _PER_SQUARE_METRE.fullmatch(plain):
        return 1.0 if spelt[1] == "rad" else math.radians(1)
    try:
        with warnings.catch_warnings(action="ignore"):
            return float(units.Unit(unit).to("rad/m2", equivalencies=units.dimensionless_angles()))
    except ValueError:
        raise InputError(
            f"{path} is in {unit!r}, and a rotation measure is in rad/m². Name another map, or mend its "
            "header."
        ) from None
