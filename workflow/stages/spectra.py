"""The third lazy stage: band powers of every pair of fields."""

from typing import TypeAlias

import numpy as np
import xarray as xr
from dask.delayed import delayed

from radiowl.arrays import Integer, Real
from radiowl.errors import InputError
from radiowl.estimators.formulas import look_up
from radiowl.statistics.coupling import MODES, Coupling
from radiowl.statistics.power import Harmonics, harmonics, pseudo_powers
from radiowl.theory.matrices import pair_names
from radiowl.transforms.protocols import Map

from ..surveys.preflight import check_decoupling
from ..surveys.survey import Sample, Survey
from .graphs import Lazy, chunked, each_block, lazy_variable, select, survey_node
from .labels import ESTIMATE_DIMS, FIELDS, band_coordinates, bin_indices, survey_of

Couplings: TypeAlias = list[list[Coupling]]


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
    fields = {name: lazy_variable(maps, name, ESTIMATE_DIMS, estimator=-1, bin=1, cell=-1) for name in FIELDS}
    if "estimator" in maps.coords:
        names = np.atleast_1d(maps["estimator"].values).tolist()
    else:
        names = [maps.attrs.get("estimator")] * fields["gamma1"].sizes["estimator"]
    samples = [survey.sample_of(weights_of or name) for name in names]

    if len(set(samples)) == 1:
        cl = _band_powers(survey, samples[0], indices, fields)
    else:  # Estimators that share their weights go together, and then back into their order.
        places = {one: np.flatnonzero(np.array(samples) == one) for one in sorted(set(samples))}
        groups = [
            _band_powers(survey, sample, indices, {name: x.isel(estimator=k) for name, x in fields.items()})
            for sample, k in places.items()
        ]
        order = np.argsort(np.concatenate(list(places.values())))
        cl = xr.Variable.concat(groups, "estimator").isel(estimator=order)

    leading = ("realisation", "estimator")
    cl = select(cl, **{dim: 0 for dim in leading if dim not in maps["gamma1"].dims})
    result = xr.Dataset({"cl": cl}, band_coordinates(survey, [i + 1 for i in indices]))
    return result.assign_coords({dim: maps.variables[dim] for dim in leading if dim in maps.coords})


def _band_powers(survey: Survey, sample: Sample, indices: list[int], fields: dict[str, Lazy]) -> Lazy:
    shared = survey_node(survey)
    inputs = {
        "survey": shared,
        "sample": sample,
        "bins": chunked("bin", indices, 1),
        "alone": len(indices) == 1,
    }
    transformed = each_block(_analyse, inputs | fields, ("realisation", "estimator", "bin"), object)
    couplings = delayed(_couple, pure=True)(shared, sample, indices)
    sizes = {"mode": len(MODES), "pair": len(pair_names(indices)), "band": len(survey.edges) - 1}
    inputs = {"survey": shared, "couplings": couplings, "by_bin": transformed}
    return each_block(_cross, inputs, ("realisation", "estimator", *sizes), "f8", sizes, gather="bin")


def _couple(survey: Survey, sample: Sample, indices: list[int]) -> Couplings:
    survey.couple(sample, sorted(set(indices)))
    couplings = [[survey.coupling(sample, i, j) for j in indices] for i in indices]
    for coupling in {coupling for row in couplings for coupling in row}:
        check_decoupling(survey.config, survey.edges, coupling)
    return couplings


def _analyse(survey: Survey, sample: Sample, bins: Integer, alone: bool, **fields: Real) -> list[Harmonics]:
    """Begin to transform one bin's maps for each realisation: the shear, then the IA, of each estimator."""
    weight = survey.weight_map(sample, bins[0])
    gamma1, gamma2, ia1, ia2 = (np.asarray(fields[name][:, :, 0], np.float32) for name in FIELDS)
    realisations, estimators, _ = gamma1.shape
    transformed = []
    for realisation in range(realisations):
        maps: list[Map] = []
        for estimator in range(estimators):
            place = realisation, estimator
            maps += [(gamma1[place], gamma2[place]), (ia1[place], ia2[place])]
        transformed.append(harmonics(survey.geometry, maps, weight, alone))
    return transformed


def _cross(survey: Survey, couplings: Couplings, by_bin: list[list[Harmonics]]) -> Real:
    """From each bin's list of realisations to band powers: (realisation, estimator, mode, pair, band)."""
    bins, realisations, estimators = len(by_bin), len(by_bin[0]), len(by_bin[0][0].mixing) // 2
    pairs = list(zip(*np.triu_indices(2 * bins), strict=True))
    # Maps come in the order (bin, estimator, shear or IA), and each estimator's fields run G1…Gn, I1…In.
    order = np.arange(bins * estimators * 2).reshape(bins, estimators, 2)
    maps_of_field = np.concatenate([order[:, :, 0], order[:, :, 1]])
    out = np.empty((realisations, estimators, len(MODES), len(pairs), len(survey.edges) - 1))
    for realisation in range(realisations):
        pseudo = pseudo_powers(survey.geometry, [one_bin[realisation] for one_bin in by_bin])
        for pair, (i, j) in enumerate(pairs):
            cl = couplings[i % bins][j % bins].decouple(pseudo[:, maps_of_field[i], maps_of_field[j]])
            out[realisation, :, :, pair] = np.swapaxes(cl, 0, 1)
    return out
