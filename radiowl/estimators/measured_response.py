"""The response that `robust` and `adaptive` measure on their own galaxies, and whether it can be trusted."""

import math
from typing import NamedTuple

from ..errors import InputError

#: Fewer angles than this say nothing of a response, not even its error.
FEWEST_ANGLES = 10
#: A response that is known to worse than this is worth a warning.
ROUGH = 0.01


class Response(NamedTuple):
    """R, in the units of the estimator's own weights, and its standard error."""

    value: float
    error: float


def measured_response(weight: float, weight2: float, total: float, crossed: float, square: float) -> Response:
    """The response and its error.

    It needs the sums of w and w², and for each galaxy's part R, those of wR, w²R and w²R².
    """
    mean = total / weight
    return Response(mean, math.sqrt(max(square - 2 * mean * crossed + mean**2 * weight2, 0)) / weight)


def response_warning(
    name: str, response: Response, angles: float, to_get_more: str, to_turn: str
) -> str | None:
    """Refuse a response that cannot be divided by, and word a warning if it is rough, with these cures."""
    otherwise = f"or use an estimator other than {name}."
    if angles < FEWEST_ANGLES:
        raise InputError(
            f"{angles:.0f} galaxies with an angle are too few for {name} to measure its response. "
            f"{to_get_more}, {otherwise}"
        )
    quoted = f"{name}'s response is {response.value:.2g} ± {response.error:.2g}"
    # `adaptive` learns its sign, so only chance makes its response negative.
    if (response.value if name == "adaptive" else abs(response.value)) <= 3 * response.error:
        raise InputError(
            f"{quoted}, which is consistent with zero: these {angles:.0f} angles do not trace the shapes "
            f"well enough. Check their frame and unit. {to_get_more}, {otherwise}"
        )
    if response.value < 0:
        raise InputError(f"{quoted}, which is negative: the proxy angles lie across the shapes. {to_turn}.")
    if response.error <= ROUGH * response.value:
        return None
    return (
        f"{name}'s response is known to only {response.error / response.value:.1%}, from {angles:.0f} "
        f"angles. The scale of its shear is as uncertain, and that of its spectra twice so. {to_get_more}."
    )
