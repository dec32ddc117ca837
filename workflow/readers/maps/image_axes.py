"""How an image's pixels lie on the sky, from its header as `astropy.wcs` reads it."""

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.sky.flat import project

if TYPE_CHECKING:
    from astropy.io.fits import Header

_GIVES_A_SCALE = re.compile(r"(CD|PC)\d+_?\d+|CDELT\d")
_LONGITUDE, _LATITUDE = re.compile("RA|.LON"), re.compile("DEC|.LAT")
#: Rows that run north, and columns that run west.
_AS_CELLS = np.eye(2)


def upright(path: str, values: Real, header: "Header") -> tuple[Real, float | None]:
    """Turn (component, y, x) to rows that run north and columns west. Add a pixel's side in arcmin."""
    if not any(map(_GIVES_A_SCALE.fullmatch, header)):  # LensTools gives the whole side, in degrees.
        return values, 60 * header["ANGLE"] / values.shape[2] if "ANGLE" in header else None
    steps = _steps(header)
    side = np.abs(steps).max()
    signs = np.round(steps / side)
    if not np.allclose(steps, side * signs, 0, 1e-4 * side) or not np.array_equal(signs @ signs.T, _AS_CELLS):
        raise InputError(f"{path} has pixels that are turned or not square. Regrid it, north up.")
    if not signs[0, 0]:
        values, signs = values.mT, signs[::-1]
    return values[:, :: int(signs[0, 0]), :: int(signs[1, 1])], float(60 * side)


def _steps(header: "Header") -> Real:
    """In degrees, over (one pixel along y or x, towards the north or the west)."""
    from astropy import units, wcs

    header = header.copy()
    if "CDELT1" in header and "CDELT2" not in header:
        header["CDELT2"] = abs(header["CDELT1"])
    with warnings.catch_warnings(action="ignore"):
        system = wcs.WCS(header)
        if system.has_celestial:
            plane = system.celestial
            # At the reference pixel, since north turns across any wide image.
            places = plane.wcs_pix2world(plane.wcs.crpix + np.array([[0, 0], [0, 0.01], [0.01, 0]]), 1)
            lon, lat = places[:, plane.wcs.lng], places[:, plane.wcs.lat]
            north, west, _ = project(lon[1:], lat[1:], (lon[0], lat[0]))
            return np.asarray(100 * np.degrees(np.transpose([north, west])))
        matrix = system.pixel_scale_matrix[:2, :2]
    unit = str(header.get("CUNIT1", "")).strip().lower() or "deg"
    matrix = matrix * units.Unit(re.sub(r"^(deg|rad|arcmin|arcsec)[a-z]*$", r"\1", unit)).to("deg")
    first = str(header.get("CTYPE1", "")).upper()
    if _LONGITUDE.match(first) or _LATITUDE.match(first):
        east, north = matrix if _LONGITUDE.match(first) else matrix[::-1]
        return np.asarray(np.transpose([north, -east])[::-1])
    return np.asarray(np.abs(matrix).T[::-1, ::-1])  # Off the sky, only the scale counts.
