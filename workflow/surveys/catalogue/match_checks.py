"""What the galaxies that two surveys share say of those surveys' frames and positions."""

import cmath
import math

import numpy as np
import xarray as xr

from radiowl.catalogues.frames import flipped_frame
from radiowl.catalogues.matching import ShapePairs

from ...notes import Notes
from ...settings.catalogue_sections import Catalogue
from .optical_shapes import Matches, reach_of

_SIGMAS = 5
#: In degrees of position angle: a smaller turn between the two surveys' shapes lowers a cross by under 1%.
_HARMLESS_TURN = 4
#: Neighbours that share only their shear agree far less than this. And so many missed matches do no harm.
_SAME_GALAXIES, _HARMLESS_SHARE = 0.05, 0.02


def match_group(matches: Matches) -> xr.Dataset:
    matched, by_chance = matches.is_matched.mean(axis=1)
    variables = {
        "matched_share": matched,
        "chance_share": by_chance,
        "matches": matches.within.count,
        "shape_correlation": ("component", matches.within.by_component),
    }
    return xr.Dataset(variables, {"component": [1, 2]})


def check_matches(
    matches: Matches, radio: Catalogue, optical: Catalogue, radius: float, notes: Notes
) -> None:
    """`radius` is that of a match, in degrees."""
    within, beyond = matches.within, matches.beyond
    _check_frames(within, radio, optical, notes)
    missed, found = (x.count * abs(_best(x)[0]) for x in (beyond, within))
    if (
        abs(_best(beyond)[0]) > max(_SIGMAS * beyond.error, _SAME_GALAXIES)
        and missed > _HARMLESS_SHARE * found
    ):
        reach = 3600 * reach_of(radius)
        notes.warn(
            f"Radio and optical sources that are {3600 * radius:g}″ to {reach:g}″ apart have like shapes, so "
            f"about {missed / (missed + found):.0%} of the shared galaxies are not matched. Their noise "
            f"passes for signal in the cross. Set optical.match_arcsec = {min(reach, 60):g}. A match by "
            "chance does no harm."
        )


def _best(pairs: ShapePairs) -> tuple[complex, bool]:
    """The stronger of the two correlations, and whether it is that with the mirror images."""
    return max(((pairs.correlation(x), x) for x in (False, True)), key=lambda x: abs(x[0]))


def _check_frames(pairs: ShapePairs, radio: Catalogue, optical: Catalogue, notes: Notes) -> None:
    correlation, is_mirrored = _best(pairs)
    if abs(correlation) < _SIGMAS * pairs.error:
        return
    sign = math.copysign(1, correlation.real)
    turn = math.degrees(cmath.phase(sign * correlation)) / 2
    first, second = pairs.by_component
    found = (
        f"The shapes of {pairs.count:,} galaxies that are in both surveys have correlations of {first:+.2f} "
        f"in e1 and {second:+.2f} in e2"
    )
    if abs(turn) > _HARMLESS_TURN and abs(correlation.imag) > _SIGMAS * pairs.error:
        how = (
            "as if e1 and e2 were exchanged"
            if is_mirrored
            else f"and are turned by {abs(turn):.0f}° from each other"
        )
        notes.warn(
            f"{found}, {how}. That spoils every cross-spectrum. Check the columns of the shapes in both "
            "catalogues, and the north that they start from."
        )
    elif is_mirrored or sign < 0:
        signs = sign * np.array([1, -1 if is_mirrored else 1])
        of_optical, of_radio = (flipped_frame(x.frame or "north-east", signs) for x in (optical, radio))
        notes.warn(
            f"{found}. So one survey has a flipped sign, which spoils every cross-spectrum. Find out which. "
            "If it is "
            f'the optical one, set optical.catalogue.frame = "{of_optical}". If it is the radio one, set '
            f'catalogue.frame = "{of_radio}".'
        )
