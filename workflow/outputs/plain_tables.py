"""Plain tables, which the terminal prints and the report lays out."""

import math
from typing import NamedTuple


class PlainTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        rows = [row for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]
        return "\n".join([self.title, *("  " + "   ".join(line).rstrip() for line in lines)])


def with_error(value: float, error: float) -> str:
    """Round to the error's second digit."""
    if math.isnan(value):
        return "–"
    if not error > 0:
        return f"{value:+.3g}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{value:+.{digits}f} ± {error:.{digits}f}"
