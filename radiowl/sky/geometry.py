"""What the rest of radiowl needs from a pixelisation of the sky."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.special import j0

from ..arrays import Complex, Integer, Real
from ..transforms.protocols import Modes, SingleTransforms, Transforms
from .harmonic_bases import Basis

#: `Geometry.within` cuts a cell into this many parts along each side.
SUBCELLS = 4096


class TransformCost(NamedTuple):
    """Rough figures for the cost of transforming one map among many."""

    seconds: float
    modes: float
    #: Between the two halves of its transform.
    held_bytes: float
    #: For the mode coupling of two weight maps.
    coupling_seconds: float


class FieldCost(NamedTuple):
    """Roughly what true fields take beyond Gaussian ones."""

    seconds: float = 0
    held_bytes: float = 0


class Surroundings(Protocol):
    """A grid on and around a footprint, for scalar fields that end at the same multipole as its modes."""

    @property
    def modes(self) -> Modes:
        """The modes that reach the grid, in no order of bands. Their labels are the footprint's."""

    @property
    def seen(self) -> Integer:
        """Where the footprint's own modes are among `modes`."""

    @property
    def shear_factor(self) -> Real:
        """The shear's E mode over the convergence, at each ℓ."""

    @property
    def mode_counts(self) -> Real:
        """The number of modes at each ℓ, on the whole sphere or box."""

    def synthesise(self, coefficients: Complex) -> Real:
        """Transform its own modes, whose mean square modulus is C_ℓ, to the grid."""

    def analyse(self, field: Real) -> Complex:
        """Transform a field on the grid to the footprint's modes."""

    def correlation(self, cl: Real) -> Real:
        """The correlation function, at separations of its own choice."""

    def spectrum(self, correlation: Real) -> Real:
        """The inverse of `correlation`."""

    def variance(self, cl: Real) -> float: ...

    def cost(self) -> FieldCost:
        """The cost of one synthesis and one analysis."""


class Geometry(SingleTransforms, Protocol):
    """A footprint's cells, and the transforms between them and bands of multipoles.

    A map is real, of shape (2, cell), with angles from north towards west.
    """

    @property
    def pixel(self) -> Integer:
        """Each cell's number in the whole grid, in increasing order."""

    @property
    def edges(self) -> Integer:
        """Band b is edges[b] ≤ ℓ < edges[b + 1]. No field has power from the last edge up."""

    @property
    def grid_size(self) -> int: ...

    @property
    def cell_area(self) -> float:
        """The area of one cell, in steradians."""

    @property
    def whole_area(self) -> float:
        """The area of the sphere or the box on which the modes are defined, in steradians."""

    @property
    def max_ell(self) -> int:
        """The highest multipole that the cells resolve."""

    def on(self, pixel: Integer, edges: Integer) -> Self:
        """The same grid with this footprint and these bands."""

    def locate(self, ra: Real, dec: Real) -> tuple[Integer, Complex | None]:
        """Return the pixels (−1 off the grid) at positions in degrees, and the factor, if one is
        needed, that turns an ellipticity there into the maps' frame."""

    def positions(self) -> tuple[Real, Real]:
        """RA and Dec of the cells' centres, in degrees."""

    def within(self, pixel: Integer, cell: Integer, across: Integer) -> tuple[Real, Real]:
        """RA and Dec in degrees of places in `pixel[cell]`. `across` (2, place) counts `SUBCELLS`."""

    def plane(self) -> tuple[Real, Real]:
        """The cells' centres in a projection fit to plot: degrees towards the east and the north."""

    def on_globe(self) -> tuple[Real, Real]:
        """The cells' colatitudes and longitudes in radians, on axes that the footprint does not change."""

    def lattice(self) -> tuple[Integer, Integer]:
        """Each cell's place on a square lattice, whose blocks of 2ⁿ × 2ⁿ are compact on the sky."""

    @property
    def transforms(self) -> Transforms:
        """The fastest way to synthesise and analyse many maps in float32."""

    def surroundings(self, fineness: float) -> Surroundings:
        """The `Surroundings` on a grid that is this many times as fine as the modes need."""

    def basis(self, lmax: int) -> Basis:
        """A `Basis` for these cells that reaches at least this multipole, whatever the bands."""

    def from_harmonics(self, alm: Complex, out: Real) -> None:
        """Write the map of any E and B on the sphere, stored by m and then ℓ, up to the last band's end."""

    def random_scalar(self, cl: Real, normals: Callable[[int], Complex]) -> Real:
        """A Gaussian scalar field in the cells, with a spectrum that may reach `max_ell`, whatever the bands.

        `normals` gives the first so many of a series of complex numbers with unit normal parts. The same
        series gives the same field on any footprint.
        """

    def correlate(self, weights: Real) -> Complex:
        """Transform one weight map, for `coupling`."""

    def coupling(
        self, first: Complex, second: Complex, self_pairs: float, spins: tuple[int, int] = (2, 2)
    ) -> Real:
        """Return the responses of pseudo EE + BB and EE − BB to C_ℓ, with shape (2, band, ℓ).

        `self_pairs` is Σw² over galaxies whose pairs with themselves are to be left out, or 0. If either
        field has no spin, E and B do not mix, and the two responses are the same. The two weight maps may be
        from different footprints with these bands.
        """

    def pixel_window(self, spin: int = 2) -> Real:
        """The factor by which averaging over a cell lowers each multipole's amplitude."""

    def transform_cost(self) -> TransformCost:
        """The cost of a transform, found without building the modes or the transforms."""


def window_from_pairs(separation: Real, weight: Real, lmax: int, spin: int) -> Real:
    """The pixel window: its square is the mean of J₀(θ√(ℓ(ℓ+1) − spin²)) over pairs in one cell."""
    group = (separation * (255 / separation.max())).astype(int)
    mass = np.bincount(group, weight)
    theta = np.sqrt(np.bincount(group, weight * separation**2)[mass > 0] / mass[mass > 0])
    ell = np.arange(lmax + 1)
    k = np.sqrt(np.maximum(ell * (ell + 1) - spin**2, 0))
    return np.asarray(np.sqrt(np.sum(j0(np.outer(k, theta)) * mass[mass > 0], axis=1) / mass.sum()))


def nested_keys(geometry: Geometry) -> Integer:
    """Number the cells so that those with the same `key >> 2 n` make a square of side 2ⁿ."""
    keys = np.zeros(len(geometry.pixel), np.int64)
    for offset, place in enumerate(geometry.lattice()):
        for bit in range(int(place.max()).bit_length()):
            keys |= ((place >> bit) & 1) << (2 * bit + offset)
    return keys
