"""What the stages need from any source of a realisation's cell sums."""

from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, TypeVar

from radiowl.arrays import Complex, Real
from radiowl.draws import Key
from radiowl.estimators.contributions import Weights

from .survey import Survey

BatchState = TypeVar("BatchState")


class Block(NamedTuple):
    """Some of one bin's cells, in a batch of realisations."""

    bin_index: int
    cells: slice
    #: The true γ₁, γ₂, IA₁ and IA₂, with shape (realisation, field, cell).
    fields: Real
    #: Only those of the estimators that are wanted.
    weights: Weights


class SamplingCost(NamedTuple):
    seconds: float
    held_bytes: float = 0
    #: Spent once for each batch, however many realisations it has.
    reading_seconds: float = 0


class Sampler(Protocol[BatchState]):
    """Makes cell sums in two steps: one for a whole batch of realisations, then one for each block."""

    #: Whether simulated fields act on these galaxies. If not, there is no truth and nothing to iterate.
    feels_signal: ClassVar[bool]
    #: Whether it holds too much to send to a worker.
    stays_in_driver: ClassVar[bool]

    def rows(self, weights: Weights) -> int:
        """How many sums `with_angle` returns."""

    def begin(self, survey: Survey, keys: list[Key], weights: list[Weights]) -> BatchState:
        """Do what all blocks share. There is one key for each realisation, and one `Weights` for each bin."""

    def with_angle(self, survey: Survey, batch_state: BatchState, block: Block) -> Complex:
        """`FIVE_SUMS`, then any that the methods below need: (realisation, sum, cell)."""

    def mean_of_all(
        self, survey: Survey, batch_state: BatchState, block: Block, with_angle: Complex
    ) -> Complex:
        """The mean ellipticity of all galaxies, with shape (realisation, cell)."""

    def robust_shear(
        self, survey: Survey, batch_state: BatchState, block: Block, with_angle: Complex
    ) -> Complex:
        """The shear of `robust`, <φ>/R, with shape (realisation, cell). The block is a whole bin."""

    def adaptive_shear(
        self, survey: Survey, batch_state: BatchState, block: Block, with_angle: Complex
    ) -> Complex:
        """The shear of `adaptive`, with shape (realisation, cell).

        Its means are over all of a whole bin's galaxies.
        """

    def scores(
        self, survey: Survey, batch_state: BatchState, block: Block, with_angle: Complex, e_all: Complex
    ) -> Complex:
        """The scores of `optimal`, as means over all galaxies: (realisation, γ or IA, cell)."""

    def cost(self, survey: Survey, estimators: list[str]) -> SamplingCost:
        """The cost of one realisation's sums."""


#: What a sampler begins goes back to it alone, so its users need not know the type.
SomeSampler: TypeAlias = Sampler[Any]
