"""How the band powers of Gaussian fields scatter together, within one band.

On one footprint, the covariance of the pairs (a, b) and (c, d) is C_ac C_bd + C_ad C_bc, over the number of
modes. Where the fields' footprints differ, each entry is weighted by the sky that the two pairs share.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Boolean, Real
from ..theory.matrices import completed, to_matrices, to_pairs


@dataclass(frozen=True, eq=False)
class GaussianForm:
    """The Gaussian covariance of band powers.

    The band powers (…, pair, band) hold only the pairs that are measured.
    """

    #: `Overlap.sharing` for every pair of the fields: (pair, pair). It is NaN for a pair that is not
    #: measured. None if the fields have one footprint.
    sharing: Real | None = None

    @property
    def _measured(self) -> Boolean | slice:
        return slice(None) if self.sharing is None else ~np.isnan(np.diagonal(self.sharing))

    def among(self, pairs: Boolean) -> Self:
        """The form for some of the fields, which are given as all the pairs that they make."""
        return self if self.sharing is None else type(self)(self.sharing[np.ix_(pairs, pairs)])

    def matrices(self, band_powers: Real) -> Real:
        """Rearrange band powers from (pair, band) to (band, field, field)."""
        if self.sharing is None:
            return to_matrices(band_powers)
        every_pair = np.full((len(self.sharing), band_powers.shape[-1]), np.nan)
        every_pair[self._measured] = band_powers
        return completed(to_matrices(every_pair))

    def pairs(self, matrices: Real) -> Real:
        return to_pairs(matrices)[self._measured]

    def root(self, ee: Real) -> Real:
        """R, of shape (band, pair, pair), such that R Rᵀ is the covariance for these EE matrices."""
        root = pair_transform(matrix_root(ee))
        if self.sharing is None:
            return root
        measured = self._measured
        return matrix_root((root @ root.mT * self.sharing)[:, measured][:, :, measured])

    def whitening(self, ee: Real) -> Real:
        """The inverse of `root`."""
        if self.sharing is None:
            return pair_transform(np.linalg.inv(matrix_root(ee)), inverse=True)
        return np.linalg.inv(self.root(ee))

    def variance(self, total: Real) -> Real:
        """C_aa C_bb + C_ab² for each mode, pair and band, from the power of signal plus noise."""
        e, b = (np.abs(np.diagonal(self.matrices(total[mode]), axis1=1, axis2=2).T) for mode in (0, 3))
        i, j = (index[self._measured] for index in np.triu_indices(len(e)))
        variance = np.array([e[i] * e[j], e[i] * b[j], b[i] * e[j], b[i] * b[j]]) + total**2
        if self.sharing is not None:
            variance *= np.diagonal(self.sharing)[self._measured, None]
        return np.asarray(variance)


ONE_FOOTPRINT = GaussianForm()


def matrix_root(matrices: Real) -> Real:
    """S with S Sᵀ = each matrix, taken on correlations so that whitened fields stay near their own."""
    scale = np.sqrt(np.maximum(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)), 1e-60))[..., None]
    values, vectors = np.linalg.eigh(matrices / scale / scale.mT)
    values = np.maximum(np.abs(values), 1e-8)
    return np.asarray(scale * ((vectors * np.sqrt(values)[..., None, :]) @ vectors.mT))


def pair_transform(s: Real, inverse: bool = False) -> Real:
    """X → S X Sᵀ on pairs, for each band. Whitened auto-spectra are divided by √2, to match the rest."""
    i, j = np.triu_indices(s.shape[-1])
    both = s[:, i][:, :, i] * s[:, j][:, :, j] + s[:, i][:, :, j] * s[:, j][:, :, i] * (i != j)
    auto = np.where(i == j, np.sqrt(2), 1)
    return np.asarray(both / auto[:, None] if inverse else both * auto)
