"""Draw every galaxy of a realisation and add it into its cell's sums, without storing it.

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

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numba import carray

from ..arrays import Complex, Integer, Real
from ..draws import Key, Purpose, Scalar
from ..jit import compiled, inlined, stack_memory
from ..teams import each, runs_of
from . import disc_steps as discs
from . import faraday_steps as faraday
from . import kernel_steps as steps
from .disc_steps import POLARISED_SNR, TOTAL_SNR, WEIGHT_ROWS, Extension
from .discs import RadioSources
from .faraday_steps import ALL_ROWS
from .harmonics import SURE, Blurs
from .kernel_steps import COUNT, LANES, MEANS, OUTLIER, SKY_ROWS, SUMS, TURN_MEANS, UNIT_ERROR
from .model import GalaxyModel

f32, u32, u64 = np.float32, np.uint32, np.uint64

#: The means from which the paper's estimators are made.
FIVE_MEANS = ("e", "p", "p2", "conj_e_p2", "o")
_LAST_PRODUCT, _SNRS = MEANS.index("robust_shear") - 1, MEANS.index("snrs")
_FLUSH = 256  # pairs added in float32 before the totals move to float64
_WINDOW = 256 * LANES  # cells sorted by count together

_MOST_SKIES = 3
_SCRATCH_BYTES, _SKY_BYTES, _WEIGHT_BYTES, _WORD_BYTES = (
    4 * LANES * rows for rows in (ALL_ROWS, _MOST_SKIES * SKY_ROWS, 2 * WEIGHT_ROWS, 5)
)
_SHARE_BYTES = 8 * LANES
_NONE = np.empty(0, f32)
_TO_OWN_RM = u64((Purpose.OWN_RM - Purpose.POLARISED) << 16)


class KernelWeights(NamedTuple):
    """The coefficients of radiowl's own estimators. Each is empty if that estimator is not wanted."""

    robust: Real = _NONE
    optimal: Real = _NONE
    adaptive: Real = _NONE
    #: With `RadioSources`, each has its own shape error. `robust` then takes these weights of its scales.
    robust_scales: Real = _NONE
    #: For that and for `adaptive`.
    told: Blurs = Blurs(0, 0, 0)


class Draws(NamedTuple):
    """Which galaxies to draw. A fractional number of them gives the cell's last that weight."""

    key: Key
    bin_index: int
    purpose: int
    pixel: Integer
    galaxies: Real
    #: The Faraday turn of each cell's proxy angles, in radians from north through east.
    turn: Real | None = None


class Sky(NamedTuple):
    """One of the skies under which the same galaxies are observed."""

    #: Of the true fields.
    multiple: float
    unresolved_shear: float


class _Basics(NamedTuple):
    """The parameters of the paper's galaxies, in float32. Angles are in turns of 2α."""

    #: A shape's modulus is `scale` √(−2 ln u), for a uniform u above `floor`.
    floor: Scalar
    scale: Scalar
    angle_error: Scalar
    is_exact: bool


class _Realism(NamedTuple):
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


def simulate_sums(
    fields: Real,
    count: Real,
    pixel: Integer,
    model: GalaxyModel,
    key: Key,
    bin_index: int = 0,
    purpose: int = Purpose.POLARISED,
    out: Complex | None = None,
    weights: KernelWeights | None = None,
    rows: Sequence[str] = FIVE_MEANS,
) -> Complex:
    """Return these of `MEANS` for each cell, as complex64 of shape (row, cell).

    `fields` holds γ₁, γ₂, IA₁ and IA₂, with shape (4, cell). An empty cell gives zeros. The rows of
    radiowl's own estimators need their `weights`.
    """
    if out is None:
        out = np.empty((len(rows), len(count)), np.complex64)
    draws = Draws(key, bin_index, purpose, pixel, count)
    observe_skies(draws, model, fields, [Sky(1, model.unresolved_shear)], weights, rows, out[None])
    return out


def observe_skies(
    draws: Draws,
    model: GalaxyModel,
    fields: Real,
    skies: Sequence[Sky],
    weights: KernelWeights | None,
    rows: Sequence[str],
    out: Complex,
    galaxies: Complex | None = None,
) -> None:
    """`simulate_sums` for one set of galaxies under up to three skies, along the first axis of `out`.

    `galaxies` receives the galaxies themselves under the last sky, cell by cell: (5, galaxy). Its rows are
    e, p, "snrs", any turn of the observed direction, and any Faraday turn of the galaxy's own.
    """
    assert len(skies) == len(out) <= _MOST_SKIES
    of_skies, is_blurred = np.array(skies, f32), any(sky.unresolved_shear for sky in skies)
    floor, scale, moduli = 0.0, 1.0, _NONE
    if model.shapes.rayleigh and not model.radio:
        scale, e_max = model.shapes.rayleigh
        floor = np.exp(-((e_max / scale) ** 2) / 2)
    else:
        moduli = np.array(model.shapes.quantiles, f32)
    basics = _Basics(f32(floor), f32(scale), f32(model.angle_error / np.pi), model.lensing == "exact")
    more = _extension(model, weights or KernelWeights(), draws.purpose == Purpose.POLARISED)
    realism: _Realism | None = _realism(model, weights or KernelWeights(), moduli, is_blurred)
    has_errors = model.outlier_fraction or model.shape_error or model.observed_angle_error or is_blurred
    if not (more or weights or has_errors or len(moduli) or model.round_angle_error is not None):
        realism = None
    words = draws.key.words(draws.purpose, draws.bin_index)
    wanted, places = np.unique([MEANS.index(name) for name in rows], return_inverse=True)
    own_turn = f32(model.own_turn)
    is_turned = draws.turn is not None or model.own_turn or model.mean_turn or TURN_MEANS[0] in rows
    firsts = None if galaxies is None else np.cumsum(np.r_[0, np.ceil(draws.galaxies)], dtype=np.int64)

    def draw_window(cells: slice) -> None:
        count, pixel = draws.galaxies[cells].astype(f32), draws.pixel[cells].astype(u32)
        # A block runs as long as its fullest cell, so cells of like count go together.
        order = np.argsort(np.minimum(count, 65535).astype(np.uint16), kind="stable")
        signal = np.array(fields[:, cells], f32, order="C"), of_skies
        means, totals = (
            np.empty((len(out), 2 * len(wanted), len(order) + LANES), f32),
            np.empty((len(out), SKY_ROWS, LANES)),
        )
        kept = None if galaxies is None or firsts is None else (galaxies, firsts[cells])
        turns = None
        if is_turned and draws.purpose == Purpose.POLARISED:
            of_cells = np.zeros(len(order)) if draws.turn is None else draws.turn[cells]
            turns = np.array(of_cells + model.mean_turn, f32), own_turn
        _draw_cells(
            *signal, count, pixel, order, basics, realism, more, turns, words, wanted, totals, means, kept
        )
        for sky, (row, place) in product(range(len(out)), enumerate(places)):
            _put_back(means[sky, 2 * place : 2 * place + 2], order, out[sky, row, cells])

    each(draw_window, runs_of(_WINDOW, len(draws.galaxies)))


def _realism(
    model: GalaxyModel, weights: KernelWeights, moduli: Real, has_unresolved_shear: bool
) -> _Realism:
    return _Realism(
        moduli=steps.look_up_table(moduli),
        outliers=f32(model.outlier_fraction),
        shape_error=f32(model.shape_error),
        observed_error=f32(model.observed_angle_error / np.pi),
        round_error=f32(-1 if model.round_angle_error is None else model.round_angle_error / np.pi),
        round_scale=f32(model.round_scale),
        has_unresolved_shear=has_unresolved_shear,
        robust=np.array(_NONE if model.radio else weights.robust, f32),
        optimal=np.array(weights.optimal, f32),
    )


def _extension(model: GalaxyModel, weights: KernelWeights, with_angle: bool) -> Extension | None:
    if model.alignment == "shift" and not (model.lumpiness or model.radio or len(weights.adaptive)):
        return None
    radio = model.radio or RadioSources()
    return Extension(
        turning=f32(1 / model.shapes.moment(2) if model.alignment == "turn" else 0),
        lumpiness=f32(model.lumpiness),
        fractions=steps.look_up_table(
            radio.polarised_fraction(model.shapes.quantiles) if model.radio else _NONE
        ),
        least_snr=f32(radio.least_snr),
        count_slope=f32(radio.count_slope),
        cut=f32(radio.cut),
        faint_shape_error=f32(radio.faint_shape_error),
        share_with_stokes=f32(radio.share_with_stokes),
        with_angle=bool(with_angle),
        adaptive=np.array(weights.adaptive, f32),
        robust_scales=np.array(weights.robust_scales if model.radio else _NONE, f32),
        told=(f32(weights.told[0]), f32(weights.told[1]), f32(weights.told[2])),
    )


@compiled
def _draw_cells(
    fields: Real,
    of_skies: Real,
    count: Real,
    pixel: Integer,
    order: Integer,
    basics: _Basics,
    realism: _Realism | None,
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
    skies = carray(stack_memory(_SKY_BYTES), (_MOST_SKIES, SKY_ROWS, LANES), f32)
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
def _put_back(parts: Real, order: Integer, out: Complex) -> None:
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
    basics: _Basics,
    realism: _Realism | None,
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
    basics: _Basics,
    realism: _Realism | None,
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
    realism: _Realism | None,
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
