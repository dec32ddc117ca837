"""From [sky] and [spectra] to a geometry, its cells and its bands."""

import numpy as np
from distributed.system import MEMORY_LIMIT

from radiowl.arrays import Integer, Real
from radiowl.errors import InputError
from radiowl.sky.flat import Flat
from radiowl.sky.geometry import Geometry
from radiowl.sky.healpix import Healpix, polar_cap

from ...notes import Notes
from ...settings.config import Config
from ...settings.sections import Sky
from .mask_files import read_mask
from .masks import MapMask, Region

_NONE = np.zeros(0, np.int64)


def make_grid(sky: Sky, notes: Notes) -> Geometry:
    """The whole pixelisation, before a footprint or bands are chosen."""
    if sky.geometry == "healpix":
        return Healpix(sky.nside, _NONE, _NONE)
    (ny, nx), (ra, dec) = sky.shape or (256, 256), sky.centre_deg or (0.0, 0.0)
    side = max(ny, nx) * sky.cell_arcmin / 60
    if side > 90 or ny * nx > 8192**2:
        raise InputError(
            f"A flat field of {ny} × {nx} cells, {side:.0f}° wide, is too large. Use sky.geometry = "
            '"healpix".'
        )
    if side > 20:
        notes.warn(
            f'A flat field {side:.0f}° wide distorts scales by 1% or more. Use sky.geometry = "healpix".'
        )
    return Flat(float(np.radians(sky.cell_arcmin / 60)), (ny, nx), (ra, dec), _NONE, _NONE)


def select_cells(sky: Sky, grid: Geometry, notes: Notes) -> tuple[Integer, Real | None]:
    """Return the footprint's pixels, and the mask's values there if there is one."""
    cells = grid.grid_size * (sky.area_deg2 or 41253) / 41253
    if sky.mask is None and 150 * cells > MEMORY_LIMIT:  # Refuse before even listing them.
        raise InputError(
            f"These {cells:.3g} cells need over {150 * cells / 1e9:.0f} GB, and this machine has "
            f"{MEMORY_LIMIT / 1e9:.0f} GB. Lower the resolution or the area."
        )
    if sky.area_deg2 is not None:
        return polar_cap(sky.nside, sky.area_deg2), None
    if sky.mask is None:
        return np.arange(grid.grid_size), None
    mask = read_mask(sky, notes)
    if sky.geometry == "healpix":
        depth = mask.resampled(sky.nside)
    else:
        depth = mask.at(*grid.on(np.arange(grid.grid_size), _NONE).positions())
    if not depth.any():
        raise InputError(
            f"The mask {sky.mask} is empty: no cell has a value above 0. Give one that covers the survey."
        )
    return np.flatnonzero(depth), depth[depth > 0]


def regular_edges(lmin: int, lmax: int, width: int) -> Integer:
    return np.array([lmin, *range(lmin + width, lmax + 2 - max(width // 2, 1), width), lmax + 1])


def band_edges(config: Config, grid: Geometry) -> Integer:
    spectra, cell = config.spectra, grid.cell_area**0.5
    if spectra.edges:
        edges, key = np.array(spectra.edges), "spectra.edges"
    else:
        lmax = spectra.lmax or round(2 * (np.pi / 3) ** 0.5 / cell)
        if spectra.lmin >= lmax:
            raise InputError(f"spectra.lmin = {spectra.lmin} must be below spectra.lmax = {lmax}.")
        narrowest = (
            4 * np.pi / (cell * min(config.sky.shape or [256])) if config.sky.geometry == "flat" else 0
        )
        width = spectra.band_width or 64 * max(1, int(np.ceil(narrowest / 64)))
        edges, key = regular_edges(spectra.lmin, lmax, width), "spectra.lmax"
    if edges[-1] - 1 > grid.max_ell:
        cure = "raise sky.nside" if config.sky.geometry == "healpix" else "lower sky.cell_arcmin"
        raise InputError(
            f"{key} reaches ℓ = {edges[-1] - 1}, and these cells support ℓ ≤ {grid.max_ell}. Lower it, or "
            f"{cure}."
        )
    return edges


def with_guard_bands(edges: Integer, grid: Geometry) -> tuple[Integer, slice]:
    """Add bands outside those wanted, where there is room, to soak up a real sky's power there."""
    below = [2] if edges[0] - 2 >= (edges[1] - edges[0]) / 2 else []
    width = int(np.max(np.diff(edges[-3:])))
    above = [edges[-1] + k * width for k in (1, 2) if edges[-1] + k * width <= grid.max_ell + 1]
    if not above and grid.max_ell + 1 - edges[-1] >= width / 2:
        above = [grid.max_ell + 1]
    return np.array([*below, *edges, *above]), slice(len(below), len(below) + len(edges) - 1)


def cells_for(config: Config, galaxies: float, required: float) -> str:
    """The setting whose cells would hold `required` galaxies, where today's hold `galaxies`."""
    ratio = (required / galaxies) ** 0.5
    if config.sky.geometry == "flat":
        return f"sky.cell_arcmin = {np.ceil(10 * config.sky.cell_arcmin * ratio) / 10:g}"
    return f"sky.nside = {2 ** max(1, int(np.log2(config.sky.nside / ratio)))}"


def allowed_region(sky: Sky, notes: Notes) -> Region | None:
    """Where a catalogue's sources are kept, at the mask's own resolution."""
    if sky.area_deg2 is not None:
        return MapMask(
            np.arange(12 * sky.nside**2) <= polar_cap(sky.nside, sky.area_deg2)[-1], "equatorial"
        ).region()
    return read_mask(sky, notes).region() if sky.mask else None
