"""A second read of a catalogue, for `robust` and `optimal`, whose weights come from the first."""

import operator
from typing import NamedTuple

import numpy as np

from radiowl.arrays import Complex, Integer, Real
from radiowl.catalogues.binning import Sources, add_rows
from radiowl.estimators.contributions import (
    INFORMATION,
    PHI,
    RESPONSE,
    STEADY,
    TURNING,
    Contributions,
    Weights,
)
from radiowl.estimators.neighbourhoods import (
    UNEVEN,
    CellInformation,
    Neighbourhoods,
    find_neighbourhoods,
    response_neighbourhoods,
    response_probe,
)
from radiowl.estimators.robust import Response, measured_response
from radiowl.sky.geometry import Geometry

from ...notes import Notes
from ...readers.catalogues.sources import Part, SourceFiles
from ..galaxy_settings import about_bin
from ..observation import Compute
from ..responses import check_responses
from .census import Findings, fold

#: The real columns that are added up in each cell: `Contributions.turning` as pairs, Σ w F, Σ w² f, Σ w² f²,
#: and for `robust`'s response Σ w R, Σ w² R and Σ w² R².
_INFORMATION = 2 * TURNING
_CROSSED, _SQUARE, _RESPONSE = range(_INFORMATION + 4, _INFORMATION + 7)
_COLUMNS = _RESPONSE + 3


class Weighed(NamedTuple):
    #: The means of `Contributions.turning`: (sum, bin, cell).
    sums: Complex
    #: For each bin, if `robust` or `optimal` is in use.
    responses: list[Response]
    local_responses: list[Neighbourhoods]
    neighbourhoods: list[Neighbourhoods]


def cell_numbers(geometry: Geometry) -> Integer:
    """Each pixel's place in the footprint."""
    numbers = np.zeros(geometry.grid_size, np.int32)
    numbers[geometry.pixel] = np.arange(len(geometry.pixel))
    return numbers


def contributions(batch: Sources, weights: list[Weights]) -> Contributions:
    """Of galaxies from any bins."""
    result = Contributions(
        np.empty((len(batch.e), TURNING), np.complex64), np.empty((len(batch.e), STEADY), np.float32)
    )
    for index, own in enumerate(weights):
        part = batch.where(inside := batch.bin == index)
        result.turning[inside], result.steady[inside] = own.contributions(
            part.e, part.p, part.angle_error, part.shape_error
        )
    return result


def _add_galaxies(
    sources: SourceFiles, parts: list[Part], footprint: Geometry, weights: list[Weights], probes: Real
) -> Real:
    """Return each cell's totals."""
    cell_of, cells = cell_numbers(footprint), len(footprint.pixel)
    totals = np.zeros((len(weights) * cells, _COLUMNS))
    for batch in sources.read(parts, footprint):
        turning, steady = contributions(batch, weights)
        w, information = batch.weight[:, None], steady[:, INFORMATION:]
        f = np.sum(information * probes[batch.bin], axis=1, keepdims=True)
        part = w * steady[:, RESPONSE, None]
        rows = np.hstack(
            [w * turning.view(np.float32), w * information, w**2 * f, (w * f) ** 2, part, w * part, part**2]
        )
        add_rows(rows, batch.bin * cells + cell_of[batch.pixel], totals)
    return totals.reshape(len(weights), cells, _COLUMNS)


def _with_responses(result: Weighed, found: Findings, parts: Real, notes: Notes) -> Weighed:
    """`robust`'s, checked. `parts` is (bin, sum, cell)."""
    angle = found.populations["angle"]
    assert angle.weight2 is not None
    by_bin = list(zip(angle.count, angle.weight, angle.weight2, parts, strict=True))
    responses = [measured_response(w.sum(), w2.sum(), *own.sum(axis=1)) for _, w, w2, own in by_bin]
    cures = "Use more sources or fewer bins", found.sources.cure_for_crossed_angles
    check_responses(responses, angle.count.sum(axis=1), notes, *cures)
    local = [response_neighbourhoods(found.keys, *one_bin) for one_bin in by_bin]
    for index, own in enumerate(local):
        if own.unevenness > UNEVEN:
            notes.warn(
                f"{about_bin(index, len(local))}The errors change faster than robust can follow, which "
                f"biases its spectra by about {own.unevenness:.1%}. Cut the shallowest regions with "
                "sky.mask, or use optimal with each source's own errors."
            )
    return result._replace(responses=responses, local_responses=local)


def weigh(found: Findings, weights: list[Weights], compute: Compute, notes: Notes) -> Weighed:
    angle, everything = found.populations["angle"], found.populations["all"]
    assert angle.weight2 is not None
    assert everything.weight2 is not None
    shares = angle.weight.sum(axis=1) / everything.weight.sum(axis=1)
    probes = np.array(
        [
            response_probe(x.optimal.mean_information(share)) if x.optimal else np.zeros(4)
            for x, share in zip(weights, shares, strict=True)
        ]
    )
    totals = fold(found.sources, compute, _add_galaxies, operator.add, found.footprint, weights, probes)

    sums = np.empty((TURNING, *angle.weight.shape), np.complex64)
    for k, out in enumerate(sums):
        weight = angle.weight if k == PHI else everything.weight
        out[:] = (totals[:, :, 2 * k] + 1j * totals[:, :, 2 * k + 1]) / np.where(weight > 0, weight, 1)
    result = Weighed(sums, [], [], [])
    if weights[0].robust:
        result = _with_responses(result, found, np.moveaxis(totals[:, :, _RESPONSE:], -1, 1), notes)
    for index, (own, cells) in enumerate(zip(weights, totals, strict=True)):
        if own.optimal:
            information = cells[:, _INFORMATION:_CROSSED]
            summed = CellInformation(
                angles=angle.count[index],
                weight=everything.weight[index],
                weight2=everything.weight2[index],
                information=information.reshape(-1, 2, 2),
                total=information @ probes[index],
                crossed=cells[:, _CROSSED],
                square=cells[:, _SQUARE],
            )
            result.neighbourhoods.append(find_neighbourhoods(found.keys, summed))
    return result
