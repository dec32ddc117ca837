"""From one bin's [galaxies] settings to its `GalaxyModel`."""

from typing import Any

import numpy as np

from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.shapes import Shapes, rayleigh_shapes

from ..readers.small_tables import read_shapes


def galaxy_model(part: dict[str, Any], measured: Shapes | None = None) -> GalaxyModel:
    if part["shapes"] == "catalogue" and measured:
        shapes = measured.deblurred(part["shape_error"])
    elif part["shapes"] in ("rayleigh", "catalogue"):
        shapes, measured = rayleigh_shapes(part["sigma_e"], part["e_max"]), None
    else:
        shapes, measured = read_shapes(part["shapes"]), None
    return GalaxyModel(
        shapes=shapes,
        angle_error=float(np.radians(part["angle_error_deg"])),
        outlier_fraction=part["angle_outlier_fraction"],
        shape_error=part["shape_error"],
        observed_angle_error=float(np.radians(part["observed_angle_error_deg"])),
        lensing=part["lensing"],
        measured_shapes=measured,
    )
