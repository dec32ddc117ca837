"""Checks of a catalogue over patches of sky: its angles' turn and scatter, and whether all see one field."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Complex, Integer, Real
from ..galaxies.model import GalaxyModel
from ..statistics.chi_square import FALSE_ALARM, ChiSquare
from .binning import ALONG2, POWER

_MOST_PATCHES, _GALAXIES_PER_PATCH = 256, 200
#: A patch with fewer, in effect, has no Gaussian error.
_FEWEST = 30


class Cells(NamedTuple):
    """One bin's sums in each cell, for the galaxies with an angle or for those without."""

    weight: Real
    weight2: Real
    e: Complex  # Σ w e


class Rotation(NamedTuple):
    """How far the proxy angles lie from the shapes, in degrees from north through east."""

    mean: float
    error: float
    by_patch: Real
    patch_error: Real
    #: Of the patches, about the mean.
    chi2: ChiSquare


class Agreement(NamedTuple):
    """The mean e of the galaxies with an angle, against that of the others."""

    chi2: ChiSquare
    #: The difference of their amplitudes, over that of the field. NaN if no field is detected.
    excess: float
    excess_error: float
    #: The significance of that difference.
    sigmas: float


def make_patches(keys: Integer, galaxies: float, most: int = _MOST_PATCHES) -> Integer:
    """Number each cell's square, from `nested_keys`: the smallest that hold enough galaxies."""
    wanted, squares, shift = min(most, max(galaxies / _GALAXIES_PER_PATCH, 1)), np.unique(keys), 0
    while len(squares) > wanted:
        squares, shift = np.unique(squares >> 2), shift + 2
    return np.searchsorted(squares, keys >> shift)


def _by_patch(patch: Integer, values: Real) -> Real:
    if np.iscomplexobj(values):
        return np.bincount(patch, values.real) + 1j * np.bincount(patch, values.imag)
    return np.bincount(patch, values)


def measure_rotation(
    patch: Integer, cells: Cells, p: Complex, turn: Real, turn2: Real, along: float, model: GalaxyModel
) -> Rotation:
    """The turn of the proxy angles from the shapes.

    It needs each cell's Σ w p, Σ w Im(p e*) and the sum of its squares, and the bin's Σ w Re(p e*).

    Im(p e*) has no response to shear or to IA. It does to their product, through the patch's mean p and
    mean e, and that is taken out.
    """
    weight, weight2, e, p, turn, turn2 = (_by_patch(patch, x) for x in (*cells, p, turn, turn2))
    with np.errstate(invalid="ignore", divide="ignore"):
        usable = weight**2 / weight2 >= _FEWEST
        factor = 1 + 3 * model.shapes.moment(1) / model.shapes.moment(-1) if model.lensing == "exact" else 1
        product = np.where(usable, factor * p * e.conj() / weight, 0)
        self_pairs = np.where(usable, factor * weight2 / weight**2, 0)  # The product has these too.
        turn = (turn - product.imag) / (1 - self_pairs)
        along = (along - product.real.sum()) / (1 - np.average(self_pairs, weights=weight))
        mean, size = turn.sum() / weight.sum(), np.hypot(turn.sum(), along) / weight.sum()
        variance = np.where(usable, (turn2 - mean**2 * weight2) / weight**2, np.nan)
        sine = turn / weight / size
        chi2 = ChiSquare(
            float(np.nansum((turn / weight - mean) ** 2 / variance)), max(int(usable.sum()) - 1, 0)
        )
        # The maps' angles run the other way, and e turns twice as fast as the galaxy.
        return Rotation(
            mean=-math.degrees(math.atan2(turn.sum(), along)) / 2,
            error=float(np.degrees(np.sqrt(turn2.sum()) / weight.sum() / size) / 2),
            by_patch=np.where(usable, -np.degrees(np.arcsin(np.clip(sine, -1, 1))) / 2, np.nan),
            patch_error=np.degrees(np.sqrt(variance) / size) / 2,
            chi2=chi2,
        )


def misalignment_spread(patch: Integer, cells: Cells, count: Real, turn2: Real) -> float:
    """By what share the variance of Im(p e*) differs between patches, beyond chance, or 0.

    That variance follows the errors. Chance is measured by how cells differ within their patches.
    """
    used = count > 0
    patch, weight2, turn2 = np.unique(patch[used], return_inverse=True)[1], cells.weight2[used], turn2[used]
    patches, freedom = patch.max() + 1, len(patch) - patch.max() - 1
    if patches < 2 or freedom < _FEWEST:
        return 0.0
    level, count = turn2 / weight2, count[used]  # A cell's level has a variance that goes as 1/count.
    means, mean = _by_patch(patch, count * level) / _by_patch(patch, count), np.average(level, weights=count)
    within = np.sum(count * (level - means[patch]) ** 2) / freedom
    between = np.sum(count * (means[patch] - mean) ** 2) / (patches - 1)
    if not special.fdtrc(patches - 1, freedom, between / max(within, 1e-300)) < FALSE_ALARM:
        return 0.0
    return float(math.sqrt((between - within) * (patches - 1) / count.sum()) / mean)


def compare_samples(patch: Integer, samples: tuple[Cells, Cells], powers: tuple[float, float]) -> Agreement:
    """Test whether the galaxies with an angle, which come first, see the same field as the others.

    `powers` are each sample's Σ w² |e|².
    """
    means, variances, usable = [], [], np.ones(patch.max() + 1, bool)
    with np.errstate(invalid="ignore", divide="ignore"):
        for cells, power in zip(samples, powers, strict=True):
            weight, weight2, e = (_by_patch(patch, x) for x in cells)
            usable &= (weight > 0) & (weight**2 / weight2 >= _FEWEST)
            means.append(e / weight)
            variances.append(np.divide(power, 2 * weight2.sum()) * weight2 / weight**2)
    if not usable.any():
        return Agreement(ChiSquare(np.nan, 0), np.nan, np.nan, 0.0)
    (first, second), (a, b) = (np.array(x)[:, usable] for x in (means, variances))
    difference, variance = first - second, a + b
    chi2 = ChiSquare(float(np.sum(np.abs(difference) ** 2 / variance)), 2 * len(difference))

    # The noise of this mean is independent of the difference's, so it serves as a template.
    field, noise = (first * b + second * a) / variance, a * b / variance
    overlap = float(np.sum(np.real(difference * field.conj()) / variance))
    overlap_error = math.sqrt(np.sum(np.abs(field) ** 2 / variance))
    signal = np.sum((np.abs(field) ** 2 - 2 * noise) / variance)
    if signal < 10 * np.linalg.norm(noise / variance):
        signal = np.nan
    return Agreement(chi2, float(overlap / signal), float(overlap_error / signal), overlap / overlap_error)


def cell_scale_shear(everything: Cells, with_angle: Cells, p: Complex, pooled: Real, factor: float) -> float:
    """The rms of one component of the shear that a cell's galaxies share, from pairs within cells.

    One of each pair gives e, and the other the hybrid shear e − `factor` p. A noisy result is pulled to 0.
    """
    pairs = np.sum(everything.weight * with_angle.weight - with_angle.weight2)
    if not pairs > 1e-9 * with_angle.weight2.sum():
        return 0.0
    products = np.sum(np.real(everything.e * np.conj(with_angle.e - factor * p)))
    variance = (products - pooled[POWER] + factor * pooled[ALONG2]) / (2 * pairs)
    power = pooled[POWER] / with_angle.weight2.sum()
    error2 = np.sum(everything.weight2 * with_angle.weight2) * power * (power + factor**2) / (8 * pairs**2)
    typical = 0.02**2
    return math.sqrt(np.clip(variance * typical**2 / (typical**2 + error2), 0, 0.1**2))
