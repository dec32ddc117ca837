"""The third lazy stage: band powers of every pair of fields."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from dask.delayed import delayed

from radiowl.arrays import Integer, Real
from radiowl.errors import InputError
from radiowl.estimators.formulas import look_up
from radiowl.estimators.sums import Sample
from radiowl.statistics.coupling import MODES, Coupling
from radiowl.statistics.power import Harmonics, harmonics, pseudo_powers
from radiowl.theory.field_table import KINDS, PARTNER_KINDS, FieldTable, stacked
from radiowl.transforms.protocols import Weighted

from ..surveys.preflight import check_decoupling
from ..surveys.survey import Survey
from ..variables import MEASURED, described
from .graphs import Lazy, chunked, each_block, lazy_variable, renamed, select, survey_node
from .labels import ESTIMATE_DIMS, FIELDS, band_coordinates, bin_indices
from .origins import survey_of
from .partner_maps import partner_harmonics, with_partners

Couplings: TypeAlias = list[list[Coupling]]


class MapSet(NamedTuple):
    """Maps whose band powers are wanted."""

    maps: xr.Dataset
    #: The estimator whose weights they take, if not their own.
    weights_of: str | None = None
    #: By how much they may be off, where that is more than their own size explains.
    rounding: float = 0
    #: The maps of any partners. Sets that are given the same Dataset share its transforms.
    partners: xr.Dataset | None = None


class _Group(NamedTuple):
    """The estimators of one `MapSet` that share their weights."""

    sample: Sample
    places: Integer
    #: The set's number among those that are transformed together, and its `rounding`.
    number: int
    rounding: float


def spectra(maps: xr.Dataset, *, weights_of: str | None = None) -> xr.Dataset:
    """Measure the power spectrum of every pair of maps, with the mode coupling of the footprint undone.

    No noise is removed. Each cell is weighted by the total weight of the galaxies that its estimator uses.

    Args:
        maps: The Dataset from `estimate`, or that from `simulate` for the true fields. You may select
            realisations and bins, and change values, but every cell must be there. Any maps of
            [optical] and [lenses] that it holds are crossed with the others.
        weights_of: Weight the cells as this estimator does. That matters only if some galaxies have no proxy
            angle, since `standard`, `optimal` and `adaptive` use those too.

    Returns:
        A lazy Dataset with the band powers `cl`, over (realisation, mode, pair, band).

    Example:
        >>> from radiowl.workflow import estimate, load_config, simulate, spectra
        >>> maps = estimate(simulate(load_config("quickstart")), "cbb")
        >>> cl = spectra(maps.sel(realisation=0))["cl"].compute()  # only this mock is simulated
        >>> cl["pair"].values[:4].tolist()
        ['G1-G1', 'G1-G2', 'G1-I1', 'G1-I2']
    """
    survey = survey_of(maps)
    if "pixel" not in maps.coords or not np.array_equal(maps["pixel"], survey.geometry.pixel):
        raise InputError("spectra needs every cell of the footprint, in order. To cut the sky, set sky.mask.")
    if weights_of is not None:
        look_up(weights_of, survey.estimator_table)
    indices, leading = bin_indices(maps, survey.bins), ("realisation", "estimator")
    fields = with_partners(FieldTable.of(index + 1 for index in indices), maps)
    if fields.has_partners:
        _check_partners(survey, maps, fields)
    (cl,) = band_powers(
        survey, fields, [MapSet(maps, weights_of, partners=maps if fields.has_partners else None)]
    )
    cl = select(cl, **{dim: 0 for dim in leading if dim not in maps["gamma1"].dims})
    result = xr.Dataset({"cl": cl}, band_coordinates(survey, fields))
    result = result.assign_coords({dim: maps.variables[dim] for dim in leading if dim in maps.coords})
    return described(result, MEASURED)


def _check_partners(survey: Survey, maps: xr.Dataset, fields: FieldTable) -> None:
    if strays := set(fields.labels) - set(survey.fields.labels):
        raise InputError(
            f"This Dataset has a map of {min(strays)}, and its suite has no such field. Keep the bins' "
            "labels."
        )
    if "partner_pixel" not in maps.coords or not np.array_equal(
        maps["partner_pixel"], survey.partners.geometry.pixel
    ):
        raise InputError(
            "spectra needs every partner_cell, in order. To cut the sky, set optical.mask or lenses.mask."
        )


def band_powers(survey: Survey, fields: FieldTable, sets: Sequence[MapSet]) -> list[Lazy]:
    """The band powers of each set, over (realisation, estimator, mode, pair, band), for these fields.

    All sets share one pass over the harmonics. No bit of a set's result depends on the others.
    """
    of_sets, shared = [_groups(survey, *x) for x in enumerate(sets)], survey_node(survey)
    groups = [group for own in of_sets for group in own]
    index_of = dict(zip(survey.fields, survey.fields.bin_indices.tolist(), strict=True))
    indices = [index_of[field] for field in fields if field.kind in (KINDS[0], *PARTNER_KINDS)]
    partners = {id(one.partners): one.partners for one in sets if one.partners is not None}
    names = {key: f"partners{k}" for k, key in enumerate(partners)}
    inputs = {
        "survey": shared,
        "fields": fields,
        "couplings": delayed(_couple, pure=True)(shared, [group.sample for group in groups], indices),
        "partners_of": [
            names.get(id(one.partners)) for one, own in zip(sets, of_sets, strict=True) for _ in own
        ],
    }
    half_done = {"radio": _begin(survey, fields, sets, groups)}
    half_done |= {names[key]: partner_harmonics(survey, maps, fields) for key, maps in partners.items()}
    crossed = each_block(_cross, inputs | half_done, ["realisation"], object, gather="bin")

    results, first = [], 0
    for own in of_sets:
        order = np.argsort(np.concatenate([group.places for group in own]))
        sizes = {
            "mode": len(MODES),
            "pair": len(fields.pair_labels),
            "band": len(survey.edges) - 1,
        }
        sizes = {"estimator": len(order)} | sizes
        inputs = {"crossed": crossed, "groups": slice(first, first + len(own)), "order": order}
        results.append(each_block(_in_order, inputs, ("realisation", *sizes), "f8", sizes))
        first += len(own)
    return results


def _groups(survey: Survey, number: int, one: MapSet) -> list[_Group]:
    if "estimator" in one.maps.coords:
        names = np.atleast_1d(one.maps["estimator"].values).tolist()
    else:
        names = [one.maps.attrs.get("estimator")] * one.maps.sizes.get("estimator", 1)
    samples = np.array([survey.sample_of(one.weights_of or name) for name in names])
    return [
        _Group(x, np.flatnonzero(samples == x), number, one.rounding) for x in sorted(set(samples.tolist()))
    ]


def _begin(survey: Survey, table: FieldTable, sets: Sequence[MapSet], groups: list[_Group]) -> Lazy:
    """One task for each bin takes all the sets, since they share the plans of their Fourier transforms."""
    inputs = {
        "survey": survey_node(survey),
        "groups": groups,
        "bins": chunked("bin", [number - 1 for number in table.bins], 1),
        "alone": len(table.bins) == 1 and not table.has_partners,
        "has_partners": table.has_partners,
    }
    for (k, one), name in product(enumerate(sets), FIELDS):
        whole = lazy_variable(one.maps, name, ESTIMATE_DIMS, estimator=-1, bin=1, cell=-1)
        inputs[f"{name}_{k}"] = renamed(whole, estimator=f"estimator{k}")
    return each_block(_analyse, inputs, ("realisation", "bin"), object)


def _couple(survey: Survey, samples: list[Sample], indices: list[int]) -> list[Couplings]:
    for sample in set(samples):
        survey.couplings.couple(sample, sorted(set(indices)))
    couplings = [[[survey.couplings.between(x, i, j) for j in indices] for i in indices] for x in samples]
    check_decoupling(survey.config, survey.edges, {x for table in couplings for row in table for x in row})
    return couplings


def _analyse(
    survey: Survey, groups: list[_Group], bins: Integer, alone: bool, has_partners: bool, **fields: Real
) -> list[list[Harmonics]]:
    """Begin to transform one bin's maps, over (realisation, group): each estimator's shear, then its IA."""
    weights = {x: survey.populations[x].weight_map(bins[0]) for x in {group.sample for group in groups}}
    fields, geometry = (
        {name: np.asarray(x[:, :, 0], np.float32) for name, x in fields.items()},
        survey.geometry,
    )
    if has_partners:  # All maps of a set must be on the same cells.
        geometry, spread = survey.partners.geometry, survey.partners.cells.spread
        weights = {sample: spread(x) for sample, x in weights.items()}
        fields = {name: spread(x) for name, x in fields.items()}

    def weighted(group: _Group, realisation: int) -> Weighted:
        gamma1, gamma2, ia1, ia2 = (fields[f"{name}_{group.number}"][realisation] for name in FIELDS)
        maps = [x for k in group.places for x in ((gamma1[k], gamma2[k]), (ia1[k], ia2[k]))]
        return maps, weights[group.sample]

    return [
        harmonics(geometry, [weighted(x, realisation) for x in groups], alone, [x.rounding for x in groups])
        for realisation in range(len(fields[f"{FIELDS[0]}_0"]))
    ]


def _cross(
    survey: Survey,
    fields: FieldTable,
    couplings: list[Couplings],
    partners_of: list[str | None],
    radio: list[list[list[Harmonics]]],
    **half_done: list[list[Harmonics]],
) -> list[Real]:
    """Finish the transforms, and return each group's band powers: (realisation, estimator, mode, pair, band).

    `radio` holds the radio survey's maps, over (bin, realisation, group). `partners_of` names the partners'
    maps that go with each group, and those hold a list of fields for each realisation.
    """
    by_realisation, geometry = [], survey.partners.geometry if fields.has_partners else survey.geometry
    for realisation in range(len(radio[0])):
        sets = [
            [one_bin[realisation][k] for one_bin in radio] + (half_done[name][realisation] if name else [])
            for k, name in enumerate(partners_of)
        ]
        by_realisation.append(
            list(map(partial(_decoupled, fields), couplings, pseudo_powers(geometry, sets)))
        )
    return [np.array(own) for own in zip(*by_realisation, strict=True)]


def _decoupled(fields: FieldTable, couplings: Couplings, pseudo: Real) -> Real:
    """Undo the mode coupling of each pair.

    Maps come in the order (bin, estimator, kind of field), and then there is one for each partner's field.
    """
    radio, partners = np.split(
        np.arange(pseudo.shape[1]), [pseudo.shape[1] - len(fields) + fields.of_radio.stop]
    )
    order = radio.reshape(len(fields.bins), -1, len(KINDS))
    maps_of_field = np.vstack(
        [
            stacked({kind: order[:, :, k] for k, kind in enumerate(KINDS)}),
            np.outer(partners, np.ones(order.shape[1], int)),
        ]
    )
    by_pair = [
        couplings[first][second].decouple(pseudo[:, maps_of_field[i], maps_of_field[j]])
        for (first, second), i, j in zip(fields.pair_bins, *fields.pairs, strict=True)
    ]
    return fields.without_lacking_modes(np.transpose(by_pair, (2, 1, 0, 3)))


def _in_order(crossed: list[Real], groups: slice, order: Integer) -> Real:
    return np.ascontiguousarray(np.concatenate(crossed[groups], axis=1)[:, order])
