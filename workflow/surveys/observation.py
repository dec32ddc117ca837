"""What the stages, the plan and the controller need from a simulation or a catalogue."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from radiowl.arrays import Integer, Real
from radiowl.errors import InputError
from radiowl.sky.fields import TrueFields

from ..notes import Notes
from ..readers.theory_files import TrueSpectra
from ..settings.config import Config
from .sampler import PartnerSampler, SomeSampler
from .source_lists import SourceList
from .survey import Survey

#: Runs a Dask graph, as `dask.compute` does one, and returns its result.
Compute: TypeAlias = Callable[[Delayed], Any]


def realisation_numbers(wanted: int | Sequence[int]) -> Integer:
    """The numbers of the realisations that a user asks for, by their count or one by one."""
    numbers = np.asarray(wanted)
    if numbers.ndim == 0 and numbers.dtype.kind in "iu":
        numbers = np.arange(int(numbers))
    if numbers.dtype.kind not in "iu" or not len(numbers) or numbers.min() < 0 or numbers.max() >= 2**32:
        raise InputError("realisations must be a count above 0, or a list of whole numbers from 0 up.")
    return numbers


class Observation(Protocol):
    """A suite's input, read and checked. It stays in the driver: workers get its survey and samplers."""

    @classmethod
    def files_for_workers(cls, config: Config) -> list[str]:
        """The input files that workers read for themselves."""

    @classmethod
    def check_quickly(cls, config: Config) -> None:
        """Refuse whatever bad input can be found in seconds."""

    @classmethod
    def read(cls, config: Config, compute: Compute) -> Self: ...

    @property
    def survey(self) -> Survey:
        """The cells and their galaxies."""

    @property
    def sampler(self) -> SomeSampler:
        """The sampler of the observed galaxies."""

    @property
    def noise(self) -> SomeSampler:
        """The sampler for the noise ensembles that have no signal."""

    @property
    def iteration_noise(self) -> SomeSampler:
        """The sampler for the noise ensembles of an estimator that is iterated."""

    @property
    def partner_sampler(self) -> PartnerSampler | None:
        """The sampler of any partners' observed maps."""

    @property
    def partner_noise(self) -> PartnerSampler | None:
        """Their sampler for all the noise ensembles."""

    @property
    def has_exact_noise(self) -> bool:
        """Whether a linear estimator's mean noise is a sum over galaxies that are at hand."""

    @property
    def theory(self) -> TrueSpectra | None:
        """The spectra that mocks are drawn from. For a catalogue, any spectra to compare it with."""

    @property
    def fields(self) -> TrueFields | None:
        """The mocks' true fields, if they are not Gaussian fields with the spectra of `theory`."""

    @property
    def notes(self) -> Notes: ...

    @property
    def size(self) -> int:
        """How many realisations are observed."""

    @property
    def kept_maps(self) -> int:
        """How many of the observed realisations have their maps stored."""

    @property
    def held_bytes(self) -> int:
        """The memory that the observation takes, beyond its survey's."""

    def with_theory(self, theory: TrueSpectra) -> Self:
        """The same galaxies, under other spectra."""

    def with_survey(self, survey: Survey) -> Self:
        """The same input, for a survey that differs only in its numbers of mocks and realisations."""

    def realisations(self, wanted: int | Sequence[int] | None) -> Integer:
        """The numbers of the realisations that `simulate` gives when asked for these."""

    def source_list(self, realisation: int, columns: Sequence[str], compute: Compute) -> SourceList:
        """One realisation's galaxies. A catalogue's bring these further columns of its files."""

    def missed_by_twins(self, theory: Real) -> dict[str, Real]:
        """For some estimators, the band powers that twins cancel though their mean is not 0."""

    def attributes(self) -> dict[str, object]:
        """What the observation adds to the attributes of the store's root."""

    def groups(self) -> dict[str, xr.Dataset]:
        """The groups that the observation adds to the store."""
