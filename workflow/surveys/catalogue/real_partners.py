"""A real catalogue's partners: their observed maps, and the samplers of their noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from radiowl.arrays import Real
from radiowl.draws import Key
from radiowl.errors import InputError
from radiowl.estimators.sums import Sample
from radiowl.sky.geometry import Geometry
from radiowl.theory.field_table import OPTICAL, Kind
from radiowl.theory.redshifts import Redshifts

from ...notes import Notes
from ..observation import Compute
from ..partner_cells import BIN_DIMS, JointCells, PartnerBin, PartnerCells
from ..partner_report import partners_group
from ..sampler import SamplingCost
from ..survey import Survey
from ..white_noise import WhiteNoise
from .census import Findings, RowTally
from .lens_density import coverage_of, lens_maps
from .match_checks import check_matches, match_group
from .optical_shapes import RotatedOptical, match_surveys, optical_maps
from .partner_files import PartnerFiles
from .pattern_report import correction_groups
from .source_samplers import ROW_SECONDS

_TURN_SECONDS = 1.5e-8
#: What /partners keeps of the optical survey's own /calibration and /templates.
_CORRECTIONS = {
    "response": "optical_response",
    "shape_amplitude": "optical_template_amplitude",
    "shape_error": "optical_template_error",
}


@dataclass(frozen=True, eq=False)
class ObservedPartners:
    """Implements `PartnerSampler`: the one realisation that the sky gave."""

    observed: Real

    def maps(self, survey: Survey, keys: list[Key]) -> Real:
        return self.observed[None]

    def cost(self, survey: Survey) -> SamplingCost:
        return SamplingCost(0)


@dataclass(frozen=True, eq=False)
class RealPartnerNoise:
    """Implements `PartnerSampler`: the lenses' shot noise, and the optical galaxies turned at random."""

    of_lenses: WhiteNoise
    of_optical: RotatedOptical | None

    def maps(self, survey: Survey, keys: list[Key]) -> Real:
        out = self.of_lenses.maps(survey, keys)
        if self.of_optical:
            self.of_optical.add_to(survey.partners, keys, out)
        return out

    def cost(self, survey: Survey) -> SamplingCost:
        rows = self.of_optical.files.rows if self.of_optical else 0
        return SamplingCost(
            3 * self.of_lenses.cost(survey).seconds + rows * _TURN_SECONDS, 0, rows * ROW_SECONDS
        )


@dataclass(frozen=True, eq=False)
class RealPartners:
    cells: PartnerCells
    observed: ObservedPartners
    noise: RealPartnerNoise
    #: What became of the rows of "optical", "lenses" and "randoms".
    rows: dict[str, RowTally]
    group: xr.Dataset

    @classmethod
    def read(
        cls,
        files: list[PartnerFiles],
        redshifts: dict[Kind, list[Redshifts]],
        radio: Findings,
        geometry: Geometry,
        notes: Notes,
        compute: Compute,
    ) -> Self:
        """`geometry` is the radio survey's, with its bands."""
        config, found = radio.config, {}
        for one in files:
            name, own = (
                "randoms" if one.are_randoms else one.partner.section,
                one.census(config, notes, compute),
            )
            found[name], given = own, len(redshifts.get(one.partner.kind, ()))
            if not one.are_randoms and given not in (0, own.sources.bins):
                raise InputError(
                    f"The n(z) of [{name}] has {given} bins, and its catalogue has {own.sources.bins}. Make "
                    f"{name}.{'nz_files' if one.partner.nz_files else 'bin_edges'} match, or set "
                    f"{name}.catalogue.columns.z."
                )
        optical, lenses = found.get("optical"), found.get("lenses")
        coverage = coverage_of(lenses, found.get("randoms")) if lenses else None
        joint = JointCells.of(geometry, [x.pixel for x in (optical, lenses, coverage) if x])
        bins, shared = list[PartnerBin](), dict[Sample, Real]()
        maps, reports, rotated, white = [], [], None, WhiteNoise([])
        if optical and config.optical:
            radius = config.optical.match_arcsec / 3600
            matches = match_surveys(radio, optical, joint.geometry, radius, compute)
            check_matches(matches, radio.sources.settings, optical.sources.settings, radius, notes)
            bins, shear, shared = optical_maps(radio, matches)
            maps, rotated = [shear], RotatedOptical(optical.sources, matches.by_part, optical.rows["used"])
            reports = [match_group(matches), *_corrections(optical, notes)]
        if lenses and coverage:
            of_lenses = lens_maps(lenses, coverage, joint, notes)
            bins, maps, white = bins + of_lenses.bins, [*maps, of_lenses.density], WhiteNoise(of_lenses.noise)
        cells = PartnerCells(joint, bins, shared_weight=shared)
        group = xr.merge([partners_group(cells, redshifts), *reports], compat="equals", join="exact")
        rows = {name: own.rows for name, own in found.items()}
        return cls(cells, ObservedPartners(np.vstack(maps)), RealPartnerNoise(white, rotated), rows, group)


def _corrections(optical: Findings, notes: Notes) -> list[xr.Dataset]:
    groups = []
    for group in correction_groups(optical, notes).values():
        names = {name: new for name, new in _CORRECTIONS.items() if name in group}
        groups.append(group[list(names)].rename(names | {"bin": BIN_DIMS[OPTICAL]}))
    return groups
