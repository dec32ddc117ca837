"""Draw every galaxy of a realisation and add it into its cell's sums, without storing it.

The innermost loops run over `LANES` cells and have no branches, so they vectorise. Each is short, so
that the processor overlaps its iterations. They share one scratch array with constant rows, which lets
the compiler prove that they do not alias. Blocks are always full, so a cell's arithmetic is the same
wherever a chunk puts it.

One Philox block makes two galaxies, A and B. Its words w0 to w3 give:

    purpose      w0              w1              w2                w3
    + 0          |e_ran| of A    |e_ran| of B    Box-Muller radius phases of A (low) and B (high)
                 low bytes: Box-Muller phase     for proxy errors
    + 1          |δ| of A        phase of δ      |δ| of B          phase of δ
    + 2          Box-Muller pair for α_obs       outlier A         outlier B
"""

import numpy as np
from numba import carray

from ..arrays import Complex, Integer, Real
from ..draws import Key, Purpose, Scalar, normal_pair, phasor, philox, rayleigh, short_turn, uniform, wrapped
from ..jit import compiled, inlined, stack_memory
from .model import GalaxyModel
from .shapes import DEVIATE_MAX, QUANTILES

f32, u32, u64 = np.float32, np.uint32, np.uint64

LANES = 64
_FLUSH = 256  # pairs added in float32 before the totals move to float64
_WINDOW = 256 * LANES  # cells sorted by count together

# Rows of the scratch array. Those from RADIUS on come in twos, for galaxies A and B.
COUNT, GAMMA1, GAMMA2, IA1, IA2, SUMS = range(6)
RADIUS, PHASE, PROXY, DELTA1, DELTA2, TURN1, TURN2, E1, E2, P1, P2, O1, O2, ROWS = range(
    SUMS + 10, SUMS + 38, 2
)
_SCRATCH_BYTES, _WORD_BYTES = 4 * ROWS * LANES, 4 * 5 * LANES


def simulate_sums(
    fields: Real,
    count: Real,
    pixel: Integer,
    model: GalaxyModel,
    key: Key,
    bin_index: int = 0,
    purpose: int = Purpose.POLARISED,
    out: Complex | None = None,
) -> Complex:
    """Return the means (e, p, p², e* p², o) of each cell, as complex64 of shape (5, cell).

    `fields` holds γ₁, γ₂, IA₁ and IA₂, with shape (4, cell). A fractional `count` gives the cell's last
    galaxy that weight. An empty cell gives zeros.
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
        ],
        f32,
    )
    if out is None:
        out = np.empty((5, len(count)), np.complex64)
    words = key.words(purpose, bin_index)
    for start in range(0, len(count), _WINDOW):
        cells = slice(start, start + _WINDOW)
        # A block runs as long as its fullest cell, so cells of like count go together.
        order = np.argsort(np.minimum(count[cells], 65535).astype(np.uint16), kind="stable")
        means = np.empty((5, len(order)), np.complex64)
        inputs = (
            np.array(fields[:, cells], f32, order="C"),
            count[cells].astype(f32),
            pixel[cells].astype(u32),
        )
        _draw_cells(*inputs, order, settings, np.array(table), *words, means)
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
    seed: Scalar,
    realisation: Scalar,
    label: Scalar,
    out: Complex,
) -> None:
    floor, scale, angle_error, outliers, shape_error, observed_error, exact = settings
    s = carray(stack_memory(_SCRATCH_BYTES), (ROWS, LANES), f32)
    w = carray(stack_memory(_WORD_BYTES), (5, LANES), u32)  # four random words and the pixel
    s[:], w[:] = 0, 0
    totals = np.zeros((10, LANES))
    for start in range(0, len(order), LANES):
        used = min(LANES, len(order) - start)
        s[COUNT] = 0
        for i in range(used):
            cell = order[start + i]
            w[4, i], s[COUNT, i] = pixel[cell], count[cell]
            for k in range(4):
                s[GAMMA1 + k, i] = fields[k, cell]
        totals[:] = 0
        pairs = int(np.ceil(s[COUNT].max() / 2))
        for pair in range(pairs):
            _fill_words(w, pair, realisation, label, seed)
            _draw_intrinsic(s, w, floor, scale, angle_error)
            if len(table):
                _look_up_radii(s, table)
            if shape_error > 0:
                _fill_words(w, pair, realisation, label + u64(1 << 16), seed)
                _draw_shape_errors(s, w, shape_error)
            if outliers > 0 or observed_error > 0:
                _fill_words(w, pair, realisation, label + u64(2 << 16), seed)
                _draw_angle_errors(s, w, outliers, observed_error)
            for which in (0, 1):
                _intrinsic_shape(s, which)
                _proxy_direction(s, which)
                if exact:
                    _lens_exactly(s, which)
                else:
                    _lens_additively(s, which)
                _observe(s, which)
                if observed_error > 0:
                    _turn_observed(s, which)
            _accumulate(s, f32(2 * pair))
            if pair % _FLUSH == _FLUSH - 1 or pair == pairs - 1:
                for k in range(10):
                    for i in range(LANES):
                        totals[k, i] += s[SUMS + k, i]
                        s[SUMS + k, i] = 0
        for i in range(used):
            share = 1 / max(np.float64(s[COUNT, i]), 1e-30)
            for k in range(5):
                out[k, order[start + i]] = complex(totals[2 * k, i] * share, totals[2 * k + 1, i] * share)


@inlined
def _fill_words(w: Integer, pair: int, realisation: Scalar, label: Scalar, seed: Scalar) -> None:
    for i in range(LANES):
        w[0, i], w[1, i], w[2, i], w[3, i] = philox(w[4, i], pair, realisation, label, seed)


@inlined
def _draw_intrinsic(s: Real, w: Integer, floor: Scalar, scale: Scalar, angle_error: Scalar) -> None:
    for i in range(LANES):
        s[RADIUS, i] = scale * rayleigh(floor + (f32(1) - floor) * uniform(w[0, i]))
        s[RADIUS + 1, i] = scale * rayleigh(floor + (f32(1) - floor) * uniform(w[1, i]))
    for i in range(LANES):
        s[PHASE, i] = short_turn(w[3, i])
        s[PHASE + 1, i] = short_turn(u32(w[3, i] >> u32(16)))
        a, b = normal_pair(w[2, i], u32((w[0, i] & u32(255)) | (w[1, i] << u32(8))))
        s[PROXY, i], s[PROXY + 1, i] = wrapped(angle_error * a), wrapped(angle_error * b)


@inlined
def _look_up_radii(s: Real, table: Real) -> None:
    for row in (RADIUS, RADIUS + 1):
        for i in range(LANES):
            position = s[row, i] * f32(QUANTILES / DEVIATE_MAX)
            below = u32(position)
            s[row, i] = table[below] + (position - f32(below)) * (table[below + u32(1)] - table[below])


@inlined
def _draw_shape_errors(s: Real, w: Integer, sigma: Scalar) -> None:
    for i in range(LANES):
        a1, a2 = normal_pair(w[0, i], w[1, i])
        b1, b2 = normal_pair(w[2, i], w[3, i])
        s[DELTA1, i], s[DELTA2, i] = sigma * a1, sigma * a2
        s[DELTA1 + 1, i], s[DELTA2 + 1, i] = sigma * b1, sigma * b2


@inlined
def _draw_angle_errors(s: Real, w: Integer, outliers: Scalar, observed_error: Scalar) -> None:
    stretch = f32(1) / max(outliers, f32(1e-30))
    for i in range(LANES):
        a, b = normal_pair(w[0, i], w[1, i])
        s[TURN1, i], s[TURN2, i] = phasor(wrapped(observed_error * a))
        s[TURN1 + 1, i], s[TURN2 + 1, i] = phasor(wrapped(observed_error * b))
        # Given that a uniform deviate is below f, it is uniform below f: one word picks and turns.
        a, b = uniform(w[2, i]) * stretch, uniform(w[3, i]) * stretch
        core_a, core_b = s[PROXY, i], s[PROXY + 1, i]
        s[PROXY, i] = a - f32(0.5) if a < f32(1) else core_a
        s[PROXY + 1, i] = b - f32(0.5) if b < f32(1) else core_b


@inlined
def _times(a1: Scalar, a2: Scalar, b1: Scalar, b2: Scalar) -> tuple[Scalar, Scalar]:
    return a1 * b1 - a2 * b2, a1 * b2 + a2 * b1


@inlined
def _direction(a1: Scalar, a2: Scalar) -> tuple[Scalar, Scalar]:
    inverse = f32(1) / np.sqrt(a1 * a1 + a2 * a2 + f32(1e-30))
    return a1 * inverse, a2 * inverse


@inlined
def _intrinsic_shape(s: Real, which: int) -> None:
    """e = γ_IA + e_ran."""
    for i in range(LANES):
        c, t = phasor(s[PHASE + which, i])
        s[E1 + which, i] = s[IA1, i] + s[RADIUS + which, i] * c
        s[E2 + which, i] = s[IA2, i] + s[RADIUS + which, i] * t


@inlined
def _proxy_direction(s: Real, which: int) -> None:
    """p = e/|e|, turned by the proxy's error."""
    for i in range(LANES):
        p1, p2 = _direction(s[E1 + which, i], s[E2 + which, i])
        c, t = phasor(s[PROXY + which, i])
        s[P1 + which, i], s[P2 + which, i] = _times(p1, p2, c, t)


@inlined
def _lens_exactly(s: Real, which: int) -> None:
    """e → (e + γ)/(1 + γ* e)."""
    for i in range(LANES):
        e1, e2, g1, g2 = s[E1 + which, i], s[E2 + which, i], s[GAMMA1, i], s[GAMMA2, i]
        d1, d2 = _times(g1, -g2, e1, e2)
        d1 += f32(1)
        inverse = f32(1) / (d1 * d1 + d2 * d2)
        e1, e2 = _times(e1 + g1, e2 + g2, d1, -d2)
        s[E1 + which, i], s[E2 + which, i] = e1 * inverse, e2 * inverse


@inlined
def _lens_additively(s: Real, which: int) -> None:
    for i in range(LANES):
        s[E1 + which, i] += s[GAMMA1, i]
        s[E2 + which, i] += s[GAMMA2, i]


@inlined
def _observe(s: Real, which: int) -> None:
    """e → e + δ, and o = e/|e|."""
    for i in range(LANES):
        e1, e2 = s[E1 + which, i] + s[DELTA1 + which, i], s[E2 + which, i] + s[DELTA2 + which, i]
        s[E1 + which, i], s[E2 + which, i] = e1, e2
        s[O1 + which, i], s[O2 + which, i] = _direction(e1, e2)


@inlined
def _turn_observed(s: Real, which: int) -> None:
    for i in range(LANES):
        turned = _times(s[O1 + which, i], s[O2 + which, i], s[TURN1 + which, i], s[TURN2 + which, i])
        s[O1 + which, i], s[O2 + which, i] = turned


@inlined
def _terms(s: Real, which: int, i: int, number: Scalar) -> tuple[Scalar, ...]:
    """A galaxy's weight, which is 0 once its cell has run out, then its e, p, p², e* p² and o."""
    weight = s[COUNT, i] - number
    weight = weight if weight < f32(1) else f32(1)
    weight = weight if weight > f32(0) else f32(0)
    e1, e2, p1, p2 = s[E1 + which, i], s[E2 + which, i], s[P1 + which, i], s[P2 + which, i]
    q1, q2 = _times(p1, p2, p1, p2)
    t1, t2 = _times(e1, -e2, q1, q2)
    return weight, e1, e2, p1, p2, q1, q2, t1, t2, s[O1 + which, i], s[O2 + which, i]


@inlined
def _accumulate(s: Real, number: Scalar) -> None:
    for i in range(LANES):
        a, b = _terms(s, 0, i, number), _terms(s, 1, i, number + f32(1))
        for k in range(10):
            s[SUMS + k, i] += a[0] * a[k + 1] + b[0] * b[k + 1]
