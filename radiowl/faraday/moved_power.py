"""The power that a Faraday turn adds to an estimator's maps, to first order in its changes across the sky.

Where the turn is δ above its mean, the maps of the true fields s are (R + δ K) s, plus noise. R is the
response, and K is its slope with the turn. K is nearly imaginary, so δ rotates the fields. That has three
effects:

- The product δ s has power at other multipoles than s has, and about as much in B modes as in E modes.
- The imaginary part of R, which a mean turn gives, makes B modes alone.
- If the turn is measured, the sources of one cell enter the δ of the cells around it, and their own cell's
  estimate too. That correlates δ K s with the neighbours' noise, which takes power from the large scales.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import j0, j1

from ..arrays import Complex, Real
from ..statistics.coupling import Coupling
from ..theory.field_table import SHEAR, FieldTable
from .turn_left import TurnLeft

#: In radians. The sky is not flat over larger separations.
_FURTHEST = 1.5


class Turned(NamedTuple):
    """Slopes with the true shear and IA, which are on the last axis. The one before it says of what."""

    #: R, with its imaginary part, and K.
    response: Complex
    slope: Complex
    #: Of the mean product of one source's estimate and the imaginary part of its `turn_term`. These are
    #: the two parts of that slope: where the signal changes the estimate, and where it changes the term.
    through_estimate: Complex
    through_turn: Complex


def moving(cl: Real, windows: Real) -> Real:
    """How scalar fields move a spin-2 field's power, on a flat sky: (scalar field, 2, band, ℓ).

    The product of two fields has the product of their correlation functions. The result weighs the spin-2
    field's C_ℓ in the product's band powers, through ξ₊ and through ξ₋. `cl` is over (scalar field, ℓ), and
    `windows` are over (band, ℓ).
    """
    ell, all_ell = np.arange(windows.shape[-1]) + 0.5, np.arange(cl.shape[1]) + 0.5
    step = math.pi / (len(all_ell) + len(ell))
    # The separations reach far enough to tell the narrowest band from the next.
    reach = min(max(4 * math.pi * float(windows.max()), 256 * step), _FURTHEST)
    moved, radii = np.zeros((len(cl), 2, *windows.shape)), np.arange(step / 2, reach, step)
    for r in np.array_split(radii, math.ceil(len(radii) / 256)):
        xi = (all_ell * cl) @ j0(np.outer(all_ell, r)) / (2 * np.pi)
        taper = np.cos(np.pi / 2 * np.clip(2 * r / reach - 1, 0, 1)) ** 2
        x = np.outer(r, ell)
        zeroth, first = j0(x), j1(x)
        fourth = np.where(x > 0.1, (48 / x**3 - 8 / x) * first + (1 - 24 / x**2) * zeroth, x**4 / 384)
        for k, j in enumerate((zeroth, fourth)):
            moved[:, k] += (windows @ j.T * (xi * taper * r * step)[:, None]) @ j * ell
    return moved


class MovedPower:
    """What one survey's turn does to any estimator.

    Each result is EE and BB, over (2, band, field, field).
    """

    def __init__(
        self,
        left: TurnLeft,
        coupling: Coupling,
        spectra: Real,
        fields: FieldTable,
        to_rows: Callable[[Real], Real] = np.asarray,
    ) -> None:
        """`spectra` are these fields' true ones.

        `to_rows` turns weights of each C_ℓ into weights of their rows.
        """
        windows, self._fields = coupling.windows()[0], fields
        self._true = np.tensordot(to_rows(windows), spectra, 1)
        #: For a product with a real factor. An imaginary factor exchanges the E and the B modes.
        self._of_turn, self._of_neighbours = (
            np.tensordot([[0.5, 0.5], [0.5, -0.5]], np.tensordot(to_rows(weights), spectra, 1), 1)
            for weights in moving(np.array([left.of_noise + left.of_screen, left.of_neighbours]), windows)
        )

    def _between(self, first: Complex, power: Real, second: Complex) -> Real:
        """The part of the power of (first + second) × the product that holds both. They are (bin, 2, 2)."""
        a, b, c, d = (
            self._fields.within_bins(np.nan_to_num(f(x))) for f in (np.real, np.imag) for x in (first, second)
        )
        half = a @ power @ b.T + c @ power[::-1] @ d.T
        return np.asarray(half + half.mT)

    def added(self, turned: Turned) -> Real:
        """All that the turn adds, beyond what the real part of the response gives."""
        rotated = 1j * turned.response.imag
        return (
            self._between(turned.slope, self._of_turn, turned.slope) / 2
            + self._between(rotated, np.array([self._true, 0 * self._true]), rotated) / 2
            + self._between(turned.slope, self._of_neighbours, turned.through_estimate + turned.through_turn)
        )

    def missed_by_twins(self, turned: Turned) -> Real:
        """The part of that which is a product of signal and noise. Twins cancel all such products."""
        return self._between(turned.slope, self._of_neighbours, turned.through_turn)

    def shares(self, added: Real) -> Real:
        """The `added` EE and BB of the shear, over its true EE: (2, band). Each is a sum over the bins."""
        shear = self._fields.of_kind(SHEAR)
        change, true = (np.trace(x[..., shear, shear], axis1=-2, axis2=-1) for x in (added, self._true))
        return np.asarray(change / true)
