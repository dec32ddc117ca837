"""Add a catalogue's galaxies into their cells' sums, as they are or turned by random angles."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Integer, Real
from ..draws import Key, Purpose, Scalar, phasor, philox, uniform
from ..jit import compiled, inlined, prefetch

#: The bins of a catalogue's histogram of |e|. A larger |e| is taken for a missing-value code.
MODULUS_EDGES = np.r_[np.arange(500) * 0.002, 1 + np.arange(201) * 0.02]
#: A cell's totals: three for galaxies with an angle, three for all, then `CellSums` as real pairs.
COUNT, WEIGHT, WEIGHT2, COUNT_ALL, WEIGHT_ALL, WEIGHT2_ALL, SUMS = range(7)
_COLUMNS, _AHEAD = SUMS + 12, 16


class Sources(NamedTuple):
    """Usable galaxies, in the maps' frame. `p` is 0 for a galaxy without an angle."""

    ra: Real
    dec: Real
    pixel: Integer
    bin: Integer
    e: Complex
    p: Complex
    weight: Real


@dataclass(frozen=True)
class Census:
    """The totals of the occupied cells, and each bin's statistics of shapes and angles."""

    slot: Integer  # bin × grid size + pixel, increasing
    totals: Real  # (slot, column)
    histogram: Real  # (bin, |e|), weighted, of the galaxies with an angle
    moments: Real  # (bin, moment), as `proxy` reads them

    def __add__(self, other: "Census") -> "Census":
        slot = distinct(np.r_[self.slot, other.slot])
        totals = np.zeros((len(slot), _COLUMNS))
        for part in (self, other):
            _add_rows(part.totals, np.searchsorted(slot, part.slot), totals)
        return Census(slot, totals, self.histogram + other.histogram, self.moments + other.moments)


def distinct(values: Integer) -> Integer:
    """numpy.unique for a few sorted runs, which a merge sort does far faster."""
    ordered = np.sort(values, kind="stable")
    return np.asarray(ordered[np.diff(ordered, prepend=-1) > 0])


class Tally:
    """A running census, whose memory grows with the occupied cells and not with the galaxies."""

    def __init__(self, bins: int, grid_size: int) -> None:
        self._grid_size, self._used = grid_size, 0
        self._row = np.zeros(bins * grid_size, np.int32)  # 1 + each slot's row of totals
        self._slot, self._totals = np.zeros(0, np.int64), np.zeros((0, _COLUMNS))
        self._histogram = np.zeros((bins, len(MODULUS_EDGES) - 1))
        self._moments = np.zeros((bins, 10))

    def add(self, sources: Sources) -> None:
        slot = sources.bin * self._grid_size + sources.pixel
        if self._used + len(slot) > len(self._slot):
            size = self._used * 3 // 2 + 2 * len(slot)
            slots, totals = np.zeros(size, np.int64), np.zeros((size, _COLUMNS))
            slots[: self._used], totals[: self._used] = self._slot[: self._used], self._totals[: self._used]
            self._slot, self._totals = slots, totals
        self._used = _assign_rows(slot, self._row, self._slot, self._used)
        _add_galaxies(slot, sources.e, sources.p, sources.weight, self._totals)
        _add_statistics(sources.bin, sources.e, sources.p, sources.weight, self._histogram, self._moments)

    def finish(self) -> Census:
        order = np.argsort(self._slot[: self._used])
        return Census(self._slot[order], self._totals.take(order, axis=0), self._histogram, self._moments)


@compiled
def _add_rows(rows: Real, place: Integer, out: Real) -> None:
    for i in range(len(place)):
        for k in range(_COLUMNS):
            out[place[i], k] += rows[i, k]


@compiled
def _assign_rows(slot: Integer, row: Integer, slots: Integer, used: int) -> int:
    """Replace each slot by its row of totals, opening new rows as needed."""
    for i in range(len(slot)):
        prefetch(np.int64(row.ctypes.data) + 4 * slot[min(i + _AHEAD, len(slot) - 1)])
        if row[slot[i]] == 0:
            slots[used] = slot[i]
            used += 1
            row[slot[i]] = used
        slot[i] = row[slot[i]] - 1
    return used


@inlined
def _terms(e: Scalar, p: Scalar, weight: Scalar) -> tuple[Scalar, ...]:
    """One galaxy's weighted e, p, p², e* p², o and e_all."""
    with_angle = weight if p != 0 else 0.0
    o = e * (1 / np.sqrt(e.real**2 + e.imag**2 + 1e-30))
    p2 = with_angle * p * p
    return with_angle * e, with_angle * p, p2, e.conjugate() * p2, with_angle * o, weight * e


@compiled
def _add_galaxies(row: Integer, e: Complex, p: Complex, weight: Real, totals: Real) -> None:
    for i in range(len(row)):
        # Galaxies come in no order, so nearly every row of totals misses the cache.
        ahead = np.int64(totals.ctypes.data) + row[min(i + _AHEAD, len(row) - 1)] * totals.strides[0]
        for line in (0, 64, 128):
            prefetch(ahead + line)
        w, a, t = weight[i], 1.0 if p[i] != 0 else 0.0, _terms(e[i], p[i], weight[i])
        values = (
            *(a, a * w, a * w * w, 1.0, w, w * w),
            *(t[0].real, t[0].imag, t[1].real, t[1].imag, t[2].real, t[2].imag),
            *(t[3].real, t[3].imag, t[4].real, t[4].imag, t[5].real, t[5].imag),
        )
        cell = np.uint64(row[i])
        for k in range(_COLUMNS):
            totals[cell, k] += values[k]


@compiled
def _add_statistics(
    bins: Integer, e: Complex, p: Complex, weight: Real, histogram: Real, moments: Real
) -> None:
    for i in range(len(bins)):
        r = np.sqrt(np.float64(e[i].real) ** 2 + np.float64(e[i].imag) ** 2)
        if r == 0 or p[i] == 0:  # A round shape has no direction, and no limit in <1/|e|>.
            continue
        w = weight[i]
        histogram[bins[i], min(int(r * 500 if r < 1 else 450 + r * 50), histogram.shape[1] - 1)] += w
        c2 = (e[i].real * p[i].real + e[i].imag * p[i].imag) / r
        c4, w2 = 2 * c2 * c2 - 1, w * w
        terms = (w, w2, w * c2, w2 * c2, w2 * c2**2, w * c4, w2 * c4, w2 * c4**2, w * r * r, w * r * r * c4)
        index = np.uint64(bins[i])
        for k in range(10):
            moments[index, k] += terms[k]


def add_turned(sources: Sources, row: Integer, keys: list[Key], totals: Complex) -> None:
    """Turn each galaxy's e and p by one random angle, and add it to `totals` (realisation, row, sum).

    The angle is keyed by the galaxy's position and |e|, so neither the files' format nor their order
    matters, and a galaxy listed twice makes noise as one galaxy of twice the weight.
    """
    ra, dec = (
        np.rint(x * (2**32 / 360)).astype(np.int64).astype(np.uint32) for x in (sources.ra, sources.dec)
    )
    size = (np.abs(sources.e) * 10_000).astype(np.uint32)
    turn = np.empty((2, len(row)), np.float32)
    terms = _all_terms(sources.e, sources.p, sources.weight)
    for key, out in zip(keys, totals, strict=True):
        _draw_turns(ra, dec, size, *key.words(Purpose.ROTATION), turn[0], turn[1])
        _add_turned(row, terms, turn, out)


@compiled
def _all_terms(e: Complex, p: Complex, weight: Real) -> Complex:
    terms = np.empty((len(e), 6), np.complex64)
    for i in range(len(e)):
        for k, term in enumerate(_terms(e[i], p[i], weight[i])):
            terms[i, k] = term
    return terms


@compiled
def _draw_turns(
    ra: Integer,
    dec: Integer,
    size: Integer,
    seed: Scalar,
    realisation: Scalar,
    label: Scalar,
    c: Real,
    s: Real,
) -> None:
    for i in range(len(ra)):
        word = philox(ra[i], dec[i], realisation, label + size[i], seed)[0]
        c[i], s[i] = phasor(uniform(word) - np.float32(0.5))


@compiled
def _add_turned(row: Integer, terms: Complex, turn: Real, totals: Complex) -> None:
    for i in range(len(row)):
        prefetch(np.int64(totals.ctypes.data) + row[min(i + _AHEAD, len(row) - 1)] * totals.strides[0])
        z = complex(turn[0, i], turn[1, i])
        for k in range(6):
            totals[row[i], k] += terms[i, k] * (z * z if k == 2 else z)
