"""Blocks of harmonics of spin ±2 or 0, λ = √((2ℓ + 1)/4π) d^ℓ_{m,s}(θ), for one order m on many latitudes.

The recurrence in ℓ runs in float64, on μ = λ/norm, which makes it two multiply-adds:
μ(ℓ + 1) = (slope cos θ ∓ shift) μ(ℓ) − μ(ℓ − 1). A harmonic is negligible until ℓ sin θ nears m, and far
below the smallest float. So each latitude joins in at the block where it starts to matter, with values that
were found once, with a scale of their own.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Integer, Real
from ...jit import compiled, inlined
from ...vectors import WIDTH, filled, load, padded, store

#: Multipoles in a block.
BLOCK = 32


class Recurrence(NamedTuple):
    #: 2, which also gives −2, or 0.
    spin: int
    lmax: int
    cosine: Real
    #: Minus the largest |sin θ| from each latitude on, so that it increases.
    reach: Real
    #: For each m, the ℓ sin θ from which it matters.
    threshold: Real
    #: Order m has `first[m + 1] − first[m]` latitudes.
    #: `joining` is (spin, μ(ℓ − 1) or μ(ℓ), first[m] + latitude).
    first: Integer
    joining: Real


class Workspace(NamedTuple):
    #: Over ℓ.
    slope: Real
    shift: Real
    norm: Real
    #: Over (hemisphere, ℓ), in float32: `norm`, and that times (−1)^(ℓ+m).
    signed_norm: Real
    #: (spin, μ(ℓ − 1) or μ(ℓ), latitude)
    state: Real
    #: μ over (spin, ℓ − the block's first, latitude). The first spin is +2 or 0, and any second is −2.
    block: Real


def highest_order(argument: Real) -> Real:
    """The m past which a harmonic with this ℓ sin θ is below 10⁻⁶ of its peak."""
    return np.asarray(argument + 6 * np.cbrt(argument) + 8)


def _reach_and_threshold(theta: Real, lmax: int, mmax: int) -> tuple[Real, Real]:
    argument = np.linspace(0, np.cbrt(lmax + 1), 4096) ** 3
    reach = -np.maximum.accumulate(np.abs(np.sin(theta))[::-1])[::-1]
    return reach, np.interp(np.arange(mmax + 1), highest_order(argument), argument)


def latitudes_by_order(theta: Real, lmax: int, mmax: int) -> Integer:
    """How many of the latitudes, which run from the equator towards the north pole, each order reaches."""
    reach, threshold = _reach_and_threshold(theta, lmax, mmax)
    return np.asarray(np.searchsorted(reach, -threshold / (lmax + 1), side="right"))


def prepare(theta: Real, lmax: int, mmax: int, spin: int) -> Recurrence:
    first = np.r_[0, np.cumsum(latitudes_by_order(theta, lmax, mmax))]
    cosine, joining = np.r_[np.cos(theta), np.zeros(2 * WIDTH)], np.zeros((2 if spin else 1, 2, first[-1]))
    recurrence = Recurrence(spin, lmax, cosine, *_reach_and_threshold(theta, lmax, mmax), first, joining)
    half_angles = np.array([np.log(np.abs(np.sin(theta / 2))), np.log(np.cos(theta / 2)), np.sign(theta)])
    _find_joining(recurrence, workspace(recurrence), half_angles, np.zeros((2, len(theta))))
    return recurrence


def workspace(recurrence: Recurrence) -> Workspace:
    spins, latitudes, ells = len(recurrence.joining), len(recurrence.reach), recurrence.lmax + BLOCK + 2
    state, block = padded((spins, 2, latitudes), "f8"), padded((spins, BLOCK, latitudes), "f4")
    slope, shift, norm = np.zeros((3, ells))
    return Workspace(slope, shift, norm, padded((2, ells), "f4"), state, block)


def lowest_multipole(recurrence: Recurrence, m: int) -> int:
    """The ℓ below which neither this order nor a higher one has a latitude in any block."""
    return max(m, int(recurrence.threshold[m] / -recurrence.reach[0]) - BLOCK - 1)


@inlined
def _active(recurrence: Recurrence, m: int, low: int, joined: int) -> int:
    """How many latitudes matter in the block that starts at `low`."""
    least_sine = recurrence.threshold[m] / min(low + BLOCK, recurrence.lmax + 1)
    count = recurrence.first[m + 1] - recurrence.first[m]
    while joined < count and -recurrence.reach[joined] >= least_sine:
        joined += 1
    return joined


@inlined
def begin_order(recurrence: Recurrence, work: Workspace, m: int) -> None:
    slope, shift, norm = work.slope, work.shift, work.norm
    spin = recurrence.spin
    start = max(m, spin)
    before, scale, root = 1.0, 1.0, 0.0  # d = scale × μ
    for ell in range(start, len(slope)):
        above = ell + 1.0
        next_root = math.sqrt((above * above - m * m) * (above * above - spin * spin)) / above
        after = before * root / next_root if ell > start else 1.0
        slope[ell] = (2 * ell + 1) * scale / (next_root * after)
        shift[ell] = slope[ell] * spin * m / max(ell * above, 1.0)
        norm[ell] = own = scale * math.sqrt((2 * ell + 1) / (4 * math.pi))
        work.signed_norm[0, ell], work.signed_norm[1, ell] = own, -own if (ell + m) & 1 else own
        before, scale, root = scale, after, next_root
    for row in range(2 * len(work.state)):
        for i in range(0, len(recurrence.reach), WIDTH):
            store(work.state, (row >> 1, row & 1, i), filled(0.0))


@inlined
def _advance(cosine: Real, work: Workspace, low: int, start: int, stop: int) -> None:
    """Step the recurrence for two vectors of latitudes at a time, since each step must wait for the one
    before.
    """
    slope, shift, state, block = work.slope, work.shift, work.state, work.block
    offset = filled(1e-20)  # It keeps clear of the tiniest float32, with which some processors are very slow.
    for spin in range(len(state)):
        sign = 1.0 - 2 * spin
        for i in range(start, stop, 2 * WIDTH):
            j = i + WIDTH
            x, x_before, x_now = load(cosine, (i,)), load(state, (spin, 0, i)), load(state, (spin, 1, i))
            y, y_before, y_now = load(cosine, (j,)), load(state, (spin, 0, j)), load(state, (spin, 1, j))
            for k in range(BLOCK):
                store(block, (spin, k, i), x_now + offset)
                store(block, (spin, k, j), y_now + offset)
                a, b = filled(slope[np.uint64(low + k)]), filled(sign * shift[np.uint64(low + k)])
                x_before, x_now = x_now, (a * x - b) * x_now - x_before
                y_before, y_now = y_now, (a * y - b) * y_now - y_before
            store(state, (spin, 0, i), x_before)
            store(state, (spin, 1, i), x_now)
            store(state, (spin, 0, j), y_before)
            store(state, (spin, 1, j), y_now)


@inlined
def next_block(recurrence: Recurrence, work: Workspace, m: int, low: int, joined: int) -> int:
    """Fill `work.block` from ℓ = `low`. Take and return the number of latitudes that have joined."""
    count, first = _active(recurrence, m, low, joined), recurrence.first[m]
    for i in range(joined, count):
        for row in range(2 * len(work.state)):
            work.state[row >> 1, row & 1, i] = recurrence.joining[row >> 1, row & 1, first + i]
    _advance(recurrence.cosine, work, low, 0, count)
    return count


@compiled
def _find_joining(recurrence: Recurrence, work: Workspace, half_angles: Real, logarithm: Real) -> None:
    """For each order, find the ℓ at which each latitude starts to matter, and its state there.

    `half_angles` are ln |sin θ/2|, ln cos θ/2 and the sign of θ. `logarithm` takes each state's scale.
    """
    state = work.state
    for m in range(len(recurrence.threshold)):
        first, count = recurrence.first[m], recurrence.first[m + 1] - recurrence.first[m]
        begin_order(recurrence, work, m)
        for spin in range(len(state)):
            s = recurrence.spin * (1 - 2 * spin)
            a, b = abs(m - s), abs(m + s)
            binomial = (math.lgamma(a + b + 1) - math.lgamma(a + 1) - math.lgamma(b + 1)) / 2
            for i in range(count):
                logarithm[spin, i] = binomial + a * half_angles[0, i] + b * half_angles[1, i]
                state[spin, 1, i] = -1 if a & 1 and (m > s) != (half_angles[2, i] < 0) else 1
        joined = 0
        for low in range(max(m, recurrence.spin), recurrence.lmax + 1, BLOCK):
            now_joined = _active(recurrence, m, low, joined)
            for spin in range(len(state)):
                for i in range(joined, now_joined):
                    half = math.exp(logarithm[spin, i] / 2)
                    for k in range(2):
                        value = state[spin, k, i] * half
                        recurrence.joining[spin, k, first + i] = value * half if abs(value) > 1e-140 else 0
                for i in range(now_joined, count):
                    size = abs(state[spin, 1, i])
                    if size > 1e20:
                        logarithm[spin, i] += math.log(size)
                        state[spin, 0, i] /= size
                        state[spin, 1, i] /= size
            joined = now_joined
            if joined == count:
                break
            _advance(recurrence.cosine, work, low, joined, count)
