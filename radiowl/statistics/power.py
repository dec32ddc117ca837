"""Band powers of spin-2 maps: every pair, in E and B, with the mode coupling undone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Complex, Integer, Real
from ..errors import InputError
from ..sky.geometry import Geometry
from ..sky.healpix import Healpix
from ..teams import each, runs_of
from ..transforms.one_by_one import OneByOne
from ..transforms.protocols import Map, Transforms, Weighted
from .coupling import Coupling

_UNSEEN = -1.6375e30  # HEALPix's mark for a pixel with no data


@dataclass(frozen=True)
class BandPowers:
    """Power spectra, averaged over bands of multipoles.

    Attributes:
        ell: The centre of each band.
        cl: `cl[mode, i, j, band]` is the band power of maps i and j. The modes are EE, EB, BE and BB.
        edges: Band b is `edges[b] ≤ ℓ < edges[b + 1]`.
    """

    ell: Real
    cl: Real
    edges: Integer


def band_centres(edges: Integer) -> Real:
    return np.asarray((edges[1:] + edges[:-1] - 1) / 2)


@dataclass(frozen=True)
class Harmonics:
    """Maps as combinations, `mixing` (map, basis), of those whose transform has been started."""

    basis: Real
    mixing: Real
    one_by_one: bool


def span(maps: Sequence[Map], rounding: float = 0) -> tuple[list[int], Real]:
    """Choose maps that span the rest, and return them with the mixing. A map with a NaN mixes to NaN.

    Estimators are linear in few sums, so most of their maps need no transform of their own. A relation
    is guessed on a sample of cells and then checked, to rounding error, on all of them. `rounding` is any
    error that the maps have kept from larger numbers.
    """
    chosen: list[int] = []
    mixing = np.zeros((len(maps), len(maps)))
    step = max(1, len(maps[0][0]) // 251)
    sample = np.array([np.r_[first[::step], second[::step]] for first, second in maps], float)
    for index, field in enumerate(maps):
        if not np.isfinite(sample[index]).all():
            mixing[index] = np.nan
            continue
        guess = np.linalg.lstsq(sample[chosen].T, sample[index])[0]
        guess[np.abs(guess) < 1e-5] = 0
        if np.abs(guess).sum() < 20 and _is_combination(field, [maps[i] for i in chosen], guess, rounding):
            mixing[index, : len(chosen)] = guess
        elif not all(np.isfinite(component.sum()) for component in field):
            mixing[index] = np.nan
        else:
            mixing[index, len(chosen)] = 1
            chosen.append(index)
    return chosen, mixing[:, : max(len(chosen), 1)]


def _is_combination(field: Map, others: list[Map], factors: Real, rounding: float) -> bool:
    tolerance = 8 * np.finfo(field[0].dtype).eps

    def holds(cells: slice) -> bool:
        for component in range(2):
            rest = field[component][cells].copy()
            size = np.abs(rest).max()
            for other, factor in zip(others, factors, strict=True):
                if factor:
                    term = float(factor) * other[component][cells]
                    size = max(size, term.max())
                    rest -= term
            if not np.abs(rest).max() <= tolerance * size + rounding:
                return False
        return True

    first, *later = runs_of(2**16, len(field[0]))
    return holds(first) and all(each(holds, later))


def _transforms(geometry: Geometry, one_by_one: bool) -> Transforms:
    return OneByOne(geometry) if one_by_one else geometry.transforms


def harmonics(
    geometry: Geometry, groups: Sequence[Weighted], alone: bool = False, roundings: Sequence[float] = ()
) -> list[Harmonics]:
    """Begin to transform some groups of maps, each with its weight map and any `rounding` for `span`.

    `alone` says that no other maps will be crossed with a group's.
    """
    bases, mixings, half_done = list[Weighted](), [], dict[int, Real]()
    for (maps, weight), rounding in zip(groups, roundings or [0] * len(groups), strict=True):
        chosen, mixing = span(maps, rounding)
        # If there is nothing but zeros and NaN, one empty map keeps the NaN through the products.
        bases.append(([maps[index] for index in chosen] or [(np.zeros_like(maps[0][0]),) * 2], weight))
        mixings.append(mixing)
    ways = [maps[0][0].dtype != np.float32 or (alone and len(maps) == 1) for maps, _ in bases]
    for one_by_one in set(ways):
        alike = {k: basis for k, basis in enumerate(bases) if ways[k] == one_by_one}
        half_done.update(
            zip(alike, _transforms(geometry, one_by_one).begin_analysis([*alike.values()]), strict=True)
        )
    return [Harmonics(half_done[k], mixing, ways[k]) for k, mixing in enumerate(mixings)]


def own_harmonics(geometry: Geometry, field: Real, weight: Real) -> Harmonics:
    """Begin to transform one map of one or two components, which is no combination of others."""
    if not np.isfinite(field.sum()):
        return Harmonics(
            own_harmonics(geometry, np.zeros_like(field), weight).basis, np.full((1, 1), np.nan), False
        )
    if len(field) == 1:
        return Harmonics(geometry.transforms.begin_scalar_analysis(field[0], weight), np.eye(1), False)
    return Harmonics(
        geometry.transforms.begin_analysis([([(field[0], field[1])], weight)])[0], np.eye(1), False
    )


def pseudo_powers(geometry: Geometry, sets: Sequence[Sequence[Harmonics]]) -> list[Real]:
    """For each set, return (mode, map, map, band) for the maps of all its groups."""
    grams: dict[int, Real] = {}
    for one_by_one in {groups[0].one_by_one for groups in sets}:
        alike = {
            k: [x.basis for x in groups]
            for k, groups in enumerate(sets)
            if groups[0].one_by_one == one_by_one
        }
        grams.update(
            zip(alike, _transforms(geometry, one_by_one).band_products(list(alike.values())), strict=True)
        )
    return [_mixed(grams[k], groups) for k, groups in enumerate(sets)]


def _mixed(gram: Real, groups: Sequence[Harmonics]) -> Real:
    size = gram.shape[-1]
    mixing = np.zeros((sum(len(group.mixing) for group in groups), size // 2))
    row = column = 0
    for group in groups:
        height, width = group.mixing.shape
        mixing[row : row + height, column : column + width] = group.mixing
        row, column = row + height, column + width
    mixed = [mixing @ gram[:, x::2, y::2] @ mixing.T for x in (0, 1) for y in (0, 1)]
    return np.moveaxis(np.array(mixed), 1, -1)


def bandpowers(maps: ArrayLike, weight: ArrayLike, edges: ArrayLike) -> BandPowers:
    """Measure the power spectrum of every pair of shear maps, in bands of multipoles.

    The mode coupling of the weights is undone by the MASTER method, and each multipole of a band counts
    equally. No noise is removed, and no pixel window is divided out.

    Args:
        maps: Complex HEALPix maps γ₁ + iγ₂, of shape (n, npix), in RING order. Pixels of zero weight may
            hold anything.
        weight: The weight of each pixel, of shape (npix,) or (n, npix).
        edges: Band b is `edges[b] ≤ ℓ < edges[b + 1]`.

    Returns:
        `BandPowers`, whose `cl` has the shape (mode, map, map, band).

    Example:
        White noise has a power of its variance times the area of a pixel.

        >>> import numpy as np
        >>> import radiowl
        >>> rng, npix = np.random.default_rng(1), 12 * 64**2
        >>> noise = rng.normal(size=npix) + 1j * rng.normal(size=npix)
        >>> power = radiowl.bandpowers([noise], np.ones(npix), edges=[2, 60, 120])
        >>> print(f"{power.cl[0, 0, 0, 1] / (4 * np.pi / npix):.1f}")
        1.0
    """
    fields, weights, bounds, nside = _checked(maps, weight, edges)
    pixel = np.flatnonzero(weights.any(axis=0))
    geometry = Healpix(nside, pixel, bounds)
    fields, weights = np.where(weights > 0, fields, 0)[:, pixel], weights[:, pixel]
    weights = weights / weights.mean(axis=1, keepdims=True)
    kind = [next(j for j, other in enumerate(weights) if np.array_equal(row, other)) for row in weights]
    transformed = {i: geometry.correlate(weights[i]) for i in set(kind)}
    couplings = {}
    for i, j in ((i, j) for i in transformed for j in transformed if i <= j):
        coupling = Coupling(geometry.coupling(transformed[i], transformed[j], 0), bounds, slice(None))
        if not coupling.invertible:
            raise InputError(
                f"These bands are too narrow to decouple on the weights of maps {i} and {j}. Use wider bands."
            )
        couplings[i, j] = couplings[j, i] = coupling
    groups = harmonics(geometry, [([(f.real, f.imag)], w) for f, w in zip(fields, weights, strict=True)])
    (cl,) = pseudo_powers(geometry, [groups])
    for i, j in np.ndindex(cl.shape[1:3]):
        cl[:, i, j] = couplings[kind[i], kind[j]].decouple(cl[:, i, j])
    return BandPowers(band_centres(bounds), cl, bounds)


def _checked(maps: ArrayLike, weight: ArrayLike, edges: ArrayLike) -> tuple[Complex, Real, Integer, int]:
    if not np.iscomplexobj(maps):
        raise InputError("maps must be complex: pass gamma1 + 1j * gamma2.")
    fields: Complex = np.atleast_2d(np.ma.filled(np.ma.asarray(maps, complex), np.nan))
    nside = round((fields.shape[-1] / 12) ** 0.5)
    if fields.ndim != 2 or fields.shape[1] != 12 * nside**2:
        raise InputError(f"maps has shape {fields.shape}. Give whole HEALPix maps, of shape (n, 12 nside²).")
    weights: Real = np.ma.filled(np.ma.asarray(weight, float), 0)
    if weights.shape not in (fields.shape, fields.shape[1:]):
        raise InputError(f"weight has shape {weights.shape}. Give {fields.shape[1:]} or {fields.shape}.")
    weights = np.broadcast_to(weights, fields.shape)
    if not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any(axis=1).all()):
        raise InputError("weight must be finite, 0 or more, and above 0 somewhere for each map.")
    if not np.all(np.abs(fields[weights > 0]) < abs(_UNSEEN) / 2):
        raise InputError("maps has NaN or UNSEEN pixels with a weight above 0. Set their weight to 0.")
    bounds = np.asarray(edges)
    if bounds.ndim != 1 or len(bounds) < 2 or np.any(bounds % 1) or np.any(np.diff(bounds.astype(int)) <= 0):
        raise InputError("edges must be two or more whole numbers that increase.")
    if bounds[0] < 2 or bounds[-1] > 3 * nside:
        raise InputError(f"edges must lie from 2 to 3 nside = {3 * nside}, not {bounds[0]} to {bounds[-1]}.")
    return fields, weights, bounds.astype(np.int64), nside
