"""When a χ² is worth a warning."""

from typing import NamedTuple

from scipy import special

#: How often a check may warn of a clean catalogue.
FALSE_ALARM = 1e-3


class ChiSquare(NamedTuple):
    value: float
    freedom: int

    @property
    def probability(self) -> float:
        return float(special.chdtrc(self.freedom, self.value)) if self.freedom > 0 else 1.0
