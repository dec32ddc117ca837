"""A store's mass map as a FITS file."""

import io
from importlib.metadata import version
from pathlib import Path

import healpy
import numpy as np
import xarray as xr
from astropy.io import fits

from radiowl.arrays import Real
from radiowl.sky.flat import Flat
from radiowl.sky.geometry import Geometry

from ..notes import Notes
from ..settings.config import Config
from ..stages import map_noise
from ..stages.mass_maps import stored_mass_maps
from ..storage.opening import open_suite, stored_grid
from ..storage.stored_settings import stored_config
from .saving import check_output, write_output

_EXTENSIONS = {
    "kappa_e": "The convergence: the E mode of the shear",
    "kappa_b": "The B mode of the shear, which lensing does not make",
    "noise": "The standard deviation of KAPPA_E and of KAPPA_B",
    "ia_e": "The E mode of the intrinsic alignment, inverted as the shear is",
    "ia_b": "The B mode of the intrinsic alignment",
}
#: A HEALPix map with more pixels than this lists only those of the footprint, if that is smaller.
_MOST_WHOLE = 12 * 1024**2


def _default_estimator(config: Config) -> str:
    """The one that takes the intrinsic alignment out with the fewest assumptions."""
    rows = {name: config.estimator_table[name] for name in config.estimators}
    return max(rows, key=lambda x: (rows[x].has_ia, not rows[x].residual_ia, rows[x].is_trained))


def export_mass_map(
    store: str,
    path: Path,
    estimator: str | None,
    smooth_arcmin: float | None,
    number: int | None,
    realisation: int,
) -> str:
    """Write the file, and return the words that say what it holds."""
    check_output(path)
    tree = open_suite(store)
    config = stored_config(tree.attrs)
    name = estimator or _default_estimator(config)
    kappa = stored_mass_maps(tree, [name], smooth_arcmin, number, realisation, with_ia=True)[name]
    grid = stored_grid(tree)
    if config.systematic:
        Notes().warn(f"This map holds the {config.systematic}, which was put in on purpose.")
    cards = [
        ("CREATOR", f"radiowl {version('radiowl')}", ""),
        ("METHOD", "Kaiser-Squires", "Kaiser & Squires 1993"),
        ("ESTIMATR", _as_ascii(name), "the estimator of the shear"),
        ("SMOOTH", kappa.attrs["smooth_arcmin"], "[arcmin] sigma of the Gaussian smoothing"),
        ("BIN", "all" if number is None else number, "redshift bin, counted from 1"),
        *([] if config.catalogue else [("MOCK", realisation, "the simulated survey, counted from 0")]),
        *(
            [("SYSTEMAT", _as_ascii(config.systematic.name), "put in on purpose")]
            if config.systematic
            else []
        ),
        ("NOISEBY", _noise_method(tree), "how each cell's noise was found"),
        ("COMMENT", "Only differences of the convergence are measured, and not its mean.", ""),
        ("COMMENT", "The map is biased near edges and holes, and keeps the cells' own window.", ""),
    ]
    units = fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards))])
    for key, meaning in _EXTENSIONS.items():
        if key in kappa and kappa[key].notnull().any():
            units.append(_extension(grid, key.upper(), kappa[key].values))
            units[-1].header.extend([*cards, ("COMMENT", meaning)])
    units.writeto(file := io.BytesIO())
    write_output(path, file.getvalue())
    bins = "all bins" if number is None else f"bin {number}"
    return f"Mass map of {name}, for {bins}, smoothed by σ = {kappa.attrs['smooth_arcmin']:g}′"


def _noise_method(tree: xr.DataTree) -> str:
    if map_noise.GROUP in tree.children:
        return "zero-signal maps"
    return "map minus truth" if "truth" in tree["maps"] else "map with its signal"


def _as_ascii(text: str) -> str:
    return text.encode("unicode_escape").decode()


def _extension(grid: Geometry, name: str, values: Real) -> fits.ImageHDU | fits.BinTableHDU:
    if isinstance(grid, Flat):
        image = np.full(grid.grid_size, np.nan, np.float32)
        image[grid.pixel] = values
        return fits.ImageHDU(image.reshape(grid.shape), _world_coordinates(grid), name=name)
    is_listed = grid.grid_size > max(_MOST_WHOLE, 3 * len(values))
    if is_listed:
        columns = [fits.Column("PIXEL", "J", array=grid.pixel), fits.Column(name, "E", array=values)]
    else:
        whole = np.full(grid.grid_size, healpy.UNSEEN, np.float32)
        whole[grid.pixel] = values
        columns = [fits.Column(name, "E", array=whole)]
    header = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "COORDSYS": "C", "BAD_DATA": healpy.UNSEEN}
    header |= {"NSIDE": healpy.npix2nside(grid.grid_size), "FIRSTPIX": 0, "LASTPIX": grid.grid_size - 1}
    header |= {
        "INDXSCHM": "EXPLICIT" if is_listed else "IMPLICIT",
        "OBJECT": "PARTIAL" if is_listed else "FULLSKY",
    }
    return fits.BinTableHDU.from_columns(columns, fits.Header(header), name=name)


def _world_coordinates(grid: Flat) -> fits.Header:
    """Rows run north and columns west, as FITS images usually do."""
    header = fits.Header({"RADESYS": "ICRS", "LONPOLE": 180.0})
    axes = zip(("RA---TAN", "DEC--TAN"), grid.centre, grid.shape[::-1], (-1, 1), strict=True)
    for axis, (kind, centre, size, sign) in enumerate(axes, 1):
        keys = {"CTYPE": kind, "CUNIT": "deg", "CRVAL": float(centre), "CRPIX": (size + 1) / 2}
        header.update(
            {f"{key}{axis}": x for key, x in (keys | {"CDELT": sign * np.degrees(grid.cell)}).items()}
        )
    return header
