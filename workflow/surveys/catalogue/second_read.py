"""A second read of a catalogue, for the sums that the first does not give.

Those of radiowl's own estimators need weights, which come from the first read.
"""

import operator
from typing import NamedTuple

import numpy as np

from radiowl.arrays import Complex, Integer, Real
from radiowl.catalogues.binning import FIRST_READ, add_rows
from radiowl.estimators.measured_response import Response, measured_response
from radiowl.estimators.neighbourhoods import (
    UNEVEN,
    CellInformation,
    Neighbourhoods,
    find_neighbourhoods,
    response_neighbourhoods,
    response_probe,
)
from radiowl.estimators.sums import SUMS, Finish, Sums
from radiowl.estimators.weights import Weights
from radiowl.sky.geometry import Geometry

from ...notes import Notes
from ...readers.catalogues.sources import Part, SourceFiles
from ...settings.config import Config
from ..galaxy_settings import about_bin
from ..observation import Compute
from ..responses import Responses, check_responses
from ..source_terms import terms_of
from .census import Findings
from .folding import fold


class SecondRead(NamedTuple):
    #: Each variable's mean, before it is finished: (bin, cell).
    means: dict[str, Complex]
    responses: Responses
    #: For each sum that needs finishing, each bin's.
    neighbourhoods: dict[str, list[Neighbourhoods]]


def beyond_first_read(sums: Sums) -> Sums:
    return {name: row for name, row in sums.items() if name not in FIRST_READ}


def cell_numbers(geometry: Geometry) -> Integer:
    """Each pixel's place in the footprint."""
    numbers = np.zeros(geometry.grid_size, np.int32)
    numbers[geometry.pixel] = np.arange(len(geometry.pixel))
    return numbers


def _widths(sums: Sums) -> list[int]:
    """How many columns of `_add_galaxies` each sum has."""
    return [2 * len(row.variables) + (n + 2 if (n := row.finish.value) else 0) for row in sums.values()]


def _sums_of(config: Config) -> Sums:
    """The sums of the second read. A user's estimator that a store only records has none."""
    names = config.monte_carlo.estimators + [x.name for x in config.user_estimators if x.function]
    return beyond_first_read(config.sums_for(names))


def _add_galaxies(
    sources: SourceFiles,
    parts: list[Part],
    footprint: Geometry,
    config: Config,
    weights: list[Weights],
    probes: Real,
) -> Real:
    """Return the totals over (bin, cell, column).

    Each sum has Σ w `turning` as real pairs. If it needs finishing, Σ w `steady`, Σ w² f and Σ w² f² follow,
    where f is a galaxy's part in the response.
    """
    cell_of, cells, sums = cell_numbers(footprint), len(footprint.pixel), _sums_of(config)
    totals = np.zeros((len(weights) * cells, sum(_widths(sums))))
    for batch in sources.read(parts, footprint):
        w, columns = batch.weight[:, None], []
        for name, (turning, steady) in zip(sums, terms_of(batch, sums, weights, config), strict=True):
            columns.append(w * turning.view(np.float32))
            if (finish := sums[name].finish) is not Finish.NOTHING:
                f = (
                    steady
                    if finish is Finish.RESPONSE
                    else np.sum(steady * probes[batch.bin], axis=1)[:, None]
                )
                columns += [w * steady, w**2 * f, (w * f) ** 2]
        add_rows(np.hstack(columns), batch.bin * cells + cell_of[batch.pixel], totals)
    return totals.reshape(len(weights), cells, -1)


def _responses(
    name: str, found: Findings, totals: Real, notes: Notes
) -> tuple[list[Response], list[Neighbourhoods]]:
    """Each bin's response, and its neighbourhoods. Warn if the response is poorly measured."""
    angles, population = found.populations["angle"].count, found.populations[SUMS[name].sample]
    parts = np.moveaxis(totals, -1, 1)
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
    return responses, local


def _information(found: Findings, index: int, totals: Real, probe: Real) -> Neighbourhoods:
    """The neighbourhoods over which one bin's information matrix is averaged."""
    everything, information = found.populations["all"], totals[:, :4]
    summed = CellInformation(
        angles=found.populations["angle"].count[index],
        weight=everything.weight[index],
        weight2=everything.squared_weight[index],
        information=information.reshape(-1, 2, 2),
        total=information @ probe,
        crossed=totals[:, 4],
        square=totals[:, 5],
    )
    return find_neighbourhoods(found.keys, summed)


def read_again(found: Findings, weights: list[Weights], compute: Compute, notes: Notes) -> SecondRead:
    """The suite's further sums. The files are not read if it has none."""
    sums, result = _sums_of(found.config), SecondRead({}, {}, {})
    if not sums:
        return result
    shares = found.populations["angle"].weight.sum(axis=1) / found.populations["all"].weight.sum(axis=1)
    probes = np.array(
        [
            response_probe(x.optimal.mean_information(share)) if x.optimal else np.zeros(4)
            for x, share in zip(weights, shares, strict=True)
        ]
    )
    totals = fold(
        found.sources, compute, _add_galaxies, operator.add, found.footprint, found.config, weights, probes
    )
    for name, own in zip(sums, np.split(totals, np.cumsum(_widths(sums))[:-1], axis=-1), strict=True):
        row, weight = sums[name], found.populations[sums[name].sample].weight
        for k, variable in enumerate(row.variables):
            mean = (own[:, :, 2 * k] + 1j * own[:, :, 2 * k + 1]) / np.where(weight > 0, weight, 1)
            result.means[variable] = mean.astype(np.complex64)
        steady = own[:, :, 2 * len(row.variables) :]
        if row.finish is Finish.RESPONSE:
            result.responses[name], result.neighbourhoods[name] = _responses(name, found, steady, notes)
        elif row.finish is Finish.INFORMATION:
            result.neighbourhoods[name] = [_information(found, k, steady[k], x) for k, x in enumerate(probes)]
    return result
