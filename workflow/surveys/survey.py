"""Everything about a survey that its realisations share. It holds no true spectra."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from radiowl.arrays import Integer, Real
from radiowl.estimators.formulas import EstimatorTable
from radiowl.estimators.neighbourhoods import Neighbourhoods, response_neighbourhoods
from radiowl.estimators.sums import Sample
from radiowl.estimators.weights import Weights
from radiowl.galaxies.model import GalaxyModel
from radiowl.sky.geometry import Geometry, TransformCost, nested_keys
from radiowl.statistics.coupling import MODES
from radiowl.theory.field_table import FieldTable

from ..settings.config import Config, recorded
from ..settings.monte_carlo_plan import MonteCarloPlan
from .footprint_effects import Couplings
from .partner_cells import PartnerCells
from .populations import Counts, Population


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    config: Config
    #: It holds the cells and their counts too.
    couplings: Couplings
    #: What the estimators assume of each bin's galaxies, and how radiowl's own weigh them.
    models: list[GalaxyModel]
    weights: list[Weights]
    #: For each setting that names files, their SHA-256 digests.
    input_digests: dict[str, list[str]]
    #: For each estimator, what each galaxy of the noise ensemble adds that is no noise: (bin, 2, 2).
    signal_in_noise: dict[str, Real] = field(default_factory=dict)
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
    def plan(self) -> MonteCarloPlan:
        return MonteCarloPlan.of(self.config)

    @property
    def estimator_table(self) -> EstimatorTable:
        return self.config.estimator_table

    @property
    def geometry(self) -> Geometry:
        return self.couplings.geometry

    @property
    def counts(self) -> Counts:
        return self.couplings.counts

    @property
    def bins(self) -> list[int]:
        return list(range(1, len(self.models) + 1))

    @property
    def fields(self) -> FieldTable:
        return self.couplings.fields(len(self.bins))

    @property
    def partners(self) -> PartnerCells:
        """Only for a survey whose `fields` have partners."""
        assert self.couplings.partners
        return self.couplings.partners

    @property
    def cells(self) -> int:
        return len(self.geometry.pixel)

    @property
    def edges(self) -> Integer:
        reported = self.couplings.reported_bands
        return self.geometry.edges[reported.start : reported.stop + 1]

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
        row = self.estimator_table.get(estimator or "")
        return row.sample if row and not self.counts.all_polarised else "angle"

    def neighbourhoods(self, name: str, index: int) -> Neighbourhoods:
        """Those that finish a sum in one bin. See `Counts.neighbourhoods`."""
        return self.counts.neighbourhoods(self.geometry, self.weights[index], name, index)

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
