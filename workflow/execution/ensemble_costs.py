"""What one realisation of an ensemble costs in time and memory, and how many of them make a task.

The constants were fitted with all cores busy. `machine_speed` says what their seconds are on this machine.
"""

import math
from dataclasses import dataclass

import numpy as np

from radiowl.estimators.sums import SUMS, variables_of
from radiowl.statistics.power import span

from ..surveys.sampler import SamplingCost
from ..surveys.survey import Survey
from .ensembles import Ensemble, Measure

#: What the harmonics cost, in maps.
_RECURRENCE = 4
#: What a scalar map's transform costs, in those of a spin-2 map among many.
_SCALAR = 3
#: What the exact mean over rotations costs, in reads of the catalogue.
_EXACT_READS = 4
#: A batch takes about this long, so that building its graph is a small share.
_BATCH_SECONDS, _BATCH_BYTES, _MAX_BATCH = 1.5, 200e6, 32
_CROWDED_WINDOW, _LONG_SECONDS, _MAX_TURNS = 300, 10, 3


@dataclass(frozen=True)
class Stage:
    """One ensemble's size, and the cost of one of its realisations."""

    realisations: int
    estimators: int
    seconds: float
    held_bytes: float
    #: For reading a catalogue, once in each batch.
    reading_seconds: float = 0
    #: How many groups under /realisations it fills.
    groups: int = 1

    def batch_size(self, memory: float = math.inf) -> int:
        by_time = (_BATCH_SECONDS + 4 * self.reading_seconds) / self.seconds
        allowance = 10 * _BATCH_BYTES if self.reading_seconds else _BATCH_BYTES
        by_memory = min(memory / 2, allowance) / self.held_bytes
        return max(1, int(min(by_time, by_memory, _MAX_BATCH, self.realisations / 4)))

    def turns(self, batch: int, batches: int, window: int) -> int:
        """Batches in one task. Longer tasks let a scheduler feed more workers, if each still gets some."""
        if window < _CROWDED_WINDOW or batch * self.seconds > _LONG_SECONDS:
            return 1
        return max(1, min(_MAX_TURNS, batches // window))


def _independent_maps(survey: Survey, estimators: list[str]) -> int:
    """Count one bin's transforms, by applying the estimators to random sums."""
    variables = variables_of({**SUMS, **survey.config.sums_for(estimators)})
    noise = np.random.default_rng(0).normal(0, 0.05, (len(variables), 128)).view(complex)
    total = 0
    for sample in {survey.sample_of(name) for name in estimators}:
        sums = dict(zip(variables, noise, strict=True))
        if sample == "angle":
            sums["e_all"] = sums["e"]
        results = [
            survey.estimator_table[x].formula(sums, survey.models[0], True)
            for x in estimators
            if survey.sample_of(x) == sample
        ]
        total += len(span([(x.real, x.imag) for result in results for x in (result.shear, result.ia)])[0])
    return total


def estimate_stage(survey: Survey, ensemble: Ensemble) -> Stage:
    """The cost of an ensemble, with that of its companion."""
    bins, cells, estimators = len(survey.bins), survey.cells, ensemble.estimators
    transform_seconds, modes, transform_bytes, _ = survey.transform_cost
    sampling, skies = (
        ensemble.members[-1].sampler.cost(survey, estimators),
        len(ensemble.members[-1].measure.skies),
    )
    if ensemble.measure is Measure.EXACT:
        return Stage(1, len(estimators), _EXACT_READS * sampling.reading_seconds, 4 * cells * bins)

    # Transforms for each bin.
    syntheses = 2 * len(ensemble.added) if ensemble.signal is None else 2
    of_truth = 0 if ensemble.signal is None else 2 * len({survey.sample_of(name) for name in estimators})
    in_one_set = 2 * len(estimators) if ensemble.added else _independent_maps(survey, estimators)
    sets = sum(x.measure is not Measure.SELF_PAIRS for x in ensemble.members)
    analyses = sets * in_one_set + of_truth if survey.config.monte_carlo.realisations else 0

    seconds = (
        (bins * (analyses + syntheses) + _RECURRENCE * np.count_nonzero([syntheses, analyses]))
        * transform_seconds
        + sampling.seconds
        + skies * bins * cells * (2e-8 + 1e-8 * len(estimators))
        + modes * (1.2e-9 * syntheses * 2 * bins**2 + 1.5e-10 * sets * (bins * in_one_set) ** 2)
        + 1e-3 * bins
    )
    # Bins take turns, so one bin's sums and maps are held at a time.
    held = bins * transform_bytes * (analyses + syntheses / 2) + 8 * modes * bins * syntheses
    held += cells * (skies * (40 + 17 * len(estimators)) + 4 * syntheses * (bins - 1))
    if ensemble.signal:
        further = ensemble.signal.cost(survey.geometry)
        seconds, held = seconds + further.seconds, held + further.held_bytes
    of_partners = _partners_cost(survey, ensemble, bins * analyses, bins * in_one_set)
    return Stage(
        ensemble.size,
        len(estimators),
        seconds + of_partners.seconds,
        held + sampling.held_bytes + of_partners.held_bytes,
        sampling.reading_seconds + of_partners.reading_seconds,
        len(ensemble.members),
    )


def _partners_cost(
    survey: Survey, ensemble: Ensemble, radio_analyses: int, radio_in_one_set: int
) -> SamplingCost:
    """What any partners add to a realisation. The radio survey's maps are then transformed on their cells."""
    if not ensemble.partners:
        return SamplingCost(0)
    partners, fields = survey.partners, survey.fields
    joint, sampling = partners.geometry.transform_cost(), ensemble.partners.cost(survey)
    has_signal, cells = bool(ensemble.signal or ensemble.added), len(partners.geometry.pixel)
    analyses = bool(ensemble.signal) + any(x.measure is Measure.SPECTRA for x in ensemble.members)
    seconds = (
        sampling.seconds
        + joint.seconds * (len(fields.optical) + _SCALAR * len(fields.lenses)) * (analyses + has_signal)
        + has_signal * (_RECURRENCE * joint.seconds + 6e-10 * joint.modes * len(partners.bins) * len(fields))
        + 1.5e-10
        * joint.modes
        * (1 + analyses)
        * len(partners.bins)
        * (len(partners.bins) + 2 * radio_in_one_set)
        * bool(analyses)
        + 1e-8 * cells * partners.maps
        + radio_analyses * (joint.seconds - survey.transform_cost.seconds)
    )
    held = 4 * cells * partners.maps * (3 + has_signal) + analyses * len(partners.bins) * joint.held_bytes
    held += radio_analyses * (joint.held_bytes - survey.transform_cost.held_bytes) + 60 * (
        joint.modes - survey.transform_cost.modes
    )
    if partners.cells.of_radio is not None:
        held += 16 * cells * (len(ensemble.estimators) * len(ensemble.members) + bool(ensemble.signal))
    return SamplingCost(seconds, held, sampling.reading_seconds)
