"""Which of a file's columns plays each role, and the factor that takes it to radiowl's unit."""

import re
import warnings
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from radiowl.errors import InputError

from ...notes import Notes
from ...settings.catalogue_sections import Catalogue, Columns, Units
from ...settings.sections import SkyFrame
from ..tables.base import Table
from ..tables.units import SPELLINGS
from .corrections import template_columns
from .rules import rules_of
from .unused_columns import warn_of_unused

_SHAPES = [("e1", "e2"), ("major", "minor", "position_angle")]
_ANGLES = [("pol_angle",), ("stokes_q", "stokes_u"), ("intrinsic_angle",)]
PYBDSF_ANGLE = "Linear_Pol_Ang"
_PYBDSF_SHAPES = [("DC_Maj", "DC_Min", "DC_PA"), ("Maj", "Min", "PA")]
_UNITS = dict.fromkeys(
    ("ra", "dec", "position_angle", "pol_angle", "intrinsic_angle", "angle_error"), "deg"
) | {
    "rm": "rad/m2",
    "frequency": "Hz",
}
#: Names that positions are recognised by, in lower case, and their frame.
_POSITIONS: dict[tuple[str, str], SkyFrame] = {
    **dict.fromkeys(
        [
            ("ra", "dec"),
            ("ra", "de"),
            ("raj2000", "dej2000"),
            ("_raj2000", "_dej2000"),
            ("radeg", "dedeg"),
            ("ra_icrs", "de_icrs"),
            ("alpha_j2000", "delta_j2000"),
        ],
        "equatorial",
    ),
    **dict.fromkeys([("glon", "glat"), ("_glon", "_glat")], "galactic"),
    ("elon", "elat"): "ecliptic",
}


class Content(Enum):
    """What is read of each source, beside its position, weight and bin."""

    SHAPE_AND_ANGLE = auto()
    SHAPE = auto()
    NOTHING = auto()


class Column(NamedTuple):
    name: str
    factor: float
    #: False if nothing gave its unit.
    has_unit: bool


class MissingColumn(InputError):
    """A table lacks a column that is needed, and so may be some other table of its file."""


def matching_columns(table: Table, wanted: str) -> list[str]:
    """The table's columns that a user may mean by this name."""
    exact = [name for name in table.names if name == wanted]
    alike = exact or [name for name in (*table.names, *table.array_names) if _plain(name) == _plain(wanted)]
    column, indices = table.element(wanted)
    if indices and not alike:
        return [f"{name}[{','.join(map(str, indices))}]" for name in matching_columns(table, column)]
    place = re.fullmatch(r"column ([1-9]\d*)", wanted)  # That names it in a table with a header too.
    return alike or (table.names[int(place[1]) - 1 : int(place[1])] if place else [])


def resolve_columns(
    table: Table, settings: Catalogue, notes: Notes, content: Content = Content.SHAPE_AND_ANGLE
) -> dict[str, Column]:
    """Take the user's mapping, then PyBDSF's names, then columns that are named after their role."""

    def find(role: str, wanted: str) -> str:
        found = matching_columns(table, wanted)
        if len(found) != 1:
            key = role.partition(".")[0]
            is_own = key in Columns.model_fields
            cure = f"Set catalogue.columns.{key} to" if is_own else f"In catalogue.{key}, name"
            hint = " If it has a header whose names hold spaces, put quotes around them." * (
                table.names[0] == "column 1"
            )
            raise MissingColumn(
                f"{table.path} has {'more than one' if found else 'no'} column {wanted}. {cure} one of: "
                f"{', '.join(filter(None, (*table.names, *table.array_names)))}.{hint}"
            )
        return found[0]

    wanted = settings.columns.model_dump(exclude_none=True)
    for role in [role for role, names in wanted.items() if isinstance(names, list)]:
        wanted |= {f"{role}.{k}".removesuffix(".1"): name for k, name in enumerate(wanted[role], 1)}
    guesses = {
        "shape": [dict(zip(_SHAPES[1], names, strict=True)) for names in _PYBDSF_SHAPES],
        "angle": [{"pol_angle": PYBDSF_ANGLE}],
    }
    kinds = {} if content is Content.NOTHING else {"shape": _SHAPES}
    for kind, groups in (kinds | {"angle": _ANGLES} if content is Content.SHAPE_AND_ANGLE else kinds).items():
        mapped = [group for group in groups if set(group) & set(wanted)]
        if len(mapped) > 1:
            raise InputError(
                f"catalogue.columns gives the {kind} as {mapped[0][0]} and as {mapped[1][0]}. Keep one."
            )
        options = [*guesses[kind], *({role: role for role in group} for group in groups)]
        options = [option for option in options if not mapped or tuple(option) == mapped[0]]
        # Never complete convolved axes with a deconvolved angle, or the other way round.
        options = [
            option
            for option in options
            if option not in guesses[kind]
            or all(wanted.get(role, x).lower() == x.lower() for role, x in option.items())
        ]
        present = [
            option
            for option in options
            if all(role in wanted or matching_columns(table, x) for role, x in option.items())
        ]
        if present or mapped:
            wanted = (present[0] if present else {role: role for role in mapped[0]}) | wanted
    positions = (pair for pair in _POSITIONS if all(matching_columns(table, name) for name in pair))
    ra, dec = next(positions, ("ra", "dec"))
    names = {role: find(role, name) for role, name in ({"ra": ra, "dec": dec} | wanted).items()}
    if kinds and not {"e1", "major"} & set(names):
        raise MissingColumn(
            f"{table.path} has no shapes that radiowl recognises, and lensing needs them. Set "
            "catalogue.columns.e1 and e2, or major, minor and position_angle, from: "
            f"{', '.join(filter(None, table.names))}."
        )

    further = template_columns(settings) | {rule.role: rule.column for rule in rules_of(settings)}
    names |= {role: find(role, name) for role, name in further.items()}
    _check_roles(names, settings)
    _check_frames(table, names, settings, notes, bool(kinds))
    if names.get("major", "").lower() == "maj" and not settings.columns.major:
        notes.warn(
            f"{table.path} has no deconvolved sizes. Maj and Min hold the beam, which dilutes the shear."
        )
    if "major" in names and settings.frame not in (None, "north-east"):
        start, end = str(settings.frame).split("-")
        notes.warn(
            f"catalogue.frame makes {names['position_angle']} run from {start} towards {end}. PyBDSF's is "
            "north-east."
        )
    never_guessed = (
        ["weight"] + ["angle_error"] * (content is Content.SHAPE_AND_ANGLE) + ["shape_error"] * bool(kinds)
    )
    if "z" not in names and "bin" not in names:
        never_guessed += ["z", "bin"]
    if "stokes_q" in names:
        never_guessed.append("rm")
    for role in never_guessed:
        if role not in names and matching_columns(table, role):
            notes.warn(f"The catalogue's column {role} is not used. To use it, set catalogue.columns.{role}.")
    warn_of_unused(table.names, names, notes, has_shapes=bool(kinds))
    return {role: with_unit(table, role, names, settings) for role, name in names.items()}


def _plain(name: str) -> str:
    return name.strip().lower().replace(" (", "(").replace(" ", "_")


def _check_roles(names: dict[str, str], settings: Catalogue) -> None:
    if "e1" in names and settings.frame is None:
        raise InputError(
            "catalogue.frame is required with e1 and e2, since a wrong guess turns E into B. Give north-east "
            "(IAU), north-west (HEALPix), west-north (image x, y, east to the left) or east-north (x along "
            "RA)."
        )
    for role in ("angle_error", "shape_error", "stokes_error"):
        if role in names and settings.noise == "model":
            raise InputError(
                f'catalogue.noise = "model" cannot simulate each source\'s own {role}. Use noise = '
                f'"rotations", or remove catalogue.columns.{role}.'
            )
    if "e1" not in names and settings.shape_definition == "distortion":
        raise InputError(
            "catalogue.shape_definition describes e1 and e2, and these shapes are axes. Remove it."
        )
    if "stokes_i" in names and not {"stokes_error", "stokes_q"} & set(names):
        raise InputError(
            "catalogue.columns.stokes_i is used as a signal to noise. Give stokes_error too, or remove it."
        )
    if settings.leakage_templates and not {"stokes_q", "stokes_i"} <= set(names):
        raise InputError(
            "catalogue.leakage_templates describe Q/I and U/I. Set catalogue.columns.stokes_q, stokes_u and "
            "stokes_i, or remove them."
        )
    if "response" in names and "shear_bias" in names:
        raise InputError(
            "catalogue.columns has both response and shear_bias, which would count it twice. Keep one."
        )
    if "stokes_error" in names and not {"stokes_q", "stokes_i"} & set(names):
        raise InputError(
            "catalogue.columns.stokes_error has nothing to divide. Give stokes_q and stokes_u, or stokes_i."
        )
    if "z" in names and "bin" in names:
        raise InputError("catalogue.columns has both z and bin. Keep one.")
    of_bands = [x for role, x in names.items() if role.partition(".")[0] in ("stokes_q", "stokes_u")]
    if len(of_bands) > 2 and (twice := [x for x in of_bands if of_bands.count(x) > 1]):
        raise InputError(f"catalogue.columns names {twice[0]} twice. Give each sub-band's own Q and U.")
    if "rm" in names and "stokes_q" not in names:
        raise InputError("catalogue.columns.rm derotates Q and U. Give stokes_q and stokes_u, or remove rm.")


def with_unit(table: Table, role: str, names: dict[str, str], settings: Catalogue) -> Column:
    """A column, with the factor to radiowl's unit.

    Only the ratios of the two axes, and of the Stokes parameters and their noise, matter.
    """

    def unit_for(role: str) -> str:
        in_file = table.units.get(table.element(names[role])[0], "")
        unit = getattr(settings.units, role.partition(".")[0], None) or in_file.strip().strip('"')
        unit = "" if unit.strip("-") == "" else SPELLINGS.get(unit.lower(), unit)
        if role.startswith("stokes_"):  # A noise is often given per beam, beside a flux that is not.
            unit = re.sub(r"(?i)\s*(/\s*beam|[ .]beam(-1|\^-1|\*\*-1))$", "", unit)
        written = table.sexagesimal_unit(names[role]) if role in ("ra", "dec") else None
        if written in ("deg", "hourangle"):
            return str(written)
        if written and not unit:
            return "hourangle" if role == "ra" and position_frame(names, settings) == "equatorial" else "deg"
        return unit or (
            "hourangle" if role == "ra" and re.search(r"(?i)[_ ](h|hrs?|hours?)$", names[role]) else ""
        )

    flux = "stokes_q" if "stokes_q" in names else "stokes_i"
    kind = role.partition(".")[0]
    partner = "major" if role == "minor" else flux if role.startswith("stokes_") else None
    unit, target = unit_for(role), unit_for(partner) if partner else _UNITS.get(kind, "")
    if not unit or not target or unit == target:
        return Column(names[role], 1.0, bool(unit))
    from astropy import units

    try:
        with warnings.catch_warnings(action="ignore"):
            return Column(names[role], float(units.Unit(unit).to(units.Unit(target))), True)
    except ValueError:
        cure = f"Set catalogue.units.{kind}" if kind in Units.model_fields else "Correct the unit"
        raise InputError(
            f"{table.path}: column {names[role]} is in {unit!r}, which cannot be converted to {target}. "
            f"{cure}, or set catalogue.columns.{kind} to another column."
        ) from None


def position_frame(names: Mapping[str, str], settings: Catalogue) -> SkyFrame:
    """The frame of the positions.

    Columns that a suite maps to ra and dec are equatorial unless it says otherwise.
    """
    by_name = _POSITIONS.get((_plain(names["ra"]), _plain(names["dec"])), "equatorial")
    return settings.coordinates or ("equatorial" if settings.columns.ra else by_name)


def _check_frames(
    table: Table, names: dict[str, str], settings: Catalogue, notes: Notes, has_angles: bool
) -> None:
    frame, pair = position_frame(names, settings), (_plain(names["ra"]), _plain(names["dec"]))
    if has_angles and frame != "equatorial" and settings.north is None:
        raise InputError(
            f"{table.path} has {frame} positions, and its angles may start from either north. Set "
            f'catalogue.north to "{frame}" or "equatorial".'
        )
    suggested = "galactic" if pair == ("l", "b") else _POSITIONS.get(pair, frame)
    if settings.coordinates is None and suggested != frame:
        notes.warn(
            f"{names['ra']} and {names['dec']} are taken as RA and Dec. If they are not, set "
            f'catalogue.coordinates = "{suggested}".'
        )
