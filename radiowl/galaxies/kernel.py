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
and its phase from the low nine bits of w0 or w2. `disc_steps` has further blocks.
"""

from typing import NamedTuple

import numpy as np
from numba import carray

from ..arrays import Complex, Integer, Real
from ..draws import Key, Purpose, Scalar
from ..jit import compiled, stack_memory
from . import disc_steps as discs
from . import kernel_steps as steps
from .disc_steps import ALL_ROWS, POLARISED_SNR, TOTAL_SNR, Extension
from .discs import RadioSources
from .harmonics import SURE, Blurs
from .kernel_steps import COUNT, EXTRAS, GAMMA1, GAMMA2, LANES, SHEAR1, SHEAR2, SUMS, UNIT_ERROR
from .model import GalaxyModel
from .sample import GalaxySample, draw_lots

f32, u32, u64 = np.float32, np.uint32, np.uint64

#: The rows of `simulate_sums` that follow its first five. A response is real.
ROBUST_PHI, ROBUST_RESPONSE, SHEAR_SCORE, IA_SCORE, ADAPTIVE_PHI, ADAPTIVE_RESPONSE, _SNRS = range(5, 12)
_FLUSH = 256  # pairs added in float32 before the totals move to float64
_WINDOW = 256 * LANES  # cells sorted by count together

_SCRATCH_BYTES, _WORD_BYTES = 4 * ALL_ROWS * LANES, 4 * 5 * LANES
_NONE = np.empty(0, f32)


class KernelWeights(NamedTuple):
    """The coefficients of radiowl's own estimators. Each is empty if that estimator is not wanted."""

    robust: Real = _NONE
    optimal: Real = _NONE
    adaptive: Real = _NONE
    #: With `RadioSources`, each has its own shape error. `robust` then takes these weights of its scales.
    robust_scales: Real = _NONE
    #: For that and for `adaptive`.
    told: Blurs = Blurs(0, 0, 0)

    @property
    def rows(self) -> int:
        """How many `simulate_sums` returns."""
        return ADAPTIVE_RESPONSE + 1 if len(self.adaptive) else IA_SCORE + 1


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
    galaxy that weight. An empty cell gives zeros. With `weights`, further rows follow those five.
    """
    floor, scale, table = 0.0, 1.0, _NONE
    if model.shapes.rayleigh and not model.radio:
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
    if out is None:
        out = np.empty((weights.rows if weights else 5, len(count)), np.complex64)
    weights = weights or KernelWeights()
    robust, optimal = np.array(_NONE if model.radio else weights.robust, f32), np.array(weights.optimal, f32)
    more = _extension(model, weights, purpose == Purpose.POLARISED)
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
        _draw_cells(*inputs, order, settings, np.array(table), robust, optimal, more, *words, means)
        out[:, cells] = means
    return out


def _extension(model: GalaxyModel, weights: KernelWeights, with_angle: bool) -> Extension | None:
    if model.alignment == "shift" and not (model.lumpiness or model.radio or len(weights.adaptive)):
        return None
    radio = model.radio or RadioSources()
    return Extension(
        turning=f32(1 / model.shapes.moment(2) if model.alignment == "turn" else 0),
        lumpiness=f32(model.lumpiness),
        fractions=np.array(radio.polarised_fraction(model.shapes.quantiles) if model.radio else _NONE, f32),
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


def draw_one_by_one(model: GalaxyModel, galaxies: int, key: Key) -> GalaxySample:
    """Galaxies with an angle and no signal. Each is the whole of a cell."""
    out = np.empty((_SNRS + 1 if model.radio else 5, galaxies), np.complex64)
    number, weight = np.arange(galaxies), np.ones(galaxies, f32)
    simulate_sums(np.zeros((4, galaxies), f32), weight, number, model, key, out=out)
    sample = GalaxySample(out[0].copy(), out[1].copy(), weight, lot=draw_lots(number))
    if not model.radio:
        return sample
    polarised, total = out[_SNRS].real.copy(), out[_SNRS].imag.copy()
    return sample._replace(
        shape_error=model.radio.shape_error(total), polarised_snr=polarised, total_snr=total
    )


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
    more: Extension | None,
    seed: Scalar,
    realisation: Scalar,
    label: Scalar,
    out: Complex,
) -> None:
    """numba drops the branches on `more` before it compiles, so those who need none never wait for them."""
    floor, scale, angle_error, outliers, shape_error, observed_error, exact = settings[:7]
    round_error, round_scale, unresolved = settings[7:]
    s = carray(stack_memory(_SCRATCH_BYTES), (ALL_ROWS, LANES), f32)
    w = carray(stack_memory(_WORD_BYTES), (5, LANES), u32)  # four random words and the pixel
    s[:], w[:] = 0, 0
    is_radio = False
    if more is not None:
        is_radio = len(more.fractions) > 0
        s[POLARISED_SNR : TOTAL_SNR + 2] = SURE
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
            if more is not None and is_radio:
                for which in (0, 1):
                    discs.draw_sources(s, w, more, which, pair, realisation, label, seed)
            if len(table):
                steps.look_up_radii(s, table)
            for which in (0, 1):
                if more is not None and more.turning > 0:
                    discs.turned_shape(s, which, more.turning)
                else:
                    steps.intrinsic_shape(s, which)
                if round_error >= 0:
                    steps.scale_proxy_error(s, which, angle_error, round_error, round_scale)
            if shape_error > 0 or unresolved > 0 or is_radio:
                steps.fill_words(w, pair, realisation, label + u64(1 << 16), seed)
            if shape_error > 0 or is_radio:
                steps.draw_shape_errors(s, w, f32(1) if is_radio else shape_error)
            if unresolved > 0:
                steps.draw_unresolved_shear(s, w, unresolved)
            if outliers > 0 or observed_error > 0:
                steps.fill_words(w, pair, realisation, label + u64(2 << 16), seed)
                steps.draw_outliers(s, w, outliers)
            if observed_error > 0:
                steps.draw_observed_errors(s, w, observed_error)
            if more is not None and more.lumpiness > 0:
                steps.fill_words(w, pair, realisation, label + u64(10 << 16), seed)
            for which in (0, 1):
                steps.proxy_direction(s, which)
                if more is not None:
                    discs.finish_source(s, w, more, which, shape_error)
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
                if more is not None:
                    discs.accumulate(s, more, f32(2 * pair), len(out) > _SNRS)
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
