"""From [fields] to the mocks' true fields, where those are not Gaussian."""

import numpy as np

from radiowl.errors import InputError
from radiowl.sky.geometry import Geometry
from radiowl.sky.lognormal import LognormalFields, fitted_shift

from ...notes import Notes
from ...readers.theory_files import TrueSpectra
from ...settings.config import Config, by_bin

#: With fewer mocks, errors tend to come out over 10% too small.
_ENOUGH_MOCKS = 100


def lognormal_fields(config: Config, theory: TrueSpectra, geometry: Geometry) -> LognormalFields:
    if config.fields.shift != "theory":
        shifts = [part["shift"] for part in by_bin({"shift": config.fields.shift}, theory.bins, "fields")]
    elif theory.redshifts:
        shifts = [fitted_shift(redshifts) for redshifts in theory.redshifts]
    else:
        raise InputError(
            'fields.shift = "theory" needs an n(z), and theory.spectra_file has none. Give λ, which is about '
            "0.03 for sources at z = 1."
        )
    cl = theory.compute(int(geometry.edges[-1]) - 1)
    try:
        return LognormalFields.with_spectra(cl, np.array(shifts), geometry)
    except InputError as error:
        raise InputError(f"{error} Raise fields.shift, or lower spectra.lmax.") from None


def warn_of_few_mocks(config: Config, notes: Notes) -> None:
    settings = config.monte_carlo
    if config.fields.kind != "gaussian" and settings.realisations and settings.mocks < _ENOUGH_MOCKS:
        notes.warn(
            "Errors are widened for heavy tails only as far as the mocks show them, so with "
            f"{settings.mocks} they may be too small. Use 200 mocks or more to publish."
        )
