"""`monte_carlo.precision`: at which counts a run stops to look at its biases, and whether they are known."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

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
    limits, counts, count = Counts.of(survey), [], fewest_mocks(survey)
    while wanted_precision(survey) and count < max(limits):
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
    #: The error of the least known bias, and which one that is.
    error: float
    name: str
    #: Whether an ensemble of noise adds to any bias's error. Twins need none, unless they are iterated.
    needs_noise: bool

    @classmethod
    def of(cls, survey: Survey, biases: list[Biases]) -> Self:
        """An estimator that is yet to be iterated gets the error that it is likely to have afterwards."""
        counts, worst, needs_noise = Counts.of(survey), (0.0, ""), False
        for own in biases:
            errors, has_noise = np.nan_to_num(own.precision), own.best.measured.noise is not None
            if own.track.iterated and survey.config.monte_carlo.max_iterations and not has_noise:
                errors, has_noise = errors * math.sqrt(1 + counts.mocks / counts.realisations), True
            pair = survey.fields.pair_labels[errors.argmax()]
            worst = max(worst, (float(errors.max()), f"{own.track.name}'s {pair}"))
            needs_noise |= has_noise
        return cls(survey, *worst, needs_noise)

    @property
    def _samples(self) -> int:
        """The size of the smallest ensemble whose scatter gave the errors."""
        counts = Counts.of(self.survey)
        return min(counts) if self.needs_noise else counts.mocks

    @property
    def _excess(self) -> float:
        """The error's square over the wanted one's, with a margin of the error's own 1σ.

        Without that margin, runs would tend to stop where the error happens to look small.
        """
        wanted = wanted_precision(self.survey)
        assert wanted
        if self._samples < _FEWEST:
            return 0.0
        return (self.error * (1 + 1 / math.sqrt(2 * (self._samples - 1))) / wanted) ** 2

    @property
    def needed(self) -> Counts:
        counts, factor = Counts.of(self.survey), max(self._excess, 1)
        mocks, realisations = (math.ceil(factor * count) for count in counts)
        return Counts(
            max(mocks, fewest_mocks(self.survey)),
            max(realisations, _FEWEST) if self.needs_noise else counts.realisations,
        )

    def can_gain(self, limits: Counts) -> bool:
        """Whether the run needs more of an ensemble that has not reached its limit."""
        rows = zip(Counts.of(self.survey), self.needed, limits, strict=True)
        return any(count < min(needed, limit) for count, needed, limit in rows)

    def __str__(self) -> str:
        counts = Counts.of(self.survey)
        if self._samples < _FEWEST:
            return f"{counts} are too few to tell how well the biases are known"
        return (
            f"With {counts}, the least known bias is {self.name}, at {self.error:.2g} of one survey's error"
        )

    def shortfall(self) -> str | None:
        """The warning for a run that has stopped at its limits."""
        config, rows = (
            self.survey.config,
            zip(Counts._fields, Counts.of(self.survey), self.needed, strict=True),
        )
        if not (short := [(key, needed - count, needed) for key, count, needed in rows if needed > count]):
            return None
        is_rough = self._excess > 1
        purpose = "" if is_rough or self._samples < _FEWEST else " for its covariance"
        more = " and ".join(f"{count:,} more {key}" for key, count, _ in short)
        raised = " and ".join(f"monte_carlo.{key} to {needed}" for key, _, needed in short)
        twins_would_help = is_rough and not (config.monte_carlo.twins or config.may_hold_pattern)
        return (
            f"The run reached its limits before monte_carlo.precision = {config.monte_carlo.precision:g}. "
            f"{self}. It needs {'about' if is_rough else 'at least'} {more}{purpose}. Raise {raised}, and "
            "run again to go on." + " With monte_carlo.twins, far fewer would do." * twins_would_help
        )
