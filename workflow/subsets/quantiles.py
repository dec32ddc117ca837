"""Split a survey's sources into quantiles of a column, and add up each quantile's shear in each cell."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy.linalg

from radiowl.arrays import Boolean, Complex, Integer, Real

from ..functions.chunks import Chunk
from ..stages.source_table import PIXEL, SourceTable, term_names

GROUPS = 6
#: The quantiles are those of about so many sources.
_SAMPLED = 500_000
#: The mean of fewer sources is not Gaussian enough to test.
_FEWEST_SOURCES = 30


@dataclass(frozen=True, eq=False)
class Quantiles:
    """One column's groups. Each redshift bin is split by itself, and equal values stay in one group."""

    #: For each bin, the values that part its groups, and the number of each group.
    edges: list[Real]
    numbers: list[Integer]
    medians: Real
    #: The share of the sources that have no value.
    missing: float
    #: For each estimator, weights over (bin, group) that give every group the same mix of bins.
    factors: dict[str, Real]

    @classmethod
    def of(cls, table: SourceTable, columns: list[str], threads: int) -> dict[str, Self]:
        def is_sampled(ra: Real, dec: Real) -> Boolean:
            return np.random.default_rng(len(ra)).random(len(ra)) < _SAMPLED / table.size

        names = {"bin", "weight", *columns, *(term_names(name)[1] for name in table.estimators)}
        pieces = list(table.each(lambda chunk: {x: chunk[x] for x in names}, threads, is_sampled))
        sample = {name: np.concatenate([piece[name] for piece in pieces]) for name in names}
        return {column: cls._from_sample(table, sample, column) for column in columns}

    @classmethod
    def _from_sample(cls, table: SourceTable, sample: Chunk, column: str) -> Self:
        values, bins, edges, numbers = sample[column], len(table.observation.survey.bins), [], []
        for index in range(bins):
            distinct, count = np.unique(
                values[np.isfinite(values) & (sample["bin"] == index + 1)], return_counts=True
            )
            group = (GROUPS * (np.cumsum(count) - count / 2) / max(count.sum(), 1)).astype(int)
            starts = np.flatnonzero(np.diff(group)) + 1
            edges.append(distinct[starts])
            numbers.append(group[np.r_[0, starts]] if len(group) else np.zeros(1, int))
        group, factors = _groups(edges, numbers, values, sample["bin"]), {}
        known = group >= 0
        for name in table.estimators:
            weighted = (sample["weight"] * sample[term_names(name)[1]])[known]
            place = (sample["bin"][known] - 1) * GROUPS + group[known]
            totals = np.maximum(np.bincount(place, weighted, bins * GROUPS).reshape(bins, GROUPS), 0)
            even = np.outer(totals.sum(axis=1), totals.sum(axis=0)) / max(totals.sum(), 1e-300)
            factors[name] = np.clip(np.where(totals > 0, even / np.maximum(totals, 1e-300), 1), 0, 3)
        medians = [np.median(own) if len(own := values[group == k]) else np.nan for k in range(GROUPS)]
        return cls(edges, numbers, np.array(medians), 1 - float(known.mean()), factors)

    def groups(self, values: Real, bins: Integer) -> Integer:
        """−1 for a source that has no value."""
        return _groups(self.edges, self.numbers, values, bins)


def _groups(edges: list[Real], numbers: list[Integer], values: Real, bins: Integer) -> Integer:
    group = np.full(len(values), -1)
    for index in np.flatnonzero(np.bincount(bins)) - 1:
        own = np.flatnonzero(np.isfinite(values) & (bins == index + 1))
        group[own] = numbers[index][np.searchsorted(edges[index], values[own], side="right")]
    return group


@dataclass(frozen=True, eq=False)
class GroupSums:
    """One estimator's sums for one column."""

    #: Σw × shear and Σw × response, over (group, cell). And Σw, over (half, cell).
    shear: Complex
    response: Real
    weight: Real
    #: For each group: its number of sources, and their Σ of (wγ₁)², w²γ₁γ₂, (wγ₂)², (w response)² and w².
    totals: Real

    @classmethod
    def zeros(cls, cells: int) -> Self:
        shape = GROUPS, cells
        return cls(np.zeros(shape, complex), np.zeros(shape), np.zeros((2, cells)), np.zeros((GROUPS, 6)))

    def add(self, group: Integer, cell: Integer, weight: Real, shear: Complex, response: Real) -> None:
        shear, response, cells = weight * shear, weight * response, self.shear.shape[1]
        np.add.at(self.shear.ravel(), place := group * cells + cell, shear)
        np.add.at(self.response.ravel(), place, response)
        np.add.at(self.weight.ravel(), group // (GROUPS // 2) * cells + cell, weight)
        terms = None, shear.real**2, shear.real * shear.imag, shear.imag**2, response**2, weight**2
        self.totals[:] += np.transpose([np.bincount(group, x, GROUPS) for x in terms])

    @property
    def usable(self) -> Integer:
        """The groups whose mean shear is measured."""
        is_known = self.response.sum(axis=1) > 4 * np.sqrt(self.totals[:, 4])
        return np.flatnonzero(is_known & (self.totals[:, 0] >= _FEWEST_SOURCES))

    def means(self, groups: Integer) -> Real:
        """Over (group, component)."""
        mean = self.shear[groups].sum(axis=1) / self.response[groups].sum(axis=1)
        return np.transpose([mean.real, mean.imag])

    def noise(self, groups: Integer) -> Real:
        """The covariance of those means that the sources' own scatter makes."""
        blocks = (
            self.totals[groups][:, [[1, 2], [2, 3]]] / self.response[groups].sum(axis=1)[:, None, None] ** 2
        )
        return np.asarray(scipy.linalg.block_diag(*blocks))

    @property
    def own_squares(self) -> Real:
        """Σ|w × shear|² and Σ(w × response)²."""
        return np.array([self.totals[:, [1, 3]].sum(), self.totals[:, 4].sum()])

    @property
    def halves(self) -> tuple[Complex, Real, Real]:
        shear, response = (x.reshape(2, GROUPS // 2, -1).sum(axis=1) for x in (self.shear, self.response))
        return shear, response, self.weight

    @property
    def mixing(self) -> float:
        """1 if every cell holds the two halves in the same proportion, and 0 if none holds both."""
        total, of_halves = self.weight.sum(axis=0), self.weight.sum(axis=1)
        shared = np.sum(self.weight.prod(axis=0) / np.where(total > 0, total, 1))
        return float(shared * total.sum() / max(of_halves.prod(), 1e-300))

    @property
    def mixing_by_chance(self) -> float:
        """Roughly what `mixing` would be for halves that are chosen at random."""
        return float(1 - self.totals[:, 5].sum() / np.sum(self.weight.sum(axis=0) ** 2))


def sums_by_group(
    table: SourceTable, quantiles: dict[str, Quantiles], threads: int
) -> dict[tuple[str, str], GroupSums]:
    """For each estimator and column. They are added in the sources' order, whatever the threads."""
    survey = table.observation.survey
    sums = {(name, x): GroupSums.zeros(survey.cells) for name in table.estimators for x in quantiles}
    for chunk, cell, groups in table.each(partial(_placed, survey.geometry.pixel, quantiles), threads):
        for (name, column), own in sums.items():
            shear, response = (chunk[x] for x in term_names(name))
            rows = np.flatnonzero((groups[column] >= 0) & ((response != 0) | (shear != 0)))
            group = groups[column][rows]
            weight = chunk["weight"][rows] * quantiles[column].factors[name][chunk["bin"][rows] - 1, group]
            own.add(group, cell[rows], weight, shear[rows], response[rows])
    return sums


def _placed(pixel: Integer, quantiles: dict[str, Quantiles], chunk: Chunk) -> tuple[Chunk, Integer, Chunk]:
    groups = {column: own.groups(chunk[column], chunk["bin"]) for column, own in quantiles.items()}
    return chunk, np.searchsorted(pixel, chunk[PIXEL]), groups
