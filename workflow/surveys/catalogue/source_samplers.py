"""A catalogue's own galaxies as a `Sampler`: as they were observed, or each turned by a random angle."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from radiowl.arrays import Complex, Real
from radiowl.catalogues.turning import add_turned
from radiowl.draws import Key
from radiowl.estimators.contributions import ADAPTIVE, IA_SCORE, PHI, SHEAR_SCORE, Weights
from radiowl.estimators.neighbourhoods import Neighbourhoods
from radiowl.galaxies.sums import FIVE_SUMS

from ...failures import RunError
from ...readers.catalogues.sources import SourceFiles
from ..sampler import Block, SamplingCost
from ..survey import SUFFIXES, Sample, Survey
from .second_read import cell_numbers, contributions

_ROW_SECONDS, _TURN_SECONDS = 1.5e-7, 2e-8
#: The rows of a catalogue's sums after `FIVE_SUMS`. All but the first are `Contributions.turning`.
_E_ALL, _PHI, _SCORES = 5, 6 + PHI, slice(6 + SHEAR_SCORE, 6 + IA_SCORE + 1)
_ADAPTIVE = 6 + ADAPTIVE


@dataclass(frozen=True, eq=False)
class _SummedAtOnce:
    """For samplers that make all their sums in `begin`, with shape (realisation, bin, sum, cell)."""

    #: Those of `robust` and `adaptive` in each bin, which turning the galaxies leaves as they are.
    responses: dict[str, list[Neighbourhoods]]

    feels_signal: ClassVar[bool] = False

    def rows(self, weights: Weights) -> int:
        return len(FIVE_SUMS)

    def with_angle(self, survey: Survey, begun: Complex, block: Block) -> Complex:
        return begun[:, block.bin_index, : len(FIVE_SUMS), block.cells]

    def mean_of_all(self, survey: Survey, begun: Complex, block: Block, with_angle: Complex) -> Complex:
        return begun[:, block.bin_index, _E_ALL, block.cells]

    def robust_shear(self, survey: Survey, begun: Complex, block: Block, with_angle: Complex) -> Complex:
        response = self.responses["robust"][block.bin_index]
        return np.asarray(begun[:, block.bin_index, _PHI] * response.inverse_response)

    def adaptive_shear(self, survey: Survey, begun: Complex, block: Block, with_angle: Complex) -> Complex:
        response = self.responses["adaptive"][block.bin_index]
        return np.asarray(begun[:, block.bin_index, _ADAPTIVE] * response.inverse_response)

    def scores(
        self, survey: Survey, begun: Complex, block: Block, with_angle: Complex, e_all: Complex
    ) -> Complex:
        return begun[:, block.bin_index, _SCORES, block.cells]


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
        geometry, bins, rows = survey.geometry, len(survey.bins), _rows(weights[0])
        cell_of = cell_numbers(geometry)
        scale, used = survey.populations["all"].scale, 0
        totals = np.zeros((bins * survey.cells, len(keys), rows), np.complex64)
        for batch in self.sources.read(self.sources.parts, geometry):
            batch = batch._replace(weight=batch.weight / scale[batch.bin])
            further = (
                contributions(batch, weights).turning
                if weights[0]
                else np.empty((len(batch.e), 0), np.complex64)
            )
            add_turned(batch, batch.bin * survey.cells + cell_of[batch.pixel], keys, further, totals)
            used += len(batch.e)
        if used != survey.populations["all"].count.sum():
            raise RunError("The catalogue changed while the suite ran. Restore it, or start a new store.")

        def per_weight(sample: Sample) -> Real:
            weight = survey.populations[sample].weight
            return np.asarray(scale[:, None] / np.where(weight > 0, weight, np.inf), np.float32)

        factors = {sample: per_weight(sample).ravel() for sample in SUFFIXES}
        by_row = [factors["angle" if row < _E_ALL or row == _PHI else "all"] for row in range(rows)]
        totals *= np.stack(by_row, axis=-1)[:, None]
        return totals.reshape(bins, survey.cells, len(keys), rows).transpose(2, 0, 3, 1)

    def cost(self, survey: Survey, estimators: list[str]) -> SamplingCost:
        weights = survey.weights[0].only(estimators)
        return SamplingCost(
            seconds=survey.cells * survey.counts.mean("all").sum() * _TURN_SECONDS * _rows(weights) / 6,
            held_bytes=8 * _rows(weights) * len(survey.bins) * survey.cells,
            reading_seconds=self.sources.rows * _ROW_SECONDS * (1 + bool(weights) + bool(weights.adaptive)),
        )


def _rows(weights: Weights) -> int:
    return _PHI + weights.turning_columns
