"""Find the sources of another survey that are a radio survey's own galaxies, and compare their shapes."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Complex, Integer, Real
from ..sky.coordinates import unit_vectors
from .binning import Sources


@dataclass(frozen=True, eq=False)
class SourceIndex:
    """Some sources, and a tree in which to look up their positions."""

    sources: Sources
    tree: KDTree

    @classmethod
    def of(cls, sources: Sources) -> Self:
        return cls(
            sources, KDTree(unit_vectors(sources.ra, sources.dec), balanced_tree=False, compact_nodes=False)
        )

    def nearest(self, ra: Real, dec: Real, reach_deg: float) -> tuple[Integer, Integer, Real]:
        """The places that have a source within reach, their nearest sources, and the distances in degrees."""
        distance, source = self.tree.query(
            unit_vectors(ra, dec), distance_upper_bound=math.radians(reach_deg)
        )
        found = np.flatnonzero(np.isfinite(distance))
        return found, source[found], np.degrees(distance[found])


class Partnered(NamedTuple):
    """The rows of one piece of a catalogue that are radio sources too, and what they take from those."""

    row: Integer
    ra: Real
    dec: Real
    pixel: Integer
    modulus: Real

    def applied(self, rows: Integer, sources: Sources) -> Sources:
        """These sources, of which each match lies at its radio source's place, and is turned as that is."""
        place = np.searchsorted(self.row, rows)
        is_match = np.r_[self.row, -1][place] == rows

        def changed(own: Real, of_radio: Real) -> Real:
            result = np.array(own)
            result[is_match] = of_radio[place[is_match]]
            return result

        return sources._replace(
            ra=changed(sources.ra, self.ra),
            dec=changed(sources.dec, self.dec),
            pixel=changed(sources.pixel, self.pixel),
            keyed_modulus=changed(np.abs(sources.e), self.modulus),
        )


@dataclass(frozen=True, eq=False)
class ShapePairs:
    """How the shapes a of some sources agree with the shapes b of their matches."""

    count: int = 0
    #: The sums of the products of a₁, a₂, b₁ and b₂.
    products: Real = field(default_factory=lambda: np.zeros((4, 4)))

    @classmethod
    def of(cls, a: Complex, b: Complex) -> Self:
        parts = np.array([a.real, a.imag, b.real, b.imag], float)
        return cls(len(a), np.einsum("ik,jk->ij", parts, parts))

    def __add__(self, other: "ShapePairs") -> "ShapePairs":
        return ShapePairs(self.count + other.count, self.products + other.products)

    @property
    def by_component(self) -> Real:
        """The correlation of a₁ with b₁, and of a₂ with b₂. They are NaN if there are no pairs."""
        squares = np.diagonal(self.products)
        scale = np.sqrt(squares[:2] * squares[2:])
        return np.asarray(np.diagonal(self.products, 2) / np.where(scale > 0, scale, np.nan))

    def correlation(self, mirrored: bool = False) -> complex:
        """That of a with b, as Σ a b* over its largest possible value. If `mirrored`, b* takes b's place."""
        scale = math.sqrt(np.trace(self.products[:2, :2]) * np.trace(self.products[2:, 2:]))
        return complex([1, 1j] @ self.products[:2, 2:] @ [1, 1j if mirrored else -1j]) / (scale or math.inf)

    @property
    def error(self) -> float:
        """That of either part of `correlation`, for shapes that are unrelated."""
        return 1 / math.sqrt(2 * max(self.count, 1))
