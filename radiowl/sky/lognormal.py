"""Skies whose convergence is lognormal: κ = λ (exp(g − σ²/2) − 1), where g is Gaussian with variance σ².

Correlation functions are related by ξ_κκ = λ_i λ_j (exp ξ_gg − 1), and by ξ_κI = λ ξ_gI for a Gaussian IA
(Hilbert et al. 2011). The linear part λ g is drawn as a Gaussian sky's convergence is, from the same random
numbers. The rest of κ, which is not correlated with that, is added to its coefficients.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np

from ..arrays import Complex, Integer, Real
from ..draws import Key
from ..errors import InputError
from ..theory.field_table import IA, SHEAR, FieldTable
from ..theory.matrices import nearest_positive, pair_scale, positive_power
from ..theory.redshifts import Redshifts
from .fields import GaussianFields, draw_coefficients
from .geometry import FieldCost, Geometry, Surroundings

#: A band of the fields' spectra may differ from the one wanted by this share of √(C_aa C_bb).
TOLERANCE = 0.01
#: The largest σ². Its skewness is 96, and higher powers of g would need ever finer grids.
HEAVIEST = 3.0
_SOLVED, _MOST_STEPS = 1e-5, 30


def fitted_shift(redshifts: Redshifts) -> float:
    """A bin's mean λ, from Hilbert et al.'s fit to the Millennium simulation, which ends at z = 4."""
    z = np.minimum(redshifts.z, 4)
    shift = 0.008 * z + 0.029 * z**2 - 0.0079 * z**3 + 0.00065 * z**4
    return float(
        np.trapezoid(shift * redshifts.density, redshifts.z) / np.trapezoid(redshifts.density, redshifts.z)
    )


@dataclass(frozen=True, eq=False)
class LognormalFields(GaussianFields):
    """Implements `TrueFields`. Its `roots` are those of the linear parts of the shear and the IA."""

    #: Each bin's λ and σ².
    shifts: Real
    variances: Real
    around: Surroundings
    #: The IA holds this share of what the shear's non-linear part predicts for it, by C_IG C_GG⁻¹.
    ia_share: float
    ia_by_shear: Real  # (IA, shear, ℓ)

    @classmethod
    def with_spectra(cls, cl: Real, shifts: Real, geometry: Geometry) -> Self:
        """Find the Gaussian fields for which the shear and IA have these spectra, over (ℓ, field, field)."""
        around, bins = _fine_enough(cl, shifts, geometry), len(shifts)
        shear, ia = map(FieldTable.of(bins).of_kind, (SHEAR, IA))
        cl = cl * (around.mode_counts > 0)[:, None, None]
        units = np.maximum(around.shear_factor**2, 1e-30)[:, None, None] * np.outer(shifts, shifts)
        of_g, of_kappa = _solve(around, cl[:, shear, shear] / units)
        rest, by_shear = (of_kappa - of_g) * units, _regression(cl[:, ia, shear], of_kappa * units)

        # A Gaussian IA can follow only the linear part. Where the theory ties it more closely to the shear
        # than that allows, it takes a share of the rest.
        trials = []
        for share in np.linspace(0, 1, 11).tolist():
            mixing = np.empty_like(cl[:, :, shear])
            mixing[:, shear], mixing[:, ia] = np.eye(bins), share * by_shear
            non_linear = mixing @ rest @ mixing.mT
            linear = cl - non_linear
            linear[:, shear, shear] = of_g * units
            linear = nearest_positive(linear)
            trials.append((_misses(linear + non_linear, cl, geometry.edges), share, linear))
            if trials[-1][0].max() < TOLERANCE / 10:
                break
        misses, share, linear = min(trials, key=lambda trial: trial[0].max())
        if not misses.max() <= TOLERANCE:
            raise _impossible(misses, geometry.edges, shifts)
        variances = np.array([around.variance(of_g[:, i, i]) for i in range(bins)])
        if variances.max() > HEAVIEST:
            raise InputError(
                f"Up to ℓ = {len(cl) - 1}, a shift of {shifts[variances.argmax()]:.2g} needs a Gaussian "
                f"field of variance {variances.max():.2g}, and the limit is {HEAVIEST:g}."
            )
        by_shear = np.ascontiguousarray(np.moveaxis(by_shear, 0, -1), np.float32)
        return cls(positive_power(linear, 0.5), shifts, variances, around, share, by_shear)

    def draw(self, key: Key) -> Complex:
        """The Gaussian fields, over (field, mode of the surroundings)."""
        drawn = np.empty((self.roots.shape[-1], len(self.around.modes.ell)), np.complex64)
        draw_coefficients(self.around.modes, self.roots, key, drawn)
        return drawn

    def convergence(self, drawn: Complex, index: int) -> tuple[Real, Real]:
        """One bin's κ/λ and g, at the points of the surroundings."""
        factor = self.around.shear_factor * self.shifts[index]
        to_g = np.divide(1, factor, out=np.zeros(len(factor), np.float32), where=factor > 0)
        g = self.around.synthesise(drawn[self.fields.of_kind(SHEAR)][index] * to_g[self.around.modes.ell])
        return np.expm1(g - np.float32(self.variances[index] / 2)), g

    def begin(self, geometry: Geometry, key: Key) -> Any:
        around, ell, fields = self.around, geometry.modes.ell, self.fields
        drawn = self.draw(key)
        coefficients = np.take(drawn, around.seen, axis=1)
        to_shear = around.shear_factor.astype(np.float32)[ell]
        for index, shift in enumerate(self.shifts.tolist()):
            kappa, g = self.convergence(drawn, index)
            # Only this part is cut off at the edge of the surroundings.
            rest = shift * to_shear * around.analyse(kappa - g)
            coefficients[fields.of_kind(SHEAR)][index] += rest
            if self.ia_share:
                for ia, response in zip(
                    coefficients[fields.of_kind(IA)], self.ia_by_shear[:, index], strict=True
                ):
                    ia += (self.ia_share * response)[ell] * rest
        return geometry.transforms.begin_synthesis(coefficients, fields.by_bin.ravel())

    def cost(self, geometry: Geometry) -> FieldCost:
        one, bins = self.around.cost(), len(self.shifts)
        return FieldCost(bins * one.seconds, one.held_bytes + 16 * bins * len(self.around.modes.ell))


def _fine_enough(cl: Real, shifts: Real, geometry: Geometry) -> Surroundings:
    """A grid that is fine enough to keep aliasing under 0.1%.

    The larger σ² is, the higher the powers of g that count.
    """
    coarse = geometry.surroundings(1)
    autos = np.diagonal(cl, axis1=1, axis2=2).T[FieldTable.of_matrices(cl).of_kind(SHEAR)]
    variance = max(np.log1p(coarse.variance(x) / shift**2) for x, shift in zip(autos, shifts, strict=True))
    return geometry.surroundings(float(np.clip(1 + 1.5 * variance, 1.5, 4)))


def _solve(around: Surroundings, wanted: Real) -> tuple[Real, Real]:
    """From the spectra wanted of κ/λ, over (ℓ, bin, bin), to those of g and those that κ/λ then has."""
    pairs, scale = list(combinations_with_replacement(range(wanted.shape[-1]), 2)), pair_scale(wanted)
    of_g, of_kappa = np.empty_like(wanted), np.empty_like(wanted)
    for i, j in pairs:
        of_g[:, i, j] = of_g[:, j, i] = _gaussian_spectrum(around, wanted[:, i, j], scale[:, i, j])
    of_g = nearest_positive(of_g)
    for i, j in pairs:
        of_kappa[:, i, j] = of_kappa[:, j, i] = _exponentiated(around, around.correlation(of_g[:, i, j]))
    return of_g, of_kappa


def _regression(ia_with_shear: Real, shear: Real) -> Real:
    """C_IG C_GG⁻¹ at each ℓ: the part of the IA that the shear predicts."""
    scale = np.where(pair_scale(shear) > 0, pair_scale(shear), 1)
    return np.asarray(ia_with_shear @ (np.linalg.pinv(shear / scale, _SOLVED, hermitian=True) / scale))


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


def _misses(achieved: Real, wanted: Real, edges: Integer) -> Real:
    """How far the spectra miss their target in each (band, field, field), as shares of √(C_aa C_bb)."""
    excess, whole = (np.add.reduceat(x, edges[:-1]) for x in (achieved - wanted, wanted))
    scale = pair_scale(whole)
    return np.asarray(np.abs(excess) / np.where(scale > 0, scale, 1e-9 * scale.max() or 1))


def _impossible(misses: Real, edges: Integer, shifts: Real) -> InputError:
    band = int(np.argmax(misses.max(axis=(1, 2)) > TOLERANCE))
    i, j = sorted(np.unravel_index(np.argmax(misses[band]), misses[band].shape))
    names = FieldTable.of(len(shifts)).labels
    return InputError(
        f"No lognormal fields with shifts of {', '.join(f'{x:.2g}' for x in shifts)} have these spectra: "
        f"at ℓ = {edges[band]} to {edges[band + 1] - 1}, the nearest miss {names[i]}-{names[j]} by "
        f"{100 * misses[band, i, j]:.3g}%."
    )
