"""A second read of a catalogue, for `robust` and `optimal`, whose weights come from the first."""

from typing import NamedTuple

import numpy as np

from radiowl.arrays import Complex, Integer, Real
from radiowl.estimators.neighbourhoods import (
    CellInformation,
    Neighbourhoods,
    find_neighbourhoods,
    response_probe,
)
from radiowl.estimators.robust import Response, measured_response
from radiowl.estimators.weighing import INFORMATION, PHI, RESPONSE, STEADY, TURNING, Contributions, Weights
from radiowl.galaxies.binning import Sources, add_rows
from radiowl.sky.geometry import Geometry

from ..readers.sources import Part, SourceFiles
from .census import Findings, add_up, fold
from .observation import Compute

#: The real columns that are added up in each cell: `Contributions.turning` as pairs, Σ w F, Σ w² f, Σ w² f².
_INFORMATION = 2 * TURNING
_CROSSED, _SQUARE, _COLUMNS = range(_INFORMATION + 4, _INFORMATION + 7)


class Weighed(NamedTuple):
    #: The means of `Contributions.turning`: (sum, bin, cell).
    sums: Complex
    #: For each bin, if `robust` or `optimal` is in use.
    responses: list[Response]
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
) -> tuple[Real, Real]:
    """Return each cell's totals, and each bin's Σ w R, Σ w² R and Σ w² R² for `robust`'s response."""
    cell_of, cells = cell_numbers(footprint), len(footprint.pixel)
    totals, response = np.zeros((len(weights) * cells, _COLUMNS)), np.zeros((3, len(weights)))
    for batch in sources.read(parts, footprint):
        turning, steady = contributions(batch, weights)
        w, information = batch.weight[:, None], steady[:, INFORMATION:]
        f = np.sum(information * probes[batch.bin], axis=1, keepdims=True)
        rows = np.hstack([w * turning.view(np.float32), w * information, w**2 * f, (w * f) ** 2])
        add_rows(rows, batch.bin * cells + cell_of[batch.pixel], totals)
        part = batch.weight * steady[:, RESPONSE]
        response += [np.bincount(batch.bin, part * x, len(weights)) for x in (1, batch.weight, part)]
    return totals.reshape(len(weights), cells, _COLUMNS), response


def weigh(found: Findings, weights: list[Weights], compute: Compute) -> Weighed:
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
    totals, response = fold(found.sources, compute, _add_galaxies, add_up, found.footprint, weights, probes)

    sums = np.empty((TURNING, *angle.weight.shape), np.complex64)
    for k, out in enumerate(sums):
        weight = angle.weight if k == PHI else everything.weight
        out[:] = (totals[:, :, 2 * k] + 1j * totals[:, :, 2 * k + 1]) / np.where(weight > 0, weight, 1)
    result = Weighed(sums, [], [])
    for index, (own, cells) in enumerate(zip(weights, totals, strict=True)):
        if own.robust:
            result.responses.append(
                measured_response(angle.weight[index].sum(), angle.weight2[index].sum(), *response[:, index])
            )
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
