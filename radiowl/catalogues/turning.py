"""Noise from real galaxies: each is turned by a random angle, and added into its cell's sums."""

import numpy as np

from ..arrays import Complex, Integer, Real
from ..draws import Key, Purpose, Scalar, phasor, philox, uniform
from ..jit import compiled, inlined, prefetch
from .binning import AHEAD, Sources, cell_terms


def add_turned(
    sources: Sources, row: Integer, keys: list[Key], further: Complex, powers: Integer, totals: Complex
) -> None:
    """Turn each galaxy's e and p by one random angle, and add it to `totals` (row, realisation, sum).

    The sums are `FIRST_READ`, then the columns of `further`, which turn as these `powers` of e do.
    """
    _add_turned(row, galaxy_terms(sources, further), powers, random_turns(sources, keys), totals)


def add_turned_shapes(sources: Sources, row: Integer, cell: Integer, keys: list[Key], totals: Real) -> None:
    """Add each turned w e₁ to its `row` of `totals` (realisation, row, cell), and w e₂ to the next row."""
    _add_shapes(
        row, cell, (sources.weight * sources.e).astype(np.complex64), random_turns(sources, keys), totals
    )


def random_turns(sources: Sources, keys: list[Key]) -> Real:
    """The two parts of the unit number by which each galaxy's e is multiplied: (realisation, 2, galaxy).

    The angle is keyed by the galaxy's position and |e|, so neither the files' format nor their order
    matters, and a galaxy listed twice makes noise as one galaxy of twice the weight.
    """
    ra, dec = (
        np.rint(x * (2**32 / 360)).astype(np.int64).astype(np.uint32) for x in (sources.ra, sources.dec)
    )
    modulus = np.abs(sources.e) if sources.keyed_modulus is None else sources.keyed_modulus
    size = (modulus * 10_000).astype(np.uint32)
    turns = np.empty((len(keys), 2, len(size)), np.float32)
    for key, turn in zip(keys, turns, strict=True):
        _draw_turns(ra, dec, size, *key.words(Purpose.ROTATION), turn[0], turn[1])
    return turns


def without_shared_part(turns: Complex, group: Integer) -> Complex:
    """Factors that turn only each galaxy's departure from the mean of its group.

    What a group's galaxies share is no noise, though plain turns would count its square as noise. The sum of
    these factors times any terms has the variance of those terms' scatter alone. A galaxy that is alone in
    its group has no scatter to show, and keeps its plain turn.
    """
    count = np.bincount(group)
    others = np.maximum(count - 1, 1)
    mean = (np.bincount(group, turns.real) + 1j * np.bincount(group, turns.imag)) / np.maximum(count, 1)
    mean, scale = np.where(count > 1, mean, 0).astype(np.complex64), np.sqrt(count / others, dtype=np.float32)
    return np.asarray((turns - mean[group]) * scale[group])


def galaxy_terms(sources: Sources, further: Complex) -> Complex:
    """What each galaxy adds to the sums of `add_turned`, before it is turned: (galaxy, sum)."""
    return _all_terms(sources.e, sources.p, sources.weight, further)


@compiled
def _all_terms(e: Complex, p: Complex, weight: Real, further: Complex) -> Complex:
    terms = np.empty((len(e), 6 + further.shape[1]), np.complex64)
    for i in range(len(e)):
        for k, term in enumerate(cell_terms(e[i], p[i], weight[i])):
            terms[i, k] = term
        for k in range(further.shape[1]):
            terms[i, 6 + k] = weight[i] * further[i, k]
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
def _add_turned(row: Integer, terms: Complex, powers: Integer, turns: Real, totals: Complex) -> None:
    """The loop of `add_turned`.

    Galaxies come in no order, so each fetch of a row of totals serves all realisations.
    """
    for i in range(len(row)):
        ahead = np.int64(totals.ctypes.data) + row[min(i + AHEAD // 2, len(row) - 1)] * totals.strides[0]
        for address in range(ahead, ahead + totals.strides[0] + 63, 64):
            prefetch(address)
        cell = np.uint64(row[i])
        for realisation in range(len(turns)):
            z = complex(turns[realisation, 0, i], turns[realisation, 1, i])
            for k in range(6):
                totals[cell, realisation, k] += terms[i, k] * (z * z if k == 2 else z)
            for k in range(6, terms.shape[1]):
                totals[cell, realisation, k] += terms[i, k] * (
                    z if powers[k - 6] == 1 else _power(z, powers[k - 6])
                )


@compiled
def _add_shapes(row: Integer, cell: Integer, shapes: Complex, turns: Real, totals: Real) -> None:
    for realisation in range(len(turns)):
        for i in range(len(row)):
            turned = shapes[i] * complex(turns[realisation, 0, i], turns[realisation, 1, i])
            totals[realisation, row[i], cell[i]] += turned.real
            totals[realisation, row[i] + 1, cell[i]] += turned.imag


@inlined
def _power(z: Scalar, power: int) -> Scalar:
    """A whole power of a number of unit modulus."""
    result = z * z.conjugate()
    for _ in range(abs(power)):
        result *= z if power > 0 else z.conjugate()
    return result
