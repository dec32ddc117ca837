"""The lines of a text table, and their fields."""

import csv
import re

from . import sexagesimal

MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "no", "-", "--", "?")
NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([ed][-+−]?\d+)?|[-+]?inf", re.IGNORECASE)
_CELL_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)")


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


def is_number(field: str) -> bool:
    return bool(NUMBER.fullmatch(field) or sexagesimal.PATTERN.fullmatch(field))


def count_numbers(fields: list[str]) -> int:
    return sum(map(is_number, fields))
