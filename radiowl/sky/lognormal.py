"""Skies whose convergence is lognormal: κ = λ (exp(g − σ²/2) − 1), where g is Gaussian with variance σ².

The IA stays Gaussian. Correlation functions are related by ξ_κκ = λ_i λ_j (exp ξ_gg − 1) and ξ_κI = λ ξ_gI
(Hilbert et al. 2011). The field λ g is drawn as a Gaussian sky's convergence is, from the same random
numbers, and the rest of κ is added to its coefficients.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np

from ..arrays import Complex, Integer, Real
from ..draws import Key
from ..errors import InputError
from .fields import GaussianFields, draw_coefficients, field_names, positive_power, synthesis_order
from .geometry import FieldCost, Geometry, Surroundings
from .theory import Redshifts, nearest_positive, pair_scale

#: A band of the fields' spectra may differ from the one wanted by this share of √(C_aa C_bb).
TOLERANCE = 0.01
_SOLVED, _MOST_STEPS = 1e-4, 30


def fitted_shift(redshifts: Redshifts) -> float:
    """A bin's mean λ, from Hilbert et al.'s fit to the Millennium simulation, which ends at z = 4."""
    z = np.minimum(redshifts.z, 4)
    shift = 0.008 * z + 0.029 * z**2 - 0.0079 * z**3 + 0.00065 * z**4
    return float(
        np.trapezoid(shift * redshifts.density, redshifts.z) / np.trapezoid(redshifts.density, redshifts.z)
    )


@dataclass(frozen=True, eq=False)
class LognormalFields(GaussianFields):
    """Implements `TrueFields`. Its `roots` are those of the shear of λ g, and of the IA."""

    #: Each bin's λ and σ².
    shifts: Real
    variances: Real

    @classmethod
    def with_spectra(cls, cl: Real, shifts: Real, geometry: Geometry) -> Self:
        """Find the Gaussian fields for which the shear and IA have these spectra, over (ℓ, field, field)."""
        around, bins = geometry.surroundings, len(shifts)
        cl = cl * (around.mode_counts > 0)[:, None, None]
        pairs = list(combinations_with_replacement(range(bins), 2))
        units = np.maximum(around.shear_factor**2, 1e-30)[:, None, None] * np.outer(shifts, shifts)

        gaussian = cl.copy()
        for i, j in pairs:
            unit = units[:, i, j]
            solution = _gaussian_spectrum(around, cl[:, i, j] / unit, pair_scale(cl)[:, i, j] / unit)
            gaussian[:, i, j] = gaussian[:, j, i] = solution * unit
        gaussian = nearest_positive(gaussian)

        achieved = gaussian.copy()
        for i, j in pairs:
            correlation = around.correlation(gaussian[:, i, j] / units[:, i, j])
            achieved[:, i, j] = achieved[:, j, i] = _exponentiated(around, correlation) * units[:, i, j]
        _check(achieved, cl, geometry.edges, shifts)
        variances = [around.variance(gaussian[:, i, i] / units[:, i, i]) for i in range(bins)]
        return cls(positive_power(gaussian, 0.5), shifts, np.array(variances))

    def draw(self, around: Surroundings, key: Key) -> Complex:
        """The Gaussian fields, over (field, mode of the surroundings)."""
        drawn = np.empty((self.roots.shape[-1], len(around.modes.ell)), np.complex64)
        draw_coefficients(around.modes, self.roots, key, drawn)
        return drawn

    def convergence(self, around: Surroundings, drawn: Complex, index: int) -> tuple[Real, Real]:
        """One bin's κ/λ and g, at the points of the surroundings."""
        factor = around.shear_factor * self.shifts[index]
        to_g = np.divide(1, factor, out=np.zeros(len(factor), np.float32), where=factor > 0)
        g = around.synthesise(drawn[index] * to_g[around.modes.ell])
        return np.expm1(g - np.float32(self.variances[index] / 2)), g

    def begin(self, geometry: Geometry, key: Key) -> Any:
        around = geometry.surroundings
        drawn = self.draw(around, key)
        coefficients = np.take(drawn, around.seen, axis=1)
        to_shear = around.shear_factor.astype(np.float32)[geometry.modes.ell]
        for index, shift in enumerate(self.shifts.tolist()):
            kappa, g = self.convergence(around, drawn, index)
            # Only this part is cut off at the edge of the surroundings.
            coefficients[index] += shift * to_shear * around.analyse(kappa - g)
        return geometry.transforms.begin_synthesis(coefficients, synthesis_order(len(self.shifts)))

    def cost(self, geometry: Geometry) -> FieldCost:
        one, bins = geometry.surroundings.cost(), len(self.shifts)
        return FieldCost(
            bins * one.seconds, one.held_bytes + 16 * bins * len(geometry.surroundings.modes.ell)
        )


def _exponentiated(around: Surroundings, correlation: Real) -> Real:
    """The spectrum of κ/λ, from the correlation function of g."""
    return around.spectrum(np.expm1(np.minimum(correlation, 50)))


def _gaussian_spectrum(around: Surroundings, wanted: Real, scale: Real) -> Real:
    """The spectrum of g, ending at lmax, for which κ/λ has the one wanted.

    That of ln(1 + ξ) does not end there, so Newton's method makes up for the cut (Tessore et al. 2023).
    """
    weight = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)

    def attempt(cl: Real) -> tuple[float, Real, Real]:
        """Its largest relative error, what it lacks, and its correlation function."""
        correlation = around.correlation(cl)
        lacking = np.where(scale > 0, wanted - _exponentiated(around, correlation), 0)
        return float(np.max(np.abs(lacking) * weight)), lacking, correlation

    cl = np.where(scale > 0, around.spectrum(np.log1p(np.maximum(around.correlation(wanted), -0.9))), 0)
    (error, lacking, correlation), stride = attempt(cl), 1.0
    for _ in range(_MOST_STEPS):
        if error < _SOLVED:
            break
        step = around.spectrum(around.correlation(lacking) * np.exp(np.minimum(-correlation, 50)))
        trial = cl + stride * np.where(scale > 0, step, 0)
        if (outcome := attempt(trial))[0] < error:
            cl, (error, lacking, correlation) = trial, outcome
        else:
            stride /= 2
    return cl


def _check(achieved: Real, wanted: Real, edges: Integer, shifts: Real) -> None:
    excess, whole = (np.add.reduceat(x, edges[:-1]) for x in (achieved - wanted, wanted))
    off = np.abs(excess) / np.maximum(pair_scale(whole), 1e-300)
    if off.max() <= TOLERANCE:
        return
    band = int(np.argmax(off.max(axis=(1, 2)) > TOLERANCE))
    i, j = sorted(np.unravel_index(np.argmax(off[band]), off[band].shape))
    names = field_names(list(range(1, len(shifts) + 1)))
    raise InputError(
        f"No lognormal fields with shifts of {', '.join(f'{x:.2g}' for x in shifts)} have these spectra: "
        f"at ℓ = {edges[band]} to {edges[band + 1] - 1}, the nearest miss {names[i]}-{names[j]} by "
        f"{100 * off[band, i, j]:.3g}%."
    )
