"""The table of a suite's fields. It alone knows their order: G1…Gn, I1…In, and then any O1… and D1….

G and I are the shear and the intrinsic alignment of the radio survey's bins. O and D belong to its
*partners*: O is an optical survey's shear, and D is the density of a sample of lenses.

Spectra are either matrices over (field, field), or lists over the pairs of fields. Pairs run along the upper
triangle of the matrix, row by row: G1-G1, G1-G2, …, G1-I1, ….
"""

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
OPTICAL, DENSITY = Kind("O", "optical_gamma", spin=2), Kind("D", "density", spin=0)
#: The fields that each of the radio survey's bins has.
KINDS = (SHEAR, IA)
#: Each bin of a partner has one field.
PARTNER_KINDS = (OPTICAL, DENSITY)


class Field(NamedTuple):
    kind: Kind
    #: The number of its redshift bin, from 1. The field is weighted by that bin's galaxies.
    bin: int

    @property
    def label(self) -> str:
        return f"{self.kind.letter}{self.bin}"


def fields_of(pair: str) -> tuple[Field, Field]:
    """The two fields of a pair's label, such as "G1-I2"."""
    kinds = {kind.letter: kind for kind in KINDS + PARTNER_KINDS}
    first, second = (Field(kinds[label[0]], int(label[1:])) for label in pair.split("-"))
    return first, second


def kind_of_pair(pair: str) -> str:
    """GG for "G1-G2", and GI for "G2-I1"."""
    return "".join(field.kind.letter for field in fields_of(pair))


def is_shear_pair(pair: str) -> bool:
    return all(field.kind == SHEAR for field in fields_of(pair))


def is_auto_pair(pair: str) -> bool:
    """Whether a pair's label is that of a field with itself."""
    return len(set(fields_of(pair))) == 1


@dataclass(frozen=True)
class FieldTable:
    """Every kind of field in some bins."""

    #: The numbers of the radio survey's bins, and of its partners'. A bin's *index* is its place in these
    #: three tuples, end to end.
    bins: tuple[int, ...]
    optical: tuple[int, ...] = ()
    lenses: tuple[int, ...] = ()

    @classmethod
    def of(cls, *bins: int | Iterable[int]) -> Self:
        """The fields of so many bins, or of the bins that have these numbers. Any partners' come after."""
        return cls(*(tuple(x if isinstance(x, Iterable) else range(1, x + 1)) for x in bins))

    @classmethod
    def of_matrices(cls, matrices: Real) -> Self:
        """The fields of the radio survey's own spectra, which are over (…, field, field)."""
        return cls.of(matrices.shape[-2] // len(KINDS))

    @classmethod
    def of_pairs(cls, pairs: Iterable[str]) -> Self:
        """The fields of the pairs that have these labels."""
        fields = {field for pair in pairs for field in fields_of(pair)}
        return cls.of(*(sorted(x.bin for x in fields if x.kind == kind) for kind in (SHEAR, *PARTNER_KINDS)))

    def numbers(self, kind: Kind) -> tuple[int, ...]:
        """The numbers of the bins that have this kind of field."""
        return {OPTICAL: self.optical, DENSITY: self.lenses}.get(kind, self.bins)

    def __iter__(self) -> Iterator[Field]:
        return (Field(kind, number) for kind in KINDS + PARTNER_KINDS for number in self.numbers(kind))

    def __len__(self) -> int:
        return len(KINDS) * len(self.bins) + len(self.optical) + len(self.lenses)

    @property
    def has_partners(self) -> bool:
        return bool(self.optical or self.lenses)

    @property
    def of_radio(self) -> slice:
        """The places of the radio survey's own fields."""
        return slice(0, len(KINDS) * len(self.bins))

    @property
    def of_partners(self) -> slice:
        return slice(self.of_radio.stop, len(self))

    @property
    def labels(self) -> list[str]:
        return [field.label for field in self]

    def of_kind(self, kind: Kind) -> slice:
        """The places of one kind's fields, in the order of their bins."""
        kinds = KINDS + PARTNER_KINDS
        start = sum(len(self.numbers(earlier)) for earlier in kinds[: kinds.index(kind)])
        return slice(start, start + len(self.numbers(kind)))

    @property
    def by_bin(self) -> Integer:
        """The place of each of the radio survey's fields, over (bin, kind)."""
        return np.arange(self.of_radio.stop).reshape(len(KINDS), -1).T

    @property
    def bin_indices(self) -> Integer:
        """The index of each field's bin."""
        radio, partners = np.arange(len(self.bins)), np.arange(len(self.optical) + len(self.lenses))
        return np.concatenate([np.tile(radio, len(KINDS)), len(radio) + partners])

    @property
    def bin_labels(self) -> list[str]:
        """How a message names each bin: a radio bin by its number, and a partner's by its field."""
        return [*map(str, self.bins), *self.labels[self.of_partners]]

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

    def pairs_among(self, *kinds: Kind) -> Boolean:
        """Which pairs have both their fields among these kinds."""
        is_among = np.array([field.kind in kinds for field in self])
        return np.asarray(is_among[self.pairs[0]] & is_among[self.pairs[1]])

    @property
    def shear_pairs(self) -> Boolean:
        """Which pairs are of two of the radio survey's shear fields."""
        return self.pairs_among(SHEAR)

    @property
    def lacking_modes(self) -> Boolean:
        """Which of EE, EB, BE and BB each pair lacks, over (mode, pair). A field with no spin has no B."""
        first, second = (np.array([not field.kind.spin for field in self])[x] for x in self.pairs)
        return np.array([np.zeros_like(first), second, first, first | second])

    def without_lacking_modes(self, band_powers: Real) -> Real:
        """Put NaN in the `lacking_modes` of band powers over (…, mode, pair, band), in place."""
        band_powers[..., self.lacking_modes, :] = np.nan
        return band_powers

    def within_bins(self, matrices: Real, of_partners: float = 0) -> Real:
        """Matrices over (…, field, field) from each radio bin's own, over (bin, …, kind, kind).

        The partners' fields have `of_partners` on the diagonal. The rest is 0.
        """
        result = np.zeros((*matrices.shape[1:-2], len(self), len(self)))
        diagonal = np.arange(len(self))[self.of_partners]
        result[..., diagonal, diagonal] = of_partners
        for places, matrix in zip(self.by_bin, matrices, strict=True):
            result[..., places[:, None], places] = matrix
        return result


def stacked(rows: Mapping[Kind, Real]) -> Real:
    """One array over (field, …), from one for each kind over (bin, …)."""
    return np.concatenate([rows[kind] for kind in KINDS + PARTNER_KINDS if kind in rows])
