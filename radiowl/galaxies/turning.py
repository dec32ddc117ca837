"""Noise from real galaxies: each is turned by a random angle, and added into its cell's sums."""

import numpy as np

from ..arrays import Complex, Integer, Real
from ..draws import Key, Purpose, Scalar, phasor, philox, uniform
from ..jit import compiled, prefetch
from .binning import AHEAD, Sources, cell_terms


def add_turned(sources: Sources, row: Integer, keys: list[Key], further: Complex, totals: Complex) -> None:
    """Turn each galaxy's e and p by one random angle, and add it to `totals` (realisation, row, sum).

    The sums are the six `CellSums` that every suite has, then the columns of `further`, which turn as e does.

    The angle is keyed by the galaxy's position and |e|, so neither the files' format nor their order
    matters, and a galaxy listed twice makes noise as one galaxy of twice the weight.
    """
    ra, dec = (
        np.rint(x * (2**32 / 360)).astype(np.int64).astype(np.uint32) for x in (sources.ra, sources.dec)
    )
    size = (np.abs(sources.e) * 10_000).astype(np.uint32)
    turn = np.empty((2, len(row)), np.float32)
    terms = _all_terms(sources.e, sources.p, sources.weight, further)
    for key, out in zip(keys, totals, strict=True):
        _draw_turns(ra, dec, size, *key.words(Purpose.ROTATION), turn[0], turn[1])
        _add_turned(row, terms, turn, out)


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
def _add_turned(row: Integer, terms: Complex, turn: Real, totals: Complex) -> None:
    for i in range(len(row)):
        prefetch(np.int64(totals.ctypes.data) + row[min(i + AHEAD, len(row) - 1)] * totals.strides[0])
        z = complex(turn[0, i], turn[1, i])
        for k in range(6):
            totals[row[i], k] += terms[i, k] * (z * z if k == 2 else z)
        for k in range(6, terms.shape[1]):
            totals[row[i], k] += terms[i, k] * z
