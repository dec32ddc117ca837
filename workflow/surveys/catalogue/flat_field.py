"""Fit a flat field to the sources of a catalogue."""

import operator
from collections.abc import Sequence

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.sky.flat import deproject, project

from ...readers.catalogues.sources import Part, SourceFiles
from ...settings.config import Config
from ..observation import Compute
from .folding import fold

#: For the sake of partners a field grows to at most so many times its width, and to at most so many degrees.
_MOST_GROWTH, _WIDEST_DEG = 3, 20


def _direction(sources: SourceFiles, parts: list[Part]) -> Real:
    total = np.zeros(3)
    for batch in sources.read(parts, None):
        ra, dec = np.radians(batch.ra), np.radians(batch.dec)
        total += [np.sum(np.cos(dec) * np.cos(ra)), np.sum(np.cos(dec) * np.sin(ra)), np.sum(np.sin(dec))]
    return total


def _reach(sources: SourceFiles, parts: list[Part], centre: tuple[float, float]) -> Real:
    """The furthest offsets north, west, south and east. They are NaN if any source is on the far side."""
    reach = np.full(4, -np.inf)
    for batch in sources.read(parts, None):
        north, west, _ = project(batch.ra, batch.dec, centre)
        reach = np.maximum(reach, [north.max(), west.max(), -north.min(), -west.min()])
    return reach


def _furthest(first: Real, second: Real) -> Real:
    return np.asarray(np.maximum(first, second))


def fit_flat_field(
    config: Config, sources: SourceFiles, partners: Sequence[SourceFiles], compute: Compute
) -> Config:
    """Centre a flat field on the catalogue's extent, and make it just hold every usable source.

    Whole cells are then added on each side, to hold the sources of any partners too.
    """
    sky = config.sky
    centre, shape = sky.centre_deg, sky.shape

    def reach_from(point: list[float]) -> Real:
        reach = fold(sources, compute, _reach, _furthest, (point[0], point[1]))
        if not np.all(reach < 1):
            raise InputError('The catalogue is too wide for a flat field. Use sky.geometry = "healpix".')
        return np.asarray(np.nan_to_num(reach, neginf=0))

    def in_cells(reach: Real) -> Real:
        return np.asarray(reach.reshape(2, 2).max(axis=0) / np.radians(sky.cell_arcmin / 60))

    if centre is None:
        x, y, z = fold(sources, compute, _direction, operator.add)
        mean = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).tolist()
        reach = reach_from(mean)
        north, west = (reach[:2] - reach[2:]) / 2
        centre = [round(float(angle), 6) for angle in deproject(north, west, (mean[0], mean[1]))]
    if shape is None:
        own, added = (2 * in_cells(reach_from(centre))).astype(int) + 1, np.zeros(2)
        for partner in partners:
            needed = (
                np.floor(
                    in_cells(fold(partner, compute, _reach, _furthest, (centre[0], centre[1]))) - own / 2
                )
                + 1
            )
            added = np.maximum(added, np.nan_to_num(needed, nan=np.inf))
        most = np.maximum(np.minimum(_MOST_GROWTH * own, _WIDEST_DEG * 60 / sky.cell_arcmin) - own, 0) // 2
        shape = (own + 2 * np.minimum(added, most)).astype(int).tolist()
    return config.model_copy(update={"sky": sky.model_copy(update={"centre_deg": centre, "shape": shape})})
