"""The cells and the weights of a survey's partners, and the white noise in those cells."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from radiowl.arrays import Integer, Real
from radiowl.catalogues.binning import distinct
from radiowl.estimators.sums import Sample
from radiowl.sky.geometry import Geometry
from radiowl.theory.field_table import PARTNER_KINDS, Field, Kind

#: The dimension of each partner's bins, and that of the cells of all partners.
BIN_DIMS = dict(zip(PARTNER_KINDS, ("optical_bin", "lens_bin"), strict=True))
CELL_DIM = "partner_cell"


class JointCells(NamedTuple):
    """The cells that the radio survey or any partner covers."""

    geometry: Geometry
    #: The place of each of the radio survey's cells among them. None if there are no others.
    of_radio: Integer | None

    @classmethod
    def of(cls, radio: Geometry, others: Iterable[Integer]) -> Self:
        pixel = distinct(np.concatenate([radio.pixel, *others]))
        if len(pixel) == len(radio.pixel):
            return cls(radio, None)
        return cls(radio.on(pixel, radio.edges), np.searchsorted(pixel, radio.pixel))

    def spread(self, values: Real, pixel: Integer | None = None) -> Real:
        """Put values over (…, cell) on the joint cells, with 0 elsewhere. By default they are the radio's."""
        if values.shape[-1] == len(self.geometry.pixel):
            return values
        result = np.zeros((*values.shape[:-1], len(self.geometry.pixel)), values.dtype)
        result[..., self.of_radio if pixel is None else np.searchsorted(self.geometry.pixel, pixel)] = values
        return result


@dataclass(frozen=True, eq=False)
class PartnerBin:
    field: Field
    #: Over the joint cells, in float32. Bins that have the same weights share one array.
    weight: Real
    #: The galaxies' total weight that a weight of 1 stands for.
    scale: float
    #: Σw² in each cell, in the same units, if the weights are sums over galaxies or over random points.
    squared_weight: Real | None = None


@dataclass(frozen=True, eq=False)
class PartnerCells:
    cells: JointCells
    #: In the order of their fields.
    bins: list[PartnerBin]
    #: Whether they are known to have the radio survey's footprint and depth.
    are_as_radio: bool = False
    #: For galaxies that are in both surveys, the sum of the product of their two weights, in the units of the
    #: weight maps: (radio bin, optical bin).
    shared_weight: Mapping[Sample, Real] = field(default_factory=dict)

    @property
    def geometry(self) -> Geometry:
        return self.cells.geometry

    def of_kind(self, kind: Kind) -> list[PartnerBin]:
        return [x for x in self.bins if x.field.kind == kind]

    @property
    def kinds(self) -> list[Kind]:
        return [kind for kind in PARTNER_KINDS if self.of_kind(kind)]

    @cached_property
    def rows(self) -> dict[Field, slice]:
        """Where each field's components are, in an array that holds all the partners' maps."""
        stops = np.cumsum([len(x.field.kind.components) for x in self.bins]).tolist()
        return dict(zip((x.field for x in self.bins), map(slice, [0, *stops], stops), strict=False))

    def rows_of(self, kind: Kind) -> slice:
        own = [self.rows[x.field] for x in self.of_kind(kind)] or [slice(0, 0)]
        return slice(own[0].start, own[-1].stop)

    @property
    def maps(self) -> int:
        return sum(len(x.field.kind.components) for x in self.bins)

    def empty_maps(self, realisations: int) -> Real:
        """Zeros over (realisation, map, cell)."""
        return np.zeros((realisations, self.maps, len(self.geometry.pixel)), np.float32)
