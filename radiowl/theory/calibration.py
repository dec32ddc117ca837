"""What errors of calibration do to the spectra of shear and IA.

In a bin, all shapes measure T and polarisation measures G. The IA is what is left, I = T − G:

    T = (1 + m) (γ + IA)
    G = (1 + m) [(1 + response) γ′ + leak × IA′]

γ and IA are those of the n(z) moved by `z_shift`. γ′ and IA′ are those of the galaxies that carry the
polarisation's weight, whose n(z) is moved by `polarised_z_shift` besides.

A partner's shear O is multiplied by its own 1 + m, and each partner's n(z) has shifts of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Real
from .field_table import DENSITY, IA, OPTICAL, SHEAR, FieldTable, stacked


class CalibrationErrors(NamedTuple):
    """The errors of calibration in the module's formulas. Each has one value for each bin."""

    shear_bias: Real
    z_shift: Real
    response: Real
    leak: Real
    polarised_z_shift: Real
    optical_shear_bias: Real = np.zeros(0)
    optical_z_shift: Real = np.zeros(0)
    lens_z_shift: Real = np.zeros(0)


def miscalibrated(errors: CalibrationErrors, shifted_spectra: Callable[[Real], Real]) -> Real:
    """The measured spectra. `shifted_spectra` gives the true ones for shifts, as `Limber.spectra` does."""
    bins, shifts = len(errors.z_shift), errors.z_shift
    if errors.polarised_z_shift.any():
        shifts = np.r_[shifts, shifts + errors.polarised_z_shift]
    # Each row picks one true field. With no further shift, the polarised galaxies are all the galaxies.
    fields = FieldTable.of(len(shifts), len(errors.optical_z_shift), len(errors.lens_z_shift))
    shear, ia, optical, density = (
        np.eye(len(fields))[fields.of_kind(kind)] for kind in (SHEAR, IA, OPTICAL, DENSITY)
    )
    m, response, leak = (x[:, None] for x in (errors.shear_bias, errors.response, errors.leak))
    total = (1 + m) * (shear[:bins] + ia[:bins])
    polarised = (1 + m) * ((1 + response) * shear[-bins:] + leak * ia[-bins:])
    optical = (1 + errors.optical_shear_bias[:, None]) * optical
    mixing = stacked({SHEAR: polarised, IA: total - polarised, OPTICAL: optical, DENSITY: density})
    shifts = np.r_[shifts, errors.optical_z_shift, errors.lens_z_shift]
    return np.asarray(mixing @ shifted_spectra(shifts) @ mixing.T)
