"""How many galaxies each cell of a simulation holds."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from radiowl.arrays import Real
from radiowl.estimators.neighbourhoods import (
    CellInformation,
    Neighbourhoods,
    find_neighbourhoods,
    response_probe,
)
from radiowl.estimators.sums import Sample
from radiowl.estimators.weights import Weights
from radiowl.galaxies.model import draw_counts
from radiowl.sky.geometry import Geometry, nested_keys
from radiowl.teams import each

from ..galaxy_settings import BinGalaxies
from ..populations import SUFFIXES, Population

ARCMIN2 = np.radians(1 / 60) ** 2


@dataclass(frozen=True, eq=False)
class SimulatedCounts:
    """Implements `Counts`. The counts are drawn once, when first needed, and every galaxy has unit weight."""

    #: Each bin's [galaxies].
    settings: list[BinGalaxies]
    seed: int
    cells: int
    cell_arcmin2: float
    #: The mask's value in each cell, which scales the density.
    depth: Real | None
    _neighbourhoods: dict[int, Neighbourhoods] = field(default_factory=dict)

    dtype: ClassVar[str] = "f4"
    cure_for_empty_bin: ClassVar[str] = "Raise galaxies.density_arcmin2 or use larger cells"

    @cached_property
    def populations(self) -> dict[Sample, Population]:
        area = self.cell_arcmin2 * (np.ones(self.cells) if self.depth is None else self.depth)
        with_angle, everything = (np.empty((len(self.settings), self.cells), self.dtype) for _ in range(2))

        def draw(index: int, part: BinGalaxies) -> None:
            with_angle[index], everything[index] = draw_counts(
                area * part.density_arcmin2,
                part.share_with_angle,
                poisson=part.counts == "poisson",
                seed=self.seed,
                bin_index=index,
            )

        each(draw, range(len(self.settings)), self.settings)
        angle = Population(with_angle, with_angle)
        return {"angle": angle, "all": angle if self.all_polarised else Population(everything, everything)}

    @property
    def all_polarised(self) -> bool:
        return all(part.share_with_angle == 1 for part in self.settings)

    @property
    def alike_in_all_bins(self) -> bool:
        return all(part.counts == "fixed" for part in self.settings)

    @property
    def bytes_per_cell(self) -> int:
        return 8

    def mean(self, sample: Sample) -> Real:
        area = self.cell_arcmin2 * (1 if self.depth is None else self.depth.mean())
        everything = area * np.array([part.density_arcmin2 for part in self.settings])
        if sample == "all":
            return np.asarray(everything)
        return np.asarray(everything * [part.share_with_angle for part in self.settings])

    def neighbourhoods(self, geometry: Geometry, weights: Weights, name: str, index: int) -> Neighbourhoods:
        if index not in self._neighbourhoods:
            assert weights.optimal is not None
            information_for = weights.optimal.mean_information
            angles, everything = (self.populations[sample].count[index].astype(float) for sample in SUFFIXES)
            # Galaxies are of two kinds, with an angle and without.
            counts = np.stack([angles, everything - angles], axis=1)
            information = np.array([information_for(share).ravel() for share in (1, 0)])
            f = information @ response_probe(information_for(angles.sum() / everything.sum()))
            cells = CellInformation(
                angles,
                everything,
                everything,
                (counts @ information).reshape(-1, 2, 2),
                counts @ f,
                counts @ f,
                counts @ f**2,
            )
            self._neighbourhoods[index] = find_neighbourhoods(nested_keys(geometry), cells)
        return self._neighbourhoods[index]
