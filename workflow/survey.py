"""Everything about a survey that its realisations share. It holds no true spectra."""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from radiowl.arrays import Integer, Real
from radiowl.coupling import Coupling
from radiowl.estimators import ESTIMATORS
from radiowl.galaxies import GalaxyModel, draw_counts
from radiowl.geometry import Geometry

from .config import Config, by_bin, recorded

if TYPE_CHECKING:
    from .catalogue.sources import SourceFiles

#: The galaxies that have an angle, or all of them.
Sample: TypeAlias = Literal["angle", "all"]
ARCMIN2 = np.radians(1 / 60) ** 2


@dataclass(frozen=True, eq=False)
class Population:
    """One sample's galaxies in each (bin, cell)."""

    count: Real
    weight: Real
    #: A catalogue's Σw². None where galaxies have unit weights.
    weight2: Real | None = None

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


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    config: Config
    geometry: Geometry
    #: The geometry's bands that are reported. A catalogue has guard bands outside them.
    kept: slice
    models: list[GalaxyModel]
    #: For each setting that names files, their SHA-256 digests.
    hashes: dict[str, list[str]]
    #: A simulation's mask values.
    depth: Real | None = None
    #: A catalogue's files and galaxies.
    sources: "SourceFiles | None" = None
    counted: dict[Sample, Population] | None = None
    _couplings: dict[tuple[Sample, int, int], Coupling] = field(default_factory=dict)

    @cached_property
    def description(self) -> str:
        """The settings and the input files' digests, as JSON."""
        return json.dumps({"config": recorded(self.config), "inputs": self.hashes})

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
    def cells(self) -> int:
        return len(self.geometry.pixel)

    @property
    def edges(self) -> Integer:
        return self.geometry.edges[self.kept.start : self.kept.stop + 1]

    @property
    def lmax(self) -> int:
        """The highest multipole that is simulated and that windows reach."""
        return int(self.geometry.edges[-1]) - 1

    @property
    def rotates(self) -> bool:
        return self.config.catalogue is not None and self.config.catalogue.noise == "rotations"

    def mean_counts(self, sample: Sample) -> Real:
        """Galaxies per cell in each bin, without drawing them."""
        if self.counted:
            return np.asarray(self.counted[sample].count.mean(axis=1, dtype=float))
        area = self.geometry.cell_area / ARCMIN2 * (1 if self.depth is None else self.depth.mean())
        return np.array(
            [
                area * part["density_arcmin2"] * (part["polarised_fraction"] if sample == "angle" else 1)
                for part in by_bin(self.config.galaxies, len(self.models))
            ]
        )

    @cached_property
    def populations(self) -> dict[Sample, Population]:
        if self.counted:
            return self.counted
        area = self.geometry.cell_area / ARCMIN2 * (np.ones(self.cells) if self.depth is None else self.depth)
        counts = np.empty((2, len(self.models), self.cells), np.float32)
        for index, part in enumerate(by_bin(self.config.galaxies, len(self.models))):
            counts[:, index] = draw_counts(
                area * part["density_arcmin2"],
                part["polarised_fraction"],
                poisson=part["counts"] == "poisson",
                seed=self.config.seed,
                bin_index=index,
            )
        with_angle = counts[0].copy()
        angle = Population(with_angle, with_angle)
        everything = counts[1].copy()
        return {"angle": angle, "all": angle if self._all_polarised else Population(everything, everything)}

    @cached_property
    def _all_polarised(self) -> bool:
        if self.counted:
            return self.counted["all"] is self.counted["angle"]
        return bool(np.all(np.equal(self.config.galaxies.polarised_fraction, 1)))

    def sample_of(self, estimator: str | None) -> Sample:
        """Whose weights an estimator's spectra use."""
        everything = estimator in ESTIMATORS and not ESTIMATORS[estimator].uses_angles
        return "all" if everything and not self._all_polarised else "angle"

    def weight_map(self, sample: Sample, index: int) -> Real:
        population = self.populations[sample]
        return np.asarray(population.weight[index] / float(population.scale[index]), np.float32)

    @cached_property
    def window(self) -> Real:
        """The pixel window. Simulated fields are sampled at the cells' centres, so they have none."""
        return self.geometry.pixel_window() if self.counted else np.ones(self.lmax + 1)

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
        own = np.zeros(len(self.models))
        if self.rotates and population.weight2 is not None:
            own = population.weight2.sum(axis=1) / population.scale**2
        twin = {
            i: next(
                j for j in indices if j == i or (not own[i] and np.array_equal(*population.weight[[i, j]]))
            )
            for i in indices
        }
        distinct = sorted(set(twin.values()))
        pairs = [(i, j) for i in distinct for j in distinct if i <= j]
        window = self.window**2
        self.geometry.modes  # noqa: B018  (built once, before the threads need it)

        def respond(pair: tuple[int, int]) -> Coupling:
            i, j = pair
            response = self.geometry.coupling(transformed[i], transformed[j], float(own[i]) * (i == j))
            return Coupling(response * window, self.geometry.edges, self.kept)

        with ThreadPoolExecutor(threads) as pool:
            maps = pool.map(lambda i: self.geometry.correlate(self.weight_map(sample, i)), distinct)
            transformed = dict(zip(distinct, maps, strict=True))
            found = dict(zip(pairs, pool.map(respond, pairs), strict=True))
        for i in indices:
            for j in indices:
                self._couplings[sample, i, j] = found[min(twin[i], twin[j]), max(twin[i], twin[j])]
