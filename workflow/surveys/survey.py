"""Everything about a survey that its realisations share. It holds no true spectra."""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from radiowl.arrays import Boolean, Complex, Integer, Real
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.estimators.neighbourhoods import Neighbourhoods, response_neighbourhoods
from radiowl.estimators.sums import Sample
from radiowl.estimators.weights import Weights
from radiowl.galaxies.model import GalaxyModel
from radiowl.sky.geometry import Geometry, TransformCost, nested_keys
from radiowl.statistics.coupling import MODES, Coupling
from radiowl.statistics.gaussian_form import GaussianForm
from radiowl.statistics.overlap import LEAST_SHARE, Overlap, overlap_of
from radiowl.statistics.self_pairs import white_modes
from radiowl.theory.field_table import FieldTable
from radiowl.theory.matrices import to_pairs

from ..settings.config import Config, recorded

#: How the names of each sample's `count` and `weight` end.
SUFFIXES: dict[Sample, str] = {"angle": "", "all": "_all"}


@dataclass(frozen=True, eq=False)
class Population:
    """One sample's galaxies in each (bin, cell)."""

    count: Real
    weight: Real
    #: A catalogue's Σw². None where galaxies have unit weights.
    weight2: Real | None = None

    @property
    def squared_weight(self) -> Real:
        return self.count if self.weight2 is None else self.weight2

    def part(self, bin_index: int, cells: slice) -> "Population":
        place = bin_index, cells
        return Population(
            self.count[place], self.weight[place], None if self.weight2 is None else self.weight2[place]
        )

    def without(self, some: "Population") -> "Population":
        """The galaxies that are not in the other population."""
        count = self.count - some.count
        if self.weight2 is None or some.weight2 is None:
            return Population(count, count)
        return Population(
            count,
            *(np.where(count > 0, x, 0) for x in (self.weight - some.weight, self.weight2 - some.weight2)),
        )

    @cached_property
    def scale(self) -> Real:
        """Each bin's mean weight. Dividing it out keeps float32 transforms in range."""
        return np.asarray(np.maximum(self.weight.mean(axis=1, dtype=float), 1e-300))

    @cached_property
    def drawn(self) -> Real:
        """Counts for the kernel. The last galaxy's fractional weight gives each cell its (Σw)²/Σw²."""
        if self.weight2 is None:
            return self.count
        effective = np.round(self.weight**2 / np.maximum(self.weight2, 1e-300), 6)
        whole = np.floor(effective)
        root = np.sqrt(whole * effective * (whole + 1 - effective))
        return np.asarray(whole + whole * (effective - whole) / np.maximum(whole + root, 1), np.float32)


class Counts(Protocol):
    """How many galaxies each cell holds."""

    #: The type of a population's counts and weights.
    dtype: ClassVar[str]
    #: What to do about a bin that has no galaxies.
    cure_for_empty_bin: ClassVar[str]

    @property
    def populations(self) -> dict[Sample, Population]: ...

    @property
    def all_polarised(self) -> bool: ...

    @property
    def alike_in_all_bins(self) -> bool:
        """Whether the bins are likely to share one coupling matrix."""

    @property
    def bytes_per_cell(self) -> int:
        """The memory that one bin's populations take."""

    def mean(self, sample: Sample) -> Real:
        """Galaxies per cell in each bin. This is quick, where `populations` may not be."""

    def neighbourhoods(self, survey: "Survey", name: str, index: int) -> Neighbourhoods:
        """Those that finish a sum in one bin. A simulation has them only for `Finish.INFORMATION`."""


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    config: Config
    geometry: Geometry
    #: The geometry's bands that are reported. Any others are guard bands.
    reported_bands: slice
    #: What the estimators assume of each bin's galaxies, and how radiowl's own weigh them.
    models: list[GalaxyModel]
    weights: list[Weights]
    #: For each setting that names files, their SHA-256 digests.
    input_digests: dict[str, list[str]]
    counts: Counts
    #: The estimators whose noise ensembles are repeated with the measured signal in them.
    iterated: list[str]
    #: Whether each galaxy of the noise ensembles brings its own share of the real signal, as turned ones do.
    noise_keeps_self_pairs: bool
    #: A real sky is averaged over each cell. A simulated one is taken at the cell's centre.
    has_pixel_window: bool
    #: For each estimator, what each galaxy of the noise ensemble adds that is no noise: (bin, 2, 2).
    signal_in_noise: dict[str, Real] = field(default_factory=dict)
    _couplings: dict[tuple[Sample, int, int], Coupling] = field(default_factory=dict)
    _overlaps: dict[Sample, Overlap | None] = field(default_factory=dict)
    _local_shares: dict[tuple[str, int], Neighbourhoods] = field(default_factory=dict)

    @cached_property
    def description(self) -> str:
        """The settings and the input files' digests, as JSON."""
        return json.dumps({"config": recorded(self.config), "inputs": self.input_digests})

    @cached_property
    def token(self) -> str:
        return hashlib.sha256(self.description.encode()).hexdigest()[:32]

    def __dask_tokenize__(self) -> str:
        return self.token

    def __repr__(self) -> str:
        return f"Survey({self.config.name!r})"

    @property
    def bins(self) -> list[int]:
        return list(range(1, len(self.models) + 1))

    @property
    def fields(self) -> FieldTable:
        return FieldTable.of(self.bins)

    @property
    def cells(self) -> int:
        return len(self.geometry.pixel)

    @property
    def edges(self) -> Integer:
        return self.geometry.edges[self.reported_bands.start : self.reported_bands.stop + 1]

    @property
    def spectra_bytes(self) -> int:
        """The size of one estimator's band powers in one realisation."""
        return 8 * len(MODES) * len(self.fields.pair_labels) * (len(self.edges) - 1)

    @property
    def lmax(self) -> int:
        """The highest multipole that is simulated and that windows reach."""
        return int(self.geometry.edges[-1]) - 1

    @property
    def populations(self) -> dict[Sample, Population]:
        return self.counts.populations

    @cached_property
    def transform_cost(self) -> TransformCost:
        """Roughly the core-seconds of one transform, and the number of modes."""
        return self.geometry.transform_cost()

    def sample_of(self, estimator: str | None) -> Sample:
        """The sample of galaxies whose weights an estimator's spectra use."""
        everything = estimator in ESTIMATORS and ESTIMATORS[estimator].uses_all_galaxies
        return "all" if everything and not self.counts.all_polarised else "angle"

    def weight_map(self, sample: Sample, index: int) -> Real:
        population = self.populations[sample]
        return np.asarray(population.weight[index] / float(population.scale[index]), np.float32)

    def local_share(self, name: str, index: int) -> Neighbourhoods:
        """The share of the weight that has an angle, which scales the response of a sum over all galaxies."""
        if (name, index) not in self._local_shares:
            angle, everything = self.populations["angle"], self.populations["all"]
            weight, weight2, all_weight, all_weight2 = (
                np.asarray(x[index], float)
                for population in (angle, everything)
                for x in (population.weight, population.squared_weight)
            )
            self._local_shares[name, index] = response_neighbourhoods(
                name,
                nested_keys(self.geometry),
                angle.count[index].astype(float),
                all_weight,
                all_weight2,
                np.array([weight, weight2, weight2]),
            )
        return self._local_shares[name, index]

    @cached_property
    def window(self) -> Real:
        return self.geometry.pixel_window() if self.has_pixel_window else np.ones(self.lmax + 1)

    def white_power(self, estimator: str, covariance: Real) -> Real:
        """The band powers (mode, pair, band) of galaxies that are independent, after `couple`.

        `covariance` is that of one component of one galaxy's shear and IA: (bin, 2, 2).
        """
        population = self.populations[self.sample_of(estimator)]
        squares = population.squared_weight.sum(axis=1, dtype=float) / population.scale**2
        return self.self_pair_power(estimator, 2 * squares[:, None, None] * covariance + 0j)

    def self_pair_power(self, estimator: str, sums: Complex) -> Real:
        """The band powers (mode, pair, band) of each bin's `self_pairs` (bin, 2, 2), after `couple`."""
        sample, geometry = self.sample_of(estimator), self.geometry
        levels = white_modes(sums, geometry.cell_area, geometry.whole_area)
        pseudo = np.moveaxis(levels, 1, 0)[..., None] * np.ones(len(geometry.edges) - 1)
        by_bin = [np.moveaxis(self.coupling(sample, i, i).decouple(x), -1, 1) for i, x in enumerate(pseudo)]
        power = self.fields.within_bins(np.array(by_bin))
        unmeasured = np.isnan(np.diagonal(power[0, 0]))
        power[:, :, unmeasured] = power[:, :, :, unmeasured] = np.nan
        return to_pairs(power)

    def overlap(self, sample: Sample) -> Overlap | None:
        """How the bins' footprints overlap, or None if they are the same, as a simulation's always are."""
        if sample not in self._overlaps:
            weight, weight2 = self.populations[sample].weight, self.populations[sample].weight2
            self._overlaps[sample] = (
                None if weight2 is None else overlap_of(nested_keys(self.geometry), weight, weight2)
            )
        return self._overlaps[sample]

    def crossed_bins(self, sample: Sample) -> Boolean:
        """Which two bins overlap enough to have a cross-spectrum, after `couple`: (bin, bin)."""
        indices = range(len(self.bins))
        return np.array([[self.coupling(sample, i, j).is_measured for j in indices] for i in indices])

    def gaussian_form(self, estimator: str) -> GaussianForm:
        """The Gaussian covariance of all pairs of G1…Gn, I1…In. Call `couple` first."""
        overlap = self.overlap(sample := self.sample_of(estimator))
        return GaussianForm(overlap.sharing(self.crossed_bins(sample)) if overlap else None)

    def coupling(self, sample: Sample, first: int, second: int) -> Coupling:
        """The coupling between two bins, by index, after `couple`."""
        return self._couplings[sample, first, second]

    def couple(self, sample: Sample, indices: list[int], threads: int = 1) -> None:
        """Compute the couplings among these bins, once for each distinct pair of weight maps."""
        if all((sample, i, j) in self._couplings for i in indices for j in indices):
            return
        population = self.populations[sample]
        # Rotations count each galaxy's pair with itself as noise, signal and all. So the coupling
        # must leave that pair out too, or the signal's variance would be removed twice.
        self_pairs = np.zeros(len(self.models))
        if self.noise_keeps_self_pairs and population.weight2 is not None:
            self_pairs = population.weight2.sum(axis=1) / population.scale**2

        def interchangeable(i: int, j: int) -> bool:
            return i == j or (
                not self_pairs[i] and np.array_equal(population.weight[i], population.weight[j])
            )

        like = {i: next(j for j in indices if interchangeable(i, j)) for i in indices}
        distinct = sorted(set(like.values()))
        pairs = [(i, j) for i in distinct for j in distinct if i <= j]
        window, overlap = self.window**2, self.overlap(sample)
        self.geometry.modes  # noqa: B018  (built once, before the threads need it)

        def respond(pair: tuple[int, int]) -> Coupling:
            i, j = pair
            left_out = float(self_pairs[i]) if i == j else 0.0
            response = self.geometry.coupling(transformed[i], transformed[j], left_out)
            coupling = Coupling(response * window, self.geometry.edges, self.reported_bands)
            if overlap and i != j and (overlap.share[i, j] < LEAST_SHARE or not coupling.invertible):
                return coupling.unmeasured()
            return coupling

        with ThreadPoolExecutor(threads) as pool:
            maps = pool.map(lambda i: self.geometry.correlate(self.weight_map(sample, i)), distinct)
            transformed = dict(zip(distinct, maps, strict=True))
            found = dict(zip(pairs, pool.map(respond, pairs), strict=True))
        for i in indices:
            for j in indices:
                self._couplings[sample, i, j] = found[min(like[i], like[j]), max(like[i], like[j])]
