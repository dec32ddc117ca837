"""The checks of the responses that `robust` and `adaptive` measure, and what the store keeps of them."""

from typing import TypeAlias

import numpy as np
import xarray as xr

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.estimators.measured_response import Response, response_warning
from radiowl.estimators.weights import Weights
from radiowl.galaxies.scores import ROBUST_SCALES

from ..notes import Notes
from ..variables import GROUPS
from .galaxy_settings import about_bin

#: For each of those estimators that is in use, each bin's.
Responses: TypeAlias = dict[str, list[Response]]


def check_responses(
    responses: Responses,
    angles: Real,
    notes: Notes,
    to_get_more: str = "Raise the area, the density or the polarised fraction",
    to_turn: str = "Lower the angle errors",
) -> None:
    """Refuse or warn of a response that is poorly measured. The default cures are those of a simulation."""
    for name, by_bin in responses.items():
        for index, response in enumerate(by_bin):
            where = about_bin(index, len(by_bin))
            try:
                message = response_warning(name, response, angles[index], to_get_more, to_turn)
            except InputError as error:
                raise InputError(f"{where}{error}") from None
            if message:
                notes.warn(where + message)


def response_groups(responses: Responses, weights: list[Weights]) -> dict[str, xr.Dataset]:
    groups = {}
    for name, by_bin in responses.items():
        value, error = np.transpose(by_bin)
        group = xr.Dataset(
            {"response": ("bin", value), "error": ("bin", error)}, {"bin": np.arange(len(weights)) + 1}
        )
        summaries = [own.summary(name) for own in weights]
        for key in summaries[0]:
            group[key] = GROUPS[name].variables[key].dims.split(), [summary[key] for summary in summaries]
        if "scale" in group.dims:
            group["scale"] = list(ROBUST_SCALES)
        groups[name] = group
    return groups
