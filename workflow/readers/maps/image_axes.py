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

_SCALE, _MATRIX = re.compile(r"CD0*[12]_?0*[12]|CDELT[12]"), re.compile(r"PC0*[12]_?0*[12]")
_LONGITUDE, _LATITUDE = re.compile("RA|.LON"), re.compile("DEC|.LAT")
#: Rows that run north, and columns that run west.
_AS_CELLS = np.eye(2)
#: How far a pixel may be from an upright square, as a share of its side.
_EXACTLY, _NEARLY = 1e-4, 0.02


def upright(path: str, values: Real, header: "Header") -> tuple[Real, float | None]:
    """Turn (component, y, x) to rows that run north and columns west. Add a pixel's side in arcmin."""
    has_scale, has_matrix = (any(map(x.fullmatch, header)) for x in (_SCALE, _MATRIX))
    header = _completed(header, centre := (np.array(values.shape[:0:-1]) + 1) / 2)
    reference = np.array([header["CRPIX1"], header["CRPIX2"]], float)
    # North turns across any wide image, so the reference pixel is held to more than the centre is.
    places = [(centre, _NEARLY)]
    if np.all(np.abs(reference - centre) <= centre):
        places.append((reference, _EXACTLY))
    for pixel, tolerance in places:
        steps = _steps(path, header, pixel) if has_scale or has_matrix else _AS_CELLS
        side = np.abs(steps).max()
        signs = np.round(steps / side)
        if not np.allclose(steps, side * signs, 0, tolerance * side) or np.any(signs @ signs.T != _AS_CELLS):
            raise InputError(
                f"{path} has pixels that are turned or not square. Regrid it, with north up and the "
                "reference pixel at its centre."
            )
    if not has_scale and np.isclose(side, 1, 1e-4):  # LensTools gives the whole side, in degrees.
        arcmin = 60 * header["ANGLE"] / values.shape[2] if "ANGLE" in header else None
    else:
        arcmin = float(60 * side)
    if not signs[0, 0]:
        values, signs = values.mT, signs[::-1]
    return values[:, :: int(signs[0, 0]), :: int(signs[1, 1])], arcmin


def _completed(header: "Header", centre: Real) -> "Header":
    """The header, with what people leave out of the second axis or spell in their own way."""
    header = header.copy()
    if "CDELT1" in header:
        header.setdefault("CDELT2", abs(header["CDELT1"]))
    for key in ("CUNIT1", "CUNIT2"):
        unit = str(header.get(key, header.get("CUNIT1", ""))).strip().lower() or "deg"
        header[key] = re.sub(r"^(deg|rad|arcmin|arcsec)[a-z]*$", r"\1", unit)
    if "CTYPE1" in header and "CTYPE2" not in header:  # Half a projection is none.
        header["CTYPE1"] = str(header["CTYPE1"]).partition("-")[0]
    for key, middle in zip(("CRPIX1", "CRPIX2"), centre, strict=True):
        header.setdefault(key, middle)
    return header


def _steps(path: str, header: "Header", pixel: Real) -> Real:
    """The steps on the sky at a pixel (x, y), in degrees: (one pixel along y or x, towards the north or
    the west).
    """
    from astropy import units, wcs

    with warnings.catch_warnings(action="ignore"):
        try:
            system = wcs.WCS(header, naxis=2)
        except ValueError as error:  # Its first line names a file of wcslib, and its last the cause.
            cause = str(error).strip().splitlines()[-1].rstrip(".")
            raise InputError(
                f"{path} has coordinates that cannot be read: {cause}. Mend its header."
            ) from None
        if system.has_celestial:
            plane = system.celestial
            places = plane.wcs_pix2world(pixel + np.array([[0, 0], [0, 0.01], [0.01, 0]]), 1)
            lon, lat = places[:, plane.wcs.lng], places[:, plane.wcs.lat]
            north, west, _ = project(lon[1:], lat[1:], (lon[0], lat[0]))
            return np.asarray(100 * np.degrees(np.transpose([north, west])))
        matrix = system.pixel_scale_matrix[:2, :2]
    turn = np.radians(header.get("CROTA2", 0))  # With no projection, astropy leaves it out.
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) @ matrix
    matrix *= [[units.Unit(header[key]).to("deg")] for key in ("CUNIT1", "CUNIT2")]
    first = str(header.get("CTYPE1", "")).upper()
    if _LONGITUDE.match(first) or _LATITUDE.match(first):
        east, north = matrix if _LONGITUDE.match(first) else matrix[::-1]
        return np.asarray(np.transpose([north, -east])[::-1])
    return np.asarray(np.abs(matrix).T[::-1, ::-1])  # Off the sky, only the scale counts.
