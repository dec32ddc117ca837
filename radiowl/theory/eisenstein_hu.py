"""The transfer function of Eisenstein & Hu 1998 (astro-ph/9709112), with its acoustic oscillations.

The numbers in comments are those of its equations. Lengths are in Mpc. The acoustic scale has pyccl's
conventions, which put 1 + z at the drag epoch and z at equality.
"""

import numpy as np

from ..arrays import Real
from .cosmology import Cosmology

#: The CMB's temperature over 2.7 K.
_THETA = 2.7255 / 2.7


def transfer_function(k: Real, cosmology: Cosmology) -> Real:
    matter, baryons = cosmology.omega_m * cosmology.h**2, cosmology.omega_b * cosmology.h**2
    baryon_share = baryons / matter

    z_equality, k_equality = 2.5e4 * matter / _THETA**4, 0.0746 * matter / _THETA**2  # 2, 3
    drag = 0.313 * matter**-0.419 * (1 + 0.607 * matter**0.674) * baryons ** (0.238 * matter**0.223)
    z_drag = 1291 * matter**0.251 / (1 + 0.659 * matter**0.828) * (1 + drag)  # 4
    load_equality, load_drag = 31.5e3 * baryons / _THETA**4 / np.array([z_equality, 1 + z_drag])  # 5
    stretch = (np.sqrt(1 + load_drag) + np.sqrt(load_drag + load_equality)) / (1 + np.sqrt(load_equality))
    sound_horizon = 2 / (3 * k_equality) * np.sqrt(6 / load_equality) * np.log(stretch)  # 6
    k_silk = 1.6 * baryons**0.52 * matter**0.73 * (1 + (10.4 * matter) ** -0.95)  # 7
    q, phase = k / (13.41 * k_equality), k * sound_horizon  # 10

    def pressureless(suppression: float, shift: float) -> Real:
        """19 and 20"""
        log = np.log(np.e + 1.8 * shift * q)
        return np.asarray(log / (log + (14.2 / suppression + 386 / (1 + 69.9 * q**1.08)) * q**2))

    suppression, shift = _cold_matter_changes(matter, baryon_share)
    large_scales = 1 / (1 + (phase / 5.4) ** 4)  # 18
    cold = large_scales * pressureless(1, shift) + (1 - large_scales) * pressureless(suppression, shift)  # 17

    y = z_equality / (1 + z_drag)
    root = np.sqrt(1 + y)
    growth = y * (-6 * root + (2 + 3 * y) * np.log((root + 1) / (root - 1)))  # 15
    height = 2.07 * k_equality * sound_horizon * (1 + load_drag) ** -0.75 * growth  # 14
    onset = 0.5 + baryon_share + (3 - 2 * baryon_share) * np.hypot(17.2 * matter, 1)  # 24
    shifted_phase = phase / np.cbrt(1 + (8.41 * matter**0.435 / phase) ** 3)  # 22, 23
    damped = height / (1 + (onset / phase) ** 3) * np.exp(-((k / k_silk) ** 1.4))
    acoustic = (pressureless(1, 1) / (1 + (phase / 5.2) ** 2) + damped) * np.sinc(shifted_phase / np.pi)  # 21
    return np.asarray(baryon_share * acoustic + (1 - baryon_share) * cold)  # 16


def _cold_matter_changes(matter: float, baryon_share: float) -> tuple[float, float]:
    """α_c and β_c, of equations 11 and 12."""
    a1 = (46.9 * matter) ** 0.670 * (1 + (32.1 * matter) ** -0.532)
    a2 = (12.0 * matter) ** 0.424 * (1 + (45.0 * matter) ** -0.582)
    b1, b2 = 0.944 / (1 + (458 * matter) ** -0.708), (0.395 * matter) ** -0.0266
    return a1**-baryon_share * a2 ** -(baryon_share**3), 1 / (1 + b1 * ((1 - baryon_share) ** b2 - 1))
