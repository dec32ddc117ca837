"""`adaptive`: `robust`'s kernels to the fourth order, with weights that are learned from the galaxies.

With u = e p*, r = |e|, a blur of variance v and κ = s²/(s² + v), each

    φ_n,s = κ exp(−r²/2s²) p [uⁿ⁺¹ − (r² − 2nvκ) u*ⁿ⁻¹]

has a mean of exactly 0 for every intrinsic shape, if p scatters evenly to both sides of it. The higher
orders use the narrow core of real angle errors. Each one's response to shear is the mean of

    ∂φ_n,s/∂γ = κ exp(−r²/2s²) n Re(uⁿ) [κ + (r²/κ − 2(n + 1)v)],

where the inner bracket is what real lensing adds. Unresolved shear of variance σ² also turns a galaxy, which
a factor of 1 + 4nσ² on uⁿ⁺¹ makes up for.

A kernel's weight is a smooth function of the source's S/N and errors. Those do not change when the source is
turned, so any weights are unbiased, and `learning` finds the best. But weights that had seen a galaxy would
follow its noise. So galaxies are dealt into folds, and each fold gets weights that were fitted on the others.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Complex, Integer, Real
from ..galaxies.harmonics import (
    FUNCTIONS,
    ORDERS,
    SURE,
    WINDOW_VARIANCES,
    WINDOWS,
    Blurs,
    kept_share,
    kernel,
    kernel_weight,
    smooth_functions,
    traits,
    weighted_order,
)
from ..galaxies.sample import GalaxySample
from ..galaxies.scores import CURVATURE, windows
from ..jit import compiled

FOLDS = 8
#: Stand-ins for an S/N that is not known: that of P in pure noise, and how polarised a disc usually is.
_NOISE_PEAK, _USUAL_FRACTION = 1.25, 0.03


@dataclass(frozen=True, eq=False)
class AdaptiveWeights:
    blurs: Blurs
    #: (fold, coefficient), for φ of unit variance. Galaxies outside the training set need only one fold.
    coefficients: Real
    #: How many were learned: the most of any fold.
    size: int

    def contributions(self, galaxies: GalaxySample) -> tuple[Complex, Real]:
        """Each galaxy's φ and its part in the response, before the galaxy's own weight is applied."""
        folds = fold_of(galaxies, len(self.coefficients))
        phi, response = np.zeros(len(galaxies.e), complex), np.zeros(len(galaxies.e))
        _weigh(*_inputs(galaxies), self.blurs, self.coefficients, folds, phi, response)
        return phi * galaxies.p, response

    @property
    def for_fresh_galaxies(self) -> Real:
        return np.asarray(self.coefficients.mean(axis=0))


def fold_of(galaxies: GalaxySample, folds: int) -> Integer:
    if folds == 1:
        return np.zeros(len(galaxies.e), np.int64)
    assert galaxies.lot is not None
    return np.asarray(galaxies.lot % folds, np.int64)


def _inputs(galaxies: GalaxySample) -> tuple[Complex, Real]:
    """Each galaxy's u = e p*, and the arguments of `traits` as (galaxy, 4)."""

    def column(values: Real | None, unknown: float) -> Real:
        return np.full(len(galaxies.e), unknown) if values is None else np.asarray(values, float)

    polarised, total = column(galaxies.polarised_snr, np.nan), column(galaxies.total_snr, np.nan)
    total = np.maximum(np.where(np.isnan(total), polarised / _USUAL_FRACTION, total), 0)
    polarised = np.where(np.isnan(polarised), np.hypot(_NOISE_PEAK, _USUAL_FRACTION * total), polarised)
    snrs = np.fmin([polarised, total], SURE)  # With neither, every angle counts as measured well.
    known = np.stack([*snrs, column(galaxies.angle_error, 0), column(galaxies.shape_error, 0)], axis=1)
    return np.asarray(galaxies.e * galaxies.p.conj(), complex), known


def sureness_of(galaxies: GalaxySample) -> Real:
    return _sureness(_inputs(galaxies)[1])


def separate_kernels(galaxies: GalaxySample, blurs: Blurs) -> tuple[Real, Real, Real]:
    """Of galaxies with an angle: φ/p as (galaxy, part, order × window), the responses without that second
    axis, and the functions that may multiply them, (galaxy, function)."""
    terms = np.empty((len(galaxies.e), 3, ORDERS * WINDOWS))
    functions = np.empty((len(galaxies.e), FUNCTIONS))
    _separate(*_inputs(galaxies), blurs, terms, functions)
    return terms[:, :2], terms[:, 2], functions


@compiled
def _sureness(known: Real) -> Real:
    sureness = np.empty(len(known))
    for i in range(len(known)):
        sureness[i] = traits(known[i, 0], known[i, 1], known[i, 2], known[i, 3])[0]
    return sureness


@compiled
def _separate(u: Complex, known: Real, blurs: Blurs, terms: Real, functions: Real) -> None:
    for i in range(len(u)):
        sureness, blur, brightness = traits(known[i, 0], known[i, 1], known[i, 2], known[i, 3])
        for k, value in enumerate(smooth_functions(sureness, blur, brightness)):
            functions[i, k] = value
        w = windows(np.exp(-CURVATURE * (u[i].real ** 2 + u[i].imag ** 2)))
        variances = blurs.shape_variance + known[i, 3] ** 2, blurs.shear_variance, blurs.exact
        lower, factor = 1 + 0j, sureness
        for n in range(1, ORDERS + 1):
            for k in range(WINDOWS):
                parts = kernel(
                    n, WINDOW_VARIANCES[k], (u[i].real, u[i].imag), (lower.real, lower.imag), *variances
                )
                for part in range(3):
                    terms[i, part, (n - 1) * WINDOWS + k] = factor * w[k] * parts[part]
            lower, factor = lower * u[i], factor * sureness


@compiled
def _weigh(
    u: Complex, known: Real, blurs: Blurs, coefficients: Real, folds: Integer, phi: Complex, response: Real
) -> None:
    for i in range(len(u)):
        if u[i] == 0:  # It has no angle.
            continue
        sureness, blur, brightness = traits(known[i, 0], known[i, 1], known[i, 2], known[i, 3])
        functions = smooth_functions(sureness, blur, brightness)
        w = windows(np.exp(-CURVATURE * (u[i].real ** 2 + u[i].imag ** 2)))
        variances = blurs.shape_variance + known[i, 3] ** 2, blurs.shear_variance, blurs.exact
        blurred, r2 = variances[0] + variances[1], u[i].real ** 2 + u[i].imag ** 2
        kept = kept_share(0, blurred), kept_share(1, blurred), kept_share(2, blurred)
        lower, factor, c = 1 + 0j, sureness, coefficients[folds[i]]
        for n in range(1, ORDERS + 1):
            k, own, higher = (n - 1) * WINDOWS, lower * u[i], lower * u[i] * u[i]
            weights = (
                kernel_weight(c, k, functions),
                kernel_weight(c, k + 1, functions),
                kernel_weight(c, k + 2, functions),
            )
            powers = (lower.real, lower.imag), (own.real, own.imag), (higher.real, higher.imag)
            real, imaginary, slope = weighted_order(n, weights, w, kept, r2, powers, variances)
            phi[i] += factor * complex(real, imaginary)
            response[i] += factor * slope
            lower, factor = own, factor * sureness
