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

    @property
    def mean(self) -> float:
        return float(np.trapezoid(self.z * self.density, self.z) / np.trapezoid(self.density, self.z))

    @property
    def furthest(self) -> float:
        """The redshift past which there are no sources to speak of."""
        last = np.flatnonzero(self.density > 1e-8 * self.density.max())[-1]
        return float(self.z[min(last + 1, len(self.z) - 1)])


def on_one_grid(bins: Sequence[Redshifts]) -> tuple[Real, Real]:
    """Every redshift that any bin lists, and each bin's normalised n(z) there."""
    z = np.unique(np.concatenate([part.z for part in bins]))
    nz = np.array([np.interp(z, part.z, part.density, left=0, right=0) for part in bins])
    return z, nz / np.trapezoid(nz, z)[:, None]


def photometric_bins(
    edges: Sequence[float],
    photo_z_error: float,
    *,
    alpha: float,
    beta: float,
    z0: float,
    far_error: float | None = None,
    far_z: float = np.inf,
) -> list[Redshifts]:
    """Split n(z) ∝ z^α exp(−(z/z₀)^β) by photometric redshifts that scatter by `photo_z_error` (1 + z).

    For true redshifts past `far_z`, any `far_error` takes its place.
    """
    far_error = photo_z_error if far_error is None else far_error
    reach = edges[-1] + 6 * max(photo_z_error, far_error) * (1 + edges[-1])
    top = min(reach, z0 * (25 + 3 * alpha) ** (1 / beta))
    z = np.linspace(0, top, 2001)
    parent = z**alpha * np.exp(-((z / z0) ** beta))
    scatter = np.maximum(np.where(z > far_z, far_error, photo_z_error) * (1 + z), top / 4000)
    below = [ndtr((edge - z) / scatter) for edge in edges]
    bins = [Redshifts(z, parent * (high - low)) for low, high in pairwise(below)]
    for number, part in enumerate(bins, 1):
        if part.density.sum() < 1e-8 * parent.sum():
            raise InputError(
                f"theory.bin_edges: bin {number} holds no galaxies of theory.nz. Move its edges."
            )
    return bins
