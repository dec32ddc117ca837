"""The sections that say how to read a real catalogue."""

import math
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field

from radiowl.catalogues.frames import Frame

from .sections import Section, SkyFrame, setting

#: What a rule of catalogue.select keeps: one value, any of a list, or a range with `min` or `max`.
Wanted: TypeAlias = bool | int | float | str | list[Any] | dict[str, int | float]
_Names: TypeAlias = Annotated[list[str], Field(min_length=2, max_length=2)]
_MOST_TEMPLATES = 20


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


def _rules(rules: object) -> object:
    if not isinstance(rules, dict):
        raise ValueError("should be a table of columns, as in { flags = 0, snr = { min = 10 } }")
    for column, wanted in rules.items():
        if isinstance(wanted, dict):
            is_range = wanted and set(wanted) <= {"min", "max"} and all(map(_is_number, wanted.values()))
            if not is_range or wanted.get("min", -math.inf) > wanted.get("max", math.inf):
                raise ValueError(
                    f"has no range for {column}. Give a number as min, a larger one as max, or both"
                )
        elif wanted == [] or not all(
            isinstance(x, str | bool) or _is_number(x)
            for x in (wanted if isinstance(wanted, list) else [wanted])
        ):
            raise ValueError(
                f"should give {column} a number, true or false, some text, a list of those, or a range"
            )
    return rules


def _templates(pairs: object) -> object:
    pairs = [list(x) if isinstance(x, tuple) else x for x in pairs] if isinstance(pairs, list) else pairs
    if not isinstance(pairs, list) or not all(
        isinstance(pair, list) and len(pair) == 2 and all(isinstance(x, str) or _is_number(x) for x in pair)
        for pair in pairs
    ):
        raise ValueError('should be a list of pairs of columns, in quotes, as in [["first", "second"]]')
    if len(pairs) > _MOST_TEMPLATES:
        raise ValueError(f"should have at most {_MOST_TEMPLATES} templates")
    return pairs


_Templates: TypeAlias = Annotated[list[list[str | float]], BeforeValidator(_templates)]


class Columns(Section):
    """Column names, in any letter case. `"g[0]"` is the first element of a column of arrays.

    Angles are degrees unless the file or [catalogue.units] differ.
    """

    ra: str | None = setting(None, "Right ascension.")
    dec: str | None = setting(None, "Declination.")
    e1: str | None = setting(None, "Ellipticity, of modulus (a − b)/(a + b), in `frame`.")
    e2: str | None = setting(None, "Its second component.")
    major: str | None = setting(None, "In place of e1 and e2: the deconvolved major axis.")
    minor: str | None = setting(None, "The deconvolved minor axis.")
    position_angle: str | None = setting(
        None, "The major axis: north through east, unless `frame` is another."
    )
    pol_angle: str | None = setting(
        None, "The polarisation angle, north through east, with no Faraday rotation."
    )
    stokes_q: str | None = setting(None, "In place of pol_angle: Stokes Q, in the IAU convention.")
    stokes_u: str | None = setting(None, "Stokes U.")
    stokes_i: str | None = setting(None, "Stokes I, for leakage. With stokes_error, `adaptive` weighs by it.")
    stokes_error: str | None = setting(None, "The noise of Q, and of U. `adaptive` weighs by |P| over this.")
    rm: str | None = setting(None, "With Q and U: the rotation measure, in rad/m².")
    frequency: str | None = setting(None, "With rm: the frequency of Q and U, in Hz.")
    intrinsic_angle: str | None = setting(
        None, "In place of pol_angle: the unlensed major axis, north through east. It takes no offset."
    )
    z: str | None = setting(
        None, "Redshift, split by `theory.bin_edges`. With neither z nor bin there is one bin."
    )
    bin: str | None = setting(
        None, "Whole-number labels, which become bins 1, 2, … in order. Negative: no bin."
    )
    weight: str | None = setting(None, "Unset: equal weights.")
    angle_error: str | None = setting(
        None, "Each source's own error on its proxy angle. It is added in quadrature to that of [galaxies]."
    )
    shape_error: str | None = setting(None, "Each source's own error on one component of e.")
    response: str | _Names | None = setting(
        None,
        'The shapes\' [response to shear](calibration.md#response), or that of e1 and e2: `["R11", "R22"]`.',
    )
    shear_bias: str | None = setting(None, "In place of response: m, for a response of 1 + m.")
    additive_bias: _Names | None = setting(
        None,
        'Each source\'s `["c1", "c2"]`, in `frame`. It is taken off e1 and e2 before any other correction.',
    )


class Units(Section):
    """In place of what the file says: `"deg"`, `"rad"`, `"hourangle"`, `"arcsec"`, `"MHz"` and the like."""

    ra: str | None = setting(None, "Unset: the file's unit, or else degrees. Sexagesimal text is hours.")
    dec: str | None = setting(None, "Unset: the file's unit, or else degrees.")
    major: str | None = setting(None, "Needed only if the two axes differ in their units.")
    minor: str | None = setting(None, "The same.")
    position_angle: str | None = setting(None, "Unset: the file's unit, or else degrees.")
    pol_angle: str | None = setting(None, "The same.")
    intrinsic_angle: str | None = setting(None, "The same.")
    angle_error: str | None = setting(None, "The same.")
    stokes_q: str | None = setting(None, "Needed only if Q, U, I and their error differ in their units.")
    stokes_u: str | None = setting(None, "The same.")
    stokes_i: str | None = setting(None, "The same.")
    stokes_error: str | None = setting(None, "The same.")
    rm: str | None = setting(None, "Unset: the file's unit, or else rad/m².")
    frequency: str | None = setting(None, "Unset: the file's unit, or else Hz.")


class Catalogue(Section):
    """With this section the observation is real, and there are no mocks."""

    path: str | list[str] = setting(
        "sources.fits", "A file, a glob, or a list of them. `a.fits[2]` names one table.", min_length=1
    )
    frame: Frame | None = setting(None, "Required with e1 and e2. See [conventions](method.md#conventions).")
    noise: Literal["rotations", "model"] = setting(
        "rotations", '`"rotations"` of the galaxies, never iterated, or `"model"`: simulated and iterated.'
    )
    offset_deg: float = setting(90.0, "From the polarisation angle to the major axis.", ge=-180, le=180)
    shape_definition: Literal["ellipticity", "distortion"] | None = setting(
        None,
        'Of e1 and e2: `"ellipticity"`, (a − b)/(a + b), or `"distortion"`, (a² − b²)/(a² + b²). Unset: the '
        "first.",
    )
    coordinates: SkyFrame | None = setting(
        None, 'Of `ra` and `dec`: `"equatorial"`, `"galactic"` or `"ecliptic"`. Unset: by their names.'
    )
    north: SkyFrame | None = setting(
        None, "The frame whose north the angles start from. Required with other than equatorial positions."
    )
    missing: list[float] = setting([], "Values that mark a missing one in any column, such as `[-999]`.")
    missing_angles: list[float] = setting(
        [], "Those for the proxy angle, or for Q and U. From ±99 on, they count in every column."
    )
    duplicates: Literal["warn", "keep_one"] = setting(
        "warn", 'For sources that are listed twice: `"warn"`, or `"keep_one"`, the first.'
    )
    duplicate_arcsec: float = setting(1.0, "Rows closer than this are one source.", gt=0, le=60)
    frequency_hz: float | None = setting(None, "In place of a frequency column.", ge=1e6)
    compare_theory: bool = setting(
        False, "Store `theory` too. Unset: true if [theory] sets more than bin_edges."
    )
    own_nz: bool = setting(
        False,
        "Count `theory.nz` as these sources' even if it has the default values. Unset: true if the suite "
        "writes it out, along with `theory.bin_edges` or `columns.z`.",
    )
    select: Annotated[dict[str, Wanted], BeforeValidator(_rules)] = setting(
        {}, "A section of its own: for each column, [what a row must hold](calibration.md#selecting-rows)."
    )
    leakage_templates: _Templates = setting(
        [], "Pairs of columns. Q/I and U/I hold an [unknown multiple](calibration.md#templates) of each."
    )
    shape_templates: _Templates = setting([], "The same for e1 and e2, in `frame`.")
    columns: Columns = Columns()
    units: Units = Units()
