"""A simulation's observation: mocks of the survey that the settings describe."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from radiowl.arrays import Integer, Real
from radiowl.draws import Key, Stream
from radiowl.errors import InputError, RadiowlWarning
from radiowl.estimators.formulas import with_angles
from radiowl.faraday.moved_power import MovedPower
from radiowl.sky.lognormal import LognormalFields
from radiowl.statistics.coupling import MODES
from radiowl.theory.matrices import to_pairs

from ...functions.trials import after_trial, needs_trial
from ...notes import Notes
from ...readers.input_files import hash_inputs
from ...readers.maps.field_paths import field_paths
from ...readers.maps.footprint import band_edges, make_grid, select_cells
from ...readers.partner_models import partner_model, partner_redshifts
from ...readers.tables import split_label
from ...readers.theory_files import TrueSpectra, read_theory
from ...settings.config import Config
from ..footprint_effects import Couplings
from ..galaxy_settings import galaxies_by_bin
from ..leakage_report import leakage_group
from ..model_sampler import ModelGalaxies
from ..observation import Compute, realisation_numbers
from ..partner_report import partners_group
from ..responses import Responses, response_groups
from ..survey import Survey
from ..white_noise import WhiteNoise
from .drawn_counts import ARCMIN2, SimulatedCounts
from .drawn_sources import DrawnSources
from .heavy_tails import lognormal_fields, warn_of_few_mocks
from .listed_galaxies import ListedGalaxies
from .simulated_galaxies import SimulatedGalaxies, warn_of_hidden_bias
from .simulated_partners import PartnerFootprints, simulated_partners
from .trial_galaxies import own_signal_of, trial_sources
from .user_fields import UserFields

_MOST_GALAXIES = 1e7


@dataclass(frozen=True, eq=False)
class Simulation:
    """Implements `Observation`."""

    survey: Survey
    sampler: ModelGalaxies
    noise: ModelGalaxies
    iteration_noise: ModelGalaxies
    theory: TrueSpectra
    notes: Notes
    galaxies: SimulatedGalaxies
    fields: LognormalFields | UserFields | None
    partner_noise: WhiteNoise | None

    @classmethod
    def files_for_workers(cls, config: Config) -> list[str]:
        if config.fields.kind != "files":
            return []
        with warnings.catch_warnings(action="ignore", category=RadiowlWarning):  # `read` gives them.
            paths = field_paths(config, read_theory(config.theory, Notes()).bins)
        return list(
            dict.fromkeys(split_label(x)[0] for of_key in paths.values() for own in of_key for x in own)
        )

    @classmethod
    def check_quickly(cls, config: Config) -> None:
        if cls.files_for_workers(config):  # They all exist. The first mock's stand for the rest.
            config = config.model_copy(
                update={"monte_carlo": config.monte_carlo.model_copy(update={"mocks": 1, "realisations": 0})}
            )
        cls.read(config, Delayed.compute)

    @classmethod
    def read(cls, config: Config, compute: Compute) -> Self:
        notes, digests = Notes(), hash_inputs(config)
        theory = read_theory(config.theory, notes, config.fields.has_ia)
        theory = replace(theory, partners=partner_model(config, partner_redshifts(config, notes)))
        settings = galaxies_by_bin(config, theory.bins)
        grid = make_grid(config.sky, notes)
        edges = band_edges(config, grid)
        theory.check_range(edges[0], edges[-1] - 1)
        pixel, depth = select_cells(config.sky, grid, notes)
        counts = SimulatedCounts(settings, config.seed, len(pixel), grid.cell_area / ARCMIN2, depth)
        if (most := counts.mean("all").max()) > _MOST_GALAXIES:
            raise InputError(
                f"galaxies.density_arcmin2 puts {most:.2g} galaxies in a cell, and the limit is 10⁷. "
                "Lower it."
            )
        geometry, angles = grid.on(pixel, edges), counts.mean("angle")
        galaxies = SimulatedGalaxies.of(config, theory, int(edges[-1]) - 1)
        galaxies = galaxies.in_cells(config, geometry, angles, notes)
        if needs_trial(config):
            config = _never_hiding_a_pattern(after_trial(config, trial_sources(geometry, galaxies), notes))
        fields: LognormalFields | UserFields | None = None
        if config.fields.kind == "lognormal":
            fields = lognormal_fields(config, theory, geometry)
        elif config.fields.kind == "files":
            fields = UserFields.checked(config, geometry, theory.compute(int(edges[-1]) - 1), compute, notes)
            digests |= fields.identity()
        warn_of_few_mocks(config, notes)
        warn_of_hidden_bias(config, notes)
        # An inexact model is not iterated. Its noise ensemble has the resolved shear too, on each galaxy by
        # itself, as a catalogue's rotations would.
        is_inexact, signal_in_noise = config.has_inexact_models, {}
        if is_inexact:
            signal_in_noise = {name: galaxies.own_signal(name) for name in config.monte_carlo.estimators}
            for record in (x for x in config.user_estimators if x.function):
                signal_in_noise[record.name] = own_signal_of(record, geometry, galaxies)
        partners = partner_noise = None
        if config.partners:
            footprints = PartnerFootprints.of(config, geometry, depth, notes)
            partners, partner_noise = simulated_partners(config, footprints, theory.fields)
        survey = Survey(
            config=config,
            couplings=Couplings(geometry, counts, slice(0, len(edges) - 1), partners=partners),
            models=galaxies.assumed,
            weights=galaxies.weights,
            input_digests=digests,
            signal_in_noise=signal_in_noise,
        )
        kind = ListedGalaxies if config.user_functions else ModelGalaxies
        turns = galaxies.turns
        sampler = kind(galaxies.truth, turns)
        noise = kind(galaxies.lensed, turns) if is_inexact else sampler
        if config.may_hold_pattern:
            noise = ListedGalaxies(galaxies.lensed, turns, is_turned=True)
        return cls(survey, sampler, noise, sampler, theory, notes, galaxies, fields, partner_noise)

    @property
    def responses(self) -> Responses:
        """What is expected. Each realisation measures its own."""
        return self.galaxies.responses

    @property
    def partner_sampler(self) -> WhiteNoise | None:
        return self.partner_noise

    @property
    def has_exact_noise(self) -> bool:
        return False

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

    def with_theory(self, theory: TrueSpectra) -> Self:
        fields = self.fields
        if isinstance(fields, LognormalFields):
            fields = lognormal_fields(self.survey.config, theory, self.survey.geometry)
        return replace(self, theory=theory, fields=fields)

    def with_survey(self, survey: Survey) -> Self:
        return replace(self, survey=survey)

    def realisations(self, wanted: int | Sequence[int] | None) -> Integer:
        numbers = realisation_numbers(self.size if wanted is None else wanted)
        if isinstance(self.fields, UserFields) and numbers.max() >= self.size:
            raise InputError(
                f"Only the maps of {self.size} mocks were checked. Raise monte_carlo.mocks to "
                f"{numbers.max() + 1}."
            )
        return numbers

    def source_list(self, realisation: int, columns: Sequence[str], compute: Compute) -> DrawnSources:
        if columns:
            raise InputError(
                f"Only a catalogue has further columns, such as {columns[0]}. Name none for a simulation."
            )
        key = Key(self.survey.config.seed, Stream.MOCKS, int(self.realisations([realisation])[0]))
        return DrawnSources.of(self.survey, key, self.galaxies.truth, self.responses)

    def missed_by_twins(self, theory: Real) -> dict[str, Real]:
        left, missed = self.galaxies.turn_left, {}
        if left and left.window and (names := with_angles(self.galaxies.estimators)):
            coupling = self.survey.couplings.between(self.survey.sample_of(names[0]), 0, 0)
            moved = MovedPower(
                left, coupling, theory, self.survey.fields
            )  # All pairs have nearly the same windows.
            for name in names:
                ee, bb = to_pairs(moved.missed_by_twins(self.galaxies.turned(name)))
                missed[name] = np.array([{"EE": ee, "BB": bb}.get(mode, 0 * ee) for mode in MODES])
        return missed

    def attributes(self) -> dict[str, object]:
        if not isinstance(self.fields, LognormalFields):
            return {}
        return {"shifts": self.fields.shifts.tolist(), "ia_share": self.fields.ia_share}

    def groups(self) -> dict[str, xr.Dataset]:
        groups = response_groups(self.responses, self.survey.weights) | leakage_group(self.galaxies.leakage())
        if self.partner_noise:
            groups["partners"] = partners_group(self.survey.partners, self.theory.partners.by_kind)
        return groups


def _never_hiding_a_pattern(config: Config) -> Config:
    """Turn off twins and iteration if the maps may hold a pattern. Either would take it for noise."""
    if not config.may_hold_pattern:
        return config
    monte_carlo = config.monte_carlo.model_copy(update={"twins": False, "iterate": []})
    return config.model_copy(update={"monte_carlo": monte_carlo})
