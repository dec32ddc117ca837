"""Sources that are listed twice, as overlapping tiles list them. Each adds its own noise to the signal."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from radiowl.arrays import Complex, Integer, Real
from radiowl.catalogues.binning import Sources
from radiowl.jit import compiled
from radiowl.sky.coordinates import unit_vectors
from radiowl.statistics.chi_square import FALSE_ALARM

from ...failures import RunError
from .sources import Part, SourceFiles

#: Up to this many rows, the count looks at all. Past that, at a share of the sky with about as many.
_SEARCHED_ROWS = 150_000
#: Small enough that a sample of them meets every overlap, and large enough to split few pairs.
_SQUARE_RADII = 100
#: Pairs out to so many radii measure how many are close by chance.
_CHANCE_RADII = 3
_BUCKET_ROWS, _MOST_BUCKETS = 2_000_000, 500
_RECORD = np.dtype([("ra", "f8"), ("dec", "f8"), ("row", "i8")])
_ROW_BITS = 40


@dataclass
class Neighbours:
    """Gathers all sources in a random share of small squares of sky, so that its memory has a bound."""

    radius_deg: float
    one_in: int
    pieces: list[tuple[Real, Real, Complex]] = field(default_factory=list)

    @classmethod
    def of(cls, sources: SourceFiles) -> Self:
        return cls(sources.settings.duplicate_arcsec / 3600, math.ceil(max(sources.rows, 1) / _SEARCHED_ROWS))

    def chosen(self, batch: Sources) -> Integer:
        return _in_sample(batch.ra, batch.dec, 1 / (_SQUARE_RADII * self.radius_deg), 2**32 // self.one_in)

    def add(self, batch: Sources) -> None:
        chosen = self.chosen(batch)
        self.pieces.append((batch.ra[chosen], batch.dec[chosen], batch.e[chosen]))

    def __add__(self, other: "Neighbours") -> "Neighbours":
        return replace(self, pieces=self.pieces + other.pieces)

    def joined(self) -> "Neighbours":
        """The gathered sources in one piece, if there are any."""
        if not self.pieces:
            return self
        ra, dec, e = (np.concatenate(x) for x in zip(*self.pieces, strict=True))
        return replace(self, pieces=[(ra, dec, e)])

    def repeats(self, used: int) -> int:
        """How many of the `used` sources repeat another, beyond chance. 0 unless that is significant."""
        ra, dec, e = self.joined().pieces[0]
        tree, radius = _tree(ra, dec), np.radians(self.radius_deg)
        pairs = tree.query_pairs(_CHANCE_RADII * radius, output_type="ndarray").T
        is_close = np.linalg.norm(tree.data[pairs[0]] - tree.data[pairs[1]], axis=1) <= radius
        (first, second), further = pairs[:, is_close], np.count_nonzero(~is_close)
        if not len(first):
            return 0
        chance = further / (_CHANCE_RADII**2 - 1)
        # The edges of the sampled squares cut off a few percent of the further pairs.
        too_many = special.bdtrc(len(first) - 1, len(first) + further, 1.1 / _CHANCE_RADII**2) < FALSE_ALARM
        # Real neighbours cluster too, but only a repeat has the same shape.
        alike = np.sum((e[first] * e[second].conj()).real) / max(np.mean(np.abs(e) ** 2), 1e-30)
        significant = too_many and (len(first) > 2 * chance or alike > 4 * math.sqrt(len(first) / 2))
        repeated = len(np.unique(second)) * max(1 - chance / len(first), 0)
        return round(repeated * used / len(ra)) if significant else 0


@compiled
def _in_sample(ra: Real, dec: Real, per_degree: float, threshold: int) -> Integer:
    chosen, count = np.empty(len(ra), np.int64), 0
    for i in range(len(ra)):
        column = np.uint64((ra[i] - 360 * np.floor(ra[i] / 360)) * per_degree)
        mixed = (column << np.uint64(32) | np.uint64((dec[i] + 90) * per_degree)) * np.uint64(
            0x9E3779B97F4A7C15
        )
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
        chosen[count] = i
        count += int((mixed >> np.uint64(32)) < np.uint64(threshold))
    return chosen[:count]


def _tree(ra: Real, dec: Real) -> KDTree:
    return KDTree(unit_vectors(ra, dec).reshape(-1, 3), balanced_tree=False, compact_nodes=False)


def close_pairs(ra: Real, dec: Real, radius_deg: float) -> Integer:
    """The indices of both sources of each close pair: (pair, 2)."""
    return np.asarray(_tree(ra, dec).query_pairs(np.radians(radius_deg), output_type="ndarray"))


@contextmanager
def _scratch_files(count: int) -> Iterator[list[BinaryIO]]:
    try:
        with tempfile.TemporaryDirectory(prefix="radiowl-") as folder, ExitStack() as stack:
            yield [stack.enter_context(Path(folder, str(k)).open("w+b")) for k in range(count)]
    except OSError as error:  # Or it would be taken for the store's.
        raise RunError(
            f'catalogue.duplicates = "keep_one" cannot sort the positions in {tempfile.gettempdir()}: '
            f"{error.strerror or error}. Set TMPDIR to a folder with {_RECORD.itemsize} bytes free a row."
        ) from None


def find_repeats(sources: SourceFiles) -> dict[Part, Integer]:
    """Every usable row that lies on an earlier one, as `SourceFiles.repeats` holds them.

    Positions go to temporary files by strips of declination, so that memory does not grow with the rows.
    """
    radius = sources.settings.duplicate_arcsec / 3600
    buckets, height = (
        min(math.ceil(max(sources.rows, 1) / _BUCKET_ROWS), _MOST_BUCKETS),
        _SQUARE_RADII * radius,
    )
    found = []
    with _scratch_files(buckets) as files:
        for number, part in enumerate(sources.parts):
            for rows, batch in sources.read_numbered(part, None, None):
                records = np.empty(len(rows), _RECORD)
                records["ra"], records["dec"], records["row"] = (
                    batch.ra,
                    batch.dec,
                    number << _ROW_BITS | rows,
                )
                # A source near the top of its strip goes into the next one too.
                own, reached = (
                    ((batch.dec + 90 + shift) // height).astype(int) % buckets for shift in (0, radius)
                )
                bucket = np.concatenate([own, reached[reached != own]]).astype(np.uint16)
                records = np.concatenate([records, records[reached != own]])[
                    np.argsort(bucket, kind="stable")
                ]
                for file, piece in zip(
                    files, np.split(records, np.cumsum(np.bincount(bucket, minlength=buckets))), strict=False
                ):
                    file.write(piece.tobytes())
        for file in files:
            file.seek(0)
            records = np.frombuffer(file.read(), _RECORD)
            pairs = close_pairs(records["ra"], records["dec"], radius)
            found.append(records["row"][pairs].max(axis=1))
    numbers, rows = np.divmod(np.concatenate(found), 1 << _ROW_BITS)
    repeats = {}
    for number in np.unique(numbers):
        own = rows[numbers == number]
        marks = np.zeros(own.max() + 1, bool)
        marks[own] = True
        repeats[sources.parts[number]] = np.packbits(marks)
    return repeats
