"""How many galaxies each cell of a survey holds, and with what weight."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from radiowl.arrays import Real
from radiowl.estimators.neighbourhoods import Neighbourhoods
from radiowl.estimators.sums import Sample
from radiowl.estimators.weights import Weights
from radiowl.sky.geometry import Geometry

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

    def weight_map(self, index: int) -> Real:
        """One bin's weights, in units of its `scale`."""
        return np.asarray(self.weight[index] / float(self.scale[index]), np.float32)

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

    def neighbourhoods(self, geometry: Geometry, weights: Weights, name: str, index: int) -> Neighbourhoods:
        """Those that finish a sum in one bin. A simulation has them only for `Finish.INFORMATION`."""
