"""The table of a suite's fields. It alone knows their order: G1…Gn, and then I1…In.

Spectra are either matrices over (field, field), or lists over the pairs of fields. Pairs run along the upper
triangle of the matrix, row by row: G1-G1, G1-G2, …, G1-I1, ….
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Boolean, Integer, Real


class Kind(NamedTuple):
    """What a field is a map of."""

    letter: str
    #: How the names of its maps start.
    stem: str
    spin: int

    @property
    def components(self) -> tuple[str, ...]:
        """The names of its maps. A field with no spin has only one."""
        return (f"{self.stem}1", f"{self.stem}2") if self.spin else (self.stem,)


SHEAR, IA = Kind("G", "gamma", spin=2), Kind("I", "ia", spin=2)
#: The fields that each bin has.
KINDS = (SHEAR, IA)


class Field(NamedTuple):
    kind: Kind
    #: The number of its redshift bin, from 1. The field is weighted by that bin's galaxies.
    bin: int

    @property
    def label(self) -> str:
        return f"{self.kind.letter}{self.bin}"


def fields_of(pair: str) -> tuple[Field, Field]:
    """The two fields of a pair's label, such as "G1-I2"."""
    kinds = {kind.letter: kind for kind in KINDS}
    first, second = (Field(kinds[label[0]], int(label[1:])) for label in pair.split("-"))
    return first, second


def is_shear_pair(pair: str) -> bool:
    return all(field.kind == SHEAR for field in fields_of(pair))


def is_auto_pair(pair: str) -> bool:
    """Whether a pair's label is that of a field with itself."""
    return len(set(fields_of(pair))) == 1


@dataclass(frozen=True)
class FieldTable:
    """Every kind of field in some bins."""

    #: The bins' numbers. A bin's *index* is its place in this tuple.
    bins: tuple[int, ...]

    @classmethod
    def of(cls, bins: int | Iterable[int]) -> Self:
        """The fields of so many bins, or of the bins that have these numbers."""
        return cls(tuple(bins if isinstance(bins, Iterable) else range(1, bins + 1)))

    @classmethod
    def of_matrices(cls, matrices: Real) -> Self:
        """The fields of spectra over (…, field, field)."""
        return cls.of(matrices.shape[-1] // len(KINDS))

    @classmethod
    def of_pairs(cls, pairs: int) -> Self:
        """The fields that make so many pairs."""
        return cls.of(math.isqrt(2 * pairs) // len(KINDS))

    def __iter__(self) -> Iterator[Field]:
        return (Field(kind, number) for kind in KINDS for number in self.bins)

    def __len__(self) -> int:
        return len(KINDS) * len(self.bins)

    @property
    def labels(self) -> list[str]:
        return [field.label for field in self]

    def of_kind(self, kind: Kind) -> slice:
        """The places of one kind's fields, in the order of their bins."""
        start = KINDS.index(kind) * len(self.bins)
        return slice(start, start + len(self.bins))

    @property
    def by_bin(self) -> Integer:
        """The place of each field, over (bin, kind)."""
        return np.arange(len(self)).reshape(len(KINDS), -1).T

    @property
    def bin_indices(self) -> Integer:
        """The index of each field's bin."""
        return np.tile(np.arange(len(self.bins)), len(KINDS))

    @property
    def pairs(self) -> tuple[Integer, Integer]:
        """The places of each pair's first field, and of its second."""
        first, second = np.triu_indices(len(self))
        return first, second

    @property
    def pair_labels(self) -> list[str]:
        labels = self.labels
        return [f"{labels[i]}-{labels[j]}" for i, j in zip(*self.pairs, strict=True)]

    @property
    def pair_bins(self) -> list[tuple[int, int]]:
        """The indices of each pair's two bins."""
        first, second = (self.bin_indices[places].tolist() for places in self.pairs)
        return list(zip(first, second, strict=True))

    @property
    def shear_pairs(self) -> Boolean:
        """Which pairs are of two shear fields."""
        is_shear = np.array([field.kind == SHEAR for field in self])
        return np.asarray(is_shear[self.pairs[0]] & is_shear[self.pairs[1]])

    def within_bins(self, matrices: Real) -> Real:
        """Matrices over (…, field, field) from each bin's own, over (bin, …, kind, kind). The rest is 0."""
        result = np.zeros((*matrices.shape[1:-2], len(self), len(self)))
        for places, matrix in zip(self.by_bin, matrices, strict=True):
            result[..., places[:, None], places] = matrix
        return result


def stacked(rows: Mapping[Kind, Real]) -> Real:
    """One array over (field, …), from one for each kind over (bin, …)."""
    return np.concatenate([rows[kind] for kind in KINDS])
