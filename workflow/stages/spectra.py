"""The third lazy stage: band powers of every pair of fields."""

from collections.abc import Sequence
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
from radiowl.theory.field_table import KINDS, FieldTable, stacked
from radiowl.transforms.protocols import Map

from ..surveys.preflight import check_decoupling
from ..surveys.survey import Survey
from ..variables import MEASURED, described
from .graphs import Lazy, chunked, each_block, lazy_variable, select, survey_node
from .labels import ESTIMATE_DIMS, FIELDS, band_coordinates, bin_indices
from .origins import survey_of

Couplings: TypeAlias = list[list[Coupling]]


class MapSet(NamedTuple):
    """Maps whose band powers are wanted."""

    maps: xr.Dataset
    #: The estimator whose weights they take, if not their own.
    weights_of: str | None = None
    #: By how much they may be off, where that is more than their own size explains.
    rounding: float = 0


class _Group(NamedTuple):
    """The estimators of one `MapSet` that share their weights."""

    sample: Sample
    places: Integer
    half_done: Lazy


def spectra(maps: xr.Dataset, *, weights_of: str | None = None) -> xr.Dataset:
    """Measure the power spectrum of every pair of maps, with the mode coupling of the footprint undone.

    No noise is removed. Each cell is weighted by the total weight of the galaxies that its estimator uses.

    Args:
        maps: The Dataset from `estimate`, or that from `simulate` for the true fields. You may select
            realisations and bins, and change values, but every cell must be there.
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
    indices, leading = bin_indices(maps, survey), ("realisation", "estimator")
    (cl,) = band_powers(survey, indices, [MapSet(maps, weights_of)])
    cl = select(cl, **{dim: 0 for dim in leading if dim not in maps["gamma1"].dims})
    result = xr.Dataset({"cl": cl}, band_coordinates(survey, [i + 1 for i in indices]))
    result = result.assign_coords({dim: maps.variables[dim] for dim in leading if dim in maps.coords})
    return described(result, MEASURED)


def band_powers(survey: Survey, indices: list[int], sets: Sequence[MapSet]) -> list[Lazy]:
    """The band powers of each set, over (realisation, estimator, mode, pair, band), for these bins.

    All sets share one pass over the harmonics. No bit of a set's result depends on the others.
    """
    of_sets, shared = [_begin(survey, indices, one) for one in sets], survey_node(survey)
    groups = [group for own in of_sets for group in own]
    inputs = {
        "survey": shared,
        "couplings": delayed(_couple, pure=True)(shared, [group.sample for group in groups], indices),
    }
    half_done = {f"group{k}": group.half_done for k, group in enumerate(groups)}
    crossed = each_block(_cross, inputs | half_done, ["realisation"], object, gather="bin")

    results, first = [], 0
    for own in of_sets:
        order = np.argsort(np.concatenate([group.places for group in own]))
        sizes = {
            "mode": len(MODES),
            "pair": len(FieldTable.of(indices).pair_labels),
            "band": len(survey.edges) - 1,
        }
        sizes = {"estimator": len(order)} | sizes
        inputs = {"crossed": crossed, "groups": slice(first, first + len(own)), "order": order}
        results.append(each_block(_in_order, inputs, ("realisation", *sizes), "f8", sizes))
        first += len(own)
    return results


def _begin(survey: Survey, indices: list[int], one: MapSet) -> list[_Group]:
    maps = one.maps
    fields = {name: lazy_variable(maps, name, ESTIMATE_DIMS, estimator=-1, bin=1, cell=-1) for name in FIELDS}
    if "estimator" in maps.coords:
        names = np.atleast_1d(maps["estimator"].values).tolist()
    else:
        names = [maps.attrs.get("estimator")] * fields["gamma1"].sizes["estimator"]
    samples, groups = [survey.sample_of(one.weights_of or name) for name in names], []
    for sample in sorted(set(samples)):
        places = np.flatnonzero(np.array(samples) == sample)
        inputs = {
            "survey": survey_node(survey),
            "sample": sample,
            "places": places,
            "rounding": one.rounding,
            "bins": chunked("bin", indices, 1),
            "alone": len(indices) == 1,
        }
        groups.append(
            _Group(sample, places, each_block(_analyse, inputs | fields, ("realisation", "bin"), object))
        )
    return groups


def _couple(survey: Survey, samples: list[Sample], indices: list[int]) -> list[Couplings]:
    for sample in set(samples):
        survey.couplings.couple(sample, sorted(set(indices)))
    couplings = [[[survey.couplings.between(x, i, j) for j in indices] for i in indices] for x in samples]
    check_decoupling(survey.config, survey.edges, {x for table in couplings for row in table for x in row})
    return couplings


def _analyse(
    survey: Survey,
    sample: Sample,
    places: Integer,
    rounding: float,
    bins: Integer,
    alone: bool,
    **fields: Real,
) -> list[Harmonics]:
    """Begin to transform one bin's maps for each realisation: the shear, then the IA, of each estimator."""
    weight = survey.populations[sample].weight_map(bins[0])
    gamma1, gamma2, ia1, ia2 = (np.asarray(fields[name][:, :, 0], np.float32) for name in FIELDS)
    transformed = []
    for realisation in range(len(gamma1)):
        maps: list[Map] = []
        for estimator in places:
            place = realisation, estimator
            maps += [(gamma1[place], gamma2[place]), (ia1[place], ia2[place])]
        transformed.append(harmonics(survey.geometry, maps, weight, alone, rounding))
    return transformed


def _cross(survey: Survey, couplings: list[Couplings], **groups: list[list[Harmonics]]) -> list[Real]:
    """Finish the transforms, and return each group's band powers: (realisation, estimator, mode, pair, band).

    Each group holds a list of realisations for each bin.
    """
    by_realisation = []
    for realisation in range(len(groups["group0"][0])):
        sets = [[one_bin[realisation] for one_bin in by_bin] for by_bin in groups.values()]
        by_realisation.append(list(map(_decoupled, couplings, pseudo_powers(survey.geometry, sets))))
    return [np.array(own) for own in zip(*by_realisation, strict=True)]


def _decoupled(couplings: Couplings, pseudo: Real) -> Real:
    """Undo the mode coupling of each pair.

    Maps come in the order (bin, estimator, kind of field).
    """
    fields = FieldTable.of(len(couplings))
    order = np.arange(pseudo.shape[1]).reshape(len(couplings), -1, len(KINDS))
    maps_of_field = stacked({kind: order[:, :, k] for k, kind in enumerate(KINDS)})
    by_pair = [
        couplings[first][second].decouple(pseudo[:, maps_of_field[i], maps_of_field[j]])
        for (first, second), i, j in zip(fields.pair_bins, *fields.pairs, strict=True)
    ]
    return np.transpose(by_pair, (2, 1, 0, 3))


def _in_order(crossed: list[Real], groups: slice, order: Integer) -> Real:
    return np.ascontiguousarray(np.concatenate(crossed[groups], axis=1)[:, order])
