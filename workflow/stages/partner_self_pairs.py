"""The mean noise of the pairs with a partner, from the product of each cell with itself.

Beside each partner's own noise, that holds the shapes of galaxies which the optical survey shares with the
radio survey, and the noise of randoms which several bins of lenses share.
"""

import numpy as np
import xarray as xr

from radiowl.arrays import Complex, Integer, Real
from radiowl.statistics.coupling import MODES
from radiowl.statistics.self_pairs import products_over_cells
from radiowl.theory.field_table import KINDS, OPTICAL, PARTNER_KINDS, Kind

from ..surveys.survey import Survey
from .graphs import Lazy, chunked, each_block, lazy_variable, survey_node
from .labels import ESTIMATE_DIMS, FIELDS
from .partner_maps import each_field, whole_maps


def partner_self_pair_spectra(survey: Survey, maps: xr.Dataset, noise: xr.Dataset) -> Lazy:
    """What `self_pair_spectra` lacks, from the estimators' maps and the partners'.

    It is 0 for radio pairs.
    """
    inputs = {"survey": survey_node(survey), "names": tuple(maps["estimator"].values)} | whole_maps(
        noise, survey.fields
    )
    if survey.partners.shared_weight:
        radio = {
            name: lazy_variable(maps, name, ESTIMATE_DIMS, estimator=-1, bin=1, cell=-1) for name in FIELDS
        }
        radio["bins"] = chunked("bin", range(len(survey.bins)), 1)
        inputs["with_radio"] = each_block(_with_radio, inputs | radio, ("realisation", "bin"), object)
    sizes = {
        "estimator": maps.sizes["estimator"],
        "mode": len(MODES),
        "pair": len(survey.fields.pair_labels),
        "band": len(survey.edges) - 1,
    }
    return each_block(_partners_white, inputs, ("realisation", *sizes), "f8", sizes, gather="bin")


def _weighted(survey: Survey, kind: Kind, blocks: dict[str, Real], realisation: int) -> Real:
    """One partner's maps times their weights: (bin, component, cell)."""
    own = each_field(survey, survey.fields, blocks, realisation)
    return np.array([[x * one.weight for x in field] for one, field in own if one.field.kind == kind])


def _with_radio(survey: Survey, names: tuple[str, ...], bins: Integer, **blocks: Real) -> Complex:
    """One radio bin's sums with the optical survey, over (realisation, estimator, G or I, optical bin)."""
    sums, cells = [], survey.partners.cells.of_radio
    for k in range(len(blocks[FIELDS[0]])):
        optical = _weighted(survey, OPTICAL, blocks, k)[..., slice(None) if cells is None else cells]
        radio = np.array(
            [[[blocks[x][k, row, 0] for x in kind.components] for kind in KINDS] for row in range(len(names))]
        )
        for name, own in zip(names, radio, strict=True):
            own *= survey.populations[survey.sample_of(name)].weight_map(bins[0])
        sums.append([products_over_cells(own, optical) for own in radio])
    return np.array(sums)


def _partners_white(
    survey: Survey, names: tuple[str, ...], with_radio: list[Complex] | None = None, **blocks: Real
) -> Real:
    fields, result = survey.fields, []
    for k in range(len(next(iter(blocks.values())))):
        sums = np.zeros((len(names), len(fields), len(fields)), complex)
        for kind in (x for x in PARTNER_KINDS if fields.numbers(x)):
            own = _weighted(survey, kind, blocks, k)
            sums[:, fields.of_kind(kind), fields.of_kind(kind)] = products_over_cells(own, own)
        for places, of_bin in zip(fields.by_bin, with_radio or [], strict=False):
            sums[:, places, fields.of_kind(OPTICAL)] = of_bin[k]
        result.append(
            [
                survey.couplings.partner_self_pair_power(survey.sample_of(name), x)
                for name, x in zip(names, sums, strict=True)
            ]
        )
    return np.array(result)
