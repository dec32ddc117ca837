"""A catalogue's own galaxies as a `Sampler`: as they were observed, or each turned by a random angle."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from radiowl.arrays import Complex, Real
from radiowl.draws import Key
from radiowl.galaxies.binning import add_turned

from ..errors import RunError
from ..readers.sources import SourceFiles
from .sampling import Block, SamplingCost
from .survey import Sample, Survey

_ROW_SECONDS, _TURN_SECONDS = 1.5e-7, 2e-8
_SUM_BYTES = 48


class _SummedAtOnce:
    """For samplers that make all their sums in `begin`, with shape (realisation, bin, sum, cell)."""

    feels_signal: ClassVar[bool] = False
    keeps_self_pairs: ClassVar[bool] = True

    def with_angle(self, survey: Survey, begun: Complex, block: Block) -> Complex:
        return begun[:, block.bin_index, :5, block.cells]

    def mean_of_all(self, survey: Survey, begun: Complex, block: Block, with_angle: Complex) -> Complex:
        return begun[:, block.bin_index, 5, block.cells]


@dataclass(frozen=True, eq=False)
class ObservedGalaxies(_SummedAtOnce):
    """The one realisation that the sky gave."""

    sums: Complex  # (sum, bin, cell)

    stays_in_driver: ClassVar[bool] = True

    def begin(self, survey: Survey, keys: list[Key]) -> Complex:
        return np.swapaxes(self.sums, 0, 1)[None]

    def cost(self, survey: Survey, samples: set[Sample]) -> SamplingCost:
        return SamplingCost(0)


@dataclass(frozen=True, eq=False)
class RotatedGalaxies(_SummedAtOnce):
    """Noise with no signal: the files are read again for each batch of realisations."""

    sources: SourceFiles

    stays_in_driver: ClassVar[bool] = False

    def begin(self, survey: Survey, keys: list[Key]) -> Complex:
        geometry, bins = survey.geometry, len(survey.bins)
        cell_of = np.zeros(geometry.grid_size, np.int32)
        cell_of[geometry.pixel] = np.arange(survey.cells)
        scale, used = survey.populations["all"].scale, 0
        totals = np.zeros((len(keys), bins * survey.cells, 6), np.complex64)
        for batch in self.sources.read(self.sources.parts, geometry):
            batch = batch._replace(weight=batch.weight / scale[batch.bin])
            add_turned(batch, batch.bin * survey.cells + cell_of[batch.pixel], keys, totals)
            used += len(batch.e)
        if used != survey.populations["all"].count.sum():
            raise RunError("The catalogue changed while the suite ran. Restore it, or start a new store.")

        def per_weight(sample: Sample) -> Real:
            weight = survey.populations[sample].weight
            return np.asarray(scale[:, None] / np.where(weight > 0, weight, np.inf), np.float32)

        sums = np.swapaxes(totals.reshape(len(keys), bins, survey.cells, 6), -1, -2)
        sums[:, :, :5] *= per_weight("angle")[:, None]
        sums[:, :, 5] *= per_weight("all")
        return sums

    def cost(self, survey: Survey, samples: set[Sample]) -> SamplingCost:
        return SamplingCost(
            seconds=survey.cells * survey.counts.mean("all").sum() * _TURN_SECONDS,
            held_bytes=_SUM_BYTES * len(survey.bins) * survey.cells,
            reading_seconds=self.sources.rows * _ROW_SECONDS,
        )
