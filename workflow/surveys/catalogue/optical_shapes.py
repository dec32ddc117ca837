"""A real optical survey's shapes in their cells, and the galaxies that it shares with the radio survey."""

import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from radiowl.arrays import Integer, Real
from radiowl.catalogues.binning import Sources, add_rows
from radiowl.catalogues.matching import Partnered, ShapePairs, SourceIndex
from radiowl.catalogues.turning import add_turned_shapes
from radiowl.draws import Key
from radiowl.estimators.sums import Sample
from radiowl.sky.geometry import Geometry
from radiowl.theory.field_table import OPTICAL, Field

from ...failures import RunError
from ...readers.catalogues.sources import Part, SourceFiles
from ..observation import Compute
from ..partner_cells import PartnerBin, PartnerCells
from ..populations import SUFFIXES
from .census import Findings
from .folding import fold
from .second_read import cell_numbers

#: Pairs out to so many times the radius of a match, and at least so many degrees, show if it is too small.
_REACH_RADII, _LEAST_REACH = 4, 4 / 3600
#: The chance of a match is that of the optical sources when they are moved by so many times that reach.
_SHIFT = 5


@dataclass(frozen=True, eq=False)
class Matches:
    """What a read of the optical files found."""

    by_part: dict[Part, Partnered]
    #: Σw, Σw², Σw e₁ and Σw e₂, over (bin, joint cell, sum).
    totals: Real
    #: Σ w w′ of the matches, over (sample of `SUFFIXES`, radio bin, optical bin).
    shared_weight: Real
    #: Which radio sources have a match, and which have one when the optical sources are moved: (2, source).
    is_matched: Real
    #: The shapes of the matches, and of the pairs that are a little further apart.
    within: ShapePairs
    beyond: ShapePairs

    def __add__(self, other: "Matches") -> "Matches":
        return Matches(
            self.by_part | other.by_part,
            self.totals + other.totals,
            self.shared_weight + other.shared_weight,
            np.logical_or(self.is_matched, other.is_matched),
            self.within + other.within,
            self.beyond + other.beyond,
        )


def reach_of(radius: float) -> float:
    return max(_REACH_RADII * radius, _LEAST_REACH)


def _radio_sources(sources: SourceFiles, parts: list[Part], grid: Geometry) -> list[Sources]:
    return [
        Sources(
            x.ra,
            x.dec,
            x.pixel.astype(np.int32),
            x.bin.astype(np.int8),
            x.e,
            x.p,
            x.weight.astype(np.float32),
        )
        for x in sources.read(parts, grid)
    ]


def _match(
    files: SourceFiles, parts: list[Part], joint: Geometry, index: SourceIndex, radio_bins: int, radius: float
) -> Matches:
    radio, cell_of, cells, reach = index.sources, cell_numbers(joint), len(joint.pixel), reach_of(radius)
    totals, shared = np.zeros((files.bins * cells, 4)), np.zeros((len(SUFFIXES), radio_bins, files.bins))
    is_matched, within, beyond, by_part = np.zeros((2, len(radio.e)), bool), ShapePairs(), ShapePairs(), {}
    for part in parts:
        pieces = []
        for rows, batch in files.read_numbered(part, joint, None):
            near, of_radio, distance = index.nearest(batch.ra, batch.dec, reach)
            beyond += ShapePairs.of(radio.e[of_radio[distance > radius]], batch.e[near[distance > radius]])
            near, of_radio = near[distance <= radius], of_radio[distance <= radius]
            within += ShapePairs.of(radio.e[of_radio], batch.e[near])
            is_matched[0, of_radio] = True
            is_matched[1, index.nearest(batch.ra, batch.dec + _SHIFT * reach, radius)[1]] = True
            product = radio.weight[of_radio] * batch.weight[near]
            for sample, out in zip(SUFFIXES, shared, strict=True):
                np.add.at(
                    out,
                    (radio.bin[of_radio], batch.bin[near]),
                    product * ((radio.p[of_radio] != 0) | (sample == "all")),
                )
            pieces.append(
                Partnered(
                    rows[near],
                    radio.ra[of_radio],
                    radio.dec[of_radio],
                    radio.pixel[of_radio],
                    np.abs(radio.e[of_radio]),
                )
            )
            w, cell = batch.weight, cell_of[pieces[-1].applied(rows, batch).pixel]
            add_rows(
                np.stack([w, w * w, w * batch.e.real, w * batch.e.imag], axis=1),
                batch.bin * cells + cell,
                totals,
            )
        if pieces:
            by_part[part] = Partnered._make(map(np.concatenate, zip(*pieces, strict=True)))
    return Matches(by_part, totals.reshape(files.bins, cells, -1), shared, is_matched, within, beyond)


def match_surveys(
    radio: Findings, optical: Findings, joint: Geometry, radius: float, compute: Compute
) -> Matches:
    """Read both catalogues once more. `radius` is in degrees. The radio sources are all held in memory."""
    index = SourceIndex.of(
        Sources.joined(fold(radio.sources, compute, _radio_sources, operator.add, radio.grid))
    )
    matches: Matches = fold(
        optical.sources, compute, _match, operator.add, joint, index, radio.sources.bins, radius
    )
    return matches


class OpticalMaps(NamedTuple):
    bins: list[PartnerBin]
    #: Over (bin and component, joint cell).
    shear: Real
    #: As `PartnerCells` has it.
    shared_weight: dict[Sample, Real]


def optical_maps(radio: Findings, matches: Matches) -> OpticalMaps:
    weight, squares, *sums = np.moveaxis(matches.totals, -1, 0)
    scales = weight.sum(axis=1) / np.count_nonzero(weight, axis=1)
    bins = [
        PartnerBin(
            Field(OPTICAL, k + 1),
            (weight[k] / x).astype(np.float32),
            float(x),
            (squares[k] / x**2).astype(np.float32),
        )
        for k, x in enumerate(scales)
    ]
    shear = np.stack(sums, axis=1) / np.where(weight > 0, weight, 1)[:, None]
    shared = {
        sample: x / np.outer(radio.populations[sample].scale, scales)
        for sample, x in zip(SUFFIXES, matches.shared_weight, strict=True)
    }
    return OpticalMaps(bins, shear.reshape(-1, weight.shape[1]).astype(np.float32), shared)


@dataclass(frozen=True, eq=False)
class RotatedOptical:
    """The optical galaxies, each turned at random. One that is a radio source too turns with that source."""

    files: SourceFiles
    by_part: dict[Part, Partnered]
    used: int

    def add_to(self, partners: PartnerCells, keys: list[Key], out: Real) -> None:
        """Write their maps into zeros over (realisation, map, cell)."""
        bins, cell_of, used = partners.of_kind(OPTICAL), cell_numbers(partners.geometry), 0
        scales = np.array([x.scale for x in bins])
        first_rows: Integer = np.array([partners.rows[x.field].start for x in bins])
        for part, partnered in self.by_part.items():
            for rows, batch in self.files.read_numbered(part, partners.geometry, None):
                batch = partnered.applied(rows, batch)._replace(weight=batch.weight / scales[batch.bin])
                add_turned_shapes(batch, first_rows[batch.bin], cell_of[batch.pixel], keys, out)
                used += len(rows)
        if used != self.used:
            raise RunError(
                "The optical catalogue changed while the suite ran. Restore it, or start a new store."
            )
        for one in bins:
            out[:, partners.rows[one.field]] /= np.where(one.weight > 0, one.weight, 1)
