"""Check that a catalogue's sub-bands, frequencies and rotation measures go together."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from radiowl.errors import InputError
from radiowl.faraday.screens import wavelength_squared

from ...notes import Notes
from ...settings.catalogue_sections import Catalogue
from ...settings.faraday_sections import Derotation
from .cleaning import ANGLE_ROLES


def check_frequencies(
    roles: Iterable[str], settings: Catalogue, derotation: Derotation, notes: Notes
) -> None:
    count, given = (
        Counter(role.partition(".")[0] for role in roles),
        np.atleast_1d(settings.frequency_hz or []),
    )
    bands = max(count["stokes_q"], 1)
    if count["stokes_u"] != count["stokes_q"] or count["stokes_error"] not in (0, 1, bands):
        raise InputError(
            f"catalogue.columns names {count['stokes_q']} of stokes_q, {count['stokes_u']} of stokes_u and "
            f"{count['stokes_error']} of stokes_error. Give each of them one column for each sub-band."
        )
    if derotation.rm is not None and not any(count[role] for role in ANGLE_ROLES):
        raise InputError(
            "derotation.rm has no polarisation to derotate. Set catalogue.columns.stokes_q and stokes_u, or "
            "pol_angle."
        )
    user = "catalogue.columns.rm" if count["rm"] else "derotation.rm" if derotation.rm is not None else None
    frequencies = count["frequency"] + len(given)
    if not (user or bands > 1 or (frequencies and derotation.measure)):
        if frequencies:
            raise InputError(
                "A frequency is used only to derotate. Set catalogue.columns.rm or derotation.rm, or remove "
                "catalogue.columns.frequency and catalogue.frequency_hz."
            )
        return
    if bands == 1 and frequencies != 1:
        raise InputError(
            f"{user or 'One band of Q and U'} goes with one of catalogue.columns.frequency and "
            "catalogue.frequency_hz. For a wide band, give the frequency of its mean λ²."
        )
    if frequencies != bands or (count["frequency"] and len(given)):
        raise InputError(
            f"Q and U have {bands} sub-bands. Give their {bands} frequencies, in the same order, as a list "
            "in catalogue.frequency_hz."
        )
    if not user and bands > 1:
        spread = np.std(wavelength_squared(given)) if len(given) else 0
        large = f"One of {0.22 / spread:.2g} rad/m²" if spread else "A large one"
        notes.warn(
            f"The sub-bands are averaged as they are, since no rotation measure is given. {large} would "
            "cancel a tenth of their polarisation or more. If the field has that much, set derotation.rm. If "
            "not, set it to 0."
        )
