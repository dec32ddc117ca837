"""The rules of [catalogue.select]. They compare values, and nothing in them is ever evaluated."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from radiowl.arrays import Boolean

from ...settings.catalogue_sections import Catalogue, Wanted
from ..tables.base import Stored, as_text

#: How text tables write a logical value.
_SPELLINGS = {True: ("true", "t", "yes", "y"), False: ("false", "f", "no", "n")}
_EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class Rule:
    column: str
    wanted: Wanted

    @property
    def role(self) -> str:
        return f"select.{self.column}"

    def __str__(self) -> str:
        if isinstance(self.wanted, dict):
            limits = (f"{'≥' if key == 'min' else '≤'} {_shown(x)}" for key, x in self.wanted.items())
            return f"{self.column} {' and '.join(limits)}"
        shown = json.dumps(self.wanted, ensure_ascii=False)
        return f"{self.column} {'in' if isinstance(self.wanted, list) else '='} {shown}"

    @property
    def _values(self) -> list[bool | float | str]:
        if isinstance(self.wanted, dict):
            return list(self.wanted.values())
        return self.wanted if isinstance(self.wanted, list) else [self.wanted]

    def needs_stored_values(self, column_has_words: bool) -> bool:
        """Whether float64 would lose what it compares: text, a logical value, or a long integer."""
        if isinstance(self.wanted, dict):
            return any(isinstance(x, int) and abs(x) >= _EXACT_INTEGERS for x in self._values)
        return column_has_words or any(
            isinstance(x, str | bool) or abs(x) >= _EXACT_INTEGERS for x in self._values
        )

    def passes(self, values: Stored) -> Boolean:
        """Which values of a column, of any type, are wanted. NaN never is."""
        if values.dtype.kind in "SUO":
            import pandas as pd

            places, distinct = pd.factorize(values.astype(object, copy=False))
            return np.asarray(np.array([*(self._passes_text(as_text(x)) for x in distinct), False])[places])
        if isinstance(self.wanted, dict):
            low, high = self.wanted.get("min", -np.inf), self.wanted.get("max", np.inf)
            return np.asarray((values >= min(_as_stored(low))) & (values <= max(_as_stored(high))))
        found = np.zeros(len(values), bool)
        for value in self._values:
            if (number := _number(value) if isinstance(value, str) else value) is not None:
                for form in _as_stored(number):
                    found |= (values.view(np.uint8) if values.dtype.kind == "b" else values) == form
        return found

    def _passes_text(self, text: str) -> bool:
        """Which cells of text are wanted.

        Text that is wanted must be spelt alike, so "012" is not "12". A number may be spelt either way.
        """
        if isinstance(self.wanted, dict):
            low, high = self.wanted.get("min", -np.inf), self.wanted.get("max", np.inf)
            return (number := _number(text)) is not None and low <= number <= high
        return any(
            text == x.strip()
            if isinstance(x, str)
            else _number(text) == x or (x in (0, 1) and text.lower() in _SPELLINGS[bool(x)])
            for x in self._values
        )


def _shown(number: float) -> str:
    return str(number) if isinstance(number, int) and abs(number) >= _EXACT_INTEGERS else f"{number:g}"


def _number(text: str) -> float | None:
    for kind in (int, float):
        with suppress(ValueError):
            return number if math.isfinite(number := kind(text[:100])) else None
    return None


def _as_stored(number: float) -> tuple[float, float]:
    """A wanted value, and that value as float32 holds it: 0.3 is 0.30000001 there."""
    is_exact = abs(number) > 1e30 or number == int(number)
    return number, number if is_exact else float(np.float32(number))


def rules_of(settings: Catalogue) -> list[Rule]:
    return [Rule(column, wanted) for column, wanted in settings.select.items()]
