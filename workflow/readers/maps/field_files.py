"""Read one of the user's maps of convergence or shear: HEALPix or an image, from FITS or .npy."""

import hashlib
import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from radiowl.arrays import Real
from radiowl.catalogues.frames import Frame, mirror_frames, signs_to_north_west
from radiowl.errors import InputError
from radiowl.sky.flat import Flat
from radiowl.sky.geometry import Geometry
from radiowl.sky.healpix import Healpix
from radiowl.sky.pixels import in_ring_order
from radiowl.sky.resampling import shear_from_image, shear_from_sphere

from ...settings.skies import Fields
from ..tables import reading, split_label
from .image_axes import upright
from .map_formats import (
    PIXEL_NAMES,
    UNSEEN,
    binary_format,
    check_nested,
    is_map_size,
    keywords,
    looks_nested,
    open_fits,
    read_npy,
    stated_ordering,
    table_columns,
    without_bad_data,
)

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header

Stated = TypeVar("Stated", str, float)
_NONE = np.zeros(0, np.int64)
_SHEAR_NAMES = [re.compile(rf"(?i)(gamma|g|e|shear|ia)_?{n}|{s}(_\w+)?") for n, s in ("1Q", "2U")]
_CONVERGENCE_NAME = re.compile(r"(?i)(kappa|convergence)\w*")
#: Names that say nothing but a column's place.
_PLAIN_NAME = re.compile(r"(?i)(col(umn)?|signal|f)?_?\d+")


@dataclass(frozen=True, eq=False)
class FieldMap:
    """A whole map, in RING order or with rows running north and columns west."""

    grid: Healpix | Flat
    #: (component, pixel): κ, or γ₁ and γ₂ from north towards west. NaN where there is no data.
    values: Real
    #: What had to be assumed to read it. Each follows the file's name in a warning.
    doubts: list[str]
    #: Whether only their number says that its planes or columns hold a shear.
    has_unnamed_planes: bool = False

    @property
    def is_convergence(self) -> bool:
        return len(self.values) == 1

    def digest(self) -> str:
        """A digest of the map and not of its file, which may hold other maps too."""
        layout = self.grid.shape if isinstance(self.grid, Flat) else ()
        summed = hashlib.sha256(f"{self.values.shape} {layout} {self.grid.cell_area:.5e}".encode())
        summed.update(np.ascontiguousarray(self.values).data)
        return summed.hexdigest()

    def at(self, ra: Real, dec: Real) -> Real:
        """The map's values over (component, place). They are NaN off an image."""
        pixel = self.grid.locate(ra, dec)[0]
        return np.where(pixel >= 0, self.values[:, pixel], np.nan)

    def is_shear_on_cells_of(self, geometry: Geometry) -> bool:
        if self.is_convergence or not math.isclose(self.grid.cell_area, geometry.cell_area, rel_tol=1e-5):
            return False
        if isinstance(self.grid, Flat) and isinstance(geometry, Flat):
            return not np.any(np.subtract(self.grid.shape, geometry.shape) % 2)
        return isinstance(geometry, Healpix)

    def resample(self, geometry: Geometry, out: Real) -> None:
        """Write the shear in the cells, without the multipoles past the last band."""
        if isinstance(self.grid, Healpix):
            shear_from_sphere(self.values, geometry, out)
        else:
            assert isinstance(geometry, Flat)
            shear_from_image(self.values.reshape(-1, *self.grid.shape), self.grid.cell, geometry, out)

    def write_shear(self, geometry: Geometry, out: Real) -> None:
        """Write the shear in the cells.

        Shear that is already on the cells is used as it is.
        """
        if self.is_shear_on_cells_of(geometry):
            out[:] = self.at(*geometry.positions())
        else:
            self.resample(geometry, out)


def read_field(path: str, settings: Fields, geometry: Geometry, prefers_shear: bool = True) -> FieldMap:
    """Read one map of the convergence or the shear.

    An image is centred on the geometry's own field. A file may hold both the convergence and the shear.
    """
    with reading(path):
        return _FieldFile(path, settings, geometry, prefers_shear).read()


class _FieldFile:
    def __init__(self, path: str, settings: Fields, geometry: Geometry, prefers_shear: bool) -> None:
        self._path, self._settings, self._geometry = path, settings, geometry
        self._prefers_shear = prefers_shear
        self._header: dict[str, str] = {}
        self._doubts: list[str] = []
        self._has_unnamed_planes = self._is_iau = False

    def read(self) -> FieldMap:
        path, label = split_label(self._path)
        if (form := binary_format(path)) == "fits":
            with open_fits(path) as hdus:
                return self._from_fits(hdus, label)
        if form == "npy":
            if label is not None:
                raise InputError(
                    f"{self._path} is a .npy file, which has no extensions. Save each map by itself."
                )
            return self._from_array(read_npy(path))
        raise InputError(
            f"{self._path} is not a FITS or .npy file. Save each map with healpy.write_map or numpy.save."
        )

    def _stated(self, key: str, in_suite: Stated | None, in_file: Stated | None) -> Stated | None:
        if in_suite is not None and in_file is not None and f"{in_suite:.6}" != f"{in_file:.6}":
            self._doubts.append(f"says {in_file:.6}, and fields.{key} says {in_suite}, which is used.")
        return in_file if in_suite is None else in_suite

    # Which arrays of the file are the map

    def _from_fits(self, hdus: "HDUList", label: str | None) -> FieldMap:
        named = [
            hdu
            for number, hdu in enumerate(hdus)
            if label is None or label.upper() in (str(number), hdu.name)
        ]
        if not named:
            raise InputError(
                f"{self._path} names an extension that its file lacks: it has 0 to {len(hdus) - 1}. Add the "
                "map, or use fewer mocks or bins."
            )
        full = [hdu for hdu in named if hdu.header.get("NAXIS")]
        if len(full) > 1:
            names = [_CONVERGENCE_NAME, *_SHEAR_NAMES]
            kappa, *shear = ([x for x in full if x.is_image and name.fullmatch(x.name)] for name in names)
            if len(kappa) > 1 or any(len(component) != 1 for component in shear):
                raise InputError(
                    f"{self._path} has several extensions. Name the one with the map, as in {self._path}[1]."
                )
            full = kappa + shear[0] + shear[1]
        if not full:
            raise InputError(f"{self._path} holds no data. Name a file, or an extension, with a map.")
        self._header = keywords(full[0].header)
        self._is_iau = any(
            re.fullmatch("POLCC?ONV IAU", f"{key} {x}")
            for hdu in (hdus[0], *full)
            for key, x in keywords(hdu.header).items()
        )
        if not full[0].is_image:
            return self._from_columns(table_columns(full[0]))
        arrays = [without_bad_data(np.squeeze(hdu.data), hdu.header) for hdu in full]
        return self._from_array(arrays[0] if len(arrays) == 1 else np.stack(arrays), full[0].header)

    def _from_array(self, array: Real, header: "Header | None" = None) -> FieldMap:
        shape, array = array.shape, np.squeeze(array)
        if array.dtype.names:
            return self._from_columns({name: array[name] for name in array.dtype.names})
        if array.ndim > 1 and array.shape[-1] <= 3:
            array = np.moveaxis(array, -1, 0)
        parts = list(array) if array.ndim > 1 and len(array) <= 3 else [array]
        is_stack = parts[0].ndim == 2 and is_map_size(max(shape)) and max(shape) > 50 * min(array.shape)
        if parts[0].ndim not in (1, 2) or is_stack or array.dtype.kind not in "iufc":
            raise InputError(
                f"{self._path} holds {array.dtype.name} of shape {shape}. Give one bin's map in each file: "
                "κ, or γ₁ and γ₂ along the first axis."
            )
        values = self._components({str(number): part for number, part in enumerate(parts)})
        return self._on_sphere(values) if values.ndim == 2 else self._on_plane(values, header)

    def _from_columns(self, columns: dict[str, Real]) -> FieldMap:
        index = next((name for name in columns if PIXEL_NAMES.fullmatch(name)), None)
        if index is None or len(columns) == 1:
            return self._on_sphere(self._components(columns))
        if "NSIDE" not in self._header:
            raise InputError(
                f"{self._path} lists pixels, and does not give NSIDE. Save it with healpy.write_map."
            )
        pixel, listed = columns.pop(index).astype(np.int64), self._components(columns)
        values = np.full((len(listed), 12 * int(self._header["NSIDE"]) ** 2), np.nan, np.float32)
        values[:, pixel] = listed
        return self._on_sphere(values)

    def _components(self, columns: dict[str, Real]) -> Real:
        """Which planes to use.

        Their names decide if they can. Otherwise the planes are κ; or γ₁ and γ₂; or κ, γ₁ and γ₂, as FLASK
        writes them.
        """
        shear = [values for name in _SHEAR_NAMES for key, values in columns.items() if name.fullmatch(key)]
        kappa = [values for key, values in columns.items() if _CONVERGENCE_NAME.fullmatch(key)]
        if len(shear) == 2 or len(kappa) == 1:
            parts = shear if len(shear) == 2 and (self._prefers_shear or len(kappa) != 1) else kappa
        elif len(columns) <= 3 and not kappa and (not shear or len(columns) == 1):
            used = list(columns)[:1] if len(columns) == 3 and not self._prefers_shear else list(columns)[-2:]
            parts, self._has_unnamed_planes = [columns[name] for name in used], len(used) == 2
            if len(used) == 2 and not all(_PLAIN_NAME.fullmatch(name) for name in used):
                self._doubts.append(
                    f"has its columns {' and '.join(used)} taken as γ₁ and γ₂. Name them gamma1 and gamma2, "
                    "or name one kappa."
                )
        else:
            raise InputError(
                f"{self._path} has the columns {', '.join(columns)}. Give one bin's map in each file: κ, or "
                "γ₁ and γ₂."
            )
        if len(shear) == 1 == len(columns):
            self._doubts.append(
                f"is taken as convergence, and its column is {next(iter(columns))}. Give γ₂ too."
            )
        if parts[-1].dtype.kind == "c":
            parts = [parts[-1].real, parts[-1].imag]
        values = np.array(parts, np.float32)
        values[:, ~np.all((values > UNSEEN) & (values < np.inf), axis=0)] = np.nan
        if len(values) == 2:
            values *= signs_to_north_west(self._frame()).reshape(2, *[1] * (values.ndim - 1))
        return values

    def _frame(self) -> Frame:
        """The frame of the shear.

        POLCCONV = 'IAU' says that angles run towards the east. It overrules only the default.
        """
        frame = self._settings.frame
        if self._is_iau and not self._settings.states_frame:
            return "north-east"
        if self._is_iau and frame in mirror_frames("north-east"):
            self._doubts.append(f"says POLCCONV = 'IAU', and fields.frame says {frame}, which is used.")
        return frame

    # The two kinds of grid

    def _on_sphere(self, values: Real) -> FieldMap:
        if values.ndim != 2 or not is_map_size(values.shape[1]):
            raise InputError(
                f"{self._path} is not a HEALPix map: it has {values[0].size} values, not 12 nside². Save a "
                "flat map as an image with two axes."
            )
        nside = round(math.sqrt(values.shape[1] / 12))
        ordering = self._stated("ordering", self._settings.ordering, stated_ordering(self._header))
        if ordering is None and (self._header or looks_nested(np.nan_to_num(values[0]), 1.05)):
            raise InputError(
                f"{self._path} does not say how its pixels are ordered"
                f'{"" if self._header else ", and looks NESTED"}. Set fields.ordering to "ring" or "nested".'
            )
        if ordering == "nested":
            check_nested(self._path, nside, "fields.ordering")
            values = in_ring_order(values)
        if re.match("G|E$|ECL", self._header.get("COORDSYS", "")):
            self._doubts.append(
                f"says COORDSYS = {self._header['COORDSYS']}, and is taken as equatorial. If it matters "
                "which part the footprint sees, rotate it first."
            )
        return FieldMap(Healpix(nside, _NONE, _NONE), values, self._doubts, self._has_unnamed_planes)

    def _on_plane(self, values: Real, header: "Header | None") -> FieldMap:
        field, shape = self._geometry, (values.shape[1], values.shape[2])
        if not isinstance(field, Flat):
            raise InputError(
                f'{self._path} is an image of {shape[0]} × {shape[1]} pixels. Set sky.geometry = "flat", or '
                "give HEALPix maps."
            )
        values, in_file = upright(self._path, values, header) if header else (values, None)
        shape = values.shape[1], values.shape[2]
        arcmin = self._stated("pixel_arcmin", self._settings.pixel_arcmin, in_file)
        if arcmin is None and shape != field.shape:
            self._doubts.append(
                "gives no pixel scale, so its pixels are taken as the cells. Set fields.pixel_arcmin."
            )
        pixel = field.cell if arcmin is None else math.radians(arcmin / 60)
        values = values.reshape(len(values), -1)
        return FieldMap(
            Flat(pixel, shape, field.centre, _NONE, _NONE), values, self._doubts, self._has_unnamed_planes
        )
