"""The steps between noise ensembles: spectra to simulate from measured band powers, and when to stop."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from ..arrays import Integer, Real
from ..theory.field_table import FieldTable
from ..theory.matrices import completed, positive_power, to_matrices, to_pairs
from .power import band_centres

Verdict: TypeAlias = Literal["converged", "diverging", "unfinished"]

PIVOT = 30  # (ℓ + 30) C_ℓ is nearly flat for shear and for IA


def smooth_spectra(bandpowers: Real, edges: Integer, lmax: int) -> Real:
    """Turn EE band powers (pair, band) into positive semi-definite matrices at each ℓ up to `lmax`.

    (ℓ + 30) C_ℓ is linear between the bands' centres and level beyond them, through values that give
    back each band's mean. A field that was not measured (NaN) gets no power.
    """
    ell = np.arange(lmax + 1)
    centres = band_centres(edges)
    tents = np.array([np.interp(ell, centres, peak) for peak in np.eye(len(centres))]).T / (
        ell[:, None] + PIVOT
    )
    tents[:2] = 0
    means = np.add.reduceat(tents[: edges[-1]], edges[:-1]) / np.diff(edges)[:, None]
    smooth = tents @ np.linalg.solve(means, to_pairs(completed(to_matrices(bandpowers))).T)
    return positive_power(to_matrices(smooth.T))


def step_size(new: Real, old: Real, error: Real) -> float:
    """The largest change of a band power, in units of its error."""
    measured = error > 0
    return float(np.max(np.abs(new - old)[measured] / error[measured], initial=0))


def judge(steps: Sequence[float], tolerance: float, response: float) -> Verdict:
    """Decide from the steps of iterations 1, 2, … whether the spectra have settled.

    Steps shrink by r = 1 − R, where R is the estimator's `response` in power, so step × r/(1 − r) is
    still to go. r is the larger of that prediction and the last two steps' ratio.
    """
    step = steps[-1]
    ratio = max(1 - response, step / steps[-2] if len(steps) > 1 and steps[-2] > 0 else 0)
    if step <= tolerance and step * ratio <= tolerance * (1 - ratio):
        return "converged"
    return "diverging" if ratio > 1 else "unfinished"


def unmix(bandpowers: Real, residual_ia: Real) -> Real:
    """Undo G → G + k I and I → (1 − k) I on band powers of shape (…, mode, pair, band).

    That is what iterating does to an estimator with a residual IA, so its errors grow in the same way.
    """
    if not residual_ia.any():
        return bandpowers
    return _mixed(bandpowers, *_on_pairs(np.linalg.inv(_mixing(residual_ia, bandpowers))))


def from_residual_ia(bandpowers: Real, residual_ia: Real) -> Real:
    """What a residual IA adds to each pair's band powers from those of the other pairs."""
    if not residual_ia.any():
        return np.zeros_like(bandpowers)
    direct, crossed = _on_pairs(_mixing(residual_ia, bandpowers))
    np.fill_diagonal(direct, 0)
    return _mixed(bandpowers, direct, crossed)


def _mixed(bandpowers: Real, direct: Real, crossed: Real) -> Real:
    """Apply a mixing of pairs.

    The pairs of two bins that do not overlap stay NaN, and touch no others.
    """
    known = np.nan_to_num(bandpowers)
    return np.where(np.isnan(bandpowers), np.nan, direct @ known + crossed @ known[..., [0, 2, 1, 3], :, :])


def _mixing(residual_ia: Real, bandpowers: Real) -> Real:
    """The mixing of the fields of these band powers. It leaves any partners' as they are."""
    mixing, fields = np.eye(math.isqrt(2 * bandpowers.shape[-2])), FieldTable.of(len(residual_ia))
    mixing[fields.of_radio, fields.of_radio] = fields.within_bins(
        np.array([[[1, k], [0, 1 - k]] for k in residual_ia])
    )
    return mixing


def _on_pairs(of_fields: Real) -> tuple[Real, Real]:
    """A mixing of fields as one of pairs: from pair (i, j), and from (j, i), which has E and B swapped."""
    i, j = np.triu_indices(len(of_fields))
    return of_fields[i][:, i] * of_fields[j][:, j], of_fields[i][:, j] * of_fields[j][:, i] * (i != j)
