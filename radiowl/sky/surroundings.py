"""A scalar field on and around a footprint, where a function of it can be taken point by point.

Shear is not local in the convergence, so the grids reach well past the footprint. They are finer than the
modes need: 1.5 times keeps the square of a field from aliasing into them, 2 times its cube, and so on.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import ducc0
import numpy as np
import scipy.fft

from ..arrays import Complex, Integer, Real
from ..transforms.protocols import Modes
from ..transforms.rings import order_limit
from .geometry import FieldCost

#: How far the rings reach past the footprint: an angle, or about five of the shortest waves if that is more.
_MARGIN, _MARGIN_TIMES_LMAX = np.radians(15), 30


class _Layout(TypedDict):
    """Rings and harmonics, as ducc0's transforms take them."""

    nphi: Integer
    ringstart: Integer
    phi0: Real
    theta: Real
    lmax: int
    mmax: int
    spin: int


def _from_zero(values: Real) -> Real:
    """Pad values from ℓ = 2 on with zeros below. Shear starts at ℓ = 2, and so does every field here."""
    return np.pad(values, (2, 0))


def shear_over_convergence(lmax: int) -> Real:
    """E_ℓm/κ_ℓm on the sphere. With this sign, the shear is tangential about a mass."""
    ell = np.arange(2, lmax + 1)
    return _from_zero(np.sqrt((ell + 2) * (ell - 1) / (ell * (ell + 1))))


def multipoles_and_orders(lmax: int, mmax: int) -> tuple[Integer, Integer]:
    """The ℓ and m of each of ducc0's a_lm, which are stored by m, then ℓ."""
    m, ell = np.triu_indices(mmax + 1, m=lmax + 1)
    return ell, m


@dataclass(frozen=True, eq=False)
class GaussRings:
    """Implements `Surroundings` on the sphere, with Gauss-Legendre rings."""

    #: The colatitudes of the footprint's own rings, in increasing order.
    footprint: Real
    lmax: int
    #: The places of the footprint's modes among ducc0's a_lm.
    seen: Integer
    fineness: float

    @property
    def shear_factor(self) -> Real:
        return shear_over_convergence(self.lmax)

    @property
    def mode_counts(self) -> Real:
        return _from_zero(2.0 * np.arange(2, self.lmax + 1) + 1)

    @cached_property
    def _all_rings(self) -> tuple[Real, Real]:
        """The colatitudes of all the rings, and the area that each stands for."""
        count = int(self.fineness * (self.lmax + 1)) + 1
        return ducc0.misc.GL_thetas(count), ducc0.misc.GL_weights(count, 1)

    def _layout(self, theta: Real, lengths: Integer, mmax: int) -> _Layout:
        starts = np.cumsum(lengths) - lengths
        return _Layout(
            nphi=lengths.astype("u8"),
            ringstart=starts.astype("u8"),
            phi0=np.zeros(len(theta)),
            theta=theta,
            lmax=self.lmax,
            mmax=mmax,
            spin=0,
        )

    @cached_property
    def _near_rings(self) -> tuple[_Layout, Real]:
        """The layout of the rings near the footprint, and the area of one point of each."""
        theta, area = self._all_rings
        margin = max(_MARGIN, _MARGIN_TIMES_LMAX / self.lmax)
        first, last = (np.searchsorted(self.footprint, theta + step) for step in (-margin, margin))
        theta, area = theta[last > first], area[last > first]
        orders = [int(order_limit(self.lmax, one)) for one in theta]
        lengths = np.array([ducc0.fft.good_size(int(2 * self.fineness * m) + 1, True) for m in orders])
        return self._layout(theta, lengths, max(orders)), area / lengths

    @cached_property
    def modes(self) -> Modes:
        ell, m = multipoles_and_orders(self.lmax, self._near_rings[0]["mmax"])
        return Modes(ell.astype(np.uint32), (ell * (ell + 1) // 2 + m).astype(np.uint32), np.zeros(0, int))

    def synthesise(self, coefficients: Complex) -> Real:
        alm = coefficients.copy()
        alm[: self.lmax + 1] = np.sqrt(2) * alm[: self.lmax + 1].real  # m = 0 is real
        return np.asarray(ducc0.sht.synthesis(alm=alm[None], **self._near_rings[0])[0])

    def analyse(self, field: Real) -> Complex:
        layout, area = self._near_rings
        (alm,) = ducc0.sht.adjoint_synthesis(map=field[None], ringfactor=area, **layout)
        alm[: self.lmax + 1] /= np.sqrt(2)
        return np.asarray(alm[self.seen])

    @cached_property
    def _meridian(self) -> _Layout:
        """A correlation function is a map with only m = 0, whose a_ℓ0 is C_ℓ √((2ℓ + 1)/4π)."""
        theta = self._all_rings[0]
        return self._layout(theta, np.ones(len(theta), int), 0)

    def correlation(self, cl: Real) -> Real:
        alm = cl * np.sqrt(self.mode_counts / (4 * np.pi)) + 0j
        return np.asarray(ducc0.sht.synthesis(alm=alm[None], **self._meridian)[0])

    def spectrum(self, correlation: Real) -> Real:
        area = self._all_rings[1]
        (alm,) = ducc0.sht.adjoint_synthesis(map=correlation[None], ringfactor=area, **self._meridian)
        return _from_zero(alm.real[2:] * np.sqrt(4 * np.pi / self.mode_counts[2:]))

    def variance(self, cl: Real) -> float:
        return float(self.mode_counts @ cl / (4 * np.pi))

    def cost(self) -> FieldCost:
        layout = self._near_rings[0]
        points, reach = float(layout["nphi"].sum()), np.unique(np.sin(layout["theta"]).round(10)).sum()
        return FieldCost(2e-10 * self.lmax**2 * reach + 4e-8 * points, 16 * points)


@dataclass(frozen=True, eq=False)
class BoxGrid:
    """Implements `Surroundings` for a flat field, with the whole of its periodic box."""

    #: The box's size in cells, and a cell's side in radians.
    box: tuple[int, int]
    cell: float
    lmax: int
    modes: Modes
    fineness: float

    @property
    def seen(self) -> Integer:
        return np.arange(len(self.modes.ell))

    @property
    def shear_factor(self) -> Real:
        return np.ones(self.lmax + 1)

    @cached_property
    def mode_counts(self) -> Real:
        return 2.0 * np.bincount(self.modes.ell, minlength=self.lmax + 1)

    @property
    def _area(self) -> float:
        return self.box[0] * self.box[1] * self.cell**2

    @cached_property
    def waves(self) -> tuple[Integer, Integer]:
        """How often each mode repeats across the box: northwards, never negative, and westwards."""
        north, west = np.divmod(self.modes.label.astype(np.int64), self.box[1])
        return north, np.where(2 * west > self.box[1], west - self.box[1], west)

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        """The grid's shape, which is even for the cosine transforms."""
        most = (int(np.abs(waves).max(initial=0)) for waves in self.waves)
        return tuple(2 * scipy.fft.next_fast_len(int(self.fineness * n) + 1, real=True) for n in most)

    def synthesise(self, coefficients: Complex) -> Real:
        (north, west), (height, width) = self.waves, self._shape
        half = np.zeros((height // 2 + 1, width), np.complex64)
        half[north, west] = coefficients
        half[0, -west[north == 0]] = coefficients[north == 0].conj()
        return np.asarray(scipy.fft.irfft2(half, (width, height), (1, 0), "forward") / self._area**0.5)

    def analyse(self, field: Real) -> Complex:
        return np.asarray(scipy.fft.rfft2(field, axes=(1, 0), norm="forward")[self.waves] * self._area**0.5)

    # A correlation function is even along both axes, so one quarter of the box holds it.

    @cached_property
    def _in_quarter(self) -> tuple[Integer, Integer]:
        return self.waves[0], np.abs(self.waves[1])

    def correlation(self, cl: Real) -> Real:
        quarter = np.zeros([n // 2 + 1 for n in self._shape])
        quarter[self._in_quarter] = cl[self.modes.ell]
        return np.asarray(scipy.fft.dctn(quarter, 1) / self._area)

    def spectrum(self, correlation: Real) -> Real:
        each_mode = scipy.fft.idctn(correlation, 1)[self._in_quarter] * self._area
        total = 2 * np.bincount(self.modes.ell, each_mode, self.lmax + 1)
        return np.asarray(total / np.maximum(self.mode_counts, 1))

    def variance(self, cl: Real) -> float:
        return float(self.mode_counts @ cl / self._area)

    def cost(self) -> FieldCost:
        points = self._shape[0] * self._shape[1]
        return FieldCost(2e-8 * points + 3e-8 * len(self.modes.ell), 20 * points)
