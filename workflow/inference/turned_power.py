"""The power that a Faraday turn adds to an estimator's maps, to first order in its changes across the sky.

Where the turn is δ above its mean, the maps of the true fields s are (R + δ K) s. R is the response, and K is
its slope with the turn. K is nearly imaginary, so δ rotates the fields. The product δ s has power at other
multipoles than s has, and about as much in B modes as in E modes. The imaginary part of R, which a mean turn
gives, makes B modes alone.
"""

import numpy as np

from radiowl.arrays import Complex, Real
from radiowl.faraday.turn_left import TurnLeft
from radiowl.statistics.coupling import Coupling
from radiowl.theory.field_table import SHEAR, FieldTable

from .spectra_model import on_nodes


class TurnedPower:
    def __init__(self, left: TurnLeft, coupling: Coupling) -> None:
        windows, self._modes = coupling.windows()[0], np.diff(coupling.edges.astype(float) ** 2)
        self._windows, self._moving = on_nodes(windows), on_nodes(left.moving(windows))

    def added(self, turned: Complex, spectra: Real) -> Real:
        """The EE and the BB that are added: (2, band, field, field).

        `turned` holds each bin's `turned_response`, and `spectra` are the true ones on the model's nodes.
        """
        fields, turned = FieldTable.of(len(turned)), np.nan_to_num(turned)
        (_, slope), (rotation, turning) = (fields.within_bins(x) for x in (turned.real, turned.imag))
        plus, minus = np.tensordot(self._moving, spectra, 1)
        alike, unlike = (plus + minus) / 2, (plus - minus) / 2
        ee = slope @ alike @ slope.T + turning @ unlike @ turning.T
        bb = slope @ unlike @ slope.T + turning @ alike @ turning.T
        return np.array([ee, bb + rotation @ np.tensordot(self._windows, spectra, 1) @ rotation.T])

    def shares(self, added: Real, spectra: Real) -> Real:
        """The `added` EE and BB of the shear, over its true EE. Each is a sum over all bins and modes."""
        shear = FieldTable.of_matrices(spectra).of_kind(SHEAR)

        def variance(bands: Real) -> Real:
            return np.asarray(np.trace(bands[..., shear, shear], axis1=-2, axis2=-1) @ self._modes)

        return variance(added) / variance(np.tensordot(self._windows, spectra, 1))
