"""A mask's value at any place and over any cell, whether it is a whole map or runs of fine pixels."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import ducc0
import numpy as np

from radiowl.arrays import Boolean, Integer, Real
from radiowl.jit import compiled
from radiowl.sky.coordinates import colatitudes_and_longitudes, from_equatorial, unit_vectors
from radiowl.sky.healpix import Healpix
from radiowl.sky.pixels import can_be_nested, in_ring_order, ring_pixels

from ...settings.sections import SkyFrame

_NONE = np.zeros(0, np.int64)
#: Up to this nside, a mask's region is one bit for each pixel. That is 100 MB.
_FINEST_BITS = 8192
_AT_ONCE = 2**22


class Region(Protocol):
    def contains(self, ra: Real, dec: Real) -> Boolean: ...


def _pixels(nside: int, ordering: str, frame: SkyFrame, ra: Real, dec: Real) -> Integer:
    grid = ducc0.healpix.Healpix_Base(nside, ordering)
    if frame != "equatorial":
        return np.asarray(grid.vec2pix(unit_vectors(ra, dec) @ from_equatorial(frame).T))
    if ordering == "RING" and nside <= _FINEST_BITS:
        return ring_pixels(nside, ra, dec)
    return np.asarray(grid.ang2pix(colatitudes_and_longitudes(ra, dec)))


@dataclass(frozen=True, eq=False)
class _Bits:
    """Implements `Region`."""

    bits: Integer
    nside: int
    ordering: str
    frame: SkyFrame

    def contains(self, ra: Real, dec: Real) -> Boolean:
        return _look_up_bits(self.bits, _pixels(self.nside, self.ordering, self.frame, ra, dec))


@compiled
def _look_up_bits(bits: Integer, pixel: Integer) -> Boolean:
    found = np.empty(len(pixel), np.bool_)
    for i in range(len(pixel)):
        found[i] = (bits[pixel[i] >> 3] >> (7 - (pixel[i] & 7))) & 1
    return found


class Mask(ABC):
    nside: int
    frame: SkyFrame

    @abstractmethod
    def at(self, ra: Real, dec: Real) -> Real:
        """The mask's value at these positions, and 0 where it has none."""

    @abstractmethod
    def region(self) -> Region:
        """Where the mask is above 0, in a form that is small enough to send to workers."""

    def _sampled(self, nside: int, finest: int) -> Real:
        """Average points at least as fine as `finest`, on a grid whose pixels nest in the wanted ones."""
        fine = Healpix(nside * 2 ** max(0, math.ceil(math.log2(finest / nside))), _NONE, _NONE)
        coarse = Healpix(nside, _NONE, _NONE)
        total = np.zeros(coarse.grid_size)
        for start in range(0, fine.grid_size, _AT_ONCE):
            ra, dec = fine.on(np.arange(start, min(start + _AT_ONCE, fine.grid_size)), _NONE).positions()
            np.add.at(total, coarse.locate(ra, dec)[0], self.at(ra, dec))
        return total * (coarse.grid_size / fine.grid_size)

    @abstractmethod
    def resampled(self, nside: int) -> Real:
        """The mean over each RING pixel of another resolution, in equatorial coordinates."""


class MapMask(Mask):
    """A whole map, in RING order. It keeps the file's type of number, since it may be large."""

    def __init__(self, values: Real, frame: SkyFrame) -> None:
        self.values, self.frame, self.nside = values, frame, round(math.sqrt(len(values) / 12))

    def at(self, ra: Real, dec: Real) -> Real:
        return np.asarray(self.values[_pixels(self.nside, "RING", self.frame, ra, dec)], float)

    def region(self) -> Region:
        return _Bits(np.packbits(self.values > 0), self.nside, "RING", self.frame)

    def resampled(self, nside: int) -> Real:
        return (
            np.asarray(self.values, float)
            if self.frame == "equatorial" and nside == self.nside
            else self._sampled(nside, self.nside)
        )


class RunMask(Mask):
    """Runs of NESTED pixels that do not overlap, each with one value, at any nside."""

    def __init__(self, nside: int, starts: Integer, stops: Integer, values: Real, frame: SkyFrame) -> None:
        order = np.flatnonzero(values > 0)[np.argsort(starts[values > 0])]
        starts, stops, values = starts[order], stops[order], values[order]
        is_first = np.r_[True, (starts[1:] != stops[:-1]) | (values[1:] != values[:-1])][: len(starts)]
        self.nside, self.frame = nside, frame
        # A run of nothing comes first, so that every pixel has a run at or before it.
        self._starts, self._values = np.r_[0, starts[is_first]], np.r_[0.0, values[is_first]]
        self._stops = np.r_[0, stops[np.roll(is_first, -1)]]

    def _run(self, pixel: Integer) -> Integer:
        return np.searchsorted(self._starts, pixel, side="right") - 1

    def at(self, ra: Real, dec: Real) -> Real:
        pixel = _pixels(self.nside, "NEST", self.frame, ra, dec)
        run = self._run(pixel)
        return np.where(pixel < self._stops[run], self._values[run], 0)

    def contains(self, ra: Real, dec: Real) -> Boolean:
        return self.at(ra, dec) > 0

    def region(self) -> Region:
        if self.nside > _FINEST_BITS:
            return self
        bounds = np.r_[np.c_[self._starts, self._stops].ravel(), 12 * self.nside**2]
        inside = np.repeat(np.arange(len(bounds) - 1) % 2 == 0, np.diff(bounds))
        return _Bits(np.packbits(inside), self.nside, "NEST", self.frame)

    def resampled(self, nside: int) -> Real:
        if self.frame != "equatorial" or nside > self.nside or not can_be_nested(nside):
            return self._sampled(nside, min(self.nside, 4 * nside))
        # The integral of the mask up to each cell's first pixel. Counting pixels keeps an empty cell at 0.
        size = (self.nside // nside) ** 2
        bounds = np.arange(12 * nside**2 + 1) * size
        run, lengths = self._run(bounds), self._stops - self._starts
        within = np.minimum(bounds, self._stops[run]) - self._starts[run]
        covered = np.diff((np.cumsum(lengths) - lengths)[run] + within)
        areas = lengths / size * self._values
        means = np.diff((np.cumsum(areas) - areas)[run] + within / size * self._values[run])
        return in_ring_order(np.where(covered > 0, np.maximum(means, 0), 0))
