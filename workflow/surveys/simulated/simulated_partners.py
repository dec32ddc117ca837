"""A simulation's partners: their footprints, their expected galaxies, and the white noise of those."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from radiowl.arrays import Real
from radiowl.draws import Purpose
from radiowl.sky.geometry import Geometry
from radiowl.theory.field_table import OPTICAL, Field, FieldTable, Kind

from ...notes import Notes
from ...readers.maps.footprint import select_cells
from ...settings.config import Config, by_bin
from ...settings.partner_messages import about_partner
from ..partner_cells import JointCells, PartnerBin, PartnerCells
from ..white_noise import NoiseTerm, WhiteNoise
from .drawn_counts import ARCMIN2


@dataclass(frozen=True, eq=False)
class PartnerFootprints:
    cells: JointCells
    #: The mask's value in each joint cell, for the radio survey and for each partner. They may be one array.
    radio_depth: Real
    depths: dict[Kind, Real]

    @classmethod
    def of(cls, config: Config, radio: Geometry, depth: Real | None, notes: Notes) -> Self:
        """`depth` is the radio survey's own, if it has a mask."""
        own = {}
        for partner in (x for x in config.partners if x.has_own_footprint):
            with about_partner(partner.section, notes) as own_notes:
                own[partner.kind] = select_cells(partner.on(config.sky), radio, own_notes)
        cells = JointCells.of(radio, (pixel for pixel, _ in own.values()))
        radio_depth, *depths = (
            cells.spread(
                np.ones(len(pixel), np.float32) if values is None else values.astype(np.float32), pixel
            )
            for pixel, values in [(radio.pixel, depth), *own.values()]
        )
        return cls(
            cells,
            radio_depth,
            {x.kind: radio_depth for x in config.partners} | dict(zip(own, depths, strict=True)),
        )

    @property
    def are_as_radio(self) -> bool:
        return all(x is self.radio_depth for x in self.depths.values())


def counts_and_variances(
    config: Config, fields: FieldTable, cell_area: float
) -> dict[Field, tuple[float, float]]:
    """For each of the partners' bins:

    its galaxies in a cell of unit depth, and the variance of one of them.
    """
    found = {}
    for partner in config.partners:
        given = partner.model_dump(include={"density_arcmin2", "sigma_e"})
        for number, part in enumerate(by_bin(given, len(fields.numbers(partner.kind)), partner.section), 1):
            found[Field(partner.kind, number)] = (
                part["density_arcmin2"] * cell_area / ARCMIN2,
                part.get("sigma_e", 1.0) ** 2,
            )
    return found


def simulated_partners(
    config: Config, footprints: PartnerFootprints, fields: FieldTable
) -> tuple[PartnerCells, WhiteNoise]:
    """Each cell is weighted by the galaxies that it is expected to hold."""
    sigmas = {kind: np.where(x > 0, x, np.inf) ** np.float32(-0.5) for kind, x in footprints.depths.items()}
    weights = {kind: x / x.max() for kind, x in footprints.depths.items()}
    bins, terms = [], []
    for field, (count, variance) in counts_and_variances(
        config, fields, footprints.cells.geometry.cell_area
    ).items():
        bins.append(
            PartnerBin(field, weights[field.kind], count * float(footprints.depths[field.kind].max()))
        )
        purpose = Purpose.OPTICAL_NOISE if field.kind == OPTICAL else Purpose.LENS_NOISE
        terms.append(NoiseTerm(field, purpose, field.bin, sigmas[field.kind], (variance / count) ** 0.5))
    return PartnerCells(footprints.cells, bins, footprints.are_as_radio), WhiteNoise(terms)
