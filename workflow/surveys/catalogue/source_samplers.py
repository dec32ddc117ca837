"""A catalogue's own galaxies as a `Sampler`: as they were observed, or each turned by a random angle."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from radiowl.arrays import Complex, Integer, Real
from radiowl.catalogues.binning import Sources
from radiowl.catalogues.turning import add_turned, galaxy_terms
from radiowl.draws import Key
from radiowl.estimators.contributions import ADAPTIVE, IA_SCORE, PHI, SHEAR_SCORE, Weights
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.estimators.neighbourhoods import Neighbourhoods
from radiowl.galaxies.sums import FIVE_SUMS, CellSums
from radiowl.statistics.self_pairs import self_pairs

from ...failures import RunError
from ...readers.catalogues.sources import SourceFiles
from ..sampler import Block, SamplingCost
from ..survey import SUFFIXES, Survey
from .second_read import cell_numbers, contributions

_ROW_SECONDS, _TURN_SECONDS = 1.5e-7, 2e-8
#: The rows of a catalogue's sums after `FIVE_SUMS`. All but the first are `Contributions.turning`.
_E_ALL, _PHI, _SCORES = 5, 6 + PHI, slice(6 + SHEAR_SCORE, 6 + IA_SCORE + 1)
_ADAPTIVE = 6 + ADAPTIVE


@dataclass(frozen=True, eq=False)
class _SummedAtOnce:
    """The base of samplers that make all their sums in `begin`, with shape (realisation, bin, sum, cell)."""

    #: Those of `robust` and `adaptive` in each bin, which turning the galaxies leaves as they are.
    responses: dict[str, list[Neighbourhoods]]

    feels_signal: ClassVar[bool] = False

    def rows(self, weights: Weights) -> int:
        return len(FIVE_SUMS)

    def with_angle(self, survey: Survey, batch_state: Complex, block: Block) -> Complex:
        return batch_state[:, block.bin_index, : len(FIVE_SUMS), block.cells]

    def mean_of_all(self, survey: Survey, batch_state: Complex, block: Block, with_angle: Complex) -> Complex:
        return batch_state[:, block.bin_index, _E_ALL, block.cells]

    def robust_shear(
        self, survey: Survey, batch_state: Complex, block: Block, with_angle: Complex
    ) -> Complex:
        response = self.responses["robust"][block.bin_index]
        return np.asarray(batch_state[:, block.bin_index, _PHI] * response.inverse_response)

    def adaptive_shear(
        self, survey: Survey, batch_state: Complex, block: Block, with_angle: Complex
    ) -> Complex:
        response = self.responses["adaptive"][block.bin_index]
        return np.asarray(batch_state[:, block.bin_index, _ADAPTIVE] * response.inverse_response)

    def scores(
        self, survey: Survey, batch_state: Complex, block: Block, with_angle: Complex, e_all: Complex
    ) -> Complex:
        return batch_state[:, block.bin_index, _SCORES, block.cells]


@dataclass(frozen=True, eq=False)
class ObservedGalaxies(_SummedAtOnce):
    """The one realisation that the sky gave."""

    sums: Complex  # (sum, bin, cell)

    stays_in_driver: ClassVar[bool] = True

    def begin(self, survey: Survey, keys: list[Key], weights: list[Weights]) -> Complex:
        return np.swapaxes(self.sums, 0, 1)[None]

    def cost(self, survey: Survey, estimators: list[str]) -> SamplingCost:
        return SamplingCost(0)


@dataclass(frozen=True, eq=False)
class RotatedGalaxies(_SummedAtOnce):
    """Noise with no signal: the files are read again for each batch of realisations."""

    sources: SourceFiles

    stays_in_driver: ClassVar[bool] = False

    def begin(self, survey: Survey, keys: list[Key], weights: list[Weights]) -> Complex:
        bins, rows = len(survey.bins), _rows(weights[0])
        totals = np.zeros((bins * survey.cells, len(keys), rows), np.complex64)
        for batch, cell, further in self._read(survey, weights):
            add_turned(batch, batch.bin * survey.cells + cell, keys, further, totals)
        totals *= np.stack(_per_weight(survey, rows, (slice(None), slice(None))), axis=-1).reshape(
            -1, 1, rows
        )
        return totals.reshape(bins, survey.cells, len(keys), rows).transpose(2, 0, 3, 1)

    def mean_self_pairs(self, survey: Survey, estimators: list[str]) -> Complex:
        """Linear estimators' `self_pairs`, over (estimator, bin, 2, 2), as a mean over every rotation.

        A cell's weight times its estimate is a sum over its galaxies. Turning them leaves only their squares.
        """
        weights = [x.only(estimators) for x in survey.weights]
        total = np.zeros((len(estimators), len(survey.bins), 2, 2), complex)
        for batch, cell, further in self._read(survey, weights):
            terms = galaxy_terms(batch, further)
            for index in range(len(survey.bins)):
                own = batch.bin == index
                sums = self._as_sums(survey, index, cell[own], terms[own].T, weights[index])
                for k, name in enumerate(estimators):
                    total[k, index] += _own_squares(survey, name, index, cell[own], sums)
        return total

    def _as_sums(
        self, survey: Survey, index: int, cell: Integer, terms: Complex, weights: Weights
    ) -> CellSums:
        """Each galaxy's part in its cell's sums."""
        terms = np.array(_per_weight(survey, len(terms), (index, cell))) * terms
        sums = CellSums(*terms[: _E_ALL + 1])
        if weights.robust:
            sums = sums._replace(robust_shear=terms[_PHI] * self.responses["robust"][index].inverse_at(cell))
        if weights.adaptive:
            inverse = self.responses["adaptive"][index].inverse_at(cell)
            sums = sums._replace(adaptive_shear=terms[_ADAPTIVE] * inverse)
        if weights.optimal:
            shear, ia = survey.counts.neighbourhoods(survey, index).unmix(terms[_SCORES], cell)
            sums = sums._replace(optimal_shear=shear, optimal_ia=ia)
        return sums

    def _read(self, survey: Survey, weights: list[Weights]) -> Iterator[tuple[Sources, Integer, Complex]]:
        """Yield galaxies with weights in units of their bin's `scale`, their cells, and their `turning`."""
        cell_of, everything, used = cell_numbers(survey.geometry), survey.populations["all"], 0
        for batch in self.sources.read(self.sources.parts, survey.geometry):
            batch = batch._replace(weight=batch.weight / everything.scale[batch.bin])
            nothing = np.empty((len(batch.e), 0), np.complex64)
            yield (
                batch,
                cell_of[batch.pixel],
                contributions(batch, weights).turning if weights[0] else nothing,
            )
            used += len(batch.e)
        if used != everything.count.sum():
            raise RunError("The catalogue changed while the suite ran. Restore it, or start a new store.")

    def cost(self, survey: Survey, estimators: list[str]) -> SamplingCost:
        weights = survey.weights[0].only(estimators)
        return SamplingCost(
            seconds=survey.cells * survey.counts.mean("all").sum() * _TURN_SECONDS * _rows(weights) / 6,
            held_bytes=8 * _rows(weights) * len(survey.bins) * survey.cells,
            reading_seconds=self.sources.rows * _ROW_SECONDS * (1 + bool(weights) + bool(weights.adaptive)),
        )


def _rows(weights: Weights) -> int:
    return _PHI + weights.turning_columns


def _per_weight(survey: Survey, rows: int, place: tuple[int | slice, Integer | slice]) -> list[Real]:
    """For each row of the sums, what makes it a mean in these (bin, cell)."""
    scale, factors = survey.populations["all"].scale[place[0], None], {}
    for sample in SUFFIXES:
        weight = survey.populations[sample].weight[place]
        factors[sample] = np.asarray(scale / np.where(weight > 0, weight, np.inf), np.float32)
    return [factors["angle" if row < _E_ALL or row == _PHI else "all"] for row in range(rows)]


def _own_squares(survey: Survey, name: str, index: int, cell: Integer, sums: CellSums) -> Complex:
    population = survey.populations[survey.sample_of(name)]
    weight = np.asarray(population.weight[index, cell] / population.scale[index], np.float32)
    result = ESTIMATORS[name].formula(sums, survey.models[index], False)
    shear, ia = ((x.real.astype(np.float32), x.imag.astype(np.float32)) for x in (result.shear, result.ia))
    return self_pairs(shear, ia, weight)
