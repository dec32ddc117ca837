"""Plain expansions of a footprint's maps in harmonics, for filters that depend on the multipole alone.

Unlike a `Geometry`'s own modes, these are in no order of bands, include the mean of a scalar field, and may
reach any multipole that the cells resolve. They are orthonormal over the whole sphere or box.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import ducc0
import numpy as np
import scipy.fft

from ..arrays import Complex, Integer, Real
from ..transforms.rings import RingTransform


class Basis(Protocol):
    @property
    def ell(self) -> Real:
        """Each coefficient's multipole. On a flat field it is the wavenumber."""

    @property
    def multiplicity(self) -> Real:
        """How many modes each coefficient stands for: 2 if its conjugate is not listed, and else 1."""

    @property
    def convergence_factor(self) -> Real:
        """For each coefficient, the convergence over the shear's E mode. It is 0 where shear is blind."""

    def of_scalar(self, values: Real) -> Complex: ...

    def of_shear(self, shear: Complex) -> Complex:
        """The E and the B coefficients: (2, coefficient). Turning a shear by 45° turns its E into B."""

    def to_scalar(self, coefficients: Complex) -> Real: ...

    def variance_of_e(self, variance: Real, factor: Real) -> Real:
        """The variance of `to_scalar(factor × E)`, if each component of each cell has its own noise."""


@dataclass(frozen=True, eq=False)
class BoxBasis:
    """Implements `Basis` with the waves of a periodic box, which has a flat field in its corner."""

    shape: tuple[int, int]
    box: tuple[int, int]
    cell: float
    pixel: Integer

    @cached_property
    def _waves(self) -> Complex:
        """North plus i times west."""
        north, west = np.fft.fftfreq(self.box[0], self.cell), np.fft.rfftfreq(self.box[1], self.cell)
        return np.asarray(2 * np.pi * (north[:, None] + 1j * west).ravel(), np.complex64)

    @cached_property
    def ell(self) -> Real:
        return np.abs(self._waves)

    @cached_property
    def multiplicity(self) -> Real:
        columns = np.arange(self.box[1] // 2 + 1)
        return np.tile(np.where(2 * columns % self.box[1], 2, 1), self.box[0]).astype(np.float32)

    @cached_property
    def convergence_factor(self) -> Real:
        """A wave of two cells has no direction that the grid can tell from its mirror image's."""
        rows, columns = np.arange(self.box[0])[:, None], np.arange(self.box[1] // 2 + 1)
        has_direction = ((2 * rows != self.box[0]) & (2 * columns != self.box[1])).ravel()
        return np.asarray(has_direction & (self.ell > 0), np.float32)

    @cached_property
    def _spin(self) -> Complex:
        return np.asarray((self._waves / np.where(self.ell > 0, self.ell, 1)) ** 2)

    def _image(self, values: Real) -> Real:
        image = np.zeros(self.shape, values.dtype)
        image.ravel()[self.pixel] = values
        return image

    def _cells(self, waves: Complex, norm: str = "backward") -> Real:
        image = scipy.fft.irfft2(waves.reshape(self.box[0], -1), self.box, norm=norm)
        return np.asarray(image[: self.shape[0], : self.shape[1]].ravel()[self.pixel])

    def of_scalar(self, values: Real) -> Complex:
        return np.asarray(scipy.fft.rfft2(self._image(values), self.box, norm="ortho").ravel() * self.cell)

    def of_shear(self, shear: Complex) -> Complex:
        first, second, spin = self.of_scalar(shear.real), self.of_scalar(shear.imag), self._spin
        return np.array([spin.real * first + spin.imag * second, spin.real * second - spin.imag * first])

    def to_scalar(self, coefficients: Complex) -> Real:
        return self._cells(coefficients, "ortho") / self.cell

    def variance_of_e(self, variance: Real, factor: Real) -> Real:
        kernels = (
            scipy.fft.irfft2((factor * x).reshape(self.box[0], -1), self.box).astype(float)
            for x in (self._spin.real, self._spin.imag)
        )
        squared = scipy.fft.rfft2(sum(x**2 for x in kernels))
        return self._cells(squared * scipy.fft.rfft2(self._image(variance.astype(float)), self.box))


@dataclass(frozen=True, eq=False)
class SphereBasis:
    """Implements `Basis` with the spherical harmonics up to `lmax` that reach a HEALPix footprint."""

    nside: int
    pixel: Integer
    lmax: int

    @cached_property
    def _rings(self) -> RingTransform:
        return RingTransform(self.nside, self.pixel, self.lmax)

    @property
    def _area(self) -> float:
        return np.pi / (3 * self.nside**2)

    @cached_property
    def ell(self) -> Real:
        return _by_order(np.arange(self.lmax + 1, dtype=np.float32), self._rings.mmax)

    @cached_property
    def multiplicity(self) -> Real:
        return np.where(np.arange(self._rings.size) > self.lmax, 2, 1).astype(np.float32)

    @cached_property
    def convergence_factor(self) -> Real:
        ell = np.maximum(self.ell, 2)
        return np.asarray(np.sqrt(ell * (ell + 1) / ((ell - 1) * (ell + 2))) * (self.ell >= 2))

    def of_scalar(self, values: Real) -> Complex:
        return np.asarray(self._rings.adjoint(values[None])[0] * self._area)

    def of_shear(self, shear: Complex) -> Complex:
        return self._rings.adjoint(np.array([shear.real, shear.imag])) * self._area

    def to_scalar(self, coefficients: Complex) -> Real:
        out = np.empty((1, len(self.pixel)), coefficients.real.dtype)
        self._rings.synthesis(coefficients[None], out)
        return np.asarray(out[0])

    def variance_of_e(self, variance: Real, factor: Real) -> Real:
        """The filter is a sum of tangential shears. Its profile's square has twice its multipoles."""
        lmax, twice = self.lmax, 2 * self.lmax
        norm = np.sqrt((2 * np.arange(twice + 1) + 1) / (4 * np.pi))
        at_pole, on_axis = np.zeros((2, lmax + 1), complex), {"geometry": "GL", "mmax": 0}
        at_pole[0] = factor[: lmax + 1] * norm[: lmax + 1]
        profile = ducc0.sht.synthesis_2d(alm=at_pole, spin=2, lmax=lmax, ntheta=twice + 1, nphi=1, **on_axis)
        squared = ducc0.sht.analysis_2d(map=profile[:1] ** 2, spin=0, lmax=twice, **on_axis)[0].real / norm
        alm = self._rings.scalar_adjoint(variance.astype(float), twice)
        alm *= _by_order(squared * self._area**2, self._rings.highest_order(twice))
        return self._rings.scalar_synthesis(alm, twice)


def _by_order(of_ell: Real, mmax: int) -> Real:
    """A function of ℓ at each a_lm, which are stored by m and then by ℓ."""
    return np.concatenate([of_ell[m:] for m in range(mmax + 1)])
