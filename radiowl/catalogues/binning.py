"""Add a catalogue's galaxies into their cells' sums, and gather each bin's statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Boolean, Complex, Integer, Real
from ..draws import Scalar
from ..galaxies.own_errors import ANGLE_NODES, SHAPE_NODES, histogram_of_errors
from ..galaxies.sample import GalaxySample, draw_lots
from ..jit import compiled, inlined, prefetch

#: The bins of a catalogue's histogram of |e|. A larger |e| is taken for a missing-value code.
MODULUS_EDGES = np.r_[np.arange(500) * 0.002, 1 + np.arange(201) * 0.02]
MODULUS_CENTRES = (MODULUS_EDGES[1:] + MODULUS_EDGES[:-1]) / 2
#: The rows of `radiowl.estimators.sums.SUMS` that `cell_terms` gives. They need no weights from the sources.
FIRST_READ = ("e", "p", "p2", "conj_e_p2", "o", "e_all")
#: A cell's totals: three for galaxies with an angle, three for all, Σ w Im(p e*) and the sum of its
#: terms' squares, then `FIRST_READ` as real pairs.
COUNT, WEIGHT, WEIGHT2, COUNT_ALL, WEIGHT_ALL, WEIGHT2_ALL, TURN, TURN2, SUMS = range(9)
_COLUMNS, AHEAD = SUMS + 12, 16
#: A bin's totals over the galaxies with an angle: Σ w Re(p e*), Σ w² Re(p e*) and Σ w² |e|². Then Σ w² |e|²
#: over those without.
ALONG, ALONG2, POWER, POWER_WITHOUT = range(4)
#: Those of a bin's `moments` that go as |e|².
OF_SQUARES = slice(8, 10)


class Sources(NamedTuple):
    """Usable galaxies, in the maps' frame. `p` is 0 for a galaxy without an angle."""

    ra: Real
    dec: Real
    pixel: Integer
    bin: Integer
    e: Complex
    p: Complex
    weight: Real
    #: Each one's own errors, if the catalogue has them. That of the angle is in radians.
    angle_error: Real | None = None
    shape_error: Real | None = None
    #: |P| and I over the noise of Q, if it has that. Either may be NaN.
    polarised_snr: Real | None = None
    total_snr: Real | None = None
    #: Each one's response to shear, once the shapes have been divided by the mean.
    response: Real | None = None
    #: Further terms to add up in each cell, over (galaxy, column): see `templates.scores` and `cell_turns`.
    scores: Real | None = None
    #: A catalogue's, where its sources are listed: the redshift, and the place among all rows of the files.
    z: Real | None = None
    row: Integer | None = None
    #: A mock's true fields.
    true_shear: Complex | None = None
    true_ia: Complex | None = None
    true_rm: Real | None = None
    #: The measured turn that is yet to be taken out of p, in radians from north through east.
    turn: Real | None = None
    #: A mock's further errors: the part of the shape error that all galaxies share, and `GalaxySample`'s.
    shared_shape_error: Real | None = None
    direction_error: Complex | None = None
    #: What stands for |e| in the key of its random turn, where another survey's source must turn with it.
    keyed_modulus: Real | None = None

    def where(self, keep: Boolean) -> "Sources":
        return self if keep.all() else Sources._make(None if x is None else x[keep] for x in self)

    @classmethod
    def joined(cls, parts: Sequence["Sources"]) -> "Sources":
        """Concatenate sources. A property is kept if all parts have it."""
        columns = zip(*parts, strict=True)
        return cls._make(None if any(x is None for x in own) else np.concatenate(own) for own in columns)

    def sample(self, with_lots: bool) -> GalaxySample:
        """These galaxies as a `GalaxySample`.

        Each one's random number is keyed by its position to 5″, so the files' order and rounding hardly
        matter.
        """
        known = self.angle_error, self.shape_error, self.polarised_snr, self.total_snr
        sample = GalaxySample(self.e, self.p, self.weight, *known, None, self.response, self.direction_error)
        if not with_lots:
            return sample
        ra, dec = (np.rint(x * (2**18 / 360)).astype(np.int64) % 2**18 for x in (self.ra, self.dec))
        return sample._replace(lot=draw_lots(ra, dec))


@dataclass(frozen=True)
class Census:
    """The totals of the occupied cells, and each bin's statistics of shapes and angles."""

    slot: Integer  # bin × grid size + pixel, increasing
    totals: Real  # (slot, column)
    histogram: Real  # (bin, |e|), weighted, of the galaxies with an angle
    moments: Real  # (bin, moment), as `proxy` reads them
    #: (bin, |e|, sum): with c = (cos 2Δα, cos 4Δα), the sums of w c, w², w² c, and w² c c's three entries.
    alignment: Real
    pooled: Real  # (bin, ALONG to POWER_WITHOUT)
    errors: Real  # (bin, angle node, shape node): the weight of the galaxies with an angle
    scores: Real  # (slot, column of `Sources.scores`)

    def __add__(self, other: "Census") -> "Census":
        slot = distinct(np.r_[self.slot, other.slot])
        totals = np.zeros((len(slot), _COLUMNS))
        scores = np.zeros((len(slot), max(self.scores.shape[1], other.scores.shape[1])))
        for part in (self, other):
            add_rows(part.totals, place := np.searchsorted(slot, part.slot), totals)
            add_rows(part.scores, place, scores)
        return Census(
            slot,
            totals,
            self.histogram + other.histogram,
            self.moments + other.moments,
            self.alignment + other.alignment,
            self.pooled + other.pooled,
            self.errors + other.errors,
            scores,
        )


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
        self._moments, self._pooled = np.zeros((bins, 10)), np.zeros((bins, 4))
        self._alignment = np.zeros((*self._histogram.shape, 8))
        self._errors = np.zeros((bins, ANGLE_NODES, SHAPE_NODES))
        self._scores = np.zeros((0, 0))

    def add(self, sources: Sources) -> None:
        slot = sources.bin * self._grid_size + sources.pixel
        if self._used + len(slot) > len(self._slot):
            size = self._used * 3 // 2 + 2 * len(slot)
            slots, totals = np.zeros(size, np.int64), np.zeros((size, _COLUMNS))
            slots[: self._used], totals[: self._used] = self._slot[: self._used], self._totals[: self._used]
            self._slot, self._totals = slots, totals
        self._used = _assign_rows(slot, self._row, self._slot, self._used)
        _add_galaxies(slot, sources.e, sources.p, sources.weight, self._totals)
        if sources.scores is not None:
            if len(self._scores) < len(self._slot):
                scores, self._scores = self._scores, np.zeros((len(self._slot), sources.scores.shape[1]))
                self._scores[: len(scores), : scores.shape[1]] = scores
            add_rows(np.ascontiguousarray(sources.scores), slot, self._scores)
        statistics = self._histogram, self._moments, self._alignment, self._pooled
        _add_statistics(sources.bin, sources.e, sources.p, sources.weight, *statistics)
        if sources.angle_error is not None or sources.shape_error is not None:
            for index, histogram in enumerate(self._errors):
                part = sources.where((sources.bin == index) & (sources.p != 0))
                none = np.zeros(len(part.e))
                angle, shape = (none if x is None else x for x in (part.angle_error, part.shape_error))
                histogram += histogram_of_errors(angle, shape, part.weight)

    def finish(self) -> Census:
        order = np.argsort(self._slot[: self._used])
        statistics = self._histogram, self._moments, self._alignment, self._pooled, self._errors
        scores = self._scores.take(order, axis=0) if self._scores.size else np.zeros((len(order), 0))
        return Census(self._slot[order], self._totals.take(order, axis=0), *statistics, scores)


@compiled
def add_rows(rows: Real, place: Integer, out: Real) -> None:
    for i in range(len(place)):
        for k in range(rows.shape[1]):
            out[place[i], k] += rows[i, k]


@compiled
def _assign_rows(slot: Integer, row: Integer, slots: Integer, used: int) -> int:
    """Replace each slot by its row of totals, opening new rows as needed."""
    for i in range(len(slot)):
        prefetch(np.int64(row.ctypes.data) + 4 * slot[min(i + AHEAD, len(slot) - 1)])
        if row[slot[i]] == 0:
            slots[used] = slot[i]
            used += 1
            row[slot[i]] = used
        slot[i] = row[slot[i]] - 1
    return used


@inlined
def cell_terms(e: Scalar, p: Scalar, weight: Scalar) -> tuple[Scalar, ...]:
    """One galaxy's weighted terms of `FIRST_READ`."""
    with_angle = weight if p != 0 else 0.0
    o = e * (1 / np.sqrt(e.real**2 + e.imag**2 + 1e-30))
    p2 = with_angle * p * p
    return with_angle * e, with_angle * p, p2, e.conjugate() * p2, with_angle * o, weight * e


@compiled
def _add_galaxies(row: Integer, e: Complex, p: Complex, weight: Real, totals: Real) -> None:
    for i in range(len(row)):
        # Galaxies come in no order, so nearly every row of totals misses the cache.
        ahead = np.int64(totals.ctypes.data) + row[min(i + AHEAD, len(row) - 1)] * totals.strides[0]
        for line in (0, 64, 128):
            prefetch(ahead + line)
        w, a, t = weight[i], 1.0 if p[i] != 0 else 0.0, cell_terms(e[i], p[i], weight[i])
        turn = w * (p[i].imag * e[i].real - p[i].real * e[i].imag)
        values = (
            *(a, a * w, a * w * w, 1.0, w, w * w, turn, turn * turn),
            *(t[0].real, t[0].imag, t[1].real, t[1].imag, t[2].real, t[2].imag),
            *(t[3].real, t[3].imag, t[4].real, t[4].imag, t[5].real, t[5].imag),
        )
        cell = np.uint64(row[i])
        for k in range(_COLUMNS):
            totals[cell, k] += values[k]


@compiled
def _add_statistics(
    bins: Integer,
    e: Complex,
    p: Complex,
    weight: Real,
    histogram: Real,
    moments: Real,
    alignment: Real,
    pooled: Real,
) -> None:
    for i in range(len(bins)):
        r = np.sqrt(np.float64(e[i].real) ** 2 + np.float64(e[i].imag) ** 2)
        w, index = weight[i], np.uint64(bins[i])
        pooled[index, POWER if p[i] != 0 else POWER_WITHOUT] += (w * r) ** 2
        if r == 0 or p[i] == 0:  # A round shape has no direction, and no limit in <1/|e|>.
            continue
        size = np.uint64(min(int(r * 500 if r < 1 else 450 + r * 50), histogram.shape[1] - 1))
        histogram[index, size] += w
        c2 = (e[i].real * p[i].real + e[i].imag * p[i].imag) / r
        c4, w2 = 2 * c2 * c2 - 1, w * w
        terms = (w, w2, w * c2, w2 * c2, w2 * c2**2, w * c4, w2 * c4, w2 * c4**2, w * r * r, w * r * r * c4)
        for k in range(10):
            moments[index, k] += terms[k]
        by_size = (w * c2, w * c4, w2, w2 * c2, w2 * c4, w2 * c2**2, w2 * c2 * c4, w2 * c4**2)
        for k in range(8):
            alignment[index, size, k] += by_size[k]
        pooled[index, ALONG] += w * r * c2
        pooled[index, ALONG2] += w2 * r * c2
