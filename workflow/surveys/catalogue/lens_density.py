"""The density contrast of real lenses, against their mask or their randoms, and its shot noise."""

from typing import NamedTuple

import numpy as np

from radiowl.arrays import Integer, Real
from radiowl.draws import Purpose
from radiowl.errors import InputError
from radiowl.sky.geometry import SUBCELLS, nested_keys
from radiowl.theory.field_table import DENSITY, Field

from ...notes import Notes
from ...readers.maps.footprint import select_cells
from ...readers.maps.mask_files import read_mask
from ..partner_cells import JointCells, PartnerBin
from ..white_noise import NoiseTerm
from .census import Findings

#: A flat field's cell is covered by the mean of the mask at so many places along each side.
_SAMPLES = 8
#: The weight of a cell that has a lens and no weight of its own, beside a mean of 1. It lets the lens count.
_LEAST_WEIGHT = 1e-6
#: A patch of sky that should hold so many points is not empty by chance. This share of such patches warns.
_SURELY_SOME, _EMPTY_SHARE = 30, 0.02


class Coverage(NamedTuple):
    """Where lenses could have been found. Each array is over (bin or 1, cell)."""

    pixel: Integer
    weight: Real
    #: Σw² of any randoms.
    squared_weight: Real | None = None


class LensMaps(NamedTuple):
    bins: list[PartnerBin]
    #: Over (bin, joint cell).
    density: Real
    noise: list[NoiseTerm]


def coverage_of(lenses: Findings, randoms: Findings | None) -> Coverage:
    if randoms:
        labels = (x.sources.selection.labels for x in (lenses, randoms))
        if "bin" in randoms.sources.columns[0] and len(set(labels)) > 1:
            raise InputError(
                "lenses.randoms have other labels of their bins than the lenses. Give each bin its randoms."
            )
        return Coverage(
            randoms.pixel, randoms.populations["all"].weight, randoms.populations["all"].squared_weight
        )
    sky, grid, notes = lenses.config.sky, lenses.grid, Notes()
    if sky.geometry == "healpix":
        pixel, depth = select_cells(sky, grid, notes)
        return Coverage(pixel, np.ones((1, len(pixel))) if depth is None else depth[None])
    mask, pixel, steps = (
        read_mask(sky, notes),
        np.arange(grid.grid_size),
        (np.arange(_SAMPLES) + 0.5) / _SAMPLES,
    )
    covered = np.zeros(len(pixel))
    for place in np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2, 1):
        covered += mask.at(*grid.within(pixel, pixel, (place * SUBCELLS).astype(np.int64) + 0 * pixel))
    if not covered.any():
        raise InputError(f"The mask {sky.mask} covers no cell. Give one that covers the lenses.")
    return Coverage(np.flatnonzero(covered), covered[None, covered > 0] / _SAMPLES**2)


def lens_maps(lenses: Findings, coverage: Coverage, cells: JointCells, notes: Notes) -> LensMaps:
    """δ = n/n̄ − 1, where n̄ is the coverage, scaled to the bin's total."""
    population = lenses.populations["all"]
    found, squares = (cells.spread(x, lenses.pixel) for x in (population.weight, population.squared_weight))
    means = coverage.weight.mean(axis=1, keepdims=True)
    covered = cells.spread(coverage.weight / means, coverage.pixel)
    weights = list(
        np.where(found.any(axis=0), np.maximum(covered, _LEAST_WEIGHT), covered).astype(np.float32)
    )
    inverses = [1 / np.where(x > 0, x, np.float32(np.inf)) for x in weights]
    of_randoms: list[Real | None] = [None] * len(weights)
    if coverage.squared_weight is not None:
        of_randoms = list(cells.spread(coverage.squared_weight / means**2, coverage.pixel).astype(np.float32))
    sigmas = [
        None if x is None else np.sqrt(x) * inverse for x, inverse in zip(of_randoms, inverses, strict=True)
    ]
    bins, density, noise = [], np.empty(found.shape, np.float32), []
    for index, (own, own_squares) in enumerate(zip(found, squares, strict=True)):
        field, k = Field(DENSITY, index + 1), index % len(weights)
        scale = own.sum() / covered[k].sum()
        bins.append(PartnerBin(field, weights[k], float(scale), of_randoms[k]))
        density[index] = (own / scale - covered[k]) * inverses[k]
        sigma, galaxies = np.sqrt(own_squares) / scale * inverses[k], own**2 / np.maximum(own_squares, 1e-300)
        noise.append(
            NoiseTerm(
                field, Purpose.LENS_NOISE, field.bin, sigma.astype(np.float32), 1, galaxies.astype(np.float32)
            )
        )
        if (of_points := sigmas[k]) is not None and (squared := of_randoms[k]) is not None:
            points = (covered[k] ** 2 / np.maximum(squared, 1e-30)).astype(np.float32)
            noise.append(NoiseTerm(field, Purpose.RANDOMS_NOISE, k, of_points, 1, points))
    _warn_of_mismatch(
        nested_keys(cells.geometry), found, covered, population.count.sum(axis=1), coverage, notes
    )
    return LensMaps(bins, density, noise)


def _warn_of_mismatch(
    keys: Integer, found: Real, covered: Real, counts: Integer, coverage: Coverage, notes: Notes
) -> None:
    """Warn if the lenses and their coverage do not fill the same sky.

    The difference would pass for density.
    """
    key = "lenses.mask" if coverage.squared_weight is None else "lenses.randoms"
    shares = [
        _share_where_empty(keys, covered[index % len(covered)], own, count)
        for index, (own, count) in enumerate(zip(found, counts, strict=True))
    ]
    if len(lacking := np.flatnonzero(np.array(shares) > _EMPTY_SHARE) + 1):
        which, cure = "at all", "Check its frame, or cut that sky out of it."
        if len(lacking) < len(shares):
            which = f"of bin {' or '.join(map(str, lacking))}"
            cure = "Give lenses.randoms that have the bins' column too, so that each bin has its own."
        notes.warn(
            f"About {max(shares):.0%} of the sky of {key} has no lenses {which}, which counts as a void and "
            f"spoils every spectrum of their density. {cure}"
        )
    found, covered = found.sum(axis=0), covered.sum(axis=0)
    if coverage.squared_weight is not None:
        randoms = float(np.sum(coverage.weight.sum(axis=1) ** 2 / coverage.squared_weight.sum(axis=1)))
        if (share := _share_where_empty(keys, found, covered, randoms)) > _EMPTY_SHARE:
            notes.warn(
                f"About {share:.0%} of the lenses lie where {key} has no points, which spoils every spectrum "
                "of their density. Give randoms for all that sky, or cut it away with lenses.mask."
            )


def _share_where_empty(keys: Integer, guide: Real, other: Real, points: float) -> float:
    """The share of one map that lies in patches where another, of so many points, is empty beyond chance."""
    shares = [0.0]
    for level in range(32):
        patch = np.unique(keys >> 2 * level, return_inverse=True)[1]
        share = np.bincount(patch, guide) / guide.sum()
        shares.append(share[(share * points > _SURELY_SOME) & (np.bincount(patch, other) == 0)].sum())
        if len(share) <= 4:
            break
    return max(shares)
