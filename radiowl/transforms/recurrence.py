"""Blocks of harmonics of spin ±2 or 0, λ = √((2ℓ + 1)/4π) d^ℓ_{m,s}(θ), for one order m on many latitudes.

The recurrence in ℓ runs in float64, on μ = λ/norm, which makes it two multiply-adds:
μ(ℓ + 1) = (slope cos θ ∓ shift) μ(ℓ) − μ(ℓ − 1). A harmonic is negligible until ℓ sin θ nears m, and far
below the smallest float. So each latitude joins in at the block where it starts to matter, with values that
were found once, with a scale of their own.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Integer, Real
from ..jit import compiled, inlined

#: Multipoles in a block.
BLOCK = 32
_LANES = 16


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
    cosine, joining = np.r_[np.cos(theta), np.zeros(_LANES)], np.zeros((2 if spin else 1, 2, first[-1]))
    recurrence = Recurrence(spin, lmax, cosine, *_reach_and_threshold(theta, lmax, mmax), first, joining)
    _find_joining(recurrence, theta, workspace(recurrence))
    return recurrence


def workspace(recurrence: Recurrence) -> Workspace:
    size = -(-len(recurrence.cosine) // _LANES) * _LANES
    slope, shift, norm = np.zeros((3, recurrence.lmax + BLOCK + 2))
    spins = len(recurrence.joining)
    return Workspace(slope, shift, norm, aligned((spins, 2, size), "f8"), aligned((spins, BLOCK, size), "f4"))


def aligned(shape: tuple[int, ...], dtype: str) -> Real:
    """Zeros that start on a cache line."""
    memory = np.zeros(math.prod(shape) + _LANES, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + math.prod(shape)].reshape(shape)


@inlined
def active(recurrence: Recurrence, m: int, low: int) -> int:
    """How many latitudes matter in the block that starts at `low`."""
    high = min(low + BLOCK, recurrence.lmax + 1)
    return int(np.searchsorted(recurrence.reach, -recurrence.threshold[m] / high, side="right"))


@compiled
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
        shift[ell] = slope[ell] * spin * m / max(ell * above, 1)
        norm[ell] = scale * math.sqrt((2 * ell + 1) / (4 * math.pi))
        before, scale, root = scale, after, next_root
    work.state[:] = 0


@inlined
def _narrow(value: float) -> np.float32:
    """The offset keeps clear of the tiniest floats, with which some processors are very slow."""
    return np.float32(value + 1e-20)


@compiled
def _advance(cosine: Real, work: Workspace, low: int, start: int, stop: int) -> None:
    x, slope = cosine[start:stop], work.slope[low:]
    for spin in range(len(work.state)):
        before, now, block = work.state[spin, 0, start:], work.state[spin, 1, start:], work.block[spin]
        shift, sign = work.shift[low:], 1.0 - 2 * spin
        for k in range(0, BLOCK, 4):
            y0, y1, y2, y3 = (
                block[k, start:],
                block[k + 1, start:],
                block[k + 2, start:],
                block[k + 3, start:],
            )
            a0, a1, a2, a3 = slope[k], slope[k + 1], slope[k + 2], slope[k + 3]
            b0, b1, b2, b3 = sign * shift[k], sign * shift[k + 1], sign * shift[k + 2], sign * shift[k + 3]
            for i in range(len(x)):
                mu0 = now[i]
                mu1 = (a0 * x[i] - b0) * mu0 - before[i]
                mu2 = (a1 * x[i] - b1) * mu1 - mu0
                mu3 = (a2 * x[i] - b2) * mu2 - mu1
                before[i], now[i] = mu3, (a3 * x[i] - b3) * mu3 - mu2
                y0[i], y1[i], y2[i], y3[i] = _narrow(mu0), _narrow(mu1), _narrow(mu2), _narrow(mu3)


@compiled
def next_block(recurrence: Recurrence, work: Workspace, m: int, low: int, joined: int) -> int:
    """Fill `work.block` from ℓ = `low`. Take and return the number of latitudes that have joined."""
    count, state, joining, first = (
        active(recurrence, m, low),
        work.state,
        recurrence.joining,
        recurrence.first[m],
    )
    for i in range(joined, count):
        for spin in range(len(state)):
            state[spin, 0, i], state[spin, 1, i] = joining[spin, 0, first + i], joining[spin, 1, first + i]
    if count:
        _advance(recurrence.cosine, work, low, 0, -(-count // _LANES) * _LANES)
    return count


@compiled
def _find_joining(recurrence: Recurrence, theta: Real, work: Workspace) -> None:
    state, logarithm = work.state, np.zeros((2, len(theta)))
    log_sine, log_cosine = np.log(np.abs(np.sin(theta / 2))), np.log(np.cos(theta / 2))
    for m in range(len(recurrence.threshold)):
        first, count = recurrence.first[m], recurrence.first[m + 1] - recurrence.first[m]
        begin_order(recurrence, work, m)
        for spin in range(len(state)):
            s = recurrence.spin * (1 - 2 * spin)
            a, b = abs(m - s), abs(m + s)
            binomial = (math.lgamma(a + b + 1) - math.lgamma(a + 1) - math.lgamma(b + 1)) / 2
            for i in range(count):
                logarithm[spin, i] = binomial + a * log_sine[i] + b * log_cosine[i]
                state[spin, 1, i] = -1 if a % 2 and (m > s) != (theta[i] < 0) else 1
        joined = 0
        for low in range(max(m, recurrence.spin), recurrence.lmax + 1, BLOCK):
            now_joined = active(recurrence, m, low)
            for spin in range(len(state)):
                for i in range(joined, now_joined):
                    half = math.exp(logarithm[spin, i] / 2)
                    for k in range(2):
                        value = state[spin, k, i] * half
                        recurrence.joining[spin, k, first + i] = value * half if abs(value) > 1e-140 else 0
                for i in range(now_joined, count):
                    if abs(state[spin, 1, i]) > 1e20:
                        logarithm[spin, i] += math.log(abs(state[spin, 1, i]))
                        state[spin, 0, i] /= abs(state[spin, 1, i])
                        state[spin, 1, i] /= abs(state[spin, 1, i])
            joined = now_joined
            if joined == count:
                break
            _advance(recurrence.cosine, work, low, joined, count)
