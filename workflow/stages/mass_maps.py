"""A lazy stage after `estimate`: smoothed maps of the convergence."""

import math
from collections.abc import Sequence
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
from .graphs import Lazy, chunked, each_block, lazy_variable, node, select
from .labels import ESTIMATE_DIMS, bin_indices
from .map_noise import stored_populations, stored_variance
from .origins import survey_of

#: How the names of each mass map's two modes begin, and those of the two components that it is made from.
_INVERTED = {"kappa": "gamma", "ia": "ia"}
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
    arcmin = cells.smoothing(smooth_arcmin, bin_indices(maps, cells.bins), combine_bins)
    return _lazy_mass_map(maps, root, _Mapper(cells, arcmin), combine_bins)


def _lazy_mass_map(
    maps: xr.Dataset, root: xr.DataTree | None, mapper: "_Mapper", combine_bins: bool
) -> xr.Dataset:
    """`root` is the store that holds these maps, if there is one."""
    indices, has_bin = bin_indices(maps, mapper.cells.bins), not combine_bins
    names = np.atleast_1d(
        maps["estimator"].values if "estimator" in maps.coords else maps.attrs.get("estimator", "")
    )
    chunks = {"estimator": 1, "bin": 1 if has_bin else -1, "cell": -1}
    shared = {
        "mapper": node(mapper, f"mass-mapper-{mapper.token}"),
        "bins": chunked("bin", indices, chunks["bin"]),
        "has_bin": has_bin,
    }
    dims, variables = ["realisation", "estimator", *["bin"] * has_bin, "cell"], dict[str, Lazy]()
    lost = {dim: 0 for dim in dims if dim not in maps["gamma1"].dims}
    for kind, prefix in _INVERTED.items():
        first, second = (lazy_variable(maps, f"{prefix}{k}", ESTIMATE_DIMS, **chunks) for k in (1, 2))
        inputs = shared | {
            "first": first,
            "second": second,
            "names": chunked("estimator", names.astype(str), 1),
        }
        modes = each_block(_invert, inputs, [*dims, "part"], "f4", {"part": 2})
        variables |= {f"{kind}_{mode}": select(modes, part=k, **lost) for k, mode in enumerate("eb")}
    coords = {
        name: maps.variables[name] for name in (*dims[:-1], "pixel", "ra", "dec") if name in maps.coords
    }
    if root is not None:
        coords |= {name: stored_group(root, "survey").variables[name] for name in ("ra", "dec")}
    if root is not None and (sample := mapper.cells.sample_of(name := str(names[0]))):
        variance = stored_variance(root, name, mapper.cells.populations[sample].weight)
        of_cells = xr.Variable(("bin", "cell"), variance).chunk({"bin": chunks["bin"]})
        variables["noise"] = each_block(
            _noise, shared | {"variance": of_cells, "sample": sample}, dims[2:], "f4"
        )
    return described(xr.Dataset(variables, coords, {"smooth_arcmin": mapper.arcmin}), MASS_MAPS)


def stored_mass_maps(
    tree: xr.DataTree,
    names: Sequence[str],
    smooth_arcmin: float | None,
    number: int | None,
    realisation: int,
    with_ia: bool,
) -> dict[str, xr.Dataset]:
    """The mass maps of some groups under /maps, for one bin or all together. They are computed."""
    groups = {name: _stored_maps(tree, name, number, realisation) for name in names}
    cells = _Cells.of_store(tree)
    indices = [k for k, own in enumerate(cells.bins) if number in (None, own)]
    mapper, found = _Mapper(cells, cells.smoothing(smooth_arcmin, indices, number is None)), {}
    for name, group in groups.items():
        kappa = _lazy_mass_map(group, tree, mapper, number is None).sel(realisation=realisation)
        kappa = kappa if with_ia else kappa.drop_vars(["ia_e", "ia_b"])
        found[name] = (kappa if number is None else kappa.sel(bin=number)).compute()
        if found[name]["kappa_e"].isnull().any():
            raise InputError(f"The maps of {name} are not finished. Run the suite again to resume it.")
    return found


def _stored_maps(tree: xr.DataTree, name: str, number: int | None, realisation: int) -> xr.Dataset:
    """A group under /maps, which must have this realisation and any bin that is named."""
    if "maps" not in tree or name not in tree["maps"].children:
        known = [x for x in (tree["maps"].children if "maps" in tree else ()) if x != "truth"]
        raise InputError(
            f"This store has no maps of {name}. "
            + (f"Choose from: {', '.join(known)}." if known else "Run it with monte_carlo.keep_maps = 1.")
        )
    group = tree.children["maps"].children[name].to_dataset(inherit=False)
    if realisation not in (kept := group["realisation"].values.tolist()):
        raise InputError(
            f"This store has the maps of {len(kept)} of its realisations, counted from 0, and so not those "
            f"of {realisation}. Choose another, or run a simulation again with more monte_carlo.keep_maps."
        )
    if number not in (None, *(bins := group["bin"].values.tolist())):
        raise InputError(f"This store has no bin {number}. Choose from: {', '.join(map(str, bins))}.")
    return group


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
        return row and row.sample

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
    #: The σ of the smoothing.
    arcmin: float
    _shares: dict[tuple[Sample | None, _Bins], Real] = field(default_factory=dict)

    @property
    def token(self) -> str:
        weights = [x.weight for x in self.cells.populations.values()]
        return tokenize(self.cells.config.model_dump_json(), self.cells.geometry.pixel, weights, self.arcmin)

    @cached_property
    def inversion(self) -> Inversion:
        return Inversion.of(self.cells.geometry, math.radians(self.arcmin / 60))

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


def _invert(
    mapper: _Mapper, names: list[str], bins: Integer, has_bin: bool, first: Real, second: Real
) -> Real:
    """One estimator's E and B modes, along the last axis, from the two components of its maps."""
    key = mapper.cells.sample_of(str(names[0])), tuple(bins.tolist())
    modes = [mapper.convergence(*key, x + 1j * y) for x, y in zip(first[:, 0], second[:, 0], strict=True)]
    return np.moveaxis(np.array(modes, np.float32).reshape(len(modes), 1, *[1] * has_bin, 2, -1), -2, -1)


def _noise(mapper: _Mapper, sample: Sample, bins: Integer, has_bin: bool, variance: Real) -> Real:
    key = sample, tuple(bins.tolist())
    noise = mapper.inversion.noise(np.sum(mapper.parts(*key)[0] ** 2 * variance, axis=0), mapper.shares(*key))
    return noise[None] if has_bin else noise
