"""`monte_carlo.precision`: at which counts a run stops to look at its biases, and whether they are known."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from radiowl.arrays import Real
from radiowl.statistics.noisy_covariance import enough_for_errors

from ..surveys.observation import Observation
from ..surveys.survey import Survey
from .biases import Biases

#: The scatter of fewer mocks is itself uncertain by over a sixth.
_FEWEST = 20
#: Heavy tails widen the errors by what the mocks' own scatter shows. So many measure that to about 7%.
_FOR_HEAVY_TAILS = 200
_GROWTH = 1.5


class Counts(NamedTuple):
    """Two keys of [monte_carlo]."""

    mocks: int
    realisations: int

    @classmethod
    def of(cls, survey: Survey) -> Self:
        return cls(survey.config.monte_carlo.mocks, survey.config.monte_carlo.realisations)

    def __str__(self) -> str:
        return (
            f"{self.mocks:,} {'mock' if self.mocks == 1 else 'mocks'} and {self.realisations:,} realisations"
        )


def wanted_precision(survey: Survey) -> float | None:
    """It is None for a run that has no biases to measure."""
    settings = survey.config.monte_carlo
    return settings.precision if settings.realisations and not survey.plan.needs_scatter else None


def fewest_mocks(survey: Survey) -> int:
    """How many mocks the biases' errors and the covariance need."""
    if survey.config.fields.kind != "gaussian":
        return _FOR_HEAVY_TAILS
    fields = len(survey.fields) - len(survey.bins) * (
        not all(x.has_ia for x in survey.plan.estimators.values())
    )
    return max(_FEWEST, enough_for_errors(math.comb(fields + 1, 2), len(survey.edges) - 1))


def counts_to_try(survey: Survey) -> list[Counts]:
    """The counts at which a run may stop. The last are the suite's own.

    They follow from the suite alone, so neither the scheduling nor an earlier run can change a decision.
    """
    limits, count, kept = Counts.of(survey), fewest_mocks(survey), survey.config.monte_carlo.keep_maps
    if not wanted_precision(survey) or limits.mocks < count:
        return [limits]
    counts = []
    while count < max(limits):
        if kept == "all" or count >= min(kept, limits.mocks):
            counts.append(Counts(*(min(count, limit) for limit in limits)))
        count = math.ceil(_GROWTH * count)
    return [*counts, limits]


def with_counts(observation: Observation, counts: Counts) -> Observation:
    config = observation.survey.config
    config = config.model_copy(update={"monte_carlo": config.monte_carlo.model_copy(update=counts._asdict())})
    return observation.with_survey(replace(observation.survey, config=config))


class Reached(NamedTuple):
    """How well a run knows its biases, in units of one survey's error."""

    survey: Survey
    #: What the mocks and the noise each add to the square of each bias's error, over (2, bias).
    variances: Real
    names: list[str]

    @classmethod
    def of(cls, survey: Survey, biases: list[Biases]) -> Self:
        """An estimator that is yet to be iterated gets the error that it is likely to have afterwards."""
        counts, parts = Counts.of(survey), []
        for own in biases:
            of_noise = own.best.noise_variance
            of_mocks = own.best.error**2 - of_noise
            if (
                own.track.iterated
                and survey.config.monte_carlo.max_iterations
                and not own.best.measured.noise
            ):
                of_noise = of_mocks * (counts.mocks / counts.realisations)
            parts.append(np.nan_to_num(np.array([of_mocks, of_noise]) / own.survey_error**2))
        names = [f"{own.track.name}'s {pair}" for own in biases for pair in survey.fields.pair_labels]
        return cls(survey, np.hstack(parts), names)

    @property
    def _needs_noise(self) -> bool:
        """Twins need no ensemble of noise, unless they are iterated."""
        return not self.survey.config.monte_carlo.twins or bool(self.variances[1].any())

    @property
    def _samples(self) -> int:
        """The size of the smallest ensemble whose scatter gave the errors."""
        counts = Counts.of(self.survey)
        return min(counts) if self._needs_noise else counts.mocks

    @property
    def _too_large(self) -> Real:
        """The `variances` of the biases that are not yet known, over the square of the wanted precision.

        They have a margin of the error's own 1σ. Without that, runs would tend to stop where the error
        happens to look small.
        """
        wanted = wanted_precision(self.survey)
        assert wanted
        if self._samples < _FEWEST:
            return np.zeros((2, 0))
        parts = self.variances * ((1 + 1 / math.sqrt(2 * (self._samples - 1))) / wanted) ** 2
        return np.asarray(parts[:, parts.sum(axis=0) > 1])

    @property
    def needed(self) -> Counts:
        """It raises the smaller ensemble first, and then both alike."""
        counts = np.array(Counts.of(self.survey))
        needed = np.maximum(counts, [fewest_mocks(self.survey), _FEWEST * self._needs_noise])
        for parts in self._too_large.T:
            alike = parts @ counts
            is_short = (counts < alike) & (parts > 0)
            size = parts[is_short] @ counts[is_short] / (1 - parts[~is_short].sum())
            needed = np.maximum(needed, is_short * math.ceil(size))
        return Counts(*needed.tolist())

    def can_gain(self, limits: Counts) -> bool:
        """Whether the biases are not yet known, and an ensemble that they rest on is below its limit."""
        counts = Counts.of(self.survey)
        has_room = counts.mocks < limits.mocks or (self._needs_noise and counts != limits)
        return has_room and self.needed != counts

    def __str__(self) -> str:
        counts = Counts.of(self.survey)
        if self._samples < _FEWEST:
            return f"{counts} are too few to tell how well the biases are known"
        errors = np.sqrt(self.variances.sum(axis=0))
        return (
            f"With {counts}, the largest Monte-Carlo error of a bias is {errors.max():.2g} of one survey's "
            f"error, for {self.names[errors.argmax()]}"
        )

    def shortfall(self) -> str | None:
        """The warning for a run that has stopped at its limits."""
        config, rows = (
            self.survey.config,
            zip(Counts._fields, Counts.of(self.survey), self.needed, strict=True),
        )
        if not (short := [(key, needed - count, needed) for key, count, needed in rows if needed > count]):
            return None
        is_rough = bool(self._too_large.size)
        purpose = "" if is_rough or self._samples < _FEWEST else " for its covariance"
        more = " and ".join(f"{count:,} more {key}" for key, count, _ in short)
        raised = " and ".join(f"monte_carlo.{key} to {needed}" for key, _, needed in short)
        twins_would_help = is_rough and not (config.monte_carlo.twins or config.may_hold_pattern)
        return (
            f"The run reached its limits before monte_carlo.precision = {config.monte_carlo.precision:g}. "
            f"{self}. It needs {'about' if is_rough else 'at least'} {more}{purpose}. Raise {raised}, and "
            "run again to go on." + " With monte_carlo.twins, far fewer would do." * twins_would_help
        )
