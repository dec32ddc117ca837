"""What a suite will cost in memory, disk and time, before any of it is spent.

The constants were fitted on the machine of docs/reference/performance.md.
"""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from radiowl.errors import InputError
from radiowl.estimators.sums import SUMS, variables_of
from radiowl.statistics.power import span

from ..stages.faraday_turns import turn_names
from ..storage.chunk_layout import block_size
from ..storage.store import Store
from ..surveys.observation import Observation
from ..surveys.sampler import SamplingCost
from ..surveys.survey import Survey
from .ensembles import UNKNOWN_SIGNAL, Ensemble, Ensembles, Measure

_TASK_SECONDS = 0.06
#: What the harmonics cost, in maps.
_RECURRENCE = 4
#: What a scalar map's transform costs, in those of a spin-2 map among many.
_SCALAR = 2
#: What the exact mean over rotations costs, in reads of the catalogue.
_EXACT_READS = 4
_INTERPRETER_BYTES = 380e6
#: A batch takes about this long, so that building its graph is a small share.
_BATCH_SECONDS, _BATCH_BYTES, _MAX_BATCH = 1.5, 200e6, 32
#: Threads share a batch that needs more than this for each, even where memory is not short. Sharing costs
#: them a tenth of their speed, and leaves the machine's memory to its other users.
_MOST_FOR_THREAD = 3e9
#: What a thread needs for its piece of a shared loop.
_HELPER_BYTES = 30e6
_CROWDED_WINDOW, _LONG_SECONDS, _MAX_TURNS = 300, 10, 3


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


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


class Needs(NamedTuple):
    """The memory of a process that runs batches, in bytes."""

    survey: int
    batch: int

    def at_once(self, threads: int, memory: float) -> int:
        """How many batches so many threads work on at a time. It is 0 if none fits."""
        room = int((memory - self.survey - threads * _HELPER_BYTES) // self.batch)
        return max(min(threads, room, max(int(threads * _MOST_FOR_THREAD // self.batch), 1)), 0)

    def total(self, threads: int, at_once: int) -> int:
        return int(self.survey + at_once * self.batch + threads * _HELPER_BYTES)

    def for_one_batch(self, threads: int, memory: float) -> int:
        """The bytes that a batch may take."""
        return int((memory - self.total(threads, 0)) / self.at_once(threads, memory))


@dataclass(frozen=True)
class Plan:
    stages: list[Stage]
    #: Whether the stages include `TYPICAL_ITERATIONS`, which is a guess.
    iterates: bool
    needs: Needs
    #: What the driver needs at the end.
    driver_bytes: int
    disk_bytes: int
    files: int
    tasks: int
    core_seconds: float

    def peak_bytes(self, threads: int, at_once: int) -> int:
        """The peak memory on so many threads.

        The driver's summaries come after the threads' work, and reuse its memory.
        """
        return max(self.needs.total(threads, at_once), self.driver_bytes)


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
    transform_seconds, modes, transform_bytes = survey.transform_cost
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
        + skies * bins * cells * (3e-8 + 2e-8 * len(estimators))
        + modes * (1.2e-9 * syntheses * 2 * bins**2 + 1.5e-10 * sets * (bins * in_one_set) ** 2)
        + 1e-3 * bins
    )
    # Bins take turns, so one bin's sums and maps are held at a time.
    held = bins * transform_bytes * (analyses + syntheses / 2) + 8 * modes * bins * syntheses
    held += cells * (skies * (40 + 17 * len(estimators)) + 4 * syntheses * (bins - 1))
    if skies > 1:
        held += cells * (16 * skies + 32 * len(estimators))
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
        held += 16 * cells * len(ensemble.estimators)
    return SamplingCost(seconds, held, sampling.reading_seconds)


def _stages(observation: Observation) -> list[Stage]:
    ensembles = Ensembles(observation)
    signal = (observation.fields or UNKNOWN_SIGNAL) if observation.sampler.feels_signal else None
    wanted = [ensembles.observed(signal, None)]
    if observation.survey.config.monte_carlo.realisations:
        wanted += ensembles.zero_signal() + ensembles.expected()
    return [estimate_stage(observation.survey, ensemble) for ensemble in wanted]


def make_plan(observation: Observation) -> Plan:
    survey, stages = observation.survey, _stages(observation)
    config, bins, cells = survey.config, len(survey.bins), survey.cells
    estimators, makes_spectra = len(config.estimators), config.monte_carlo.realisations > 0
    transform_seconds, modes, transform_bytes = survey.transform_cost

    tasks, thread_bytes = 0, 0.0
    couplings = 1 if survey.counts.alike_in_all_bins else bins * (bins + 1) / 2
    couplings += len(config.partners) * (bins + 2) + bool(config.catalogue) * len(survey.fields.optical) * (
        bins + len(survey.fields.optical)
    )
    seconds = 10 + 20 * couplings * transform_seconds
    for stage in stages:
        batch = config.chunks.realisation or stage.batch_size()
        batches = math.ceil(stage.realisations / batch)
        tasks += batches
        thread_bytes = max(thread_bytes, stage.held_bytes * batch + 60 * modes)
        seconds += stage.realisations * stage.seconds + batches * (_TASK_SECONDS + stage.reading_seconds)

    maps = observation.kept_maps * (bins * 4 * (estimators + 1) + len(turn_names(observation.sampler)[:3]))
    disk_bytes = cells * (4 * maps + 24 + 8 * (estimators + 1) + 24 * bins)
    disk_bytes += 4 * cells * bins * estimators * (not observation.sampler.feels_signal)  # the maps' noise
    files, summary_bytes, partner_bytes = maps + 11 * estimators + 120, 0, 0
    if config.partners:
        joint_cells, partners = len(survey.partners.geometry.pixel), survey.partners
        disk_bytes += joint_cells * (32 + 4 * len(partners.bins) + 8 * partners.maps * observation.kept_maps)
        files += 40 + 6 * observation.kept_maps
        partner_bytes = joint_cells * (32 + 20 * len(partners.bins) * bool(config.catalogue))
    if makes_spectra:
        band_powers = len(survey.fields.pair_labels) * (len(survey.edges) - 1)
        summary_bytes = 8 * estimators * band_powers * (band_powers + survey.lmax + 1)  # covariance, windows
        disk_bytes, files = disk_bytes + summary_bytes, files + summary_bytes // 2**25
        for stage in stages:
            row_bytes = stage.estimators * survey.spectra_bytes
            blocks = stage.groups * math.ceil(stage.realisations / block_size(row_bytes))
            disk_bytes += 2 * blocks * block_size(row_bytes) * row_bytes  # cl and truth
            files += 4 * blocks + 21 * stage.groups

    survey_bytes = (
        _INTERPRETER_BYTES
        + cells * (16 + bins * survey.counts.bytes_per_cell)
        + 24 * modes
        + 2 * transform_bytes
        + partner_bytes
    )
    return Plan(
        stages=stages,
        iterates=makes_spectra and bool(survey.plan.iterated) and config.monte_carlo.max_iterations > 0,
        needs=Needs(int(survey_bytes), int(thread_bytes)),
        driver_bytes=int(survey_bytes + 1.7 * summary_bytes + observation.held_bytes),
        disk_bytes=disk_bytes,
        files=files,
        tasks=tasks,
        core_seconds=seconds,
    )


def check_driver(plan: Plan, memory: int) -> None:
    if plan.driver_bytes > memory:
        raise InputError(
            f"This suite's survey, windows and covariance need {gigabytes(plan.driver_bytes)}, and this "
            f"machine has {gigabytes(memory)}. Use fewer bins, bands, cells or estimators, or a larger "
            "machine."
        )


def check_disk(plan: Plan, store: Store) -> None:
    if not store.local:
        return
    folder = next(path for path in Path(store.url).parents if path.exists())
    room = shutil.disk_usage(folder).free + sum(store.sizes().values())
    if plan.disk_bytes > room:
        raise InputError(
            f"This suite needs {gigabytes(plan.disk_bytes)} of disk, and {store} has room for "
            f"{gigabytes(room)}. Free some, lower monte_carlo.keep_maps, or choose another place."
        )
