"""Where a realisation's cell sums come from: the protocol, and galaxies drawn from the model."""

from typing import ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from radiowl.arrays import Complex, Real
from radiowl.draws import Key, Purpose
from radiowl.galaxies.kernel import simulate_sums

from .survey import Sample, Survey

Begun = TypeVar("Begun")
_GALAXY_SECONDS = 4.5e-9


class Block(NamedTuple):
    """Some of one bin's cells, in a batch of realisations."""

    bin_index: int
    cells: slice
    #: The true γ₁, γ₂, IA₁ and IA₂, with shape (realisation, field, cell).
    fields: Real


class SamplingCost(NamedTuple):
    seconds: float
    held_bytes: float = 0
    #: Spent once for each batch, however many realisations it has.
    reading_seconds: float = 0


class Sampler(Protocol[Begun]):
    """Makes cell sums in two steps: one for a whole batch of realisations, then one for each block."""

    #: Whether simulated fields act on these galaxies. If not, there is no truth and nothing to iterate.
    feels_signal: ClassVar[bool]
    #: Whether each galaxy brings its own share of the real signal into the noise.
    keeps_self_pairs: ClassVar[bool]
    #: Whether it holds too much to send to a worker.
    stays_in_driver: ClassVar[bool]

    def begin(self, survey: Survey, keys: list[Key]) -> Begun:
        """Do what all blocks share. There is one key for each realisation."""

    def with_angle(self, survey: Survey, begun: Begun, block: Block) -> Complex:
        """The first five `CellSums`, with shape (realisation, sum, cell)."""

    def mean_of_all(self, survey: Survey, begun: Begun, block: Block, with_angle: Complex) -> Complex:
        """`e_all`, with shape (realisation, cell)."""

    def cost(self, survey: Survey, samples: set[Sample]) -> SamplingCost:
        """Of one realisation."""


class ModelGalaxies:
    """Implements `Sampler`: the kernel draws each galaxy from the survey's model."""

    feels_signal: ClassVar[bool] = True
    keeps_self_pairs: ClassVar[bool] = False
    stays_in_driver: ClassVar[bool] = False

    def begin(self, survey: Survey, keys: list[Key]) -> list[Key]:
        return keys

    def with_angle(self, survey: Survey, begun: list[Key], block: Block) -> Complex:
        count = survey.populations["angle"].drawn[block.bin_index, block.cells]
        return _draw(survey, begun, block, count, Purpose.POLARISED)

    def mean_of_all(self, survey: Survey, begun: list[Key], block: Block, with_angle: Complex) -> Complex:
        place, everything = (block.bin_index, block.cells), survey.populations["all"]
        count, count_all = survey.populations["angle"].drawn[place], everything.drawn[place]
        if everything.weight2 is not None:  # Unequal weights do not split into two whole samples.
            return _draw(survey, begun, block, count_all, Purpose.UNPOLARISED)[:, 0]
        others = _draw(survey, begun, block, count_all - count, Purpose.UNPOLARISED)[:, 0]
        return np.asarray(
            (count * with_angle[:, 0] + (count_all - count) * others) / np.maximum(count_all, 1)
        )

    def cost(self, survey: Survey, samples: set[Sample]) -> SamplingCost:
        galaxies = survey.cells * survey.counts.mean("all" if "all" in samples else "angle").sum()
        has_errors = any(x.shape_error or x.outlier_fraction or x.observed_angle_error for x in survey.models)
        return SamplingCost(galaxies * _GALAXY_SECONDS * (2 if has_errors else 1))


def _draw(survey: Survey, keys: list[Key], block: Block, count: Real, purpose: Purpose) -> Complex:
    """Each realisation is drawn by itself, so that grouping them changes no bit."""
    pixel, model = survey.geometry.pixel[block.cells], survey.models[block.bin_index]
    out = np.empty((len(keys), 5, len(pixel)), np.complex64)
    for key, fields, sums in zip(keys, block.fields, out, strict=True):
        simulate_sums(fields, count, pixel, model, key, block.bin_index, int(purpose), sums)
    return out
