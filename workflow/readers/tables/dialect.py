"""Work out how a text table is written: its separator, decimal mark, header and first row of data."""

import re
from collections import Counter
from dataclasses import dataclass

from radiowl.errors import InputError

from . import sexagesimal
from .headers import is_unit_row, read_header
from .lines import MISSING, NUMBER, count_numbers, is_content, is_number, split


@dataclass(frozen=True)
class Dialect:
    separator: str  # " " stands for any white space
    decimal: str
    names: list[str]
    units: dict[str, str]
    first_line: int
    #: The columns that hold words.
    text: list[str]
    #: Those of sexagesimal angles, with `unit_of` each.
    sexagesimal: dict[str, str]
    #: How many fields most rows have, and the fewest that a row may. The rest are then missing.
    width: int
    shortest: int

    def number(self, field: str) -> float:
        """Raise ValueError for anything but a number with this table's decimal mark, or a missing value."""
        if field.lower() in MISSING:
            return float("nan")
        if sexagesimal.PATTERN.fullmatch(field):
            return sexagesimal.to_decimal(field)
        if not NUMBER.fullmatch(field) or {".": ",", ",": "."}[self.decimal] in field:
            raise ValueError(field)
        return float(field.lower().replace(",", ".").replace("−", "-").replace("d", "e"))


def _tabs_only_align(lines: list[str]) -> bool:
    """True if tabs are white space like any other: their number varies, or a cell is several numbers."""
    rows = [split(line, "\t") for line in lines if count_numbers(line.split()) > 1]
    return len(set(map(len, rows))) > 1 or all(
        any(count_numbers(x.split()) == len(x.split()) > 1 and not is_number(x) for x in row) for row in rows
    )


def detect(lines: list[str], path: str) -> Dialect:
    """Read the dialect from a table's first lines."""
    content = [i for i, line in enumerate(lines) if is_content(line)]
    sample = [lines[i] for i in content[:1000]]
    # The right separator gives the most numbers, once a decimal comma is not mistaken for one.
    scores = {mark: sum(count_numbers(split(line, mark)) for line in sample[-50:]) for mark in ";\t|, "}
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
    width = Counter(len(row) for row in rows.values() if count_numbers(row) > 1).most_common(1)
    if not width:
        raise InputError(
            f"{path} has fewer than two columns of numbers. Separate columns by commas or spaces."
        )
    body = [row for row in rows.values() if len(row) == width[0][0] and count_numbers(row) > 1]
    numeric = [
        k for k, column in enumerate(zip(*body, strict=True)) if count_numbers(list(column)) > len(body) / 2
    ]

    def is_data(row: list[str]) -> bool:
        fits = (
            len(row) >= width[0][0]
            and count_numbers(row) > 0
            and (separator != " " or len(row) == width[0][0])
        )
        return fits and all(is_number(row[k]) or row[k].lower() in MISSING for k in numeric)

    first = next((i for i, row in rows.items() if is_data(row)), None)
    if first is None:
        raise InputError(
            f"{path} has text among the numbers of every row. Remove units and notes from the cells."
        )
    # A damaged row above the first good one is data too, and must be reported rather than skipped.
    for i in reversed([i for i in rows if i < first]):
        row = rows[i]
        mostly_numbers = 2 * count_numbers(row) >= len(row) and (len(row) > 2 or count_numbers(row[:1]))
        below_names = any(len(rows[k]) == len(row) and not count_numbers(rows[k]) for k in rows if k < i)
        full = len(row) == width[0][0] and count_numbers(row) > (0 if below_names else 1)
        if is_unit_row(row) or not (mostly_numbers or full):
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
    example = next(lines[i] for i, row in rows.items() if i >= first and len(row) == width[0][0])
    names, units = read_header(lines[:first], example, separator, filled, width[0][0], path)
    columns = {
        name: [x for x in cells if x.lower() not in MISSING]
        for name, cells in zip(names, zip(*body, strict=True), strict=False)
    }
    text = [name for name, cells in columns.items() if cells and not count_numbers(cells)]
    angles = {
        name: sexagesimal.unit_of(x[0])
        for name, x in columns.items()
        if x and sexagesimal.PATTERN.fullmatch(x[0])
    }
    marks = Counter(mark for row in body for k in numeric for mark in ".," if mark in row[k])
    # Only remarks may be left off a row's end, or a row that was cut short would pass.
    shortest = max(numeric, default=0) + 1 if separator != " " else width[0][0] - (not names[width[0][0] - 1])
    decimal = "," if marks[","] > marks["."] else "."
    return Dialect(separator, decimal, names, units, first, text, angles, width[0][0], shortest)
