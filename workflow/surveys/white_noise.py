"""The partners' noise where it is drawn cell by cell, and not galaxy by galaxy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from radiowl.arrays import Real
from radiowl.draws import Key, Purpose, add_cell_noise
from radiowl.theory.field_table import Field

from .sampler import SamplingCost
from .survey import Survey

_DEVIATE_SECONDS = 5e-9


class NoiseTerm(NamedTuple):
    """Noise in one field. Terms with the same `purpose` and `number` have the same random numbers."""

    field: Field
    purpose: Purpose
    number: int
    #: Its standard deviation in each cell is the product of these two.
    sigma: Real
    factor: float = 1.0
    #: (Σw)²/Σw² of the real galaxies that make it. Unset: it is Gaussian.
    galaxies: Real | None = None


@dataclass(frozen=True, eq=False)
class WhiteNoise:
    """Implements `PartnerSampler`."""

    terms: list[NoiseTerm]

    def maps(self, survey: Survey, keys: list[Key]) -> Real:
        partners = survey.partners
        out, pixel = partners.empty_maps(len(keys)), partners.geometry.pixel
        for term in self.terms:
            sigma = term.sigma * np.float32(term.factor)
            for key, own in zip(keys, out[:, partners.rows[term.field]], strict=True):
                if term.galaxies is None:
                    add_cell_noise(key, term.purpose, term.number, pixel, sigma, own)
                    continue
                unit = np.zeros_like(own)
                add_cell_noise(key, term.purpose, term.number, pixel, np.ones_like(sigma), unit)
                own += sigma * _with_known_self_pairs(unit, term.galaxies)
        return out

    def cost(self, survey: Survey) -> SamplingCost:
        return SamplingCost(
            _DEVIATE_SECONDS * sum(len(x.sigma) * len(x.field.kind.components) for x in self.terms)
        )


def _with_known_self_pairs(normal: Real, galaxies: Real) -> Real:
    """Unit deviates whose squares scatter only as much as the pairs of different galaxies in a cell do.

    Each galaxy's pair with itself is known exactly, and adds nothing to the errors of a real catalogue.
    """
    share = np.sqrt(np.maximum(1 - 1 / np.maximum(galaxies, 1), 0))
    return np.asarray(np.copysign(np.sqrt(1 + share * (normal**2 - 1)), normal))
