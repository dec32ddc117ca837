"""Draw every galaxy of a realisation and add it into its cell's sums, without storing it."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Integer, Real
from ..draws import Key, Purpose
from ..teams import each, runs_of
from . import kernel_steps as steps
from .disc_steps import Extension
from .discs import RadioSources
from .harmonics import Blurs
from .kernel_loop import MOST_SKIES, Basics, Realism, draw_cells, put_back
from .kernel_steps import LANES, MEANS, SKY_ROWS, TURN_MEANS
from .model import GalaxyModel

f32, u32 = np.float32, np.uint32

#: The means from which the paper's estimators are made.
FIVE_MEANS = ("e", "p", "p2", "conj_e_p2", "o")
_WINDOW = 256 * LANES  # cells sorted by count together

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
    assert len(skies) == len(out) <= MOST_SKIES
    of_skies, is_blurred = np.array(skies, f32), any(sky.unresolved_shear for sky in skies)
    floor, scale, moduli = 0.0, 1.0, _NONE
    if model.shapes.rayleigh and not model.radio:
        scale, e_max = model.shapes.rayleigh
        floor = np.exp(-((e_max / scale) ** 2) / 2)
    else:
        moduli = np.array(model.shapes.quantiles, f32)
    basics = Basics(f32(floor), f32(scale), f32(model.angle_error / np.pi), model.lensing == "exact")
    more = _extension(model, weights or KernelWeights(), draws.purpose == Purpose.POLARISED)
    realism: Realism | None = _realism(model, weights or KernelWeights(), moduli, is_blurred)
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
        draw_cells(
            *signal, count, pixel, order, basics, realism, more, turns, words, wanted, totals, means, kept
        )
        for sky, (row, place) in product(range(len(out)), enumerate(places)):
            put_back(means[sky, 2 * place : 2 * place + 2], order, out[sky, row, cells])

    each(draw_window, runs_of(_WINDOW, len(draws.galaxies)))


def _realism(model: GalaxyModel, weights: KernelWeights, moduli: Real, has_unresolved_shear: bool) -> Realism:
    return Realism(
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
