"""Which of a file's columns plays each role, and the factor that takes it to radiowl's unit."""

import warnings
from typing import NamedTuple

from radiowl.errors import InputError

from ..errors import Notes
from ..settings.sections import Catalogue
from .tables.base import Table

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
_SPELLINGS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    **dict.fromkeys(("h", "hr", "hour", "hours"), "hourangle"),
    **{unit.lower(): unit for unit in ("Hz", "kHz", "MHz", "GHz", "arcsec", "arcmin")},
    **dict.fromkeys(("rad/m/m", "rad/m**2", "rad/m²", "rad.m-2", "1/m2", "m-2"), "rad/m2"),
}


class Column(NamedTuple):
    name: str
    factor: float


def resolve_columns(table: Table, settings: Catalogue, notes: Notes) -> dict[str, Column]:
    """Take the user's mapping, then PyBDSF's names, then columns that are named after their role."""

    def matches(wanted: str) -> list[str]:
        exact = [name for name in table.names if name == wanted]
        return exact or [name for name in table.names if _plain(name) == _plain(wanted)]

    def find(role: str, wanted: str) -> str:
        found = matches(wanted)
        if len(found) != 1:
            raise InputError(
                f"{table.path} has {'more than one' if found else 'no'} column {wanted}. Set "
                f"catalogue.columns.{role} to one of: {', '.join(filter(None, table.names))}."
            )
        return found[0]

    wanted = settings.columns.model_dump(exclude_none=True)
    guesses = {
        "shape": [dict(zip(_SHAPES[1], names, strict=True)) for names in _PYBDSF_SHAPES],
        "angle": [{"pol_angle": PYBDSF_ANGLE}],
    }
    for kind, groups in (("shape", _SHAPES), ("angle", _ANGLES)):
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
            option for option in options if all(role in wanted or matches(x) for role, x in option.items())
        ]
        if present or mapped or kind == "shape":
            wanted = (present[0] if present else {role: role for role in (mapped or groups)[0]}) | wanted
    names = {role: find(role, name) for role, name in ({"ra": "ra", "dec": "dec"} | wanted).items()}

    _check_roles(names, settings)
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
    never_guessed = ["weight", "angle_error", "shape_error"]
    if "z" not in names and "bin" not in names:
        never_guessed += ["z", "bin"]
    if "stokes_q" in names:
        never_guessed.append("rm")
    for role in never_guessed:
        if role not in names and matches(role):
            notes.warn(f"The catalogue's column {role} is not used. To use it, set catalogue.columns.{role}.")
    return {role: Column(name, _factor(table, role, names)) for role, name in names.items()}


def _plain(name: str) -> str:
    return name.strip().lower().replace(" ", "_")


def _check_roles(names: dict[str, str], settings: Catalogue) -> None:
    if "e1" in names and settings.frame is None:
        raise InputError(
            "catalogue.frame is required with e1 and e2, since a wrong guess turns E into B. Give north-east "
            "(IAU), north-west (HEALPix), west-north (image x, y, east to the left) or east-north (x along "
            "RA)."
        )
    for role in ("angle_error", "shape_error"):
        if role in names and settings.noise == "model":
            raise InputError(
                f'catalogue.noise = "model" cannot simulate each source\'s own {role}. Use noise = '
                f'"rotations", or remove catalogue.columns.{role}.'
            )
    if "z" in names and "bin" in names:
        raise InputError("catalogue.columns has both z and bin. Keep one.")
    if "rm" in names and "stokes_q" not in names:
        raise InputError("catalogue.columns.rm derotates Q and U. Give stokes_q and stokes_u, or remove rm.")
    if ("rm" in names) != ("frequency" in names) + (settings.frequency_hz is not None):
        raise InputError(
            "catalogue.columns.rm goes with one of catalogue.columns.frequency and catalogue.frequency_hz."
        )


def _factor(table: Table, role: str, names: dict[str, str]) -> float:
    """Only the ratios of the two axes, and of Q and U, matter."""
    partner = {"minor": "major", "stokes_u": "stokes_q"}.get(role)
    unit = table.units.get(names[role], "").strip()
    target = table.units.get(names[partner], "").strip() if partner else _UNITS.get(role, "")
    if not unit or not target or unit == target or unit.strip("-") == "":
        return 1.0
    from astropy import units

    try:
        with warnings.catch_warnings(action="ignore"):
            source, wanted = (units.Unit(_SPELLINGS.get(text.lower(), text)) for text in (unit, target))
        return float(source.to(wanted))
    except ValueError:
        raise InputError(
            f"{table.path}: column {names[role]} is in {unit!r}, which cannot be converted to {target}. "
            f"Correct the unit, or set catalogue.columns.{role} to another column."
        ) from None
