"""What a read of a catalogue learns of its rows, beside their galaxies."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from radiowl.arrays import Real
from radiowl.catalogues.shear_response import ResponseSums
from radiowl.catalogues.templates import Equations

from .corrections import Kind


@dataclass
class RowCounts:
    #: One in so many of the usable rows goes into `sample`. None for the read that only fits templates.
    stride: int | None = 1
    rows: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    #: For each rule of catalogue.select, the rows that pass it, whatever the others say.
    passed: Counter[str] = field(default_factory=Counter)
    round_shapes: int = 0
    #: For each role, pieces of its column in radiowl's units.
    sample: dict[str, list[Real]] = field(default_factory=dict)
    responses: ResponseSums | None = None
    #: By kind of template and bin, for what the corrections leave. Leakage has only bin 0, for all.
    equations: dict[tuple[Kind, int], Equations] = field(default_factory=dict)
    #: For the weight, each calibration and each template, the usable value that is furthest from zero.
    extremes: dict[str, float] = field(default_factory=dict)
    #: Σw and Σw² over the usable rows, if there is a column of weights.
    weight_sums: Real = field(default_factory=lambda: np.zeros(2))
    #: The usable rows whose polarisation falls short, by the words that say how.
    shortfalls: Counter[str] = field(default_factory=Counter)

    @property
    def used(self) -> int:
        return self.rows - self.dropped.total()

    def add_responses(self, sums: ResponseSums | None) -> None:
        self.responses = self.responses + sums if self.responses and sums else self.responses or sums

    def add_equations(self, key: tuple[Kind, int], equations: Equations) -> None:
        self.equations[key] = self.equations[key] + equations if key in self.equations else equations

    def add_extreme(self, role: str, value: float) -> None:
        if abs(value) > abs(self.extremes.get(role, 0)):
            self.extremes[role] = float(value)

    def __add__(self, other: "RowCounts") -> "RowCounts":
        roles = self.sample | other.sample
        total = RowCounts(
            self.stride,
            self.rows + other.rows,
            self.dropped + other.dropped,
            self.passed + other.passed,
            self.round_shapes + other.round_shapes,
            {role: self.sample.get(role, []) + other.sample.get(role, []) for role in roles},
            self.responses,
            dict(self.equations),
            dict(self.extremes),
            self.weight_sums + other.weight_sums,
            self.shortfalls + other.shortfalls,
        )
        total.add_responses(other.responses)
        for key, equations in other.equations.items():
            total.add_equations(key, equations)
        for role, value in other.extremes.items():
            total.add_extreme(role, value)
        return total
