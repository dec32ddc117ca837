"""What a store keeps of a measured turn, and the warnings about one, for simulations and catalogues alike."""

import math

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.faraday.measuring import UNKNOWN, MeasuredTurn
from radiowl.faraday.windows import NARROWEST
from radiowl.sky.geometry import Geometry

from ..notes import Notes
from ..settings.faraday_sections import Derotation

#: A turn that is left with this rms gives `adaptive` B modes of a tenth of its E modes.
_LARGE = math.radians(10)
#: A turn of δ rotates `adaptive`'s shear by about 1.2 δ on real discs. Half of the power that this adds is B.
_B_MODES_PER_VARIANCE = (2 * 1.2) ** 2 / 2
#: A measured turn needs this many σ.
_DETECTED = 4


def b_mode_share(left: float) -> float:
    """Roughly the most B modes that a turn of this rms, in radians, makes in `adaptive`, over its E modes."""
    return _B_MODES_PER_VARIANCE * left**2


def window_of(settings: Derotation, geometry: Geometry) -> float | None:
    """derotation.window_deg in radians, if it is set."""
    if settings.window_deg is None:
        return None
    if settings.window_deg < (least := 0.7 * NARROWEST * math.degrees(geometry.cell_area**0.5)):
        raise InputError(
            f"derotation.window_deg = {settings.window_deg:g} is too narrow to reach from one cell to the "
            f"next. Give at least {1.05 * least:.2g}, or remove it so that the data choose."
        )
    return math.radians(settings.window_deg)


def turn_variable(measured: MeasuredTurn, name: str) -> Real:
    """One realisation's part of a variable of the store's /derotation."""
    return np.asarray(np.degrees(getattr(measured, name.removesuffix("_deg"))), np.float32)


def warn_of_turn_left(left: float, noise: float, settings: Derotation, notes: Notes) -> None:
    """Warn if much of the turn is left. `noise` is the part of it that is the measurement's own."""
    if left < _LARGE:
        return
    effect = (
        f"About {math.degrees(min(left, UNKNOWN)):.0f}° of it is left. That rotates the shear of adaptive, "
        "robust and optimal, which makes B modes, and every estimator then takes some IA for shear."
    )
    unset = " Or remove derotation.window_deg, so that the data choose it." * (
        settings.window_deg is not None
    )
    if noise > 0.8 * left:
        notes.warn(
            f"The sources are too few to measure the Faraday turn well. {effect} Use more sources, or a "
            f"higher frequency.{unset}"
        )
    else:
        notes.warn(
            f"The Faraday turn changes too fast for the sources to follow. {effect} Use a field with a "
            "smoother screen, or a higher frequency. If the cells hold many sources, make them "
            f"smaller.{unset}"
        )


def check_measured_turn(measured: MeasuredTurn, settings: Derotation, notes: Notes) -> None:
    """Give a catalogue's warnings."""
    if measured.significance < _DETECTED and measured.left <= measured.noise:
        notes.warn(
            f"The sources are too few to measure the Faraday turn: they show it at "
            f"{max(measured.significance, 0):.1f}σ. A turn that changes within a cell looks the same, and so "
            "does a wrong catalogue.frame. Taking it out has only added noise to the angles, so set "
            "derotation.measure = false."
        )
        return
    warn_of_turn_left(measured.left, measured.noise, settings, notes)
    if abs(measured.mean) > math.radians(45) and measured.rms < math.radians(35):
        notes.warn(
            f"The measured turn has a mean of {math.degrees(measured.mean):+.0f}°, and has been taken out. "
            "That is right if the cause is Faraday rotation, or a catalogue.offset_deg that is wrong by 90°. "
            "But a wrong catalogue.frame also turns the angles by 90°, and then the shear has the wrong "
            "sign. Check the frame. If it is right, give the known part of the turn as derotation.rm or as "
            "catalogue.offset_deg."
        )
