"""What a suite will cost in memory, disk and time, before any of it is spent.

The constants were fitted to the runs of `make bench BENCH=plan`. Their seconds are scaled by `machine_speed`.
"""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from distributed.system import MEMORY_LIMIT

from radiowl.errors import InputError
from radiowl.estimators.sums import Finish

from ..stages.faraday_turns import turn_names
from ..storage.chunk_layout import block_size
from ..storage.store import Store
from ..surveys.observation import Observation
from .ensemble_costs import Stage, estimate_stage
from .ensembles import UNKNOWN_SIGNAL, Ensembles

#: To start the program and load its compiled code, and for each task.
_START_SECONDS, _TASK_SECONDS = 8, 0.06
#: For a bin whose galaxies are drawn to learn its weights, and for each cell's count in each bin.
_LEARNING_SECONDS, _COUNT_SECONDS = 2.8, 1.5e-7
#: For each cell, to find the `Neighbourhoods` of one bin.
_NEIGHBOURHOOD_SECONDS, _NEIGHBOURHOOD_BYTES = 6e-7, 420
#: What a weight map's transform costs, in those of a spin-2 map among many.
_WEIGHT_MAP = 6
#: What a catalogue's checks, its first sums and the noise of its maps cost, in reads.
_FIRST_READS = 8
#: For each byte that is stored, and for each byte of the covariance and the windows besides.
_WRITING_SECONDS, _SUMMARY_SECONDS = 4e-9, 3e-9
#: The part of a realisation that its threads cannot share.
_UNSHARED = 0.1
_INTERPRETER_BYTES, _LEARNING_BYTES = 420e6, 300e6
#: Threads share a task that needs more than this for each, even where memory is not short. Sharing costs
#: them a tenth of their speed, and leaves the machine's memory to its other users.
_MOST_FOR_THREAD = 3e9
#: What a thread needs for its piece of a shared loop, and for one that calls a user's functions.
_HELPER_BYTES, _LISTING_BYTES = 30e6, 80e6


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


class Sharing(NamedTuple):
    """So many threads, which work on so many tasks at a time."""

    threads: int
    tasks: int

    @property
    def speed(self) -> float:
        """In units of one thread's."""
        return self.tasks / (_UNSHARED + (1 - _UNSHARED) * self.tasks / self.threads)


ALONE = Sharing(1, 1)


class Needs(NamedTuple):
    """The memory of a process that runs tasks, in bytes."""

    survey: int
    task: int
    #: For a thread that helps with another's task.
    helper: int

    def total(self, sharing: Sharing) -> int:
        return self.survey + sharing.tasks * self.task + (sharing.threads - sharing.tasks) * self.helper

    def sharing(self, threads: int, memory: float) -> Sharing:
        """The fastest use of so many threads that fits in this memory. If none does, it is `ALONE`."""
        options = [ALONE]
        for tasks in range(1, min(threads, max(int(threads * _MOST_FOR_THREAD // self.task), 1)) + 1):
            if (spare := memory - self.total(Sharing(tasks, tasks))) >= 0:
                options.append(Sharing(min(threads, tasks + int(spare // self.helper)), tasks))
        return max(options, key=lambda x: x.speed)

    def for_one_task(self, sharing: Sharing, memory: float) -> int:
        """The bytes that a task may take."""
        return self.task + int((memory - self.total(sharing)) / sharing.tasks)


def threads_for_set_up(threads: int) -> int:
    """The set-up starts before its memory is known, so it gets no more threads than there are gigabytes."""
    return max(min(threads, MEMORY_LIMIT // 10**9 - 1), 1)


class SetUp(NamedTuple):
    """A step before the first realisation, whose pieces threads can do side by side."""

    pieces: int
    #: For each piece: its time, the memory that it takes meanwhile, and what it leaves for the next step.
    seconds: float
    held_bytes: float = 0
    kept_bytes: float = 0


@dataclass(frozen=True)
class Plan:
    stages: list[Stage]
    #: Whether the stages include `TYPICAL_ITERATIONS`, which is a guess.
    iterates: bool
    needs: Needs
    #: What the driver needs to write the survey and the summaries.
    driver_bytes: int
    disk_bytes: int
    files: int
    tasks: int
    set_up: list[SetUp]
    #: The time of the driver's steps that one thread does, and the core-seconds of all realisations.
    serial_seconds: float
    task_seconds: float

    def peak_bytes(self, sharing: Sharing) -> int:
        """Each step reuses the memory of those before it."""
        threads = threads_for_set_up(sharing.threads)
        set_up = max(x.pieces * x.kept_bytes + min(x.pieces, threads) * x.held_bytes for x in self.set_up)
        return int(max(self.needs.total(sharing), self.needs.survey + set_up, self.driver_bytes))

    def seconds(self, sharing: Sharing, slowness: float) -> float:
        """The time of a run, once its code is compiled, on a machine with this `machine_speed.slowness`."""
        threads = threads_for_set_up(sharing.threads)
        set_up = sum(x.seconds * math.ceil(x.pieces / threads) for x in self.set_up)
        speed = sharing._replace(tasks=min(sharing.tasks, max(self.tasks, 1))).speed
        return slowness * (self.serial_seconds + set_up + self.task_seconds / speed)


def _set_up(observation: Observation) -> list[SetUp]:
    survey = observation.survey
    config, bins, cost = survey.config, len(survey.bins), survey.transform_cost
    steps = [SetUp(bins, _COUNT_SECONDS * survey.cells, 24 * survey.cells)]
    if config.needs_drawn_galaxies:
        steps.append(SetUp(bins, _LEARNING_SECONDS, _LEARNING_BYTES))
    for row in config.sums_for(config.estimators).values():
        is_local = row.finish is Finish.RESPONSE and row.sample == "all" and not survey.counts.all_polarised
        if is_local or row.finish is Finish.INFORMATION:  # Bins take turns, since each needs much memory.
            steps.append(
                SetUp(1, _NEIGHBOURHOOD_SECONDS * bins * survey.cells, _NEIGHBOURHOOD_BYTES * survey.cells)
            )
    if config.monte_carlo.realisations:
        maps = 1 if survey.counts.alike_in_all_bins else bins
        maps += len(survey.partners.bins) if config.partners and config.catalogue else len(config.partners)
        held = 16 * survey.cells + 5 * cost.held_bytes + 100 * cost.modes
        for _ in {survey.sample_of(name) for name in config.estimators}:
            steps.append(SetUp(maps, _WEIGHT_MAP * cost.seconds, held, 64 * cost.modes))
            steps.append(SetUp(math.comb(maps + 1, 2), cost.coupling_seconds))
    return steps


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
    _, modes, transform_bytes, _ = survey.transform_cost

    tasks, thread_bytes, seconds = 0, 0.0, 0.0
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
    driver_bytes = survey_bytes + observation.held_bytes + max(1.9 * summary_bytes, cells * (24 + 34 * bins))
    helper_bytes = _LISTING_BYTES if config.user_functions else _HELPER_BYTES
    if config.partners or config.sky.geometry == "flat":  # A helper then transforms a whole map.
        helper_bytes = max(helper_bytes, 16 * cells + 4 * transform_bytes)
    reading = _FIRST_READS * observation.noise.cost(survey, config.estimators).reading_seconds
    return Plan(
        stages=stages,
        iterates=makes_spectra and bool(survey.plan.iterated) and config.monte_carlo.max_iterations > 0,
        needs=Needs(int(survey_bytes), max(int(thread_bytes), 1), int(helper_bytes)),
        driver_bytes=int(driver_bytes),
        disk_bytes=disk_bytes,
        files=files,
        tasks=tasks,
        set_up=_set_up(observation),
        serial_seconds=_START_SECONDS + _WRITING_SECONDS * disk_bytes + _SUMMARY_SECONDS * summary_bytes,
        task_seconds=seconds + reading,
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
