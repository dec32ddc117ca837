"""Plain tables, which the terminal prints and the report lays out."""

import math
import textwrap
from typing import NamedTuple


class PlainTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    #: How many of the first columns are labels, which are set to the left.
    labels: int = 1
    #: How to read it.
    note: str = ""

    def __str__(self) -> str:
        rows = [row for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        sides = [str.ljust if column < self.labels else str.rjust for column in range(len(widths))]
        lines = [
            [side(text, width) for side, text, width in zip(sides, row, widths, strict=True)] for row in rows
        ]
        note = textwrap.wrap(self.note, 100, initial_indent="  ", subsequent_indent="  ")
        return "\n".join([self.title, *("  " + "   ".join(line).rstrip() for line in lines), *note])


def with_error(value: float, error: float) -> str:
    """A value and its error, rounded to the error's second digit."""
    if math.isnan(value):
        return "–"
    if not error > 0:
        return f"{value:+.3g}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{round(value, digits) + 0:+.{digits}f} ± {error:.{digits}f}"


def significant(value: float) -> str:
    """A value to about three digits, with no exponent."""
    if math.isnan(value):
        return "–"
    return f"{value:.0f}" if abs(value) >= 99.5 else f"{value:.1f}" if abs(value) >= 9.95 else f"{value:.2f}"
