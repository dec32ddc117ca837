"""The sections that say how to read a real catalogue."""

import math
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field

from radiowl.catalogues.frames import Frame

from .sections import Section, SkyFrame, setting

#: What a rule of catalogue.select keeps: one value, any of a list, or a range with `min` or `max`.
Wanted: TypeAlias = bool | int | float | str | list[Any] | dict[str, int | float]
_Names: TypeAlias = Annotated[list[str], Field(min_length=2, max_length=2)]
#: One column, or one for each sub-band.
_SubBands: TypeAlias = str | Annotated[list[str], Field(min_length=1)]
_Hertz: TypeAlias = Annotated[float, Field(ge=1e6)]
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
    """The name of the catalogue's column for each role, in any letter case. `"g[0]"` names the first
    element of a column of arrays. Angles are in degrees, unless the file or [catalogue.units] says
    otherwise.
    """

    ra: str | None = setting(None, "Right ascension.")
    dec: str | None = setting(None, "Declination.")
    e1: str | None = setting(
        None, "The first component of the ellipticity, in `catalogue.frame`. The modulus is (a − b)/(a + b)."
    )
    e2: str | None = setting(None, "The second component of the ellipticity.")
    major: str | None = setting(
        None, "In place of `e1` and `e2`: the length of the major axis, with the beam deconvolved."
    )
    minor: str | None = setting(None, "The length of the minor axis, with the beam deconvolved.")
    position_angle: str | None = setting(
        None, "The angle of the major axis, from north through east unless `catalogue.frame` says otherwise."
    )
    pol_angle: str | None = setting(None, "The polarisation angle, from north through east.")
    stokes_q: _SubBands | None = setting(
        None,
        "In place of pol_angle: Stokes Q, in the IAU convention. Or a list, with a column for each "
        "[sub-band](../guides/derotation.md#sub-bands).",
    )
    stokes_u: _SubBands | None = setting(None, "Stokes U, or a list as for Q.")
    stokes_i: str | None = setting(
        None,
        "Stokes I. It is used to check for leakage and, with `stokes_error`, to weigh the sources in "
        "`adaptive`.",
    )
    stokes_error: _SubBands | None = setting(
        None,
        "The noise of Q, and of U. `adaptive` weighs each source by its polarised intensity over this. With "
        "sub-bands it is a list, or one column that holds for each of them.",
    )
    rm: str | None = setting(None, "The Faraday rotation measure in rad/m², which is taken out of Q and U.")
    frequency: _SubBands | None = setting(
        None, "In place of `catalogue.frequency_hz`: each source's own frequency of Q and U, in Hz."
    )
    intrinsic_angle: str | None = setting(
        None,
        "In place of `pol_angle`: the angle of the major axis before lensing, from north through east. "
        "`offset_deg` is not added to it.",
    )
    z: str | None = setting(
        None,
        "The redshift, which `theory.bin_edges` splits into bins. With neither `z` nor `bin`, there is "
        "one bin.",
    )
    bin: str | None = setting(
        None,
        "Whole-number labels, which become bins 1, 2, … in rising order. A row with a negative label is "
        "dropped.",
    )
    weight: str | None = setting(None, "Each source's weight. Unset: all weights are equal.")
    angle_error: str | None = setting(
        None, "Each source's own error on its proxy angle. It is added in quadrature to that of [galaxies]."
    )
    shape_error: str | None = setting(None, "Each source's own error on one component of e.")
    response: str | _Names | None = setting(
        None,
        "The [response](../guides/raw_catalogues.md#dividing-by-the-response) of the shapes to shear. Or "
        'one column for each component, as in `["R11", "R22"]`.',
    )
    shear_bias: str | None = setting(
        None, "In place of `response`: the multiplicative bias m, for a response of 1 + m."
    )
    additive_bias: _Names | None = setting(
        None,
        'The two columns of each source\'s additive bias, as in `["c1", "c2"]`. They are subtracted from '
        "`e1` and `e2` before any other correction.",
    )


class Units(Section):
    """The unit of each column, in place of what the file says: `"deg"`, `"rad"`, `"hourangle"`,
    `"arcsec"`, `"MHz"` and the like.
    """

    ra: str | None = setting(None, "Unset: the file's unit, or else degrees. Sexagesimal text is hours.")
    dec: str | None = setting(None, "Unset: the file's unit, or else degrees.")
    major: str | None = setting(None, "Needed only if the two axes differ in their units.")
    minor: str | None = setting(None, "Needed only if the two axes differ in their units.")
    position_angle: str | None = setting(None, "Unset: the file's unit, or else degrees.")
    pol_angle: str | None = setting(None, "Unset: the file's unit, or else degrees.")
    intrinsic_angle: str | None = setting(None, "Unset: the file's unit, or else degrees.")
    angle_error: str | None = setting(None, "Unset: the file's unit, or else degrees.")
    stokes_q: str | None = setting(None, "Needed only if Q, U, I and their noise differ in their units.")
    stokes_u: str | None = setting(None, "As for `stokes_q`.")
    stokes_i: str | None = setting(None, "As for `stokes_q`.")
    stokes_error: str | None = setting(None, "As for `stokes_q`.")
    rm: str | None = setting(None, "Unset: the file's unit, or else rad/m².")
    frequency: str | None = setting(None, "Unset: the file's unit, or else Hz.")


class Catalogue(Section):
    """With this section, a run analyses [your own sources](../guides/catalogues.md), and makes no mocks."""

    path: str | list[str] = setting(
        "sources.fits",
        "A [file](files.md#tables), a pattern such as `tiles/*.fits`, or a list of them. `a.fits[2]` "
        "names one table of a file.",
        min_length=1,
    )
    frame: Frame | None = setting(
        None, "The [frame](conventions.md#frames) of `e1` and `e2`. It is required with those columns."
    )
    noise: Literal["rotations", "model"] = setting(
        "rotations",
        'How [the noise](../science/spectra.md#a-catalogues-noise) is found: from random `"rotations"` of'
        ' the sources, or by simulating the `"model"` in [galaxies] and iterating.',
    )
    offset_deg: float = setting(
        90.0, "The angle from a source's polarisation to its major axis.", ge=-180, le=180
    )
    shape_definition: Literal["ellipticity", "distortion"] | None = setting(
        None,
        'Whether `e1` and `e2` are an `"ellipticity"`, (a − b)/(a + b), or a `"distortion"`, (a² − '
        "b²)/(a² + b²). Unset: an ellipticity.",
    )
    coordinates: SkyFrame | None = setting(
        None,
        'The coordinates in the columns `ra` and `dec`: `"equatorial"`, `"galactic"` or `"ecliptic"`. '
        "Unset: the columns' names decide.",
    )
    north: SkyFrame | None = setting(
        None,
        "The coordinates from whose north the angles are measured. It is required if the positions are "
        "not equatorial.",
    )
    missing: list[float] = setting([], "Codes that mark a missing value in any column, such as `[-999]`.")
    missing_angles: list[float] = setting(
        [],
        "Codes that mark a missing polarisation angle, or a missing Q and U. A code of ±99 or beyond "
        "counts in every column.",
    )
    duplicates: Literal["warn", "keep_one"] = setting(
        "warn",
        'What to do about sources that are listed twice: `"warn"`, or `"keep_one"`, which keeps the first.',
    )
    duplicate_arcsec: float = setting(1.0, "Rows that are closer than this count as one source.", gt=0, le=60)
    frequency_hz: _Hertz | Annotated[list[_Hertz], Field(min_length=1)] | None = setting(
        None,
        "The frequency of Q and U, or a list with that of each sub-band. If Q and U are averaged over a wide "
        "band, it is the frequency of the band's mean λ², which is below its mean frequency.",
    )
    compare_theory: bool = setting(
        False,
        "Whether to store the theory's spectra beside the measured ones. Unset: true if [theory] sets "
        "more than `bin_edges`.",
    )
    own_nz: bool = setting(
        False,
        "Whether `theory.nz` describes these sources, even if it has the default values. Unset: true if "
        "the suite writes it out, along with `theory.bin_edges` or the column `z`.",
    )
    select: Annotated[dict[str, Wanted], BeforeValidator(_rules)] = setting(
        {},
        "A section of its own, with [a rule](../guides/raw_catalogues.md#selecting-rows) for each column "
        "that you cut on.",
    )
    leakage_templates: _Templates = setting(
        [],
        "Pairs of columns, each the form of a [pattern to "
        "remove](../guides/raw_catalogues.md#removing-the-beams-patterns) from Q/I and U/I.",
    )
    shape_templates: _Templates = setting(
        [], "Pairs of columns, each the form of a pattern to remove from `e1` and `e2`."
    )
    columns: Columns = Columns()
    units: Units = Units()
