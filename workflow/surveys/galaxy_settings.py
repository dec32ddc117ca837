"""From [galaxies] settings to each bin's `GalaxyModel`."""

from typing import Any, TypeAlias

import numpy as np

from radiowl.errors import InputError
from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.shapes import rayleigh_shapes

from ..readers.theory_files import TrueSpectra, read_shapes

Settings: TypeAlias = dict[str, Any]
#: Where a fit of the angle errors starts from, in degrees.
_PLACEHOLDER = 20.0


def with_unresolved_shear(
    settings: list[Settings], theory: TrueSpectra | None, lmax: float
) -> list[Settings]:
    """Replace "theory" by the rms of each bin's shear past this multipole."""
    if all(part["unresolved_shear"] != "theory" for part in settings):
        return settings
    if theory is None:
        raise InputError(
            'galaxies.unresolved_shear = "theory" needs a [theory] section, and catalogue.compare_theory '
            "not false. Add one, or give the rms as a number."
        )
    rms = theory.unresolved_shear(lmax)
    if rms.max() > 0.1:
        raise InputError(
            f"The theory's unresolved shear has an rms of {rms.max():.2g}, and the limit is 0.1. Check "
            "[theory]."
        )
    return [part | {"unresolved_shear": float(value)} for part, value in zip(settings, rms, strict=True)]


def galaxy_model(part: Settings) -> GalaxyModel:
    """Shapes that are to come from a catalogue are Rayleigh until they have, and so with any "measure"."""

    def angle(key: str) -> float:
        return float(np.radians(_PLACEHOLDER if part[key] == "measure" else part[key]))

    from_table = part["shapes"] not in ("rayleigh", "catalogue")
    return GalaxyModel(
        shapes=read_shapes(part["shapes"]) if from_table else rayleigh_shapes(part["sigma_e"], part["e_max"]),
        angle_error=angle("angle_error_deg"),
        outlier_fraction=part["angle_outlier_fraction"],
        shape_error=part["shape_error"],
        observed_angle_error=angle("observed_angle_error_deg"),
        lensing=part["lensing"],
        round_angle_error=None if part["round_angle_error_deg"] is None else angle("round_angle_error_deg"),
        round_scale=part["round_scale"],
        unresolved_shear=part["unresolved_shear"],
    )


def about_bin(index: int, bins: int) -> str:
    """How a message about one bin starts."""
    return f"Bin {index + 1}: " if bins > 1 else ""
