"""A real observation: the sources of a catalogue, reduced to cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from radiowl.arrays import Integer, Real
from radiowl.catalogues.binning import FIRST_READ
from radiowl.errors import InputError
from radiowl.estimators.neighbourhoods import Neighbourhoods
from radiowl.estimators.sums import Sample
from radiowl.estimators.weights import Weights
from radiowl.sky.geometry import Geometry

from ...notes import Notes
from ...readers.catalogues.sources import SourceFiles
from ...readers.input_files import hash_inputs, input_files
from ...readers.maps.footprint import band_edges, with_guard_bands
from ...readers.partner_models import partner_model, partner_redshifts
from ...readers.tables import split_label
from ...readers.theory_files import TrueSpectra, read_theory
from ...settings.config import Config
from ..footprint_effects import Couplings
from ..galaxy_settings import galaxies_by_bin, with_unresolved_shear
from ..leakage_report import Leakage, leakage_group
from ..model_sampler import ModelGalaxies
from ..observation import Compute
from ..populations import Population
from ..responses import Responses, response_groups
from ..sampler import PartnerSampler
from ..survey import Survey
from .assumed_model import describe_galaxies
from .census import RowTally, take_census
from .listed_sources import FileSources
from .partner_files import open_partners
from .pattern_report import correction_groups
from .real_partners import RealPartners
from .second_read import read_again
from .source_samplers import ObservedGalaxies, RotatedGalaxies
from .training_set import gather_training_sets, measure_leakage


@dataclass(frozen=True, eq=False)
class CatalogueCounts:
    """Implements `Counts`."""

    populations: dict[Sample, Population]
    _neighbourhoods: dict[str, list[Neighbourhoods]]

    dtype: ClassVar[str] = "f8"
    cure_for_empty_bin: ClassVar[str] = "Change the bins"

    @property
    def all_polarised(self) -> bool:
        return self.populations["all"] is self.populations["angle"]

    @property
    def alike_in_all_bins(self) -> bool:
        return False

    @property
    def bytes_per_cell(self) -> int:
        return 56

    def mean(self, sample: Sample) -> Real:
        return np.asarray(self.populations[sample].count.mean(axis=1, dtype=float))

    def neighbourhoods(self, geometry: Geometry, weights: Weights, name: str, index: int) -> Neighbourhoods:
        return self._neighbourhoods[name][index]


@dataclass(frozen=True, eq=False)
class RealCatalogue:
    """Implements `Observation`."""

    survey: Survey
    sampler: ObservedGalaxies
    noise: RotatedGalaxies | ModelGalaxies
    theory: TrueSpectra | None
    notes: Notes
    #: What became of the files' rows.
    rows: RowTally
    #: The check of the proxy angles, if there are any.
    proxy: xr.Dataset | None
    #: The means over each bin.
    responses: Responses
    leakage: Leakage | None
    #: The groups that say what was taken out of the shapes and the polarisation.
    corrections: dict[str, xr.Dataset]
    files: SourceFiles
    partners: RealPartners | None

    @classmethod
    def files_for_workers(cls, config: Config) -> list[str]:
        of_rows = [x for key, x in input_files(config).items() if key.endswith(("catalogue.path", "randoms"))]
        return list(dict.fromkeys(split_label(path)[0] for paths in of_rows for path in paths))

    @classmethod
    def check_quickly(cls, config: Config) -> None:
        SourceFiles.open(config, Notes())
        open_partners(config, Notes())

    @classmethod
    def read(cls, config: Config, compute: Compute) -> Self:
        notes, digests = Notes(), hash_inputs(config)
        sources = SourceFiles.open(config, notes)
        theory = read_theory(config.theory, notes) if sources.settings.compare_theory else None
        if theory and theory.redshifts and not config.has_own_redshifts:
            notes.warn(
                "[theory] gives no n(z) for these bins, so its spectra are those of the default one. Set "
                "theory.nz_files."
            )
        of_partners, redshifts = open_partners(config, notes), partner_redshifts(config, notes)
        if theory and len(redshifts) == len(config.partners):
            theory = replace(theory, partners=partner_model(config, redshifts))
        found = take_census(
            config, sources, notes, compute, [x.sources for x in of_partners if not x.are_randoms]
        )
        config, sources = found.config, found.sources
        if theory and theory.bins != sources.bins:
            raise InputError(
                f"[theory] has {theory.bins} bins, and the catalogue has {sources.bins}. Make them match, "
                "map catalogue.columns.z, or set catalogue.compare_theory = false."
            )
        # A cell's mean holds the shear on scales down to its own.
        cell_ell = math.sqrt(4 * math.pi / found.grid.cell_area)
        settings = with_unresolved_shear(galaxies_by_bin(config, sources.bins), theory, cell_ell)
        corrections = correction_groups(found, notes)
        if found.derotation is not None:
            corrections["derotation"] = found.derotation
        training = gather_training_sets(found, compute)
        models, weights, proxy = describe_galaxies(found, settings, training, notes)
        further, responses, neighbourhoods = read_again(found, weights, compute, notes)
        sums = dict(zip(FIRST_READ, found.sums, strict=True)) | further
        edges, reported = with_guard_bands(band_edges(config, found.grid), found.grid)
        if theory:
            theory.check_range(edges[reported.start], edges[-1] - 1)
        is_rotated = sources.settings.noise == "rotations"
        geometry, counts = (
            found.grid.on(found.pixel, edges),
            CatalogueCounts(found.populations, neighbourhoods),
        )
        partners = (
            RealPartners.read(of_partners, redshifts, found, geometry, notes, compute)
            if of_partners
            else None
        )
        couplings = Couplings(
            geometry,
            counts,
            reported,
            has_pixel_window=config.spectra.pixel_window,
            noise_keeps_self_pairs=is_rotated,
            partners=partners.cells if partners else None,
        )
        survey = Survey(config, couplings, models, weights, digests)
        noise = RotatedGalaxies(sources) if is_rotated else ModelGalaxies(models)
        observed, leakage = ObservedGalaxies(sums), measure_leakage(found, training, models, weights)
        return cls(
            survey,
            observed,
            noise,
            theory,
            notes,
            found.rows,
            proxy,
            responses,
            leakage,
            corrections,
            sources,
            partners,
        )

    @property
    def iteration_noise(self) -> RotatedGalaxies | ModelGalaxies:
        return self.noise

    @property
    def partner_sampler(self) -> PartnerSampler | None:
        return self.partners.observed if self.partners else None

    @property
    def partner_noise(self) -> PartnerSampler | None:
        return self.partners.noise if self.partners else None

    @property
    def has_exact_noise(self) -> bool:
        """Whether no source is listed twice, or may be in a partner too.

        Two copies turn as one, which a sum over rows would miss.
        """
        return (
            isinstance(self.noise, RotatedGalaxies) and "listed_twice" not in self.rows and not self.partners
        )

    @property
    def fields(self) -> None:
        return None

    @property
    def size(self) -> int:
        return 1

    @property
    def kept_maps(self) -> int:
        return 1

    @property
    def held_bytes(self) -> int:
        of_partners = 3 * self.partners.observed.observed.nbytes if self.partners else 0
        return sum(means.nbytes for means in self.sampler.sums.values()) + of_partners

    def with_theory(self, theory: TrueSpectra) -> Self:
        return replace(self, theory=theory)

    def with_survey(self, survey: Survey) -> Self:
        return replace(self, survey=survey)

    def realisations(self, wanted: int | Sequence[int] | None) -> Integer:
        return np.arange(1)

    def source_list(self, realisation: int, columns: Sequence[str], compute: Compute) -> FileSources:
        if realisation:
            raise InputError(f"A catalogue has one realisation, 0, and not {realisation}. Name none.")
        return FileSources.of(self.survey, self.files, columns, self.responses, compute)

    def missed_by_twins(self, theory: Real) -> dict[str, Real]:
        return {}

    def attributes(self) -> dict[str, object]:
        return {"catalogue": self.rows} | (
            {"partner_catalogues": self.partners.rows} if self.partners else {}
        )

    def groups(self) -> dict[str, xr.Dataset]:
        groups = (
            response_groups(self.responses, self.survey.weights)
            | leakage_group(self.leakage)
            | self.corrections
            | ({"partners": self.partners.group} if self.partners else {})
        )
        return groups if self.proxy is None else groups | {"proxy": self.proxy}
