"""What the stages need from any source of a realisation's cell sums."""

from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, TypeVar

from radiowl.arrays import Complex, Real
from radiowl.draws import Key
from radiowl.estimators.sums import Sums, variables_of

from .survey import Survey

BatchState = TypeVar("BatchState")


class Block(NamedTuple):
    """Some of one bin's cells, in a batch of realisations."""

    bin_index: int
    cells: slice
    #: The true γ₁, γ₂, IA₁ and IA₂, with shape (realisation, field, cell).
    fields: Real
    #: Those that are wanted.
    sums: Sums
    #: A mock's true Faraday turn, and then any that was measured: (realisation, 1 or 2, cell), in radians.
    turns: Real | None = None
    #: The multiples of `fields` under which each realisation's galaxies are observed, one after another. So
    #: there are that many times more keys and means.
    skies: tuple[int, ...] = (1,)

    def rows_of(self, name: str) -> slice:
        """Where one sum's variables are in `Sampler.means`."""
        own = list(self.sums[name].variables)
        start = variables_of(self.sums).index(own[0])
        return slice(start, start + len(own))


class SamplingCost(NamedTuple):
    seconds: float
    held_bytes: float = 0
    #: Spent once for each batch, however many realisations it has.
    reading_seconds: float = 0


class Sampler(Protocol[BatchState]):
    """Makes cell sums: it begins a whole batch of realisations, then averages and finishes each block."""

    #: Whether simulated fields act on these galaxies. If not, there is no truth and nothing to iterate.
    feels_signal: ClassVar[bool]
    #: Whether it holds too much to send to a worker.
    stays_in_driver: ClassVar[bool]

    def rows(self, sums: Sums) -> int:
        """How many rows `means` returns for these sums."""

    def begin(self, survey: Survey, keys: list[Key], sums: Sums) -> BatchState:
        """Do what all blocks share. There is one key for each realisation."""

    def means(self, survey: Survey, batch_state: BatchState, block: Block) -> Complex:
        """The cells' means, over (realisation, row, cell).

        There is a row for each variable of the block's sums, and then any that `finish` needs.
        """

    def finish(self, survey: Survey, name: str, block: Block, means: Complex) -> Complex:
        """One sum over its response or its information: (realisation, variable, cell).

        For a response, the block is a whole bin.
        """

    def cost(self, survey: Survey, estimators: list[str]) -> SamplingCost:
        """The cost of one realisation's sums."""


#: What a sampler begins goes back to it alone, so its users need not know the type.
SomeSampler: TypeAlias = Sampler[Any]


class PartnerSampler(Protocol):
    """Makes the maps of a survey's partners, apart from any simulated signal."""

    def maps(self, survey: Survey, keys: list[Key]) -> Real:
        """The maps over (realisation, map, joint cell), in the order of `PartnerCells.rows`."""

    def cost(self, survey: Survey) -> SamplingCost:
        """The cost of one realisation's maps."""
