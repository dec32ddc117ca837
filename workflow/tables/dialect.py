"""Work out how a text table is written: its separator, decimal mark, header and first row of data."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from radiowl.errors import InputError

MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?")
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([ed][-+−]?\d+)?|[-+]?inf", re.IGNORECASE)
_NAME_AND_UNIT = re.compile(r"(.*\S)(?:\s*\[(.+)\]|\s+\((.+)\))")
_ANGLE_UNIT = re.compile(r"[\[(]?(deg(rees?)?|rad(ians?)?|arcsec|arcmin|°)[\])]?", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    separator: str  # " " stands for any white space
    decimal: str
    names: list[str]
    units: dict[str, str]
    first_line: int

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
    return bool(text.strip(',;|\t "')) and (not text.startswith("#") or text.upper().startswith("#N/A"))


def _numbers(fields: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in fields)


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
    if separator == "\t" and scores[" "] > scores["\t"]:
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
        if 2 * _numbers(rows[i]) < len(rows[i]) or (len(rows[i]) < 3 and not _numbers(rows[i][:1])):
            break
        first = i
    filled = max(k + 1 for row in body for k, field in enumerate(row) if field)
    names, units = _header(lines[:first], separator, filled, width[0][0])
    marks = Counter(mark for row in body for k in numeric for mark in ".," if mark in row[k])
    return Dialect(separator, "," if marks[","] > marks["."] else ".", names, units, first)


def _header(lines: list[str], separator: str, filled: int, width: int) -> tuple[list[str], dict[str, str]]:
    """The names are the last line above the data that fits it, comment or not. Units may follow them."""
    unit_row: list[str] = []
    for line in reversed(sorted(lines, key=is_content)):  # noqa: C413  (rows before comments, nearest first)
        text = line.strip(" ").lstrip("# ")
        if separator == " ":  # Keep "RA [deg]" together.
            text = re.sub(r"(?<=[^\s\])])\s+[\[(]([^\s\])]+)[\])]", r"[\1]", text)
        fields = split(text, separator)
        if not filled <= len(fields) <= width + (fields[-1:] == [""]) or _numbers(fields):
            continue
        if sum(map(bool, fields)) < 2 or not any(field.strip("-=") for field in fields):
            continue
        if any(_ANGLE_UNIT.fullmatch(field) for field in fields) and not unit_row:
            unit_row = [field.strip("[]()") for field in fields]
            continue
        names, units = [], {}
        for k, field in enumerate((fields + [""] * width)[:width]):
            match = _NAME_AND_UNIT.fullmatch(field)
            names.append(match[1] if match else field)
            if unit := (match[2] or match[3]) if match else unit_row[k] if k < len(unit_row) else "":
                units[names[-1]] = unit
        return names, units
    return [f"column {k + 1}" if k < filled else "" for k in range(width)], {}
