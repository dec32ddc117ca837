"""The kernel's compiled loop, which puts the steps in their order. `kernel` prepares its arguments.

Cells go in blocks of `LANES`. A block is always full, so a cell's arithmetic is the same wherever a chunk
puts it.

One Philox block makes two galaxies, A and B. Its words w0 to w3 give:

    purpose      w0              w1              w2                w3
    + 0          |e_ran| of A    |e_ran| of B    Box-Muller radius phases of A (low) and B (high)
                 low bytes: Box-Muller phase     for proxy errors
    + 1          |δ| of A        phase of δ      |δ| of B          phase of δ
    + 2          Box-Muller pair for α_obs       outlier A         outlier B

Block + 1 has bits to spare, which draw the unresolved shear: its modulus from the high half of w1 or w3,
and its phase from the low nine bits of w0 or w2. `disc_steps` and `faraday_steps` have further blocks.
"""

from typing import NamedTuple

import numpy as np
from numba import carray

from ..arrays import Complex, Integer, Real
from ..draws import Purpose, Scalar
from ..jit import compiled, inlined, stack_memory
from . import disc_steps as discs
from . import faraday_steps as faraday
from . import kernel_steps as steps
from .disc_steps import POLARISED_SNR, TOTAL_SNR, WEIGHT_ROWS, Extension
from .faraday_steps import ALL_ROWS
from .harmonics import SURE
from .kernel_steps import COUNT, LANES, MEANS, OUTLIER, SKY_ROWS, SUMS, UNIT_ERROR

f32, u32, u64 = np.float32, np.uint32, np.uint64

_LAST_PRODUCT, _SNRS = MEANS.index("robust_shear") - 1, MEANS.index("snrs")
_FLUSH = 256  # pairs added in float32 before the totals move to float64
MOST_SKIES = 3
_SCRATCH_BYTES, _SKY_BYTES, _WEIGHT_BYTES, _WORD_BYTES = (
    4 * LANES * rows for rows in (ALL_ROWS, MOST_SKIES * SKY_ROWS, 2 * WEIGHT_ROWS, 5)
)
_SHARE_BYTES = 8 * LANES
_TO_OWN_RM = u64((Purpose.OWN_RM - Purpose.POLARISED) << 16)


class Basics(NamedTuple):
    """The parameters of the paper's galaxies, in float32. Angles are in turns of 2α."""

    #: A shape's modulus is `scale` √(−2 ln u), for a uniform u above `floor`.
    floor: Scalar
    scale: Scalar
    angle_error: Scalar
    is_exact: bool


class Realism(NamedTuple):
    """What other galaxies and radiowl's own estimators need. A kernel given none is compiled without."""

    #: The `look_up_table` of the moduli. It is empty if they are Rayleigh's.
    moduli: Integer
    outliers: Scalar
    shape_error: Scalar
    observed_error: Scalar
    #: Negative if a proxy's error does not depend on the shape.
    round_error: Scalar
    round_scale: Scalar
    has_unresolved_shear: bool
    robust: Real
    optimal: Real


@compiled
def draw_cells(
    fields: Real,
    of_skies: Real,
    count: Real,
    pixel: Integer,
    order: Integer,
    basics: Basics,
    realism: Realism | None,
    more: Extension | None,
    turns: tuple[Real, Scalar] | None,
    words: tuple[Scalar, Scalar, Scalar],
    wanted: Integer,
    totals: Real,
    out: Real,
    kept: tuple[Complex, Integer] | None,
) -> None:
    """Draw the galaxies of each cell, and sum those of `MEANS` that are `wanted`, in increasing order.

    `of_skies` has a row for each `Sky`. `turns` are each cell's Faraday turn, and the rms of the galaxies'
    own. `out` takes each mean's two parts, for the cells in their `order`.

    numba drops the branches on an argument that is None before it compiles, so nobody waits for those.
    """
    s = carray(stack_memory(_SCRATCH_BYTES), (ALL_ROWS, LANES), f32)
    skies = carray(stack_memory(_SKY_BYTES), (MOST_SKIES, SKY_ROWS, LANES), f32)
    weights = carray(stack_memory(_WEIGHT_BYTES), (2, WEIGHT_ROWS, LANES), f32)
    w = carray(stack_memory(_WORD_BYTES), (5, LANES), u32)  # four random words and the pixel
    shares = carray(stack_memory(_SHARE_BYTES), (LANES,), np.float64)
    s[:], skies[:], w[:] = 0, 0, 0
    s[OUTLIER : OUTLIER + 2] = 1
    s[POLARISED_SNR : TOTAL_SNR + 2] = SURE
    has_products = has_weights = has_snrs = False
    for mean in wanted:
        has_products |= 0 < mean <= _LAST_PRODUCT
        has_weights |= _LAST_PRODUCT < mean <= _SNRS
        has_snrs |= mean == _SNRS
    needs = has_products, has_weights, has_snrs, wanted[-1] > _SNRS
    for start in range(0, len(order), LANES):
        used, fullest = min(LANES, len(order) - start), f32(0)
        s[COUNT] = 0
        for i in range(used):
            cell = np.uint64(order[start + i])
            w[4, i], s[COUNT, i], fullest = pixel[cell], count[cell], max(fullest, count[cell])
            if turns is not None:
                s[faraday.CELL_TURN, i] = turns[0][cell]
            for k in range(SUMS):
                skies[0, k, i] = fields[k, cell]
        for sky in range(len(out) - 1, -1, -1):
            for k in range(SUMS):
                for i in range(LANES):
                    skies[sky, k, i] = of_skies[sky, 0] * skies[0, k, i]
        pairs = int(np.ceil(fullest / 2))
        for first in range(0, max(pairs, 1), _FLUSH):
            for pair in range(first, min(first + _FLUSH, pairs)):
                number = f32(2 * pair)
                present = 2 if fullest > number + f32(1) else 1
                _draw_pair(s, w, basics, realism, more, pair, present, words)
                for which in (0, 1):
                    if more is not None and len(more.adaptive) and which < present:
                        discs.find_weights(s, weights, more, which, number + f32(which))
                if turns is not None:
                    _draw_turns(s, w, turns[1], pair, words)
                for sky in range(len(out)):
                    own = skies[sky]
                    _observe_pair(s, own, basics, realism, more, turns, of_skies[sky, 1], number, needs)
                    for which in (0, 1):
                        if which < present:
                            _add_further(s, own, weights, realism, more, turns, which, number, needs)
                if kept is not None:
                    _keep_pair(s, order[start : start + used], pair, kept[0], kept[1])
            for sky in range(len(out)):
                for k in range(2 * len(wanted)):
                    row = np.uint64(SUMS + 2 * wanted[k // 2] + k % 2)
                    for i in range(LANES):
                        totals[sky, k, i] = (totals[sky, k, i] if first else 0.0) + skies[sky, row, i]
                        skies[sky, row, i] = 0
        for i in range(LANES):
            shares[i] = 1 / max(np.float64(s[COUNT, i]), 1e-30)
        for sky in range(len(out)):
            for k in range(2 * len(wanted)):
                for i in range(LANES):
                    out[sky, k, np.uint64(start + i)] = totals[sky, k, i] * shares[i]


@compiled
def put_back(parts: Real, order: Integer, out: Complex) -> None:
    """Write a mean's real and imaginary parts at their cells' places."""
    for i in range(len(order)):
        out[np.uint64(order[i])] = complex(parts[0, i], parts[1, i])


@inlined
def _keep_pair(s: Real, cells: Integer, pair: int, out: Complex, firsts: Integer) -> None:
    """Copy the pair of each of these cells to its place among all galaxies, unless the cell has run out."""
    for i in range(len(cells)):
        for which in range(2):
            if 2 * pair + which < s[COUNT, i]:
                place = firsts[cells[i]] + 2 * pair + which
                out[0, place] = complex(s[steps.E1 + which, i], s[steps.E2 + which, i])
                out[1, place] = complex(s[steps.P1 + which, i], s[steps.P2 + which, i])
                out[2, place] = complex(s[POLARISED_SNR + which, i], s[TOTAL_SNR + which, i])
                out[3, place] = complex(s[steps.TURN1 + which, i], s[steps.TURN2 + which, i])
                out[4, place] = s[faraday.OWN_TURN + which, i]


@inlined
def _draw_pair(
    s: Real,
    w: Integer,
    basics: Basics,
    realism: Realism | None,
    more: Extension | None,
    pair: int,
    present: int,
    words: tuple[Scalar, Scalar, Scalar],
) -> None:
    """Draw all of two galaxies' random numbers that are the same under every twin's sky.

    Only so many of them are `present` in any of the cells. One that is not has no weight.
    """
    seed, realisation, label = words
    angle_error, is_radio = basics.angle_error, False
    if realism is not None and realism.round_error >= 0:
        angle_error = f32(UNIT_ERROR)
    steps.fill_words(w, pair, realisation, label, seed)
    if more is not None:
        is_radio = len(more.fractions) > 0
    if not is_radio:
        steps.draw_radii(s, w, basics.floor, basics.scale)
    steps.draw_angles(s, w, angle_error)
    if more is not None:
        for which in (0, 1):
            if is_radio and which < present:
                discs.draw_sources(s, w, more, which, pair, realisation, label, seed)
        if more.lumpiness > 0:
            steps.fill_words(w, pair, realisation, label + u64(10 << 16), seed)
            discs.draw_lumps(s, w)
    if realism is not None:
        if len(realism.moduli):
            steps.look_up(s, realism.moduli, steps.RADIUS, steps.RADIUS)
        if len(realism.moduli) and present == 2:
            steps.look_up(s, realism.moduli, steps.RADIUS + 1, steps.RADIUS + 1)
        if realism.shape_error > 0 or realism.has_unresolved_shear or is_radio:
            steps.fill_words(w, pair, realisation, label + u64(1 << 16), seed)
        if realism.shape_error > 0 or is_radio:
            steps.draw_shape_errors(s, w, f32(1) if is_radio else realism.shape_error)
        if more is not None:
            for which in range(2 if is_radio else 0):
                discs.scale_shape_errors(s, more, which, realism.shape_error)
        if realism.has_unresolved_shear:
            steps.draw_unresolved_shear(s, w)
        if realism.outliers > 0 or realism.observed_error > 0:
            steps.fill_words(w, pair, realisation, label + u64(2 << 16), seed)
        if realism.observed_error > 0:
            steps.draw_observed_errors(s, w, realism.observed_error)
        if realism.outliers > 0:
            steps.draw_outliers(s, w, realism.outliers)
    steps.axes(s)
    if realism is None or realism.round_error < 0:
        steps.twists(s)


@inlined
def _draw_turns(s: Real, w: Integer, rms: Scalar, pair: int, words: tuple[Scalar, Scalar, Scalar]) -> None:
    seed, realisation, label = words
    if rms > 0:
        steps.fill_words(w, pair, realisation, label + _TO_OWN_RM, seed)
        faraday.draw_own_turns(s, w, rms)
    faraday.faraday_factors(s)


@inlined
def _observe_pair(
    s: Real,
    sky: Real,
    basics: Basics,
    realism: Realism | None,
    more: Extension | None,
    turns: tuple[Real, Scalar] | None,
    unresolved: Scalar,
    number: Scalar,
    needs: tuple[bool, bool, bool, bool],
) -> None:
    """Add the pair to one sky's sums of e and p. `number` is galaxy A's in its cell.

    `needs` says whether to add more than e: the other products of e and p, the weighted sums, the S/N, and
    `TURN_MEANS`.
    """
    with_products = needs[0]
    for which in (0, 1):
        if more is not None and more.turning > 0:
            discs.turned_shape(s, sky, which, more.turning)
        else:
            steps.intrinsic_shape(s, sky, which)
        if realism is not None and realism.round_error >= 0:
            errors = basics.angle_error, realism.round_error, realism.round_scale
            steps.twist_by_shape(s, which, *errors)
        steps.proxy_direction(s, which)
        if more is not None:
            discs.finish_source(s, more, which)
        if turns is not None:
            faraday.turn_proxy(s, which)
        if basics.is_exact:
            steps.lens_exactly(s, sky, which, unresolved)
        else:
            steps.lens_additively(s, sky, which, unresolved)
        if not with_products:
            steps.add_shape_error(s, which)
            continue
        steps.observe(s, which)
        if realism is not None and realism.observed_error > 0:
            steps.turn_observed(s, which)
    if with_products:
        steps.accumulate(s, sky, number)
    else:
        steps.accumulate_shapes(s, sky, number)


@inlined
def _add_further(
    s: Real,
    sky: Real,
    weights: Real,
    realism: Realism | None,
    more: Extension | None,
    turns: tuple[Real, Scalar] | None,
    which: int,
    number: Scalar,
    needs: tuple[bool, bool, bool, bool],
) -> None:
    """After `_observe_pair`, add one galaxy to the other sums that it `needs`."""
    (_, with_weights, with_snrs, with_turn_terms), number = needs, number + f32(which)
    if realism is not None and with_weights:
        steps.misalign(s, which)
        if len(realism.robust) or len(realism.optimal):
            steps.accumulate_extras(s, sky, which, number, realism.robust, realism.optimal)
    if more is not None and with_weights:
        discs.accumulate(s, sky, weights, more, which, number, with_snrs)
    if turns is not None and with_turn_terms:
        faraday.add_turn_terms(s, sky, which, number)
