"""A small field, in square cells on a tangent plane.

Pixel `row * nx + column` has rows running north and columns running west, as in an image of the sky.
Fields live in a periodic box at least twice as wide, so no two cells are near through its edges.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import ducc0
import numpy as np
import scipy.fft

from ..arrays import Complex, Integer, Real
from ..jit import compiled
from ..theory.matrices import field_variance
from ..transforms.one_by_one import OneByOne
from ..transforms.protocols import Modes
from .coordinates import colatitudes_and_longitudes
from .geometry import SUBCELLS, TransformCost, window_from_pairs
from .harmonic_bases import BoxBasis
from .pixels import places_on_plane
from .surroundings import BoxGrid


def project(ra: Real, dec: Real, centre: tuple[float, float]) -> tuple[Real, Real, Complex]:
    """Gnomonic offsets north and west of `centre`, in radians (NaN on the far side), from degrees.

    The third result is exp(2iψ), where local north lies ψ west of the plane's north.
    """
    alpha, delta = np.radians(ra - centre[0]), np.radians(dec)
    sin0, cos0 = np.sin(np.radians(centre[1])), np.cos(np.radians(centre[1]))
    sin_a, cos_a, sin_d, cos_d = np.sin(alpha), np.cos(alpha), np.sin(delta), np.cos(delta)
    depth = sin0 * sin_d + cos0 * cos_d * cos_a
    inverse = 1 / np.where(depth > 1e-6, depth, np.nan)
    turn = (cos0 * cos_d + (1 + sin0 * sin_d) * cos_a + 1j * sin_a * (sin_d + sin0)) / np.maximum(
        1 + depth, 1
    )
    return (cos0 * sin_d - sin0 * cos_d * cos_a) * inverse, -cos_d * sin_a * inverse, turn**2


def deproject(north: Real, west: Real, centre: tuple[float, float] | tuple[Real, Real]) -> tuple[Real, Real]:
    """The inverse of `project`."""
    sin0, cos0 = np.sin(np.radians(centre[1])), np.cos(np.radians(centre[1]))
    x, z = cos0 - north * sin0, sin0 + north * cos0
    return (centre[0] + np.degrees(np.arctan2(-west, x))) % 360, np.degrees(np.arctan2(z, np.hypot(x, west)))


@dataclass(frozen=True, eq=False)
class _Layout:
    modes: Modes
    columns: Integer  # those of the box's transform that hold any mode
    plus: Integer  # the place of k in an array of shape (box rows, columns)
    minus: Integer  # the place of −k
    spin: Complex  # exp(2iφ)
    share: Real  # each of k and −k in its band's mean


@dataclass(frozen=True, eq=False)
class Flat:
    """Implements `Geometry`. A wavenumber k stands for the multipole nearest to k − 1/2, as on the sphere."""

    cell: float  # the side, in radians
    shape: tuple[int, int]
    centre: tuple[float, float]
    pixel: Integer
    edges: Integer

    @property
    def grid_size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def cell_area(self) -> float:
        return self.cell**2

    @property
    def whole_area(self) -> float:
        return self._box_side**2

    @property
    def max_ell(self) -> int:
        return int(np.pi / self.cell) - 1

    @property
    def _box(self) -> tuple[int, int]:
        return scipy.fft.next_fast_len(2 * self.shape[0]), scipy.fft.next_fast_len(2 * self.shape[1])

    def on(self, pixel: Integer, edges: Integer) -> Self:
        return replace(self, pixel=pixel, edges=edges)

    def locate(self, ra: Real, dec: Real) -> tuple[Integer, Complex]:
        north, west, turn = project(ra, dec, self.centre)
        ny, nx = self.shape
        row, column = np.floor(north / self.cell + ny / 2), np.floor(west / self.cell + nx / 2)
        inside = (row >= 0) & (row < ny) & (column >= 0) & (column < nx)
        return np.where(inside, row * nx + column, -1).astype(np.int64), turn

    def _offsets(self) -> tuple[Real, Real]:
        row, column = np.divmod(self.pixel, self.shape[1])
        return (row + 0.5 - self.shape[0] / 2) * self.cell, (column + 0.5 - self.shape[1] / 2) * self.cell

    def positions(self) -> tuple[Real, Real]:
        return deproject(*self._offsets(), self.centre)

    def on_globe(self) -> tuple[Real, Real]:
        longitude, latitude = deproject(*self._offsets(), (180.0, 0.0))
        return np.radians(90 - latitude), np.radians(longitude)

    def within(self, pixel: Integer, cell: Integer, across: Integer) -> tuple[Real, Real]:
        corner = np.array(np.divmod(pixel, self.shape[1])) - np.array(self.shape)[:, None] / 2
        north, west = (np.take(corner, cell, axis=1) + (across + 0.5) / SUBCELLS) * self.cell
        return places_on_plane(north, west, self.centre)

    def plane(self) -> tuple[Real, Real]:
        north, west = self._offsets()
        return -np.degrees(west), np.degrees(north)

    def lattice(self) -> tuple[Integer, Integer]:
        row, column = np.divmod(self.pixel, self.shape[1])
        return row, column

    @cached_property
    def _layout(self) -> _Layout:
        ny, nx = self._box
        ky, kx = (2 * np.pi * np.fft.fftfreq(n, self.cell) for n in self._box)
        columns = np.flatnonzero(np.abs(kx) < self.edges[-1])
        k = ky[:, None] + 1j * kx[columns]
        ell = np.floor(np.abs(k)).astype(np.int64)
        half = (k.real > 0) | ((k.real == 0) & (k.imag > 0))
        plus = np.flatnonzero(half & (ell >= 2) & (ell < self.edges[-1]))
        band = np.searchsorted(self.edges, ell.flat[plus], side="right")
        plus, band = plus[np.argsort(band, kind="stable")], np.sort(band)
        row, column = np.divmod(plus, len(columns))
        minus = (-row % ny) * len(columns) + np.searchsorted(columns, -columns[column] % nx)
        wave = k.flat[plus]
        share = 1 / np.abs(wave)  # so that each ℓ of a band counts equally
        share /= 2 * np.bincount(band, share)[band]
        starts = np.searchsorted(band, np.arange(1, len(self.edges) + 1))
        modes = Modes(
            ell.flat[plus].astype(np.uint32), (row * nx + columns[column]).astype(np.uint32), starts
        )
        return _Layout(modes, columns, plus, minus, (wave / wave.conj()).astype(np.complex64), share)

    @property
    def modes(self) -> Modes:
        return self._layout.modes

    @property
    def _box_side(self) -> float:
        return float(np.sqrt(self._box[0] * self._box[1]) * self.cell)

    @cached_property
    def _analysis_factor(self) -> Complex:
        scale = np.sqrt(self._layout.share / 2) * self.cell_area / self._box_side
        return np.asarray(scale * self._layout.spin.conj(), np.complex64)

    def _image(self, values: Complex) -> Complex:
        if len(self.pixel) == self.grid_size:
            return values.reshape(self.shape)
        image = np.zeros(self.grid_size, values.dtype)
        image[self.pixel] = values
        return image.reshape(self.shape)

    def _column_runs(self) -> list[tuple[slice, slice]]:
        """The layout's columns are the box's first and last few: each run's place in both."""
        columns, width = self._layout.columns, self._box[1]
        first = int(np.sum(columns == np.arange(len(columns))))
        return [(slice(first), slice(first)), (slice(first, None), slice(width - len(columns) + first, None))]

    def _forward(self, image: Complex) -> Complex:
        """Pad to the box and transform, skipping the rows that are zero and the columns not needed."""
        (height, width), (box_height, box_width) = image.shape, self._box
        rows = np.empty((height, box_width), image.dtype)
        rows[:, :width], rows[:, width:] = image, 0
        ducc0.fft.c2c(rows, axes=(1,), out=rows)
        waves = np.empty((box_height, len(self._layout.columns)), image.dtype)
        for own, in_box in self._column_runs():
            waves[:height, own] = rows[:, in_box]
        waves[height:] = 0
        ducc0.fft.c2c(waves, axes=(0,), out=waves)
        return waves.ravel()

    def _backward(self, plus: Complex, minus: Complex, places: slice, shape: tuple[int, int]) -> Complex:
        """Sum waves at some of the modes and their opposites, on the box's first `shape` points."""
        layout = self._layout
        waves = np.zeros((self._box[0], len(layout.columns)), np.complex64)
        waves.ravel()[layout.plus[places]], waves.ravel()[layout.minus[places]] = plus, minus
        ducc0.fft.c2c(waves, axes=(0,), forward=False, out=waves)
        rows = np.zeros((shape[0], self._box[1]), np.complex64)
        for own, in_box in self._column_runs():
            rows[:, in_box] = waves[: shape[0], own]
        ducc0.fft.c2c(rows, axes=(1,), forward=False, out=rows)
        return rows[:, : shape[1]]

    def synthesise(self, coefficients: Complex, out: Real) -> None:
        spin = (self._layout.spin if len(out) == 2 else 1) * (1 / self._box_side)
        self._write_cells(coefficients * spin, coefficients.conj() * spin, out)

    def sum_waves(self, plus: Complex, minus: Complex, out: Real) -> None:
        """Write the map whose γ₁ + iγ₂ has these coefficients at each mode's k and −k."""
        self._write_cells(plus / self._box_side, minus / self._box_side, out)

    def _write_cells(self, plus: Complex, minus: Complex, out: Real) -> None:
        image = self._backward(plus, minus, slice(None), self.shape)
        cells = image.ravel() if len(self.pixel) == self.grid_size else image.ravel()[self.pixel]
        for component, values in zip(out, (cells.real, cells.imag), strict=False):
            component[:] = values

    def analyse(self, field: Real, out: Complex) -> None:
        if len(field) == 1:
            waves = self._forward(self._image(field[0].astype(np.complex64)))
            out[0] = 2 * np.abs(self._analysis_factor) * waves[self._layout.plus]
            return
        values = np.empty(field.shape[1], np.complex64)
        values.real, values.imag = field
        waves = self._forward(self._image(values))
        _e_and_b(waves, self._layout.plus, self._layout.minus, self._analysis_factor, out[0], out[1])

    @property
    def transforms(self) -> OneByOne:
        return OneByOne(self)

    def surroundings(self, fineness: float) -> BoxGrid:
        return BoxGrid(self._box, self.cell, int(self.edges[-1]) - 1, self.modes, fineness)

    def basis(self, lmax: int) -> BoxBasis:
        return BoxBasis(self.shape, self._box, self.cell, self.pixel)

    def from_harmonics(self, alm: Complex, out: Real) -> None:
        ra, dec = self.positions()
        first, second = ducc0.sht.synthesis_general(
            alm=alm,
            spin=2,
            lmax=int(self.edges[-1]) - 1,
            loc=colatitudes_and_longitudes(ra, dec),
            epsilon=1e-5,
        )
        shear = (first + 1j * second) * self.locate(ra, dec)[1]
        out[0], out[1] = shear.real, shear.imag

    def random_scalar(self, cl: Real, normals: Callable[[int], Complex]) -> Real:
        """The variance is the sphere's. What the box is too small to hold goes into the field's mean."""
        ky, kx = (2 * np.pi * np.fft.fftfreq(n, self.cell) for n in self._box)

        def power_at(north: Real, west: Real) -> Real:
            ell = np.minimum(np.hypot(north[:, None], west).astype(np.int32), len(cl))
            return np.asarray(np.r_[0, cl[1:], 0][ell] / self.whole_area)

        power, within = power_at(ky, kx), (np.arange(16) - 7.5) / 16
        # A steep spectrum changes much from one long wave to the next, so each takes the mean around it.
        rows, columns = (np.flatnonzero(np.abs(k) < 8.5 * abs(k[1])) for k in (ky, kx))
        finer = power_at(*(np.add.outer(k[x], k[1] * within).ravel() for k, x in ((ky, rows), (kx, columns))))
        power[np.ix_(rows, columns)] = finer.reshape(len(rows), 16, len(columns), 16).mean(axis=(1, 3))
        variance = field_variance(cl)
        power[0, 0] += max(variance - power.sum(), 0)
        amplitude = np.sqrt(power * (variance / max(power.sum(), 1e-300)), dtype=np.float32)
        waves = normals(power.size).reshape(self._box) * amplitude
        image = scipy.fft.fft(scipy.fft.fft(waves, axis=1)[:, : self.shape[1]], axis=0)[: self.shape[0]]
        return np.asarray(image.real.ravel()[self.pixel])

    def correlate(self, weights: Real) -> Complex:
        return np.asarray(scipy.fft.rfft2(self._image(weights.astype(float)), self._box))

    def coupling(
        self, first: Complex, second: Complex, self_pairs: float, spins: tuple[int, int] = (2, 2)
    ) -> Real:
        """Convolve each band's ring with the weights' power, on the same modes that simulations use."""
        layout, points = self._layout, self._box[0] * self._box[1]
        xi = scipy.fft.irfft2((first * second.conj()).real, self._box)
        xi[0, 0] -= self_pairs
        xi = (xi / points**2).astype(np.float32)
        result = np.zeros((2, len(self.edges) - 1, self.edges[-1]))
        turns = [layout.spin if any(spins) else np.ones_like(layout.spin)]
        if all(spins):
            turns = [np.ones_like(layout.spin), layout.spin**2]
        for band in range(len(self.edges) - 1):
            places = slice(*layout.modes.starts[band : band + 2])
            for matrix, spin in zip(result, turns, strict=False):
                ring = layout.share[places] * spin[places]
                response = self._forward(xi * self._backward(ring, ring, places, self._box))[layout.plus]
                matrix[band] = 2 * np.bincount(
                    layout.modes.ell, (response * spin.conj()).real, self.edges[-1]
                )
        result[1] = result[len(turns) - 1]
        return result

    def pixel_window(self, spin: int = 2) -> Real:
        # Along each axis, the distance between two points of a cell has a triangular distribution.
        nodes, weights = np.polynomial.legendre.leggauss(32)
        step = (nodes + 1) / 2
        weights = weights * (1 - step)
        separation = np.hypot(step[:, None], step).ravel() * self.cell
        return window_from_pairs(
            separation, np.outer(weights, weights).ravel(), int(self.edges[-1]) - 1, spin
        )

    def transform_cost(self) -> TransformCost:
        modes = float(self.edges[-1] * self._box_side) ** 2 / (8 * np.pi)
        seconds = 3.5e-9 * self._box[0] * self._box[1] + 1e-8 * modes + 3e-4
        return TransformCost(seconds, modes, 16 * modes, 5 * len(self.edges) * seconds)


@compiled
def _e_and_b(waves: Complex, plus: Integer, minus: Integer, factor: Complex, e: Complex, b: Complex) -> None:
    for i in range(len(plus)):
        direct, mirrored = waves[plus[i]] * factor[i], (waves[minus[i]] * factor[i]).conjugate()
        difference = direct - mirrored
        e[i], b[i] = direct + mirrored, complex(difference.imag, -difference.real)
