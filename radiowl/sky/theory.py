"""Redshift distributions, and spectra as matrices of shape (ℓ, field, field) over G1…Gn, I1…In."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from ..arrays import Boolean, Real
from ..errors import InputError
from .fields import positive_power, to_pairs

#: Where the integral for the unresolved shear stops: scales of about 6″.
SMALLEST_SCALE_ELL = 1e5


@dataclass(frozen=True)
class Redshifts:
    """One bin's true redshift distribution, in any normalisation."""

    z: Real
    density: Real


def photometric_bins(
    edges: Sequence[float], photo_z_error: float, *, alpha: float, beta: float, z0: float
) -> list[Redshifts]:
    """Split n(z) ∝ z^α exp(−(z/z₀)^β) by photometric redshifts that scatter by `photo_z_error` (1 + z)."""
    top = min(edges[-1] + 6 * photo_z_error * (1 + edges[-1]), z0 * (25 + 3 * alpha) ** (1 / beta))
    z = np.linspace(0, top, 2001)
    parent = z**alpha * np.exp(-((z / z0) ** beta))
    below = [ndtr((edge - z) / np.maximum(photo_z_error * (1 + z), top / 4000)) for edge in edges]
    bins = [Redshifts(z, parent * (high - low)) for low, high in pairwise(below)]
    for number, part in enumerate(bins, 1):
        if part.density.sum() < 1e-8 * parent.sum():
            raise InputError(
                f"theory.bin_edges: bin {number} holds no galaxies of theory.nz. Move its edges."
            )
    return bins


def shear_rms(ell: Real, cl: Real, start: float, stop: float) -> Real:
    """Each bin's, for one component, from the multipoles between these: σ² = ∫ (2ℓ + 1) C_ℓ dℓ/8π."""
    used, bins = ell >= 2, cl.shape[-1] // 2
    autos = np.diagonal(cl, axis1=1, axis2=2)[used, :bins]
    per_log = CubicSpline(np.log(ell[used]), autos * (ell * (2 * ell + 1) / (8 * np.pi))[used, None])
    start, stop = np.clip([start, stop], ell[used][0], ell[-1])
    return np.asarray(np.sqrt(np.maximum(per_log.integrate(np.log(start), np.log(stop)), 0)))


def at_every_multipole(ell: Real, cl: Real, lmax: int) -> Real:
    """Interpolate ℓ C_ℓ by a cubic spline in ln ℓ. Below the table and below ℓ = 2 there is no power."""
    used = ell >= 2
    wanted = np.arange(int(np.ceil(ell[used][0])), lmax + 1)
    spline = CubicSpline(np.log(ell[used]), cl[used] * ell[used, None, None])
    result = np.zeros((lmax + 1, *cl.shape[1:]))
    result[wanted] = spline(np.log(wanted)) / wanted[:, None, None]
    return nearest_positive(result)  # Rounding can leave a tiny negative eigenvalue.


def nearest_positive(cl: Real) -> Real:
    """Drop negative eigenvalues. Those of the correlations are taken, so weak fields keep their precision."""
    scale = pair_scale(cl)
    return np.asarray(positive_power(cl / np.where(scale > 0, scale, 1)) * scale)


def pair_scale(cl: Real) -> Real:
    """√(C_aa C_bb) for each pair."""
    amplitude = np.sqrt(np.abs(np.diagonal(cl, axis1=-2, axis2=-1)))
    return np.asarray(amplitude[..., :, None] * amplitude[..., None, :])


def not_positive(cl: Real) -> Boolean:
    """Which matrices are not positive semi-definite, beyond the rounding of a five-digit table."""
    scale = pair_scale(cl)
    lowest = np.linalg.eigvalsh(cl / np.where(scale > 0, scale, 1))[..., 0]
    return np.asarray((lowest < -2e-4) | np.any((scale == 0) & (cl != 0), axis=(-2, -1)))


def has_signal(cl: Real) -> Boolean:
    """Which pairs have a correlation above 1e-4 at some multipole. A fractional bias needs one."""
    return np.asarray(np.any(to_pairs(np.abs(cl) > 1e-4 * pair_scale(cl)), axis=-1))
