"""What `sources` needs from a simulation or a catalogue: its galaxies one by one, a piece at a time."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from radiowl.arrays import Real
from radiowl.catalogues.binning import Sources
from radiowl.estimators.weights import Weights

from ..functions.chunks import Chunk
from .survey import Survey


class BinSky(NamedTuple):
    """What acts on one bin's galaxies in one mock."""

    #: γ₁, γ₂, IA₁ and IA₂, over (4, cell).
    fields: Real
    #: The true Faraday turn, and then any that was measured: (1 or 2, cell), in radians.
    turns: Real | None = None


class ListedPiece(NamedTuple):
    """Some sources that can be read or drawn by themselves. They are few enough to hold in memory."""

    size: int
    #: The index of the bin whose true fields they need. A catalogue's need none.
    bin_index: int | None
    #: Whatever else their `SourceList` needs to find them.
    place: Any


class SourceList(Protocol):
    """The sources of one realisation."""

    @property
    def variables(self) -> Mapping[str, str]:
        """The names and types of what is known of each source, beyond its place, bin, weight, e and p."""

    @property
    def pieces(self) -> list[ListedPiece]: ...

    @property
    def weights(self) -> list[Weights]:
        """For each bin, those that give these sources their terms."""

    @property
    def responses(self) -> list[dict[str, float]]:
        """For each bin and each sum with a response, the mean response of the galaxies that it runs over."""

    def read(self, survey: Survey, piece: ListedPiece, sky: BinSky | None) -> tuple[Sources, Chunk]:
        """A piece's sources, with any measured turn still in their `p`, and any columns that they carry."""
