"""The paper's tests on single cells. Each of its realisations is one cell of the kernel."""

from typing import NamedTuple

import numpy as np

from radiowl.arrays import Complex, Real
from radiowl.draws import Key
from radiowl.estimators.formulas import ESTIMATORS, Estimate
from radiowl.galaxies.kernel import FIVE_MEANS, simulate_sums
from radiowl.galaxies.model import GalaxyModel

SHEAR, IA, GALAXIES, ANGLE_ERROR_DEG = -0.03 + 0.04j, 0.01 - 0.02j, 100, 10.0
#: A hundred times the paper's, so that a difference from it is the paper's own scatter.
REALISATIONS = 10**6
SWEEP_GALAXIES, SWEEP_IA, SWEEP_ERROR_DEG, SWEEP_POINTS = 10_000, 0.05, 15.0, 25
_NAMES = ("bb", "cbb", "fao", "hybrid")


class Sweep(NamedTuple):
    """The error of γ₁, with shape (point, realisation), as one setting varies."""

    setting: Real
    angle_error_deg: Real
    ia1: Real
    errors: dict[str, Real]


def _estimates(
    shear: Complex, ia: Complex, galaxies: int, angle_error_deg: float, draw: int
) -> dict[str, Estimate]:
    model = GalaxyModel(angle_error=float(np.radians(angle_error_deg)), lensing="additive")
    fields, cells = np.array([shear.real, shear.imag, ia.real, ia.imag]), len(shear)
    sums = simulate_sums(fields, np.full(cells, galaxies), np.arange(cells), model, Key(1, realisation=draw))
    means = dict(zip(FIVE_MEANS, sums.astype(complex), strict=True))
    return {name: ESTIMATORS[name].formula(means, model, False) for name in _NAMES}


def scatter_test() -> dict[str, Estimate]:
    return _estimates(np.full(REALISATIONS, SHEAR), np.full(REALISATIONS, IA), GALAXIES, ANGLE_ERROR_DEG, 0)


def bias_sweeps(realisations: int) -> list[Sweep]:
    """Vary the angle error, then IA₁, with the other three components uniform within ±0.1."""
    rng, each = np.random.default_rng(1), realisations // SWEEP_POINTS
    angles, alignments = np.linspace(0, 24, SWEEP_POINTS), np.linspace(-0.1, 0.1, SWEEP_POINTS)
    sweeps = [
        Sweep(angles, angles, np.full(SWEEP_POINTS, SWEEP_IA), {}),
        Sweep(alignments, np.full(SWEEP_POINTS, SWEEP_ERROR_DEG), alignments, {}),
    ]
    for number, sweep in enumerate(sweeps):
        sweep.errors.update({name: np.empty((SWEEP_POINTS, each)) for name in _NAMES})
        for point, (angle, ia1) in enumerate(zip(sweep.angle_error_deg, sweep.ia1, strict=True)):
            g1, g2, ia2 = rng.uniform(-0.1, 0.1, (3, each))
            results = _estimates(
                g1 + 1j * g2, ia1 + 1j * ia2, SWEEP_GALAXIES, angle, 1 + number * SWEEP_POINTS + point
            )
            for name, result in results.items():
                sweep.errors[name][point] = result.shear.real - g1
    return sweeps
