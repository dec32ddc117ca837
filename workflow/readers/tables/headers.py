"""The names and units of a text table's columns, from the lines above its data."""

import re
import warnings

from radiowl.errors import InputError

from .lines import count_numbers, is_content, split
from .units import SPELLINGS

_NAME_AND_NOTE = re.compile(r"(.*\S)\s*(?:\[(.+)\]|\((.+)\))")
_ANGLE_UNIT = "|".join(re.escape(name) for name in SPELLINGS if name != "h")  # which is also a parameter
_UNIT = re.compile(
    rf"{_ANGLE_UNIT}|h|mas|mag|pix(el)?s?|[muµ]?Jy\S*|rad[/.]m\S*|k?m/s|K|s|yr|d|ct|count|adu|%",
    re.IGNORECASE,
)
_EQUINOX = re.compile(r"J2000(\.0)?|ICRS|FK5", re.IGNORECASE)
_SEXTRACTOR = re.compile(r"#\s+\d+\s+[A-Z_][A-Za-z0-9_]*(\s.*)?")
#: As the SKA's data challenges describe a column: `COLUMN2:    RA (core)    [degs]    Right ascension`.
_LISTED_COLUMN = re.compile(r"(?i)[#\s]*COLUMN ?(\d+):\s+(\S.*?)\s+\[(.*?)\]")
_TOKEN = re.compile(r'"[^"]*"|\S+')


def _bare(unit: str) -> str:
    return unit.strip('[]()"')


def is_unit_row(fields: list[str]) -> bool:
    words = [word for field in fields if (word := _bare(field)).strip("-") not in ("", "1")]
    has_angle = any(re.fullmatch(_ANGLE_UNIT, word, re.IGNORECASE) for word in words)
    return (
        has_angle and len(fields) > 1 and 2 * sum(bool(_UNIT.fullmatch(word)) for word in words) > len(words)
    )


def _above(line: str, example: str) -> list[str] | None:
    """In a table of fixed widths, the word above each field of a row. None unless they line up."""
    spans = [match.span() for match in _TOKEN.finditer(example)]
    words = [""] * len(spans)
    for word in _TOKEN.finditer(line.replace("#", " ", 1)):
        below = [k for k, (start, end) in enumerate(spans) if start < word.end() and word.start() < end]
        if len(below) > 1 or (below and words[below[0]]):
            return None
        if below:
            words[below[0]] = word[0]
    return words


def _from_sextractor(lines: list[str], example: str) -> tuple[list[str], dict[str, str]]:
    from astropy.io import ascii

    with warnings.catch_warnings(action="ignore"):
        table = ascii.read([*lines, example], format="sextractor", guess=False)
    return table.colnames, {column.name: str(column.unit) for column in table.itercols() if column.unit}


def read_header(
    lines: list[str], example: str, separator: str, filled: int, width: int, path: str
) -> tuple[list[str], dict[str, str]]:
    """Find the columns' names.

    They are the last line above the data that fits it, or else the last such comment.

    `example` is a row of `width` fields, of which no row fills more than `filled`.
    """
    described = [line for line in lines if _SEXTRACTOR.fullmatch(line.rstrip())]
    if separator == " " and len(described) > 1 and described[0].split()[1] == "1":
        return _from_sextractor(described, example)
    listed = [match for line in lines if (match := _LISTED_COLUMN.match(line))]
    if [int(match[1]) for match in listed] == list(range(1, width + 1)):
        return [x[2] for x in listed], {x[2]: x[3] for x in listed if x[3].lower() not in ("", "none")}
    candidates: list[tuple[bool, bool, int, list[str]]] = []
    unit_row: list[str] = []
    for line in lines:
        text = line.strip(" ").lstrip("#! ")
        if is_unit_row(fields := split(text, separator)):
            unit_row = (
                _above(line, example) if separator == " " and len(fields) != width else None
            ) or fields
            if separator == " " and len(unit_row) < filled:
                raise InputError(
                    f"{path}: the units {text[:80]!r} do not line up with the columns. Give one for each."
                )
            continue
        if separator == " ":  # Keep "RA [deg]" together.
            fields = split(re.sub(r"\s+(?=[\[(][^\s\])]+[\])])", "", text), separator)
            if len(fields) != width and len(spaced := re.split(r"\s{2,}|\t", text.strip())) == width:
                fields = spaced  # Names that hold a space, with more between them.
        fits = filled <= len(fields) <= width + (fields[-1:] == [""])
        # A header may name columns that the rows leave empty.
        is_longer = len(fields) > width and separator != " " and is_content(line)
        if len(fields) > width and separator == " " and all(aligned := _above(line, example) or [""]):
            fields, is_longer = aligned, True
        is_types = set(fields) <= {"N", "S"}  # as an RDB table has below its names
        if (
            (fits or is_longer)
            and not count_numbers(fields)
            and not is_types
            and sum(bool(x.strip("-=")) for x in fields) > 1
        ):
            candidates.append((is_content(line), fits, len(candidates), fields))
    if not candidates:
        return [f"column {k + 1}" if k < filled else "" for k in range(width)], {}
    fields = max(candidates)[-1]
    fields = fields[:width] if not any(fields[width:]) else fields
    fields += [""] * (width - len(fields))
    if any(unit_row[len(fields) :]):
        raise InputError(f"{path} has {len(unit_row)} units for {len(fields)} columns. Give one for each.")
    names, units = [], {}
    for field, unit in zip(fields, [*map(_bare, unit_row), *[""] * len(fields)], strict=False):
        name = field
        if match := _NAME_AND_NOTE.fullmatch(field):
            note = match[2] or match[3]
            if match[2] or _UNIT.fullmatch(note) or _EQUINOX.fullmatch(note):  # but n(z) is a name
                name, unit = match[1], unit if _EQUINOX.fullmatch(note) else note
        names.append(name)
        if unit:
            units[name] = unit
    return names, units
