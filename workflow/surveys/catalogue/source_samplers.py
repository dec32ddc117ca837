"""A catalogue's own galaxies as a `Sampler`: as they were observed, or each turned by a random angle."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from radiowl.arrays import Complex, Integer, Real
from radiowl.catalogues.binning import FIRST_READ, Sources
from radiowl.catalogues.turning import add_turned, galaxy_terms
from radiowl.draws import Key
from radiowl.estimators.sums import CellSums, Finish, Sums, sums_named, variables_of
from radiowl.statistics.self_pairs import self_pairs

from ...failures import RunError
from ...readers.catalogues.sources import SourceFiles
from ..populations import SUFFIXES
from ..sampler import Block, SamplingCost
from ..source_terms import terms_of
from ..survey import Survey
from .second_read import beyond_first_read, cell_numbers

ROW_SECONDS, _TURN_SECONDS = 1.5e-7, 2e-8


class _SummedAtOnce:
    """The base of samplers whose `begin` gives each variable's means, over (realisation, bin, cell)."""

    feels_signal: ClassVar[bool] = False

    def rows(self, sums: Sums) -> int:
        return len(variables_of(sums))

    def means(self, survey: Survey, batch_state: CellSums, block: Block) -> Complex:
        return np.stack(
            [batch_state[x][:, block.bin_index, block.cells] for x in variables_of(block.sums)], 1
        )

    def finish(self, survey: Survey, name: str, block: Block, means: Complex) -> Complex:
        # Turning the galaxies leaves their responses as they are.
        local = survey.neighbourhoods(name, block.bin_index)
        return local.unmix(means[:, block.rows_of(name)], block.cells)


@dataclass(frozen=True, eq=False)
class ObservedGalaxies(_SummedAtOnce):
    """The one realisation that the sky gave."""

    #: Each variable's means, before they are finished: (bin, cell).
    sums: CellSums

    stays_in_driver: ClassVar[bool] = True

    def begin(self, survey: Survey, keys: list[Key], sums: Sums) -> CellSums:
        return {variable: means[None] for variable, means in self.sums.items()}

    def cost(self, survey: Survey, estimators: list[str]) -> SamplingCost:
        return SamplingCost(0)


@dataclass(frozen=True, eq=False)
class RotatedGalaxies(_SummedAtOnce):
    """Noise with no signal: the files are read again for each batch of realisations."""

    sources: SourceFiles

    stays_in_driver: ClassVar[bool] = False

    def begin(self, survey: Survey, keys: list[Key], sums: Sums) -> CellSums:
        bins, further = len(survey.bins), beyond_first_read(sums)
        variables = variables_of(_after_first(further))
        powers = np.array([row.power for row in further.values() for _ in row.variables], np.int64)
        totals = np.zeros((bins * survey.cells, len(keys), len(variables)), np.complex64)
        for batch, cell, turning in self._read(survey, further):
            add_turned(batch, batch.bin * survey.cells + cell, keys, turning, powers, totals)
        factors = np.stack(_per_weight(survey, further, (slice(None), slice(None))), axis=-1)
        totals *= factors.reshape(-1, 1, len(variables))
        by_variable = totals.reshape(bins, survey.cells, len(keys), -1).transpose(3, 2, 0, 1)
        return dict(zip(variables, by_variable, strict=True))

    def mean_self_pairs(self, survey: Survey, estimators: list[str]) -> Complex:
        """Linear estimators' `self_pairs`, over (estimator, bin, 2, 2), as a mean over every rotation.

        A cell's weight times its estimate is a sum over its galaxies. Turning them leaves only their squares.
        """
        further = beyond_first_read(survey.config.sums_for(estimators))
        total = np.zeros((len(estimators), len(survey.bins), 2, 2), complex)
        for batch, cell, turning in self._read(survey, further):
            terms = galaxy_terms(batch, turning)
            for index in range(len(survey.bins)):
                own = batch.bin == index
                sums = _parts_of_sums(survey, further, index, cell[own], terms[own].T)
                for k, name in enumerate(estimators):
                    total[k, index] += _own_squares(survey, name, index, cell[own], sums)
        return total

    def _read(self, survey: Survey, further: Sums) -> Iterator[tuple[Sources, Integer, Complex]]:
        """Yield some galaxies at a time, their cells, and their `Terms.turning` in these further sums.

        Their weights are in units of their bin's `scale`.
        """
        cell_of, everything, used = cell_numbers(survey.geometry), survey.populations["all"], 0
        for batch in self.sources.read(self.sources.parts, survey.geometry):
            batch = batch._replace(weight=batch.weight / everything.scale[batch.bin])
            turning = [terms.turning for terms in terms_of(batch, further, survey.weights, survey.config)]
            yield (
                batch,
                cell_of[batch.pixel],
                np.hstack([np.empty((len(batch.e), 0), np.complex64), *turning]),
            )
            used += len(batch.e)
        if used != everything.count.sum():
            raise RunError("The catalogue changed while the suite ran. Restore it, or start a new store.")

    def cost(self, survey: Survey, estimators: list[str]) -> SamplingCost:
        further = beyond_first_read(survey.config.sums_for(estimators))
        rows, is_trained = self.rows(_after_first(further)), any(row.is_trained for row in further.values())
        return SamplingCost(
            seconds=survey.cells * survey.counts.mean("all").sum() * _TURN_SECONDS * rows / len(FIRST_READ),
            held_bytes=8 * rows * len(survey.bins) * survey.cells,
            reading_seconds=self.sources.rows * ROW_SECONDS * (1 + bool(further) + is_trained),
        )


def _after_first(further: Sums) -> Sums:
    """The sums of the first read, and then these."""
    return {**sums_named(FIRST_READ), **further}


def _per_weight(survey: Survey, further: Sums, place: tuple[int | slice, Integer | slice]) -> list[Real]:
    """For each variable of the first read and of these further sums, what makes a total a mean."""
    scale, factors = survey.populations["all"].scale[place[0], None], {}
    for sample in SUFFIXES:
        weight = survey.populations[sample].weight[place]
        factors[sample] = np.asarray(scale / np.where(weight > 0, weight, np.inf), np.float32)
    return [factors[row.sample] for row in _after_first(further).values() for _ in row.variables]


def _parts_of_sums(survey: Survey, further: Sums, index: int, cell: Integer, terms: Complex) -> CellSums:
    """Each galaxy's part in its cell's finished sums, from its `galaxy_terms` over (variable, galaxy)."""
    terms = np.array(_per_weight(survey, further, (index, cell))) * terms
    sums = dict(zip(variables_of(_after_first(further)), terms, strict=True))
    for name in (name for name in further if further[name].finish is not Finish.NOTHING):
        variables, local = further[name].variables, survey.neighbourhoods(name, index)
        sums.update(zip(variables, local.unmix(np.array([sums[x] for x in variables]), cell), strict=True))
    return sums


def _own_squares(survey: Survey, name: str, index: int, cell: Integer, sums: CellSums) -> Complex:
    population = survey.populations[survey.sample_of(name)]
    weight = np.asarray(population.weight[index, cell] / population.scale[index], np.float32)
    result = survey.estimator_table[name].formula(sums, survey.models[index], False)
    shear, ia = ((x.real.astype(np.float32), x.imag.astype(np.float32)) for x in (result.shear, result.ia))
    return self_pairs(shear, ia, weight)
