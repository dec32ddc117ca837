"""Band powers with less Monte-Carlo noise: self pairs, and twins that observe one set of galaxies again.

Turning every galaxy by 90° is the same as reversing the signal, and then the maps. So with a the maps under
the signal and b those under its opposite, the turned twin is −b, and the two have the mean power

    (|a|² + |b|²)/2 = |(a − b)/2|² + |(a + b)/2|².

The first term holds the signal. The second has none, and its cells are independent, so it is its self pairs.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import xarray as xr

from radiowl.arrays import Complex, Integer, Real
from radiowl.statistics.coupling import MODES
from radiowl.statistics.self_pairs import self_pairs
from radiowl.teams import each, runs_of

from ..surveys.survey import Survey
from .graphs import Lazy, chunked, each_block, lazy_variable, parts, renamed, survey_node
from .labels import DRAW, ESTIMATE_DIMS, FIELDS
from .origins import survey_of

#: The multiples of the signal for a mock and its turned twin, and for those and its empty twin.
OPPOSITE_SKIES, TWIN_SKIES = (1, -1), (1, -1, 0)
#: (a − b)/2 keeps the rounding of a and b, which is below this.
ROUNDING = 1e-6
_CELLS = 2**15  # at a time, so that the temporaries stay in the cache


def first_sky(dataset: xr.Dataset, skies: int, names: Sequence[str] = FIELDS) -> xr.Dataset:
    """These variables of each realisation as it is, without its twins."""
    if skies == 1:
        return dataset
    variables = {}
    for name in names:
        if DRAW in (variable := dataset.variables[name]).dims:
            variables[name] = renamed(variable, **{DRAW: "realisation"})
            continue
        inputs = {"block": renamed(variable, realisation="sky"), "step": skies}
        sizes = {"realisation": dataset.sizes["realisation"] // skies}
        variables[name] = each_block(_every, inputs, [str(dim) for dim in variable.dims], "f4", sizes)
    return _with_fields(dataset, skies, variables)


def split_twins(maps: xr.Dataset, skies: int) -> tuple[xr.Dataset, Lazy]:
    """The maps (a − b)/2, and the band powers of the self pairs of (a + b)/2 less any empty twin's."""
    inputs = {name: renamed(x, realisation="sky") for name, x in _whole_bins(maps).items()}
    sizes = {"realisation": maps.sizes["realisation"] // skies}
    halves = each_block(_split, _labels(maps) | inputs | {"skies": skies}, ESTIMATE_DIMS, object, sizes)
    signal = dict(zip(FIELDS, parts(halves, ["f4"] * len(FIELDS)), strict=True))
    sums = each_block(_last, {"block": halves}, ("realisation", "estimator", "bin"), object)
    return _with_fields(maps, skies, signal), _band_powers(maps, sums)


def self_pair_spectra(maps: xr.Dataset) -> Lazy:
    """The part of `spectra`'s band powers that pairs each cell with itself."""
    dims = ("realisation", "estimator", "bin")
    return _band_powers(maps, each_block(_own_squares, _labels(maps) | _whole_bins(maps), dims, object))


def _with_fields(dataset: xr.Dataset, skies: int, variables: dict[str, Lazy]) -> xr.Dataset:
    labels = {
        name: dataset.variables[name] for name in ("estimator", "bin", "pixel") if name in dataset.coords
    }
    return xr.Dataset(
        variables, labels | {"realisation": dataset["realisation"].values[::skies]}, dataset.attrs
    )


def _whole_bins(maps: xr.Dataset) -> dict[str, Lazy]:
    return {name: lazy_variable(maps, name, ESTIMATE_DIMS, estimator=-1, bin=1, cell=-1) for name in FIELDS}


def _labels(maps: xr.Dataset) -> dict[str, object]:
    survey = survey_of(maps)
    bins = chunked("bin", range(len(survey.bins)), 1)
    return {"survey": survey_node(survey), "bins": bins, "names": tuple(maps["estimator"].values)}


def _band_powers(maps: xr.Dataset, sums: Lazy) -> Lazy:
    survey = survey_of(maps)
    inputs = {"survey": survey_node(survey), "names": tuple(maps["estimator"].values), "by_bin": sums}
    sizes = {"mode": len(MODES), "pair": len(survey.fields.pair_labels), "band": len(survey.edges) - 1}
    return each_block(_white, inputs, ("realisation", "estimator", *sizes), "f8", sizes, gather="bin")


# The tasks. Maps are (realisation, estimator, 1, cell), and sums are (realisation, estimator, 2, 2).


def _every(block: Real, step: int) -> Real:
    return block[::step]


def _last(block: tuple[Complex, ...]) -> Complex:
    return block[-1]


def _weights(survey: Survey, bins: Integer, names: tuple[str, ...]) -> list[Real]:
    """Those of each estimator's maps."""
    weights = {x: survey.populations[x].weight_map(bins[0]) for x in set(map(survey.sample_of, names))}
    return [weights[survey.sample_of(name)] for name in names]


def _squares(weights: list[Real], cells: slice, maps: Sequence[Real]) -> Complex:
    """The self pairs of some cells, whose `maps` are in the order of `FIELDS`."""
    sums = np.empty((*maps[0].shape[:2], 2, 2), complex)
    for place in np.ndindex(sums.shape[:2]):
        gamma1, gamma2, ia1, ia2 = (x[place][0] for x in maps)
        sums[place] = self_pairs((gamma1, gamma2), (ia1, ia2), weights[place[1]][cells])
    return sums


def _own_squares(survey: Survey, bins: Integer, names: tuple[str, ...], **fields: Real) -> Complex:
    weights = _weights(survey, bins, names)

    def squares(cells: slice) -> Complex:
        return _squares(weights, cells, [fields[name][..., cells] for name in FIELDS])

    return reduce(np.add, each(squares, runs_of(_CELLS, survey.cells)))


def _split(
    survey: Survey, bins: Integer, names: tuple[str, ...], skies: int, **fields: Real
) -> tuple[Real | Complex, ...]:
    weights, signal = _weights(survey, bins, names), [np.empty_like(fields[x][::skies]) for x in FIELDS]

    def split(cells: slice) -> Complex:
        maps = [fields[name][..., cells] for name in FIELDS]
        halves = [
            np.subtract(x[::skies], x[1::skies], out=y[..., cells]) for x, y in zip(maps, signal, strict=True)
        ]
        for half in halves:
            half *= 0.5
        sums = _squares(weights, cells, [x[::skies] - y for x, y in zip(maps, halves, strict=True)])
        return (
            sums - _squares(weights, cells, [x[2::skies] for x in maps]) if skies == len(TWIN_SKIES) else sums
        )

    return (*signal, reduce(np.add, each(split, runs_of(_CELLS, survey.cells))))


def _white(survey: Survey, names: tuple[str, ...], by_bin: list[Complex]) -> Real:
    return np.array(
        [
            [
                survey.couplings.self_pair_power(survey.sample_of(name), own)
                for name, own in zip(names, sums, strict=True)
            ]
            for sums in np.stack(by_bin, axis=2)
        ]
    )
