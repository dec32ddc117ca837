"""The kernel's galaxies themselves, in place of their sums."""

import numpy as np

from ..arrays import Complex, Real
from ..draws import Key, Purpose
from .kernel import Draws, Sky, observe_skies, simulate_sums
from .model import GalaxyModel
from .sample import GalaxySample, draw_lots


def draw_galaxies(draws: Draws, model: GalaxyModel, fields: Real) -> GalaxySample:
    """The very galaxies that `simulate_sums` adds up, cell by cell. Each cell must hold a whole number.

    `fields` holds γ₁, γ₂, IA₁ and IA₂, with shape (4, cell).
    """
    each = np.empty((5, int(draws.galaxies.sum(dtype=float))), np.complex64)
    sums = np.empty((1, 1, len(draws.pixel)), np.complex64)
    observe_skies(draws, model, fields, [Sky(1, model.unresolved_shear)], None, ["e"], sums, each)
    if draws.purpose != Purpose.POLARISED:
        each[1], each[2].real = 0, np.nan
    return _as_sample(model, each)._replace(
        direction_error=each[3] if model.observed_angle_error else None,
        own_turn=each[4].real.copy() if model.own_turn else None,
    )


def draw_one_by_one(model: GalaxyModel, galaxies: int, key: Key) -> GalaxySample:
    """Galaxies with an angle and no signal. Each is the whole of a cell."""
    number, rows = np.arange(galaxies), ("e", "p", "snrs") if model.radio else ("e", "p")
    each = simulate_sums(
        np.zeros((4, galaxies), np.float32), np.ones(galaxies), number, model, key, rows=rows
    )
    return _as_sample(model, each)._replace(lot=draw_lots(number))


def _as_sample(model: GalaxyModel, each: Complex) -> GalaxySample:
    """From e, p and "snrs". Each galaxy's own shape error leaves out the one that all galaxies share."""
    sample = GalaxySample(each[0].copy(), each[1].copy(), np.ones(each.shape[1], np.float32))
    if not model.radio:
        return sample
    polarised, total = each[2].real.copy(), each[2].imag.copy()
    return sample._replace(
        shape_error=model.radio.shape_error(total), polarised_snr=polarised, total_snr=total
    )
