"""The names that the stages' Datasets share, and the attribute that links one to its survey."""

from functools import lru_cache
from typing import Self, SupportsIndex

import numpy as np
import xarray as xr

from radiowl.errors import InputError
from radiowl.statistics.coupling import MODES
from radiowl.statistics.power import band_centres
from radiowl.theory.field_table import KINDS, PARTNER_KINDS, FieldTable

from ..surveys.survey import Survey

#: What `simulate` gives of a Faraday turn, over (realisation, cell).
TURN_MAPS = ("true_turn_deg", "turn_deg")
MAP_DIMS = ("realisation", "bin", "cell")
ESTIMATE_DIMS = ("realisation", "estimator", "bin", "cell")
#: With twins, this runs over the realisations themselves, while "realisation" has each once for each sky.
DRAW = "draw"
#: The names of one bin's maps: gamma1, gamma2, ia1 and ia2.
FIELDS = tuple(name for kind in KINDS for name in kind.components)
#: The same for the partners: optical_gamma1, optical_gamma2 and density.
PARTNER_FIELDS = tuple(name for kind in PARTNER_KINDS for name in kind.components)
#: In `simulate`'s Dataset those are the true fields. The names of the maps with noise start with this.
OBSERVED = "observed_"


class SuiteTag(str):
    """A Dataset's `suite` attribute: the survey's description, which brings the survey along in memory."""

    survey: Survey

    @classmethod
    def of(cls, survey: Survey) -> Self:
        tag = cls(survey.description)
        tag.survey = survey
        return tag

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[type[str], tuple[str]]:
        return str, (str.__str__(self),)


def bin_indices(dataset: xr.Dataset, bins: list[int]) -> list[int]:
    if "bin" not in dataset.coords:
        raise InputError("This Dataset has lost its bin coordinate. Select bins without drop=True.")
    numbers = np.atleast_1d(dataset["bin"].values).tolist()
    if not set(numbers) <= set(bins):
        raise InputError(f"This Dataset has the bins {numbers}, and its suite has {bins}. Keep their labels.")
    return [number - 1 for number in numbers]


@lru_cache(maxsize=32)
def _band_coordinates(fields: FieldTable, edges: tuple[int, ...]) -> xr.Coordinates:
    bounds = np.array(edges)
    return xr.Coordinates(
        {
            "mode": np.array(MODES, object),
            "pair": np.array(fields.pair_labels, object),
            "band": np.arange(len(edges) - 1),
            "ell": ("band", band_centres(bounds)),
            "ell_from": ("band", bounds[:-1]),
            "ell_below": ("band", bounds[1:]),
        }
    )


def band_coordinates(survey: Survey, fields: FieldTable | None = None) -> xr.Coordinates:
    """The labels of band powers. Band b is ell_from ≤ ℓ < ell_below."""
    return _band_coordinates(fields or survey.fields, tuple(survey.edges.tolist())).copy(deep=True)
