"""Non-linear matter power, at all redshifts at once, and what baryons do to it.

This is the halofit of Takahashi et al. 2012 (arXiv:1208.2701), whose equations' numbers are in the comments,
with the neutrinos of Bird et al. 2012 (arXiv:1109.4416). As in pyccl, it takes w₀ for w. Power is
Δ² = k³P/2π², and lengths are in Mpc.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Real
from .cosmology import Cosmology

#: The linear power that `nonlinear_scales` needs is on this grid, which resolves the acoustic oscillations.
LOG_K = np.arange(np.log(1e-5), np.log(5e4), 0.025)
#: Where σ is below 1 even here, this stands for the non-linear scale. All that lensing sees is then linear.
_SMALLEST_RADIUS = 1e-4
_FIRST_RADIUS, _NEWTON_STEPS = 3.0, 50


class Scales(NamedTuple):
    """For each redshift: ln R at which σ(R) = 1, and the spectrum's slope n and curvature C there."""

    log_radius: Real
    slope: Real
    curvature: Real


def nonlinear_scales(linear: Real) -> Scales:
    """The `Scales` of a linear Δ² (z, `LOG_K`), by Newton's method on ln σ²(ln R), which is concave (A4,
    A5).
    """
    k_squared, log_radius = np.exp(2 * LOG_K), np.full(len(linear), np.log(_FIRST_RADIUS))
    powers = k_squared[:, None] ** np.arange(3) * (LOG_K[1] - LOG_K[0])
    for _ in range(_NEWTON_STEPS):
        area = np.exp(2 * log_radius)
        # The floor keeps the exponential from underflowing, which is slow.
        variance, second, fourth = (
            (linear * np.exp(np.maximum(-area[:, None] * k_squared, -200))) @ powers
        ).T
        fall = 2 * area * second / variance
        better = np.maximum(log_radius + np.log(variance) / fall, np.log(_SMALLEST_RADIUS))
        if np.abs(better - log_radius).max() < 1e-6:
            break
        log_radius = better
    return Scales(log_radius, fall - 3, 2 * fall + fall**2 - 4 * area**2 * fourth / variance)


def halofit(k: Real, linear: Real, scales: Scales, matter_share: Real, cosmology: Cosmology) -> Real:
    """The non-linear Δ² from the linear one, both over (z, ℓ). `matter_share` is Ω_m(z)."""
    log_radius, n, curvature, omega_m = (x[:, None] for x in (*scales, matter_share))
    dark_energy, neutrinos = (1 - omega_m) * (1 + cosmology.w0), cosmology.omega_nu / cosmology.omega_m
    y = k * np.exp(log_radius)

    def of_slope(*coefficients: float) -> Real:
        return np.asarray(np.polynomial.polynomial.polyval(n, coefficients))

    # A6 to A13
    a = 10 ** (of_slope(1.5222, 2.8553, 2.3706, 0.9903, 0.2250) - 0.6038 * curvature + 0.1749 * dark_energy)
    b = 10 ** (of_slope(-0.5642, 0.5864, 0.5716) - 1.5474 * curvature + 0.2279 * dark_energy)
    c = 10 ** (of_slope(0.3698, 2.0404, 0.8161) + 0.5869 * curvature)
    gamma = of_slope(0.1971, -0.0843) + 0.8460 * curvature
    alpha = np.abs(of_slope(6.0835, 1.3373, -0.1959) - 5.5274 * curvature)
    beta = of_slope(2.0379, -0.7354, 0.3157, 1.2490, 0.3980) - 0.1682 * curvature
    nu = 10 ** of_slope(5.2105, 3.6902)
    # pyccl and CAMB take Ω_m(z) as 1 once it passes 0.99. A ramp does that with smooth derivatives.
    omega_m = omega_m ** np.interp(omega_m, [0.988, 0.992], [1, 0])
    f1, f2, f3 = omega_m**-0.0307, omega_m**-0.0585, omega_m**0.0743  # A14

    beta += neutrinos * of_slope(1.081, 0, 0.395)
    k_h = k / cosmology.h
    raised = linear * (1 + neutrinos * 47.48 * k_h**2 / (1 + 1.5 * k_h**2))
    cut_off = np.exp(-np.minimum(y / 4 + y**2 / 8, 200))
    two_halo = linear * (1 + raised) ** beta / (1 + alpha * raised) * cut_off  # A2
    one_halo = a * y ** (3 * f1) / (1 + b * y**f2 + (c * f3 * y) ** (3 - gamma)) / (1 + nu / y**2)  # A3
    return np.asarray(two_halo + one_halo * (1 + neutrinos * (0.977 - 18.015 * (cosmology.omega_m - 0.3))))


def baryon_factor(k: Real, z: Real, log_mass: float, h: float) -> Real:
    """The factor on the power of Schneider & Teyssier 2015 (arXiv:1510.06034), for k (z, ℓ).

    Gas that haloes below 10^`log_mass` M_sun/h expel lowers it, and stars raise it. η_b and k_s have that
    paper's values.
    """
    ejection, k_stars = 0.5, 55 * h
    lost = (0.105 * log_mass - 1.27) / (1 + (z[:, None] / 2.3) ** 2.5)
    k_gas = 0.7 * (1 - lost) ** 4 * ejection**-1.6 * h
    return np.asarray((lost / (1 + (k / k_gas) ** 3) + 1 - lost) * (1 + (k / k_stars) ** 2))
