"""One estimator's EE band powers, with their windows and covariance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from radiowl.arrays import Boolean, Integer, Real
from radiowl.statistics.gaussian_form import ONE_FOOTPRINT, GaussianForm
from radiowl.theory.field_table import DENSITY, KINDS, FieldTable
from radiowl.theory.matrices import to_matrices, to_pairs


def range_of(edges: Integer) -> Real:
    """`Measurement.ell_range`, for bands that all pairs share."""
    return np.array([edges[:-1], edges[1:] - 1], float)[:, None]


@dataclass(frozen=True, eq=False)
class Measurement:
    """One estimator's EE band powers, over all pairs of its fields.

    Pairs that the estimator lacks are NaN, or are never looked at.
    """

    estimator: str
    fields: FieldTable
    #: Whether the estimator measures the IA. If not, its shear holds the IA too.
    has_ia: bool
    #: Each band power's lowest and highest multipole: (2, pair or 1, band). NaN where a pair lacks that band.
    ell_range: Real
    cl: Real  # (pair, band)
    #: The weights of the model's nodes: (pair or 1, band, node).
    windows: Real
    #: (band, pair, pair) where bands are independent. Else it runs twice over the band powers that there are.
    covariance: Real
    #: For shear spectra that come with no IA spectra: whether polarisation gave them.
    is_cleaned: bool = False
    #: For a catalogue, the noise and the signal plus noise that its covariance holds: (2, pair, band).
    own_power: Real | None = None
    #: How the bins' footprints shape that covariance.
    form: GaussianForm = ONE_FOOTPRINT
    #: Which band powers the model holds for: (pair, band). See `on_linear_scales`.
    is_modelled: Boolean | bool = True

    @property
    def uses_polarisation(self) -> bool:
        return self.has_ia or self.is_cleaned

    def on_linear_scales(self, highest: Real, lowest: float = 0) -> Self:
        """Limit the pairs with a lens bin to the bands from ℓ = `lowest` up to that bin's `highest`.

        The clustering between two lens bins is left out. It is mostly magnification, and errors of redshift.
        """
        fields, (first, second) = self.fields, self.fields.pairs
        limits, is_lens = np.full(len(fields), np.inf), np.zeros(len(fields), bool)
        limits[fields.of_kind(DENSITY)], is_lens[fields.of_kind(DENSITY)] = highest, True
        is_within = (self.ell_range[0] >= lowest * is_lens[second, None]) & (
            self.ell_range[1] <= limits[second, None]
        )
        return replace(self, is_modelled=is_within & ~(is_lens[first] & (first != second))[:, None])

    def without_partners(self) -> Self:
        """The radio survey's own pairs of a store."""
        own = self.fields.pairs_among(*KINDS)
        return replace(
            self,
            fields=FieldTable(self.fields.bins),
            cl=self.cl[own],
            windows=self.windows[own],
            covariance=self.covariance[own][:, :, own],
            own_power=None if self.own_power is None else self.own_power[:, own],
            form=self.form.among(own),
        )

    def band_powers(self, spectra: Real) -> Real:
        """Apply the windows to spectra (…, node, field, field), which gives (…, pair, band)."""
        return np.asarray((self.windows @ to_pairs(spectra)[..., None])[..., 0])

    def as_seen(self, band_powers: Real) -> Real:
        """What an unbiased estimator of this kind makes of the true fields' band powers (…, pair, band)."""
        if self.has_ia:
            return band_powers
        total = self.fields.within_bins(np.array([[[1, 1], [0, 0]]] * len(self.fields.bins)), of_partners=1)
        return to_pairs(total @ to_matrices(band_powers) @ total.T)
