"""Columns whose names say that a pipeline meant them to be used: flags, responses and rotation measures."""

import re
from collections.abc import Mapping, Sequence

from ...notes import Notes

_FLAG = re.compile(r"(?i)(.*[_/ ])?(flags?|fitclass)([_ ].*)?")
_FIRST, _SECOND = (re.compile(rf"(?i)(.*[_/])?(r|response)_?(g|gamma)?_?{k}{k}") for k in (1, 2))
#: A small r is a magnitude.
_RESPONSE = re.compile(r"R|(?i:(.*[_/])?(shear_?)?response|(mcal|metacal)_r)")
_BIAS = re.compile(r"m|(?i:(.*[_/])?(shear_?(bias|m)|m_?(bias|corr?)|bias_m|mult\w*_bias))")
_ROTATION_MEASURE = re.compile(r"(?i)rm|rotation_?measure|rm_(peak|fit|synth)\w*")


def _like(pattern: re.Pattern[str], columns: Sequence[str]) -> list[str]:
    return [name for name in columns if pattern.fullmatch(name.strip())]


def flag_columns(columns: Sequence[str]) -> list[str]:
    return _like(_FLAG, columns)


def calibration_columns(columns: Sequence[str]) -> tuple[str, list[str]] | None:
    """The role of the first that look like a calibration, and their one or two names."""
    first, second = _like(_FIRST, columns), _like(_SECOND, columns)
    if first and second:
        return "response", [first[0], second[0]]
    for role, pattern in (("response", _RESPONSE), ("shear_bias", _BIAS)):
        if found := _like(pattern, columns):
            return role, found[:1]
    return None


def warn_of_unused(columns: Sequence[str], roles: Mapping[str, str], notes: Notes) -> None:
    """One rule on any flag, or one calibration, shows that the user has thought of them."""
    flags = flag_columns(columns)
    if flags and not set(flags) & set(roles.values()):
        notes.warn(
            f"No row is selected by the catalogue's {' or '.join(flags[:3])}, so any failed fits are "
            f"used. Under [catalogue.select], write {flags[0]} = 0, or list the values that mark the good "
            "rows, even if that is all of them."
        )
    used = [name for role, name in roles.items() if not role.startswith("select.")]
    unused = [name for name in columns if name not in used]
    if not {"response", "shear_bias"} & set(roles) and (found := calibration_columns(unused)):
        role, names = found
        value = ", ".join(f'"{name}"' for name in names)
        notes.warn(
            f"The shapes are taken as calibrated, though the catalogue has {' and '.join(names)}. If they "
            f"are not, set catalogue.columns.{role} = {f'[{value}]' if len(names) > 1 else value}."
        )


def faraday_cure(columns: Sequence[str], roles: Mapping[str, str]) -> str | None:
    """How to take Faraday rotation out of the angles, unless that is done."""
    if "intrinsic_angle" in roles or "rm" in roles or "derot" in roles.get("pol_angle", "").lower():
        return None
    if derotated := [
        name for name in columns if re.search(r"(?i)derot.*ang", name) and "err" not in name.lower()
    ]:
        return f'Set catalogue.columns.pol_angle = "{derotated[0]}"'
    measure = next((f' = "{name}"' for name in _like(_ROTATION_MEASURE, columns)), "")
    return f"Give catalogue.columns.stokes_q and stokes_u with rm{measure} and the frequency"
