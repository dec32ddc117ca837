"""Spectra as matrices of shape (ℓ, field, field) over the fields of `field_table`."""

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import Boolean, Real
from .field_table import SHEAR, FieldTable

#: Where the integral for the unresolved shear stops: scales of about 6″.
SMALLEST_SCALE_ELL = 1e5
_COMPLETING_ROUNDS = 50
#: An eigenvalue of a matrix of correlations that is as good as 0.
_NO_POWER = 1e-10


def to_pairs(matrices: Real) -> Real:
    """Rearrange (…, band, field, field) to (…, pair, band)."""
    i, j = np.triu_indices(matrices.shape[-1])
    return np.swapaxes(matrices[..., i, j], -1, -2)


def to_matrices(pairs: Real) -> Real:
    """Rearrange (…, pair, band) to symmetric matrices (…, band, field, field)."""
    n = int(np.sqrt(2 * pairs.shape[-2]))
    index = np.zeros((n, n), int)
    index[np.triu_indices(n)] = np.arange(pairs.shape[-2])
    return np.swapaxes(pairs, -1, -2)[..., np.maximum(index, index.T)]


def positive_power(matrices: Real, power: float = 1.0) -> Real:
    """Raise the nearest positive semi-definite matrices to a power.

    The result is symmetric, so it does not depend on the arbitrary signs of eigenvectors, and a small
    change of spectra is a small change of the fields drawn from the same random numbers.
    """
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.maximum(values, 0)[..., None, :] ** power) @ np.swapaxes(vectors, -1, -2))


def roots_beside(cl: Real, given: slice, root: Real) -> Real:
    """How to draw the other fields of these spectra, once the `given` ones are drawn with this `root`.

    Each field is a mix of one unit deviate for each field. `root` (ℓ, given, given) is that mix for the given
    fields, from their own deviates. The result is the mix for the others, over (ℓ, other field, deviate).

    The others keep their own spectra exactly. If `root` is that of slightly different spectra, their cross
    with the given fields is as near as may be, by the orthogonal Procrustes solution. That takes no inverse,
    so fields that are nearly copies of each other do no harm.
    """
    others = np.delete(np.arange(cl.shape[-1]), given)
    scale = np.sqrt(np.abs(np.diagonal(cl, axis1=-2, axis2=-1)))[..., None]
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    whole = positive_power(cl * inverse * inverse.mT, 0.5)
    left, sizes, right = np.linalg.svd(whole[:, given].mT @ (root * inverse[:, given]), full_matrices=False)
    # Directions with no power are left out, since rounding alone would choose them.
    rotation, rest = (left * (sizes / np.hypot(sizes, _NO_POWER))[:, None]) @ right, whole[:, others]
    result = np.empty_like(rest)
    result[..., given] = shared = rest @ rotation
    result[..., others] = positive_power(rest @ rest.mT - shared @ shared.mT, 0.5)
    return np.asarray(result * scale[:, others])


def field_variance(cl: Real) -> float:
    """The variance of a scalar field on the sphere, from its C_ℓ at every multipole from 0."""
    return float((2 * np.arange(len(cl)) + 1) @ cl / (4 * np.pi))


def shear_rms(ell: Real, cl: Real, start: float, stop: float) -> Real:
    """Each bin's rms of one component of the shear, between these multipoles: σ² = ∫ (2ℓ + 1) C_ℓ dℓ/8π."""
    used = ell >= 2
    autos = np.diagonal(cl, axis1=1, axis2=2)[used, FieldTable.of_matrices(cl).of_kind(SHEAR)]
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


def completed(matrices: Real) -> Real:
    """Fill in what was not measured, which is NaN. A field that is missing gets no power.

    A missing cross-spectrum of two fields is made such that the matrices are as nearly positive as may be.
    """
    missing, result = np.isnan(matrices), np.nan_to_num(matrices)
    present = ~np.diagonal(missing, axis1=-2, axis2=-1)
    free = missing & present[..., :, None] & present[..., None, :]
    for _ in range(_COMPLETING_ROUNDS if free.any() else 0):
        result = np.where(free, nearest_positive(result), result)
    return result


def pair_scale(cl: Real) -> Real:
    """√(C_aa C_bb) for each pair."""
    amplitude = np.sqrt(np.abs(np.diagonal(cl, axis1=-2, axis2=-1)))
    return np.asarray(amplitude[..., :, None] * amplitude[..., None, :])


def largest_difference(cl: Real, reference: Real) -> float:
    """The largest difference between two sets of spectra, as a share of each pair's √(C_aa C_bb)."""
    scale = pair_scale(reference)
    return float(np.max(np.abs(cl - reference) / np.where(scale > 0, scale, np.inf)))


def not_positive(cl: Real) -> Boolean:
    """Which matrices are not positive semi-definite, beyond the rounding of a five-digit table."""
    scale = pair_scale(cl)
    lowest = np.linalg.eigvalsh(cl / np.where(scale > 0, scale, 1))[..., 0]
    return np.asarray((lowest < -2e-4) | np.any((scale == 0) & (cl != 0), axis=(-2, -1)))


def has_signal(cl: Real) -> Boolean:
    """Which pairs have a correlation above 1e-4 at some multipole. A fractional bias needs one."""
    return np.asarray(np.any(to_pairs(np.abs(cl) > 1e-4 * pair_scale(cl)), axis=-1))
