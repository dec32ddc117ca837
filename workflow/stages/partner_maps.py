"""The partners' maps, and what the later stages need of them. They are the same for every estimator."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from radiowl.arrays import Integer, Real
from radiowl.draws import Key, Stream
from radiowl.errors import InputError
from radiowl.sky.fields import GaussianFields
from radiowl.statistics.power import Harmonics, own_harmonics
from radiowl.teams import each
from radiowl.theory.field_table import DENSITY, OPTICAL, PARTNER_KINDS, Field, FieldTable

from ..surveys.partner_cells import BIN_DIMS, CELL_DIM, PartnerBin
from ..surveys.partner_report import partner_coordinates
from ..surveys.sampler import PartnerSampler
from ..surveys.survey import Survey
from .graphs import Lazy, each_block, lazy_variable, sampler_node, survey_node

_DIMS = ("realisation", "partner_map", CELL_DIM)


class PartnerMaps(NamedTuple):
    """Each has the variables `PARTNER_FIELDS`, over (realisation, the partner's bin, joint cell)."""

    observed: xr.Dataset
    true: xr.Dataset | None


def lazy_partners(
    survey: Survey, sampler: PartnerSampler, signal: Delayed | None, stream: Stream, numbers: Lazy
) -> PartnerMaps:
    """The sampler's maps, plus the fields of any node that holds `GaussianFields`."""
    inputs = {"survey": survey_node(survey), "numbers": numbers, "stream": int(stream)}
    sizes = dict(zip(_DIMS[1:], (survey.partners.maps, len(survey.partners.geometry.pixel)), strict=True))
    true = (
        None
        if signal is None
        else each_block(_partner_fields, inputs | {"signal": signal}, _DIMS, "f4", sizes)
    )
    inputs |= {"sampler": sampler_node(survey, sampler, stream), "true": true}
    observed = each_block(_partner_maps, inputs, _DIMS, "f4", sizes if true is None else {})
    return PartnerMaps(_as_dataset(survey, observed), None if true is None else _as_dataset(survey, true))


def _as_dataset(survey: Survey, maps: Lazy) -> xr.Dataset:
    variables, partners = {}, survey.partners
    for kind in partners.kinds:
        rows, dims = partners.rows_of(kind), ("realisation", BIN_DIMS[kind], CELL_DIM)
        for k, name in enumerate(kind.components):
            inputs = {"maps": maps, "rows": slice(rows.start + k, rows.stop, len(kind.components))}
            variables[name] = each_block(_rows, inputs, dims, "f4", {dims[1]: len(partners.of_kind(kind))})
    return xr.Dataset(variables, partner_coordinates(partners))


def with_partners(fields: FieldTable, maps: xr.Dataset | None) -> FieldTable:
    """The radio survey's fields, and those of the partners that a Dataset holds."""
    if maps is None:
        return fields
    numbers = []
    for kind in PARTNER_KINDS:
        if (has_kind := any(name in maps for name in kind.components)) and BIN_DIMS[kind] not in maps.coords:
            raise InputError(
                f"This Dataset has lost its coordinate {BIN_DIMS[kind]}. Select without drop=True."
            )
        numbers.append(np.atleast_1d(maps[BIN_DIMS[kind]].values).tolist() if has_kind else [])
    return FieldTable.of(fields.bins, *numbers)


def whole_maps(maps: xr.Dataset, fields: FieldTable) -> dict[str, Lazy]:
    """The partners' variables, each with all its bins and cells in one chunk."""
    return {
        name: lazy_variable(
            maps, name, ("realisation", BIN_DIMS[kind], CELL_DIM), **{BIN_DIMS[kind]: -1, CELL_DIM: -1}
        )
        for kind in PARTNER_KINDS
        for name in kind.components
        if fields.numbers(kind)
    }


def partner_harmonics(survey: Survey, maps: xr.Dataset, fields: FieldTable) -> Lazy:
    """For each realisation, a list of the partners' maps whose transform has been started."""
    inputs = {"survey": survey_node(survey), "fields": fields}
    return each_block(_analyse_partners, inputs | whole_maps(maps, fields), ["realisation"], object)


def each_field(
    survey: Survey, fields: FieldTable, blocks: Mapping[str, Real], realisation: int
) -> Iterator[tuple[PartnerBin, list[Real]]]:
    """From the blocks of `whole_maps`, each partner's bin and the components of its map."""
    bins = {x.field: x for x in survey.partners.bins}
    for kind in PARTNER_KINDS:
        for place, number in enumerate(fields.numbers(kind)):
            yield bins[Field(kind, number)], [blocks[x][realisation, place] for x in kind.components]


# The tasks.


def _partner_fields(survey: Survey, signal: GaussianFields, numbers: Integer, stream: int) -> Real:
    partners = survey.partners
    out = partners.empty_maps(len(numbers))
    for number, maps in zip(numbers, out, strict=True):
        optical, density = (
            maps[partners.rows_of(x)].reshape(-1, len(x.components), maps.shape[1])
            for x in (OPTICAL, DENSITY)
        )
        signal.of_partners(partners.geometry, Key(survey.config.seed, stream, int(number)), optical, density)
    return out


def _partner_maps(
    survey: Survey, sampler: PartnerSampler, numbers: Integer, stream: int, true: Real | None
) -> Real:
    maps = sampler.maps(survey, [Key(survey.config.seed, stream, int(number)) for number in numbers])
    if true is not None:
        for one in survey.partners.bins:
            rows = survey.partners.rows[one.field]
            np.add(maps[:, rows], true[:, rows], out=maps[:, rows], where=one.weight > 0)
    return maps


def _rows(maps: Real, rows: slice) -> Real:
    return maps[:, rows]


def _analyse_partners(survey: Survey, fields: FieldTable, **blocks: Real) -> list[list[Harmonics]]:
    def analyse(one: PartnerBin, components: list[Real]) -> Harmonics:
        return own_harmonics(survey.partners.geometry, np.array(components, np.float32), one.weight)

    realisations = range(len(next(iter(blocks.values()))))
    return [each(analyse, *zip(*each_field(survey, fields, blocks, k), strict=True)) for k in realisations]
