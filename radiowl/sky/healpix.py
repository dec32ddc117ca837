"""The curved sky, in HEALPix cells of RING order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import ducc0
import numpy as np

from ..arrays import Complex, Integer, Real
from ..jit import compiled
from ..transforms.latitudes import Latitudes
from ..transforms.legendre.belt import latitudes_in_belt
from ..transforms.legendre.recurrence import highest_order
from ..transforms.protocols import Modes
from ..transforms.rings import RingTransform, order_limit, ring_table
from ..transforms.together import Together
from ..transforms.wigner import band_coupling
from .geometry import SUBCELLS, TransformCost, window_from_pairs
from .harmonic_bases import SphereBasis
from .pixels import places_on_faces, ring_pixels
from .surroundings import GaussRings


def polar_cap(nside: int, area_deg2: float) -> Integer:
    """The pixels of the whole rings around the north pole whose area is nearest to this one."""
    ends = np.cumsum(ring_table(nside)["nphi"].astype(np.int64))
    wanted = area_deg2 * np.radians(1) ** 2 / (4 * np.pi) * ends[-1]
    return np.arange(ends[np.argmin(np.abs(ends - wanted))])


@dataclass(frozen=True, eq=False)
class Healpix:
    """Implements `Geometry`."""

    nside: int
    pixel: Integer
    edges: Integer

    @property
    def grid_size(self) -> int:
        return 12 * self.nside**2

    @property
    def cell_area(self) -> float:
        return 4 * np.pi / self.grid_size

    @property
    def whole_area(self) -> float:
        return 4 * np.pi

    @property
    def max_ell(self) -> int:
        return 3 * self.nside - 1

    @property
    def _lmax(self) -> int:
        return int(self.edges[-1]) - 1

    def on(self, pixel: Integer, edges: Integer) -> Self:
        return replace(self, pixel=pixel, edges=edges)

    def locate(self, ra: Real, dec: Real) -> tuple[Integer, None]:
        return ring_pixels(self.nside, ra, dec), None

    def on_globe(self) -> tuple[Real, Real]:
        theta, phi = ducc0.healpix.Healpix_Base(self.nside, "RING").pix2ang(self.pixel).T
        return theta, phi

    def positions(self) -> tuple[Real, Real]:
        theta, phi = np.degrees(self.on_globe())
        return phi, 90 - theta

    def within(self, pixel: Integer, cell: Integer, across: Integer) -> tuple[Real, Real]:
        return places_on_faces(
            self.nside, ducc0.healpix.Healpix_Base(self.nside, "RING").pix2xyf(pixel), cell, across, SUBCELLS
        )

    def plane(self) -> tuple[Real, Real]:
        """Lambert's equal-area projection about the footprint's centre."""
        vectors = ducc0.healpix.Healpix_Base(self.nside, "RING").pix2vec(self.pixel)
        centre = vectors.mean(axis=0) + np.array([1e-6, 0, 0])
        centre /= np.linalg.norm(centre)
        east = np.cross([0, 0, 1], centre)
        east /= np.linalg.norm(east)
        scale = np.degrees(np.sqrt(2 / (1 + 1e-12 + vectors @ centre)))
        return scale * (vectors @ east), scale * (vectors @ np.cross(centre, east))

    def lattice(self) -> tuple[Integer, Integer]:
        """Each cell's place on a lattice that has the twelve base pixels side by side."""
        x, y, face = ducc0.healpix.Healpix_Base(self.nside, "RING").pix2xyf(self.pixel).T
        side = 1 << (self.nside - 1).bit_length()
        return x + side * (face % 4), y + side * (face // 4)

    @cached_property
    def _rings(self) -> RingTransform:
        return RingTransform(self.nside, self.pixel, self._lmax)

    def _latitudes(self) -> Real:
        table = ring_table(self.nside)
        firsts = np.searchsorted(self.pixel, table["ringstart"].astype(np.int64))
        return np.asarray(table["theta"][np.diff(firsts, append=len(self.pixel)) > 0])

    @cached_property
    def _layout(self) -> tuple[Modes, Integer, Real]:
        """The modes, their places among ducc0's a_lm, and their scales in a band's pseudo-power."""
        theta = self._latitudes()
        ells, orders, scales = [], [], []
        for low, high in zip(np.r_[2, self.edges[:-1]], self.edges, strict=True):
            band = np.arange(low, high)
            m, column = np.nonzero(np.arange(high)[:, None] <= order_limit(band, theta))
            ells.append(band[column])
            orders.append(m)
            scales.append(np.where(m > 0, 2, 1) / ((2 * band[column] + 1) * (high - low)))
        ell, m = np.concatenate(ells), np.concatenate(orders)
        starts = np.cumsum([len(band) for band in ells])
        modes = Modes(ell.astype(np.uint32), (ell * (ell + 1) // 2 + m).astype(np.uint32), starts)
        scale = np.sqrt(np.concatenate(scales)) * self.cell_area
        return modes, (self._rings.mstart[m] + ell).astype(np.uint32), scale

    @property
    def modes(self) -> Modes:
        return self._layout[0]

    def synthesise(self, coefficients: Complex, out: Real) -> None:
        # ducc0's own E-only mode is slower than passing it B = 0.
        alm = np.zeros((len(out), self._rings.size), coefficients.dtype)
        _scatter(coefficients, self._layout[1], alm[0])
        alm[0, : self._lmax + 1] = np.sqrt(2) * alm[0, : self._lmax + 1].real  # m = 0 is real
        self._rings.synthesis(alm, out)

    def analyse(self, field: Real, out: Complex) -> None:
        _, place, scale = self._layout
        for alm, modes in zip(self._rings.adjoint(field), out[: len(field)], strict=True):
            _gather(alm, place, scale, modes)

    @cached_property
    def transforms(self) -> Together:
        limit = order_limit(np.arange(self._lmax + 1), self._latitudes())
        lowest = np.searchsorted(limit, np.arange(limit[-1] + 1))  # ℓ for each m
        counts = np.maximum(self.edges[:, None] - np.maximum(np.r_[2, self.edges[:-1]][:, None], lowest), 0)
        return Together(self.nside, self.pixel, self.edges, counts, self._rings)

    def surroundings(self, fineness: float) -> GaussRings:
        return GaussRings(self._latitudes(), self._lmax, self._layout[1], fineness)

    def basis(self, lmax: int) -> SphereBasis:
        return SphereBasis(self.nside, self.pixel, lmax)

    def from_harmonics(self, alm: Complex, out: Real) -> None:
        self._rings.synthesis(np.ascontiguousarray(alm[:, : self._rings.size]), out)

    def random_scalar(self, cl: Real, normals: Callable[[int], Complex]) -> Real:
        lmax = len(cl) - 1
        mmax = self._rings.highest_order(lmax)
        alm = normals((mmax + 1) * (2 * lmax + 2 - mmax) // 2)
        _scale_by_ell(alm, np.sqrt(cl / 2).astype(np.float32))
        alm[: lmax + 1] = np.sqrt(2) * alm[: lmax + 1].real  # m = 0 is real
        return self._rings.scalar_synthesis(alm, lmax)

    def correlate(self, weights: Real) -> Complex:
        # Cells count as points, so the coupling is exact only if this goes past 3 nside when it must.
        return self._rings.scalar_adjoint(weights.astype(float), 2 * self._lmax) * self.cell_area

    def coupling(
        self, first: Complex, second: Complex, self_pairs: float, spins: tuple[int, int] = (2, 2)
    ) -> Real:
        first, second = first[: len(second)], second[: len(first)]  # A footprint near a pole has fewer m.
        product = first.real * second.real + first.imag * second.imag
        size = 2 * self._lmax + 1
        spectrum, start, m = np.zeros(size), 0, 0
        while start < len(product):
            spectrum[m:] += (2 if m else 1) * product[start : start + size - m]
            start, m = start + size - m, m + 1
        white = self_pairs * self.cell_area**2 / (4 * np.pi)
        return band_coupling(spectrum / (2 * np.arange(size) + 1) - white, self.edges, spins)

    def pixel_window(self, spin: int = 2) -> Real:
        """The mean pixel window of the footprint's own pixels, whose shapes change with latitude."""
        side, grid = 6, ducc0.healpix.Healpix_Base(self.nside, "RING")
        spread = self.pixel[((np.arange(3001) + 0.5) / 3001 * len(self.pixel)).astype(int)]
        x, y, face = grid.pix2xyf(spread).T[:, :, None]
        dx, dy = np.divmod(np.arange(side**2), side)
        fine = ducc0.healpix.Healpix_Base(self.nside * side, "RING")
        points = fine.pix2vec(
            fine.xyf2pix(np.stack(np.broadcast_arrays(x * side + dx, y * side + dy, face), -1))
        )
        first, second = np.triu_indices(side**2)
        cosine = (points @ points.mT)[:, first, second]
        # A grid of points has a little less spread than the pixel that it fills.
        stretch = 1 / np.sqrt(1 - 1 / side**2)
        separation = np.sqrt(np.maximum(2 - 2 * cosine, 0)).ravel() * stretch
        return window_from_pairs(
            separation, np.tile(np.where(first == second, 1, 2), len(spread)), self._lmax, spin
        )

    def transform_cost(self) -> TransformCost:
        theta, lmax = self._latitudes(), self._lmax
        latitudes = Latitudes.of(theta, lmax)
        used = np.concatenate([np.arange(*latitudes.span(south)) for south in range(2)])
        # A harmonic of order m matters from ℓ = m/sin θ up.
        reach = np.minimum(highest_order(lmax * np.abs(np.sin(latitudes.theta[used]))) / lmax, 1)
        sums = np.sum(np.where(used < latitudes_in_belt(latitudes), reach / 2, reach))
        seconds = 6e-11 * lmax**2 * sums + 6e-8 * self.nside * np.sum(np.sin(theta)) + 3e-4
        modes = float(np.sum(order_limit(np.arange(lmax + 1), theta) + 1))
        return TransformCost(seconds, modes, 16 * lmax * reach.sum(), 6e-8 * lmax**2)


@compiled
def _scale_by_ell(alm: Complex, factor: Real) -> None:
    start, m = 0, 0
    while start < len(alm):
        row, own = alm[start:], factor[m:]
        for k in range(len(own)):
            row[k] = complex(row[k].real * own[k], row[k].imag * own[k])
        start, m = start + len(own), m + 1


@compiled
def _gather(alm: Complex, place: Integer, scale: Real, out: Complex) -> None:
    for i in range(len(place)):
        value = alm[place[i]]
        out[i] = complex(value.real * scale[i], value.imag * scale[i])


@compiled
def _scatter(coefficients: Complex, place: Integer, out: Complex) -> None:
    for i in range(len(place)):
        out[place[i]] = coefficients[i]
