"""What transforms take and give, whatever the geometry."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from ..arrays import Complex, Integer, Real

#: A map's two components, which need not be next to each other in memory.
Map: TypeAlias = tuple[Real, Real]
#: Some maps, and the weights that they share.
Weighted: TypeAlias = tuple[Sequence[Map], Real]


@dataclass(frozen=True, eq=False)
class Modes:
    """The harmonic modes that a footprint can see, sorted by band. One of each conjugate pair is listed."""

    ell: Integer
    #: Names the mode's random numbers.
    label: Integer
    #: Band b is `starts[b]:starts[b + 1]`. Modes before `starts[0]` are below the first band.
    starts: Integer


class SingleTransforms(Protocol):
    """Transforms of one map, which is real and of shape (2, cell). A scalar field's is (1, cell)."""

    @property
    def modes(self) -> Modes: ...

    def synthesise(self, coefficients: Complex, out: Real) -> None:
        """Write the E-mode map of these modes, whose mean square modulus is C_ℓ."""

    def analyse(self, field: Real, out: Complex) -> None:
        """Write E and B of each mode, scaled so that Re Σ a b* over a band is its pseudo-power.

        A scalar field counts as E, and its row of B is left as it is.
        """


class Transforms(Protocol):
    """Transforms of many maps, in two halves: one for each bin's maps, and one for all bins' at once."""

    def begin_synthesis(self, coefficients: Complex, fields: Integer) -> Any:
        """Start on `coefficients[fields]`, each as `SingleTransforms.synthesise` takes it."""

    def finish_synthesis(self, half_done: Any, first: int, out: Real) -> None:
        """Write those fields from `first` on, over (field, component, cell)."""

    def begin_analysis(self, sets: Sequence[Weighted]) -> list[Real]:
        """Start on each set of maps. No bit of one set's result depends on the others."""

    def begin_scalar_analysis(self, values: Real, weight: Real) -> Any:
        """Start on one scalar map. `band_products` takes it as an E mode, whose B is 0."""

    def band_products(self, sets: Sequence[Sequence[Any]]) -> list[Real]:
        """The pseudo-power of each set's pairs of half-done maps: (band, 2 × map + E or B, the same).

        No bit of one set's depends on which others come with it. Maps that are in several sets are finished
        only once.
        """
