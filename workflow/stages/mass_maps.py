"""A lazy stage after `estimate`: smoothed maps of the convergence."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real as Number
from typing import Self, TypeAlias

import numpy as np
import xarray as xr
from dask.base import tokenize

from radiowl.arrays import Complex, Integer, Real
from radiowl.errors import InputError
from radiowl.estimators.sums import Sample
from radiowl.sky.geometry import Geometry
from radiowl.sky.kaiser_squires import Inversion, default_sigma

from ..settings.config import Config
from ..storage.opening import stored_grid, stored_group
from ..storage.stored_settings import stored_config
from ..surveys.populations import Population
from ..variables import MASS_MAPS, described
from .graphs import chunked, each_block, lazy_variable, node, select
from .labels import ESTIMATE_DIMS, FIELDS, bin_indices
from .map_noise import stored_populations, stored_variance
from .origins import survey_of

_MODES = ("kappa_e", "kappa_b", "ia_e", "ia_b")
#: The indices of the bins that make one map.
_Bins: TypeAlias = tuple[int, ...]


def mass_map(
    maps: xr.Dataset | xr.DataTree, smooth_arcmin: float | None = None, *, combine_bins: bool = False
) -> xr.Dataset:
    """Turn maps of the shear into smoothed maps of the convergence κ, which is the projected mass.

    This is the inversion of Kaiser and Squires. Shear says nothing of a uniform sheet of mass, so only the
    differences within a map are measured. Near edges and holes, the map is biased.

    Args:
        maps: The Dataset from `estimate`, or that from `simulate` for the true convergence. Or one group of
            a store's maps, such as `tree["maps/adaptive"]`. You may select realisations, estimators and bins,
            but every cell must be there. A cell that you set to NaN counts as a hole.
        smooth_arcmin: The σ of the Gaussian that smooths the map. By default it averages about 2,000
            galaxies, and is at least one cell.
        combine_bins: Make one map from the weighted mean shear of all the bins, and not one for each.

    Returns:
        A lazy Dataset over the dimensions of `maps`, with the attribute `smooth_arcmin`. It holds

        - `kappa_e`, the convergence, and `kappa_b`, its B mode, which lensing does not make;
        - `ia_e` and `ia_b`, the same for the intrinsic alignment;
        - `noise`, the standard deviation of `kappa_e` and of `kappa_b`. That needs the rest of a store, so it
          is there only if `maps` is an estimator's group itself. Select from the result, and not before.

    Example:
        >>> from radiowl.workflow import mass_map, open_suite
        >>> tree = open_suite("quickstart.zarr")  # from: radiowl run quickstart
        >>> kappa = mass_map(tree["maps/cbb"], smooth_arcmin=60).sel(realisation=0, bin=2)
        >>> (kappa["kappa_e"] / kappa["noise"]).dims
        ('cell',)
    """
    root = maps.root if isinstance(maps, xr.DataTree) and "survey" in maps.root.children else None
    maps = maps.to_dataset(inherit=False) if isinstance(maps, xr.DataTree) else maps
    if not isinstance(maps, xr.Dataset) or "gamma1" not in maps:
        raise InputError(
            'mass_map takes the Dataset from estimate, or a group such as tree["maps/standard"].'
        )
    cells = _Cells.of_maps(maps) if root is None else _Cells.of_store(root)
    if "pixel" not in maps.coords or not np.array_equal(maps["pixel"], cells.geometry.pixel):
        raise InputError("mass_map needs every cell of the footprint, in order. Select from its result.")
    indices = bin_indices(maps, cells.bins)
    arcmin = cells.smoothing(smooth_arcmin, indices, combine_bins)
    mapper = _Mapper(cells, math.radians(arcmin / 60))
    names = np.atleast_1d(
        maps["estimator"].values if "estimator" in maps.coords else maps.attrs.get("estimator", "")
    )
    shared = {
        "mapper": node(mapper, f"mass-mapper-{mapper.token}"),
        "bins": chunked("bin", indices, -1 if combine_bins else 1),
    }
    chunks = {"estimator": 1, "bin": -1 if combine_bins else 1, "cell": -1}
    fields = {name: lazy_variable(maps, name, ESTIMATE_DIMS, **chunks) for name in FIELDS}
    inputs = shared | fields | {"names": chunked("estimator", names.astype(str), 1)}
    dims = ["realisation", "estimator", *["bin"] * (not combine_bins), "cell"]
    modes = each_block(_invert, inputs | {"has_bin": not combine_bins}, [*dims, "part"], "f4", {"part": 4})
    lost = {dim: 0 for dim in dims if dim not in maps["gamma1"].dims}
    variables = {name: select(modes, part=k, **lost) for k, name in enumerate(_MODES)}
    labels = ["realisation", "estimator", *["bin"] * (not combine_bins), "pixel", "ra", "dec"]
    coords = {name: maps.variables[name] for name in labels if name in maps.coords}
    if root is not None:
        coords |= {name: stored_group(root, "survey").variables[name] for name in ("ra", "dec")}
    if root is not None and cells.sample_of(name := str(names[0])):
        variance = xr.Variable(("bin", "cell"), stored_variance(root, name))
        inputs = shared | {"variance": variance.chunk({"bin": chunks["bin"]}), "estimator": name}
        variables["noise"] = each_block(_noise, inputs | {"has_bin": not combine_bins}, dims[2:], "f4")
    return described(xr.Dataset(variables, coords, {"smooth_arcmin": arcmin}), MASS_MAPS)


def stored_mass_map(
    tree: xr.DataTree, name: str, smooth_arcmin: float | None, number: int | None, realisation: int
) -> xr.Dataset:
    """The mass map of one group under /maps, for one bin or all together. It is computed."""
    if "maps" not in tree or name not in tree["maps"].children:
        known = [x for x in (tree["maps"].children if "maps" in tree else ()) if x != "truth"]
        raise InputError(
            f"This store has no maps of {name}. "
            + (f"Choose from: {', '.join(known)}." if known else "Run it with monte_carlo.keep_maps = 1.")
        )
    group = tree.children["maps"].children[name]
    if realisation not in (kept := group.dataset["realisation"].values.tolist()):
        raise InputError(
            f"This store has the maps of {len(kept)} of its realisations, counted from 0, and so not those "
            f"of {realisation}. Choose another, or run a simulation again with more monte_carlo.keep_maps."
        )
    if number not in (None, *(bins := group.dataset["bin"].values.tolist())):
        raise InputError(f"This store has no bin {number}. Choose from: {', '.join(map(str, bins))}.")
    if number is not None:  # The default suits that bin's own density.
        smooth_arcmin = _Cells.of_store(tree).smoothing(smooth_arcmin, [number - 1], combine_bins=False)
    kappa = mass_map(group, smooth_arcmin, combine_bins=number is None).sel(realisation=realisation)
    kappa = (kappa if number is None else kappa.sel(bin=number)).compute()
    if kappa["kappa_e"].isnull().any():
        raise InputError(f"The maps of {name} are not finished. Run the suite again to resume it.")
    return kappa


@dataclass(frozen=True, eq=False)
class _Cells:
    """What a mass map needs of a survey. A store has it all, so no catalogue is read again."""

    config: Config
    geometry: Geometry
    populations: dict[Sample, Population]

    @classmethod
    def of_maps(cls, maps: xr.Dataset) -> Self:
        survey = survey_of(maps)
        return cls(survey.config, survey.geometry, survey.populations)

    @classmethod
    def of_store(cls, tree: xr.DataTree) -> Self:
        return cls(stored_config(tree.attrs), stored_grid(tree), stored_populations(tree))

    @property
    def bins(self) -> list[int]:
        return list(range(1, len(self.populations["all"].count) + 1))

    def sample_of(self, estimator: str) -> Sample | None:
        """None for the true fields."""
        row = self.config.estimator_table.get(estimator)
        return row and ("all" if row.uses_all_galaxies else "angle")

    def smoothing(self, arcmin: float | None, indices: list[int], combine_bins: bool) -> float:
        """The σ in arcminutes. The default is the same for all of a suite's estimators."""
        if arcmin is None:
            per_cell = min(self._per_cell(name, indices, combine_bins) for name in self.config.estimators)
            return float(f"{60 * math.degrees(default_sigma(self.geometry, per_cell)):.2g}")
        width = 60 * math.degrees(math.sqrt(len(self.geometry.pixel) * self.geometry.cell_area))
        if not (isinstance(arcmin, Number) and 0 <= arcmin < width):
            raise InputError(
                f"The smoothing of {arcmin!r} must be a number of arcminutes from 0 up, and below the "
                f"footprint's width of {width:.0f}′."
            )
        return float(arcmin)

    def _per_cell(self, estimator: str, indices: list[int], combine_bins: bool) -> float:
        count = np.asarray(self.populations[self.sample_of(estimator) or "all"].count[indices], float)
        count = count.sum(axis=0) if combine_bins else count
        if self.config.catalogue:  # Its empty cells are not listed, so count each galaxy's neighbours.
            return float(np.sum(count * (count - 1)) / max(count.sum(), 1))
        return float(count.mean())


@dataclass(frozen=True, eq=False)
class _Mapper:
    cells: _Cells
    sigma: float
    _shares: dict[tuple[Sample | None, _Bins], Real] = field(default_factory=dict)

    @property
    def token(self) -> str:
        weights = [x.weight for x in self.cells.populations.values()]
        return tokenize(self.cells.config.model_dump_json(), self.cells.geometry.pixel, weights, self.sigma)

    @cached_property
    def inversion(self) -> Inversion:
        return Inversion.of(self.cells.geometry, self.sigma)

    def parts(self, sample: Sample | None, bins: _Bins) -> tuple[Real, Real]:
        """Each bin's part in each cell's mean, and the cell's total weight. True fields have even weights."""
        weight = np.asarray(self.cells.populations[sample or "all"].weight[list(bins)], float)
        weight = weight if sample else np.broadcast_to(weight.mean(axis=1, keepdims=True), weight.shape)
        total = weight.sum(axis=0)
        return np.asarray(weight / np.where(total > 0, total, 1), np.float32), total

    def shares(self, sample: Sample | None, bins: _Bins) -> Real:
        if (sample, bins) not in self._shares:
            self._shares[sample, bins] = self.inversion.shares(self.parts(sample, bins)[1])
        return self._shares[sample, bins]

    def convergence(self, sample: Sample | None, bins: _Bins, shear: Complex) -> Real:
        """E and B, from these bins' maps."""
        parts, total = self.parts(sample, bins)
        mean = np.sum(parts * shear, axis=0)
        if (is_known := np.isfinite(mean)).all():
            return self.inversion.convergence(mean, self.shares(sample, bins))
        if not is_known.any():
            return np.full((2, len(mean)), np.nan, np.float32)
        found = self.inversion.convergence(
            np.where(is_known, mean, 0), self.inversion.shares(total * is_known)
        )
        return np.where(is_known, found, np.nan)


def _invert(mapper: _Mapper, names: list[str], bins: Integer, has_bin: bool, **fields: Real) -> Real:
    """One estimator's `_MODES`, along the last axis."""
    sample, components = mapper.cells.sample_of(str(names[0])), [fields[name][:, 0] for name in FIELDS]
    result = np.empty((len(components[0]), 2, 2, components[0].shape[-1]), np.float32)
    for row, kind in np.ndindex(result.shape[:2]):
        shear = components[2 * kind][row] + 1j * components[2 * kind + 1][row]
        result[row, kind] = mapper.convergence(sample, tuple(bins.tolist()), shear)
    return np.moveaxis(result.reshape(len(result), 1, *[1] * has_bin, len(_MODES), -1), -2, -1)


def _noise(mapper: _Mapper, estimator: str, bins: Integer, has_bin: bool, variance: Real) -> Real:
    key = mapper.cells.sample_of(estimator), tuple(bins.tolist())
    noise = mapper.inversion.noise(np.sum(mapper.parts(*key)[0] ** 2 * variance, axis=0), mapper.shares(*key))
    return noise[None] if has_bin else noise
