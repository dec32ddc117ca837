"""The test of a real observation's B modes, which lensing does not make."""

import numpy as np
import xarray as xr
from scipy import special

from radiowl.arrays import Real
from radiowl.statistics.chi_square import FALSE_ALARM
from radiowl.theory.field_table import OPTICAL, SHEAR, Kind
from radiowl.theory.matrices import to_pairs

from ..notes import Notes
from ..surveys.survey import Survey
from .tracks import Track


def b_mode_test(
    survey: Survey, tracks: list[Track], windows: dict[str, list[Real]], error: Real, notes: Notes
) -> xr.Dataset:
    """The χ² of the G pairs' BB, against the E-to-B leakage of the measured EE. Any O pairs are tested too.

    `error` is that of /spectra.
    """

    def test(track: Track, own_error: Real, kind: Kind) -> tuple[float, int, float]:
        pairs = np.flatnonzero(survey.fields.pairs_among(kind) & track.measured)
        ee = to_pairs(track.steady_spectra())
        leaked = np.array([windows[track.name][pair][1] @ ee[pair] for pair in pairs])
        chi2 = float(np.sum(((track.cl[-1, pairs] - leaked) / own_error[-1, pairs]) ** 2))
        # The errors come from a finite ensemble, which widens the distribution.
        of_errors = (survey.config.monte_carlo.realisations - 1) * leaked.size
        return chi2, leaked.size, special.fdtrc(leaked.size, of_errors, chi2 / leaked.size)

    chi2, freedom, chance = map(np.array, zip(*map(test, tracks, error, [SHEAR] * len(tracks)), strict=True))
    if chance.min() < FALSE_ALARM / len(tracks):
        worst = int(np.argmin(chance))
        notes.warn(
            f"The shear has B modes: {tracks[worst].name} gives χ² = {chi2[worst]:.0f} for {freedom[worst]} "
            f"band powers, p = {chance[worst]:.2g}. Lensing makes none, so do not trust the E modes either. "
            "Check catalogue.frame, the units, the beam's calibration, and whether sources are listed twice."
        )
    if survey.fields.optical and (found := test(tracks[0], error[0], OPTICAL))[2] < FALSE_ALARM:
        notes.warn(
            f"The optical shear has B modes: χ² = {found[0]:.0f} for {found[1]} band powers, p = "
            f"{found[2]:.2g}. Lensing makes none, so do not trust its spectra. Check "
            "optical.catalogue.frame, the calibration, and whether sources are listed twice."
        )
    return xr.Dataset(
        {
            "b_mode_chi2": ("estimator", chi2),
            "b_mode_probability": ("estimator", chance),
            "b_mode_freedom": ("estimator", freedom),
        }
    )
