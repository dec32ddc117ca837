"""Columns whose names say that a pipeline meant them to be used: flags, calibrations and RMs."""

import re
from collections.abc import Mapping, Sequence

from ...notes import Notes

_FLAG = re.compile(r"(?i)(.*[_/ ])?(flags?|fitclass)([_ ].*)?")
_FIRST, _SECOND = (re.compile(rf"(?i)(.*[_/])?(r|response)_?(g|gamma)?_?{k}{k}") for k in (1, 2))
#: A small r is a magnitude.
_RESPONSE = re.compile(r"R|(?i:(.*[_/])?(shear_?)?response|(mcal|metacal)_r)")
_BIAS = re.compile(r"m|(?i:(.*[_/])?(shear_?(bias|m)|m_?(bias|corr?)|bias_m|mult\w*_bias))")
_ADDITIVE = re.compile(r"(?i)(.*[_/])?(c|add\w*_bias)_?(e|g)?_?1(_best|_corr?)?")
_ROTATION_MEASURE = re.compile(r"(?i)rm|rotation_?measure|rm_(peak|fit|synth)\w*")


def _like(pattern: re.Pattern[str], columns: Sequence[str]) -> list[str]:
    return [name for name in columns if pattern.fullmatch(name.strip())]


def flag_columns(columns: Sequence[str]) -> list[str]:
    return _like(_FLAG, columns)


def calibration_columns(columns: Sequence[str]) -> dict[str, list[str]]:
    """By role, the one or two names of the first multiplicative and the first additive calibration."""
    if {"gamma1", "gamma2"} <= set(columns):  # `radiowl sources` wrote these, with their own response.
        columns = [name for name in columns if name != "response"]
    first, second = _like(_FIRST, columns), _like(_SECOND, columns)
    multiplicative = [
        ("response", [first[0], second[0]] if first and second else _like(_RESPONSE, columns)[:1]),
        ("shear_bias", _like(_BIAS, columns)[:1]),
    ]
    additive = [
        ("additive_bias", [name, partner])
        for name in _like(_ADDITIVE, columns)
        if (partner := "2".join(name.rsplit("1", 1))) in columns
    ]
    return dict([x for x in multiplicative if x[1]][:1] + additive[:1])


def warn_of_unused(
    columns: Sequence[str], roles: Mapping[str, str], notes: Notes, has_shapes: bool = True
) -> None:
    """Warn of flags and calibrations that go unused.

    One rule on any flag, or one calibration, shows that the user has thought of them.
    """
    flags = flag_columns(columns)
    if flags and not set(flags) & set(roles.values()):
        notes.warn(
            f"No row is selected by the catalogue's {' or '.join(flags[:3])}, so any failed fits are "
            f"used. Under [catalogue.select], write {flags[0]} = 0, or list the values that mark the good "
            "rows, even if that is all of them."
        )
    used = [name for role, name in roles.items() if not role.startswith("select.")]
    unused = [name for name in columns if has_shapes and name not in used]
    for role, names in calibration_columns(unused).items():
        if ({role} if role == "additive_bias" else {"response", "shear_bias"}) & set(roles):
            continue
        value = ", ".join(f'"{name}"' for name in names)
        notes.warn(
            f"The shapes are taken as calibrated, though the catalogue has {' and '.join(names)}. If they "
            f"are not, set catalogue.columns.{role} = {f'[{value}]' if len(names) > 1 else value}."
        )


def faraday_cure(columns: Sequence[str], roles: Mapping[str, str]) -> str | None:
    """How to take Faraday rotation out of the angles, unless that is done."""
    if "intrinsic_angle" in roles or "derot" in roles.get("pol_angle", "").lower():
        return None
    if derotated := [
        name for name in columns if re.search(r"(?i)derot.*ang", name) and "err" not in name.lower()
    ]:
        return f'Set catalogue.columns.pol_angle = "{derotated[0]}"'
    for name in _like(_ROTATION_MEASURE, columns):
        return f'Give catalogue.columns.stokes_q and stokes_u with rm = "{name}" and the frequency'
    return "Give a known rotation measure as derotation.rm, with catalogue.frequency_hz"
