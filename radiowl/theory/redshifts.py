"""Each bin's true distribution of redshifts."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from ..arrays import Real
from ..errors import InputError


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
