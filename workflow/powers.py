"""The third lazy stage: band powers of every pair of fields."""

from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from radiowl.arrays import Integer, Real
from radiowl.coupling import MODES, Coupling
from radiowl.errors import InputError
from radiowl.estimators import look_up
from radiowl.power import Harmonics, harmonics, pseudo_powers

from .graphs import FIELDS, band_coordinates, bin_indices, blocks, layer, node, survey_of
from .preparation import check_decoupling
from .survey import Sample, Survey

Couplings: TypeAlias = list[list[Coupling]]
_DIMS = ("realisation", "estimator", "bin", "cell")


def spectra(maps: xr.Dataset, *, weights_of: str | None = None) -> xr.Dataset:
    """Return lazy band powers `cl` over (realisation, mode, pair, band), with the mode coupling undone.

    No noise is removed. Cells are weighted as the survey weights the maps' estimator.

    Args:
        maps: From `estimate`, or from `simulate` for the true fields. Realisations and bins may be
            selected and values changed, but every cell must be there.
        weights_of: Use this estimator's weights. Only `standard` differs, in a partly polarised survey.
    """
    survey = survey_of(maps)
    if "pixel" not in maps.coords or not np.array_equal(maps["pixel"], survey.geometry.pixel):
        raise InputError("spectra needs every cell of the footprint, in order. To cut the sky, set sky.mask.")
    if weights_of is not None:
        look_up(weights_of)
    indices = bin_indices(maps, survey)
    arrays = blocks(maps, FIELDS, _DIMS, {"estimator": -1, "bin": 1, "cell": -1})
    names = (
        np.atleast_1d(maps["estimator"].values).tolist()
        if "estimator" in maps.coords
        else [maps.attrs.get("estimator")] * arrays[0].shape[1]
    )
    samples = [survey.sample_of(weights_of or name) for name in names]

    if len(set(samples)) == 1:
        cl = _band_powers(survey, samples[0], indices, arrays)
    else:
        places = {
            sample: [k for k, other in enumerate(samples) if other == sample]
            for sample in sorted(set(samples))
        }
        parts = [
            _band_powers(survey, sample, indices, [x[:, k] for x in arrays]) for sample, k in places.items()
        ]
        cl = da.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(list(places.values())))]

    leading = [dim for dim in _DIMS[:2] if dim in maps["gamma1"].dims]
    cl = cl[tuple(slice(None) if dim in leading else 0 for dim in _DIMS[:2])]
    result = xr.Dataset(
        {"cl": ([*leading, "mode", "pair", "band"], cl)}, band_coordinates(survey, [i + 1 for i in indices])
    )
    return result.assign_coords({dim: maps.variables[dim] for dim in _DIMS[:2] if dim in maps.coords})


def _band_powers(survey: Survey, sample: Sample, indices: list[int], arrays: list[Any]) -> Any:
    shared, bins = (node(survey), None), (da.from_array(np.array(indices), 1), "b")
    fields = [(array, "rebc") for array in arrays]
    transformed = layer(_analyse, "reb", bins, shared, (sample, None), *fields, dtype=object)
    couplings = delayed(_couple, pure=True)(node(survey), sample, indices)
    sizes = {"m": len(MODES), "p": len(indices) * (2 * len(indices) + 1), "l": len(survey.edges) - 1}
    return layer(_cross, "rempl", (transformed, "reb"), shared, (couplings, None), dtype="f8", **sizes)


def _couple(survey: Survey, sample: Sample, indices: list[int]) -> Couplings:
    survey.couple(sample, sorted(set(indices)))
    couplings = [[survey.coupling(sample, i, j) for j in indices] for i in indices]
    for coupling in {coupling for row in couplings for coupling in row}:
        check_decoupling(survey, coupling)
    return couplings


def _analyse(bins: Integer, survey: Survey, sample: Sample, *fields: list[Real]) -> list[Harmonics]:
    """For each realisation, one bin's maps in the order: shear, IA, next estimator's shear, …"""
    weight = survey.weight_map(sample, bins[0])
    planes = [np.asarray(blocks[0][:, :, 0], np.float32) for blocks in fields]
    return [
        harmonics(
            survey.geometry, [x for a, b, c, d in zip(*one, strict=True) for x in ((a, b), (c, d))], weight
        )
        for one in zip(*planes, strict=True)
    ]


def _cross(by_bin: list[list[Harmonics]], survey: Survey, couplings: Couplings) -> Real:
    bins, estimators = len(by_bin), len(by_bin[0][0].mixing) // 2
    pairs = list(zip(*np.triu_indices(2 * bins), strict=True))
    # The place of estimator e's field f, where fields run G1…Gn, I1…In.
    place = (
        np.arange(bins * estimators * 2)
        .reshape(bins, estimators, 2)
        .transpose(1, 2, 0)
        .reshape(estimators, -1)
    )
    out = np.empty((len(by_bin[0]), estimators, len(MODES), len(pairs), len(survey.edges) - 1))
    for groups, cl in zip(zip(*by_bin, strict=True), out, strict=True):
        pseudo = pseudo_powers(survey.geometry, groups)
        for p, (i, j) in enumerate(pairs):
            both = couplings[i % bins][j % bins].decouple(pseudo[:, place[:, i], place[:, j]])
            cl[:, :, p] = np.swapaxes(both, 0, 1)
    return out
