"""A second read of a catalogue, for radiowl's own estimators, whose weights come from the first."""

import operator
from typing import NamedTuple

import numpy as np

from radiowl.arrays import Complex, Integer, Real
from radiowl.catalogues.binning import Sources, add_rows
from radiowl.estimators.contributions import (
    ADAPTIVE,
    ADAPTIVE_RESPONSE,
    INFORMATION,
    PHI,
    RESPONSE,
    Contributions,
    Weights,
)
from radiowl.estimators.measured_response import measured_response
from radiowl.estimators.neighbourhoods import (
    UNEVEN,
    CellInformation,
    Neighbourhoods,
    find_neighbourhoods,
    response_neighbourhoods,
    response_probe,
)
from radiowl.sky.geometry import Geometry

from ...notes import Notes
from ...readers.catalogues.sources import Part, SourceFiles
from ..galaxy_settings import about_bin
from ..observation import Compute
from ..responses import Responses, check_responses
from .census import Findings
from .folding import fold

#: The real columns that are added up in each cell: `Contributions.turning` as pairs, Σ w F, Σ w² f, Σ w² f²,
#: and for `robust`'s response Σ w R, Σ w² R and Σ w² R². `adaptive` adds its φ and its three such sums.
_INFORMATION = 2 * ADAPTIVE
_CROSSED, _SQUARE, _RESPONSE = range(_INFORMATION + 4, _INFORMATION + 7)
_ADAPTIVE = _RESPONSE + 3
_RESPONSES = {"robust": slice(_RESPONSE, _ADAPTIVE), "adaptive": slice(_ADAPTIVE + 2, _ADAPTIVE + 5)}


class Weighed(NamedTuple):
    #: The means of `Contributions.turning`: (sum, bin, cell).
    sums: Complex
    #: Each list has one entry for each bin, or none if its estimator is not in use.
    responses: Responses
    local_responses: dict[str, list[Neighbourhoods]]
    #: `optimal`'s.
    neighbourhoods: list[Neighbourhoods]


def cell_numbers(geometry: Geometry) -> Integer:
    """Each pixel's place in the footprint."""
    numbers = np.zeros(geometry.grid_size, np.int32)
    numbers[geometry.pixel] = np.arange(len(geometry.pixel))
    return numbers


def contributions(batch: Sources, weights: list[Weights]) -> Contributions:
    """The `Contributions` of galaxies that may come from any bins."""
    result = weights[0].blank(np.asarray(batch.e, np.complex64))
    for index, own in enumerate(weights):
        part = batch.where(inside := batch.bin == index).sample(with_lots=bool(own.adaptive))
        result.turning[inside], result.steady[inside] = own.contributions(part)
    if batch.response is not None:  # Each estimator is calibrated by the sources that it leans on.
        result.steady[:] *= batch.response[:, None]
    return result


def _add_galaxies(
    sources: SourceFiles, parts: list[Part], footprint: Geometry, weights: list[Weights], probes: Real
) -> Real:
    """Return each cell's totals."""
    cell_of, cells = cell_numbers(footprint), len(footprint.pixel)
    totals = np.zeros(
        (len(weights) * cells, _RESPONSES["adaptive" if weights[0].adaptive else "robust"].stop)
    )
    for batch in sources.read(parts, footprint):
        turning, steady = contributions(batch, weights)
        w, information = batch.weight[:, None], steady[:, INFORMATION:ADAPTIVE_RESPONSE]
        f = np.sum(information * probes[batch.bin], axis=1, keepdims=True)
        pairs, part = w * turning.view(np.float32), w * steady[:, RESPONSE, None]
        columns = [pairs[:, :_INFORMATION], w * information, w**2 * f, (w * f) ** 2, part, w * part, part**2]
        if weights[0].adaptive:
            part = w * steady[:, ADAPTIVE_RESPONSE, None]
            columns += [pairs[:, _INFORMATION:], part, w * part, part**2]
        add_rows(np.hstack(columns), batch.bin * cells + cell_of[batch.pixel], totals)
    return totals.reshape(len(weights), cells, -1)


def _add_responses(result: Weighed, name: str, found: Findings, totals: Real, notes: Notes) -> None:
    """Store the estimator's response, and warn if it is poorly measured."""
    angles, population = (
        found.populations["angle"].count,
        found.populations["all" if name == "adaptive" else "angle"],
    )
    parts = np.moveaxis(totals[:, :, _RESPONSES[name]], -1, 1)
    by_bin = list(zip(angles, population.weight, population.squared_weight, parts, strict=True))
    responses = [measured_response(w.sum(), w2.sum(), *own.sum(axis=1)) for _, w, w2, own in by_bin]
    cures = "Use more sources or fewer bins", found.sources.cure_for_crossed_angles
    check_responses({name: responses}, angles.sum(axis=1), notes, *cures)
    local = [response_neighbourhoods(name, found.keys, *one_bin) for one_bin in by_bin]
    for index, own in enumerate(local):
        if own.unevenness > UNEVEN:
            notes.warn(
                f"{about_bin(index, len(local))}The errors change faster than {name} can follow, which "
                f"biases its spectra by about {own.unevenness:.1%}. Cut the shallowest regions with sky.mask."
            )
    result.responses[name], result.local_responses[name] = responses, local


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

    sums = np.empty((weights[0].turning_columns, *angle.weight.shape), np.complex64)
    for k, out in enumerate(sums):
        weight, real = angle.weight if k == PHI else everything.weight, _ADAPTIVE if k == ADAPTIVE else 2 * k
        out[:] = (totals[:, :, real] + 1j * totals[:, :, real + 1]) / np.where(weight > 0, weight, 1)
    result = Weighed(sums, {}, {}, [])
    for name in _RESPONSES:
        if weights[0].only([name]):
            _add_responses(result, name, found, totals, notes)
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
