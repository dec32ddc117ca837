"""A forecast's observation: mocks of the survey that the settings describe."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from radiowl.arrays import Integer, Real
from radiowl.errors import InputError
from radiowl.galaxies.model import draw_counts

from ..errors import Notes
from ..readers.footprint import band_edges, make_grid, select_cells
from ..readers.input_files import hash_inputs
from ..readers.small_tables import TrueSpectra, read_theory
from ..settings.config import Config, by_bin
from .models import galaxy_model
from .observation import Compute
from .sampling import ModelGalaxies
from .survey import Population, Sample, Survey

ARCMIN2 = np.radians(1 / 60) ** 2
_MOST_GALAXIES = 1e7


@dataclass(frozen=True, eq=False)
class SimulatedCounts:
    """Implements `Counts`. They are drawn once, when first needed, and every galaxy has unit weight."""

    #: Each bin's [galaxies].
    settings: list[dict[str, Any]]
    seed: int
    cells: int
    cell_arcmin2: float
    #: The mask's value in each cell, which scales the density.
    depth: Real | None

    dtype: ClassVar[str] = "f4"
    cure_for_empty_bin: ClassVar[str] = "Raise galaxies.density_arcmin2 or use larger cells"

    @cached_property
    def populations(self) -> dict[Sample, Population]:
        area = self.cell_arcmin2 * (np.ones(self.cells) if self.depth is None else self.depth)
        with_angle, everything = (np.empty((len(self.settings), self.cells), self.dtype) for _ in range(2))
        for index, part in enumerate(self.settings):
            with_angle[index], everything[index] = draw_counts(
                area * part["density_arcmin2"],
                part["polarised_fraction"],
                poisson=part["counts"] == "poisson",
                seed=self.seed,
                bin_index=index,
            )
        angle = Population(with_angle, with_angle)
        return {"angle": angle, "all": angle if self.all_polarised else Population(everything, everything)}

    @property
    def all_polarised(self) -> bool:
        return all(part["polarised_fraction"] == 1 for part in self.settings)

    @property
    def alike_in_all_bins(self) -> bool:
        return all(part["counts"] == "fixed" for part in self.settings)

    @property
    def bytes_per_cell(self) -> int:
        return 8

    def mean(self, sample: Sample) -> Real:
        area = self.cell_arcmin2 * (1 if self.depth is None else self.depth.mean())
        everything = area * np.array([part["density_arcmin2"] for part in self.settings])
        if sample == "all":
            return np.asarray(everything)
        return np.asarray(everything * [part["polarised_fraction"] for part in self.settings])


@dataclass(frozen=True, eq=False)
class Simulation:
    """Implements `Observation`."""

    survey: Survey
    theory: TrueSpectra
    notes: Notes

    name: ClassVar[str] = "mocks"
    needs_scatter: ClassVar[bool] = False

    @classmethod
    def files_for_workers(cls, config: Config) -> list[str]:
        return []

    @classmethod
    def check_quickly(cls, config: Config) -> None:
        cls.read(config, Delayed.compute)

    @classmethod
    def read(cls, config: Config, compute: Compute) -> Self:
        notes, digests = Notes(), hash_inputs(config)
        theory = read_theory(config, notes)
        settings = by_bin(config.galaxies, theory.bins)
        models = [galaxy_model(part) for part in settings]
        grid = make_grid(config.sky, notes)
        edges = band_edges(config, grid)
        theory.check_range(edges[0], edges[-1] - 1)
        pixel, depth = select_cells(config.sky, grid)
        counts = SimulatedCounts(settings, config.seed, len(pixel), grid.cell_area / ARCMIN2, depth)
        if (most := counts.mean("all").max()) > _MOST_GALAXIES:
            raise InputError(
                f"galaxies.density_arcmin2 puts {most:.2g} galaxies in a cell, and the limit is 10⁷. "
                "Lower it."
            )
        survey = Survey(
            config=config,
            geometry=grid.on(pixel, edges),
            reported_bands=slice(0, len(edges) - 1),
            models=models,
            input_digests=digests,
            counts=counts,
            noise=ModelGalaxies(),
            has_pixel_window=False,
        )
        return cls(survey, theory, notes)

    @property
    def sampler(self) -> ModelGalaxies:
        return ModelGalaxies()

    @property
    def size(self) -> int:
        return self.survey.config.monte_carlo.mocks

    @property
    def kept_maps(self) -> int:
        wanted = self.survey.config.monte_carlo.keep_maps
        return self.size if wanted == "all" else min(wanted, self.size)

    @property
    def held_bytes(self) -> int:
        return 0

    def realisations(self, wanted: int | Sequence[int] | None) -> Integer:
        numbers = np.asarray(self.size if wanted is None else wanted)
        if numbers.ndim == 0 and numbers.dtype.kind in "iu":
            numbers = np.arange(int(numbers))
        if numbers.dtype.kind not in "iu" or not len(numbers) or numbers.min() < 0 or numbers.max() >= 2**32:
            raise InputError("realisations must be a count above 0, or a list of whole numbers from 0 up.")
        return numbers

    def attributes(self) -> dict[str, Any]:
        return {}

    def groups(self) -> dict[str, xr.Dataset]:
        return {}
