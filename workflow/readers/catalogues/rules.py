"""The rules of [catalogue.select]. They compare values, and nothing in them is ever evaluated."""

import json
from dataclasses import dataclass

import numpy as np

from radiowl.arrays import Boolean, Real

from ...settings.catalogue_sections import Catalogue, Wanted
from ..tables.lines import NUMBER

#: How text tables write a logical value.
_SPELLINGS = {True: ("true", "t", "yes", "y"), False: ("false", "f", "no", "n")}


@dataclass(frozen=True)
class Rule:
    column: str
    wanted: Wanted

    @property
    def role(self) -> str:
        return f"select.{self.column}"

    def __str__(self) -> str:
        if isinstance(self.wanted, dict):
            limits = (f"{'≥' if key == 'min' else '≤'} {value:g}" for key, value in self.wanted.items())
            return f"{self.column} {' and '.join(limits)}"
        shown = json.dumps(self.wanted, ensure_ascii=False)
        return f"{self.column} {'in' if isinstance(self.wanted, list) else '='} {shown}"

    @property
    def _values(self) -> list[bool | float | str]:
        return (
            []
            if isinstance(self.wanted, dict)
            else self.wanted
            if isinstance(self.wanted, list)
            else [self.wanted]
        )

    @property
    def words(self) -> dict[str, float] | None:
        """What each text that the rule accepts is read as, if its column may hold text.

        A logical value is 1 or 0, as it is in a binary file. Other text is infinite, which no number is.
        """
        words: dict[str, float] = {}
        for value in self._values:
            if isinstance(value, bool):
                words |= {
                    case(x): float(value)
                    for x in _SPELLINGS[value]
                    for case in (str.lower, str.title, str.upper)
                }
            elif isinstance(value, str) and not NUMBER.fullmatch(value.strip()):
                words[value.strip()] = np.inf
        return words or None

    def passes(self, values: Real) -> Boolean:
        """A missing value never does. A file of float32 holds the limit 0.3 as 0.30000001, which counts."""
        if isinstance(self.wanted, dict):
            low, high = self.wanted.get("min", -np.inf), self.wanted.get("max", np.inf)
            return np.asarray((values >= min(_as_stored(low))) & (values <= max(_as_stored(high))))
        numbers = {*(self.words or {}).values()}
        for value in self._values:
            if not isinstance(value, str) or NUMBER.fullmatch(value.strip()):
                numbers.update(_as_stored(float(value)))
        return np.asarray(np.logical_or.reduce([values == number for number in numbers]))


def _as_stored(number: float) -> tuple[float, float]:
    is_exact = abs(number) > 1e30 or number == int(number)
    return number, number if is_exact else float(np.float32(number))


def rules_of(settings: Catalogue) -> list[Rule]:
    return [Rule(column, wanted) for column, wanted in settings.select.items()]
