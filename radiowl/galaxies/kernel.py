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
and its phase from the low nine bits of w0 or w2.
"""

from typing import NamedTuple

import numpy as np
from numba import carray

from ..arrays import Complex, Integer, Real
from ..draws import Key, Purpose, Scalar
from ..jit import compiled, stack_memory
from . import kernel_steps as steps
from .kernel_steps import (
    COUNT,
    EXTRA_SUMS,
    EXTRAS,
    GAMMA1,
    GAMMA2,
    LANES,
    ROWS,
    SHEAR1,
    SHEAR2,
    SUMS,
    UNIT_ERROR,
)
from .model import GalaxyModel

f32, u32, u64 = np.float32, np.uint32, np.uint64

_FLUSH = 256  # pairs added in float32 before the totals move to float64
_WINDOW = 256 * LANES  # cells sorted by count together

_SCRATCH_BYTES, _WORD_BYTES = 4 * ROWS * LANES, 4 * 5 * LANES


class KernelWeights(NamedTuple):
    """The coefficients of `robust` and of `optimal`. Either is empty if that estimator is not wanted."""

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
) -> Complex:
    """Return the means (e, p, p², e* p², o) of each cell, as complex64 of shape (5, cell).

    `fields` holds γ₁, γ₂, IA₁ and IA₂, with shape (4, cell). A fractional `count` gives the cell's last
    galaxy that weight. An empty cell gives zeros. With `weights`, the `EXTRA_SUMS` follow those five.
    """
    floor, scale, table = 0.0, 1.0, np.empty(0, f32)
    if model.shapes.rayleigh:
        scale, e_max = model.shapes.rayleigh
        floor = np.exp(-((e_max / scale) ** 2) / 2)
    else:
        table = model.shapes.quantiles
    settings = np.array(
        [
            floor,
            scale,
            model.angle_error / np.pi,
            model.outlier_fraction,
            model.shape_error,
            model.observed_angle_error / np.pi,
            model.lensing == "exact",
            -1 if model.round_angle_error is None else model.round_angle_error / np.pi,
            model.round_scale,
            model.unresolved_shear,
        ],
        f32,
    )
    robust, optimal = (np.array(x, f32) for x in weights or KernelWeights(np.empty(0), np.empty(0)))
    if out is None:
        out = np.empty((5 + EXTRA_SUMS if weights else 5, len(count)), np.complex64)
    words = key.words(purpose, bin_index)
    for start in range(0, len(count), _WINDOW):
        cells = slice(start, start + _WINDOW)
        # A block runs as long as its fullest cell, so cells of like count go together.
        order = np.argsort(np.minimum(count[cells], 65535).astype(np.uint16), kind="stable")
        means = np.empty((len(out), len(order)), np.complex64)
        inputs = (
            np.array(fields[:, cells], f32, order="C"),
            count[cells].astype(f32),
            pixel[cells].astype(u32),
        )
        _draw_cells(*inputs, order, settings, np.array(table), robust, optimal, *words, means)
        out[:, cells] = means
    return out


@compiled
def _draw_cells(
    fields: Real,
    count: Real,
    pixel: Integer,
    order: Integer,
    settings: Real,
    table: Real,
    robust: Real,
    optimal: Real,
    seed: Scalar,
    realisation: Scalar,
    label: Scalar,
    out: Complex,
) -> None:
    floor, scale, angle_error, outliers, shape_error, observed_error, exact = settings[:7]
    round_error, round_scale, unresolved = settings[7:]
    s = carray(stack_memory(_SCRATCH_BYTES), (ROWS, LANES), f32)
    w = carray(stack_memory(_WORD_BYTES), (5, LANES), u32)  # four random words and the pixel
    s[:], w[:] = 0, 0
    totals = np.zeros((2 * len(out), LANES))
    for start in range(0, len(order), LANES):
        used = min(LANES, len(order) - start)
        s[COUNT] = 0
        for i in range(used):
            cell = order[start + i]
            w[4, i], s[COUNT, i] = pixel[cell], count[cell]
            for k in range(4):
                s[GAMMA1 + k, i] = fields[k, cell]
        for i in range(LANES):
            s[SHEAR1, i] = s[SHEAR1 + 1, i] = s[GAMMA1, i]
            s[SHEAR2, i] = s[SHEAR2 + 1, i] = s[GAMMA2, i]
        totals[:] = 0
        pairs = int(np.ceil(s[COUNT].max() / 2))
        for pair in range(pairs):
            steps.fill_words(w, pair, realisation, label, seed)
            steps.draw_intrinsic(s, w, floor, scale, angle_error if round_error < 0 else f32(UNIT_ERROR))
            if len(table):
                steps.look_up_radii(s, table)
            for which in (0, 1):
                steps.intrinsic_shape(s, which)
                if round_error >= 0:
                    steps.scale_proxy_error(s, which, angle_error, round_error, round_scale)
            if shape_error > 0 or unresolved > 0:
                steps.fill_words(w, pair, realisation, label + u64(1 << 16), seed)
            if shape_error > 0:
                steps.draw_shape_errors(s, w, shape_error)
            if unresolved > 0:
                steps.draw_unresolved_shear(s, w, unresolved)
            if outliers > 0 or observed_error > 0:
                steps.fill_words(w, pair, realisation, label + u64(2 << 16), seed)
                steps.draw_outliers(s, w, outliers)
            if observed_error > 0:
                steps.draw_observed_errors(s, w, observed_error)
            for which in (0, 1):
                steps.proxy_direction(s, which)
                if exact:
                    steps.lens_exactly(s, which)
                else:
                    steps.lens_additively(s, which)
                steps.observe(s, which)
                if observed_error > 0:
                    steps.turn_observed(s, which)
            steps.accumulate(s, f32(2 * pair))
            if len(out) > 5:
                steps.accumulate_extras(s, f32(2 * pair), robust, optimal)
            if pair % _FLUSH == _FLUSH - 1 or pair == pairs - 1:
                for k in range(len(totals)):
                    row = SUMS + k if k < 10 else EXTRAS + k - 10
                    for i in range(LANES):
                        totals[k, i] += s[row, i]
                        s[row, i] = 0
        for i in range(used):
            share = 1 / max(np.float64(s[COUNT, i]), 1e-30)
            for k in range(len(out)):
                out[k, order[start + i]] = complex(totals[2 * k, i] * share, totals[2 * k + 1, i] * share)
