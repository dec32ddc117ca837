"""The checks of `robust`'s response in each bin, and what the store keeps of it."""

import numpy as np
import xarray as xr

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.estimators.contributions import Weights
from radiowl.estimators.robust import Response, response_warning
from radiowl.galaxies.scores import ROBUST_SCALES

from ..notes import Notes
from .galaxy_settings import about_bin


def check_responses(
    responses: list[Response],
    angles: Real,
    notes: Notes,
    to_get_more: str = "Raise the area, the density or the polarised fraction",
    to_turn: str = "Lower the angle errors",
) -> None:
    """The default cures are those of a simulation."""
    for index, response in enumerate(responses):
        where, count = about_bin(index, len(responses)), angles[index]
        try:
            message = response_warning(response, count, to_get_more, to_turn)
        except InputError as error:
            raise InputError(f"{where}{error}") from None
        if message:
            notes.warn(where + message)


def response_group(responses: list[Response], weights: list[Weights]) -> dict[str, xr.Dataset]:
    if not responses:
        return {}
    value, error = np.transpose(responses)
    variables = {
        "response": ("bin", value),
        "error": ("bin", error),
        "weight": (("bin", "scale"), [x.robust.of_scales for x in weights if x.robust]),
    }
    return {
        "robust": xr.Dataset(variables, {"bin": np.arange(len(weights)) + 1, "scale": list(ROBUST_SCALES)})
    }
