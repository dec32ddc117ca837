"""Work out how a text table is written: its separator, decimal mark, header and first row of data."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from radiowl.errors import InputError

MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?")
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([ed][-+−]?\d+)?|[-+]?inf", re.IGNORECASE)
_NAME_AND_NOTE = re.compile(r"(.*\S)\s*(?:\[(.+)\]|\((.+)\))")
_ANGLE_UNIT = r"deg(s|rees?)?|rad(ians?)?|arcsec|arcmin|°|hours?|hourangle|[kMG]?Hz"
_UNIT = re.compile(rf"{_ANGLE_UNIT}|h|mas|mag|[muµ]?Jy(/beam)?|rad[/.]m\S*|km/s", re.IGNORECASE)
_CELL_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)")
_EQUINOX = re.compile(r"J2000(\.0)?|ICRS|FK5", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    separator: str  # " " stands for any white space
    decimal: str
    names: list[str]
    units: dict[str, str]
    first_line: int
    #: The columns that hold words.
    text: list[str]

    def number(self, field: str) -> float:
        """Raise ValueError for anything but a number with this table's decimal mark, or a missing value."""
        if field.lower() in MISSING:
            return float("nan")
        if not _NUMBER.fullmatch(field) or {".": ",", ",": "."}[self.decimal] in field:
            raise ValueError(field)
        return float(field.lower().replace(",", ".").replace("−", "-").replace("d", "e"))


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    return [
        field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


def is_content(line: str) -> bool:
    """False for a comment, or a row with nothing in it."""
    text = line.strip().lstrip('"')
    return bool(text.strip(',;|\t "')) and (not text.startswith("#") or bool(_CELL_ERROR.match(text)))


def _numbers(fields: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in fields)


def _tabs_only_align(lines: list[str]) -> bool:
    """True if tabs are white space like any other: their number varies, or a cell is several numbers."""
    rows = [split(line, "\t") for line in lines if _numbers(line.split()) > 1]
    return len(set(map(len, rows))) > 1 or all(
        any(_numbers(x.split()) == len(x.split()) > 1 for x in row) for row in rows
    )


def detect(lines: list[str], path: str) -> Dialect:
    """Read the dialect from a table's first lines."""
    content = [i for i, line in enumerate(lines) if is_content(line)]
    sample = [lines[i] for i in content[:1000]]
    # The right separator gives the most numbers, once a decimal comma is not mistaken for one.
    scores = {mark: sum(_numbers(split(line, mark)) for line in sample[-50:]) for mark in ";\t|, "}
    if not any(scores.values()):
        raise InputError(
            f"{path} has no rows of numbers. Give a table, with its columns' names above the data."
        )
    explicit = [
        mark for mark in ";\t|" if scores[mark] and sum(mark in line for line in sample) > len(sample) / 2
    ]
    spaced = all(re.fullmatch(r"[^,]*\d(,\d[^,]*\s[^,]*\d)+,\d[^,]*", line) for line in sample[-3:])
    separator = max(explicit or (" " if spaced and scores[" "] else ", "), key=scores.__getitem__)
    if separator == "\t" and scores[" "] > scores["\t"] and _tabs_only_align(sample[-50:]):
        separator = " "

    rows = {i: split(lines[i], separator) for i in content[:1000]}
    width = Counter(len(row) for row in rows.values() if _numbers(row) > 1).most_common(1)
    if not width:
        raise InputError(
            f"{path} has fewer than two columns of numbers. Separate columns by commas or spaces."
        )
    body = [row for row in rows.values() if len(row) == width[0][0] and _numbers(row) > 1]
    numeric = [
        k for k, column in enumerate(zip(*body, strict=True)) if _numbers(list(column)) > len(body) / 2
    ]

    def is_data(row: list[str]) -> bool:
        fits = len(row) == width[0][0] and _numbers(row) > 0
        return fits and all(_NUMBER.fullmatch(row[k]) or row[k].lower() in MISSING for k in numeric)

    first = next((i for i, row in rows.items() if is_data(row)), None)
    if first is None:
        raise InputError(
            f"{path} has text among the numbers of every row. Remove units and notes from the cells."
        )
    # A damaged row above the first good one is data too, and must be reported rather than skipped.
    for i in reversed([i for i in rows if i < first]):
        row = rows[i]
        mostly_numbers = 2 * _numbers(row) >= len(row) and (len(row) > 2 or _numbers(row[:1]))
        below_names = any(len(rows[k]) == len(row) and not _numbers(rows[k]) for k in rows if k < i)
        full = len(row) == width[0][0] and _numbers(row) > (0 if below_names else 1)
        if _is_unit_row(row) or not (mostly_numbers or full):
            break
        first = i
    marked = [
        line for line in lines[first : max(rows)] if line.startswith("#") and is_data(split(line, separator))
    ]
    if len(marked) > max(5, len(body) / 10):
        raise InputError(
            f"{path} has many rows of data that start with #, such as {marked[0][:60]!r}. "
            "If they are comments, delete them. If not, remove the # from the first column."
        )
    filled = max(k + 1 for row in body for k, field in enumerate(row) if field)
    names, units = _header(lines[:first], separator, filled, width[0][0], path)
    columns = zip(names, zip(*body, strict=True), strict=True)
    text = [
        name
        for name, cells in columns
        if not _numbers(list(cells)) and any(x.lower() not in MISSING for x in cells)
    ]
    marks = Counter(mark for row in body for k in numeric for mark in ".," if mark in row[k])
    return Dialect(separator, "," if marks[","] > marks["."] else ".", names, units, first, text)


def _is_unit_row(fields: list[str]) -> bool:
    words = [word for field in fields if (word := field.strip("[]()")).strip("-") not in ("", "1")]
    has_angle = any(re.fullmatch(_ANGLE_UNIT, word, re.IGNORECASE) for word in words)
    return (
        has_angle and len(fields) > 1 and 2 * sum(bool(_UNIT.fullmatch(word)) for word in words) > len(words)
    )


def _header(
    lines: list[str], separator: str, filled: int, width: int, path: str
) -> tuple[list[str], dict[str, str]]:
    """The names are the last line above the data that fits it, or else the last such comment."""
    candidates: list[tuple[bool, int, list[str]]] = []
    unit_row = [""] * width
    for line in lines:
        text = line.strip(" ").lstrip("# ")
        if _is_unit_row(fields := split(text, separator)):
            if any(fields[width:]) or (separator == " " and len(fields) < filled):
                raise InputError(
                    f"{path}: the units {text[:80]!r} do not line up with the columns. Give one for each."
                )
            unit_row = [field.strip("[]()") for field in fields] + [""] * width
            continue
        if separator == " ":  # Keep "RA [deg]" together.
            fields = split(re.sub(r"\s+(?=[\[(][^\s\])]+[\])])", "", text), separator)
        fits = filled <= len(fields) <= width + (fields[-1:] == [""]) and not _numbers(fields)
        if fits and sum(bool(field.strip("-=")) for field in fields) > 1:
            candidates.append((is_content(line), len(candidates), fields))
    if not candidates:
        return [f"column {k + 1}" if k < filled else "" for k in range(width)], {}
    names, units = [], {}
    for field, unit in zip((max(candidates)[2] + [""] * width)[:width], unit_row, strict=False):
        name = field
        if match := _NAME_AND_NOTE.fullmatch(field):
            note = match[2] or match[3]
            if match[2] or _UNIT.fullmatch(note) or _EQUINOX.fullmatch(note):  # but n(z) is a name
                name, unit = match[1], unit if _EQUINOX.fullmatch(note) else note
        names.append(name)
        if unit:
            units[name] = unit
    return names, units
