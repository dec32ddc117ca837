"""What a suite will cost in memory, disk and time, before any of it is spent.

The constants were fitted on the machine of docs/performance.md.
"""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from radiowl.errors import InputError
from radiowl.estimators import ESTIMATORS
from radiowl.power import span
from radiowl.sums import CellSums

from .records import block_size
from .store import Store
from .survey import Survey

_GALAXY_SECONDS, _ROW_SECONDS, _TURN_SECONDS, _TASK_SECONDS = 4.5e-9, 1.5e-7, 2e-8, 0.06
_INTERPRETER_BYTES = 380e6
#: A batch takes about this long, so that building its graph is a small share.
_BATCH_SECONDS, _BATCH_BYTES, _MAX_BATCH = 1.5, 200e6, 32
#: What a plan assumes that an iterated estimator needs.
TYPICAL_ITERATIONS = 2


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


@dataclass(frozen=True)
class Stage:
    """One suite's size, and the cost of one of its realisations."""

    title: str
    realisations: int
    estimators: int
    seconds: float
    held_bytes: float
    #: For reading a catalogue, once in each batch.
    reading_seconds: float = 0

    def batch_size(self, memory: float = math.inf) -> int:
        by_time = (_BATCH_SECONDS + 4 * self.reading_seconds) / self.seconds
        by_memory = (
            min(memory / 2, 10 * _BATCH_BYTES if self.reading_seconds else _BATCH_BYTES) / self.held_bytes
        )
        return max(1, int(min(by_time, by_memory, _MAX_BATCH, self.realisations / 4)))


@dataclass(frozen=True)
class Plan:
    stages: list[Stage]
    #: What one thread needs, what each process needs besides, and what the driver needs at the end.
    thread_bytes: int
    survey_bytes: int
    driver_bytes: int
    disk_bytes: int
    files: int
    tasks: int
    core_seconds: float

    def peak_bytes(self, threads: int) -> int:
        """The driver's summaries come after the threads' work, and reuse its memory."""
        return max(self.survey_bytes + threads * self.thread_bytes, self.driver_bytes)


def _independent_maps(survey: Survey, estimators: list[str]) -> int:
    """Count one bin's transforms, by applying the estimators to random sums."""
    noise = np.random.default_rng(0).normal(0, 0.05, (6, 128)).view(complex)
    total = 0
    for sample in {survey.sample_of(name) for name in estimators}:
        sums = CellSums(*noise[[0, 1, 2, 3, 4, 0 if sample == "angle" else 5]])
        results = [
            ESTIMATORS[x].formula(sums, survey.models[0], True)
            for x in estimators
            if survey.sample_of(x) == sample
        ]
        total += len(span([(x.real, x.imag) for result in results for x in (result.shear, result.ia)])[0])
    return total


def estimate_stage(
    survey: Survey, title: str, size: int, estimators: list[str], signal: bool, added: bool = False
) -> Stage:
    bins, cells = len(survey.bins), survey.cells
    transform, modes = survey.geometry.transform_cost()
    samples = {survey.sample_of(name) for name in estimators}
    analyses = (
        2 * len(estimators) if added else _independent_maps(survey, estimators) + 2 * signal * len(samples)
    )
    analyses *= survey.config.monte_carlo.realisations > 0
    syntheses = 2 * (len(estimators) if added else signal)
    galaxies = cells * survey.mean_counts("all" if "all" in samples or survey.rotates else "angle").sum()
    errors = any(
        model.shape_error or model.outlier_fraction or model.observed_angle_error for model in survey.models
    )
    seconds = (
        bins * (analyses + syntheses) * transform
        + galaxies * (_TURN_SECONDS if survey.rotates else _GALAXY_SECONDS * (1 + errors))
        + bins * cells * (3e-8 + 2e-8 * len(estimators))
        + modes * (1.2e-9 * syntheses * 2 * bins**2 + 1.5e-10 * (bins * analyses) ** 2)
        + 1e-3 * bins
    )
    # The truth's transforms are released before the estimators' are held, and bins take turns.
    transforms = max(analyses - 2 * signal * len(samples), 2 * signal)
    held = modes * bins * (16 * transforms + 8 * syntheses)
    held += cells * (40 + 17 * len(estimators) + 4 * syntheses * (bins - 1))
    reading = survey.sources.rows * _ROW_SECONDS if survey.sources and survey.rotates else 0
    return Stage(title, size, len(estimators), seconds, held + 48 * bins * cells * survey.rotates, reading)


def make_plan(survey: Survey) -> Plan:
    config, bins, cells = survey.config, len(survey.bins), survey.cells
    settings, names = config.monte_carlo, config.monte_carlo.estimators
    size = settings.realisations
    kept = 1 if config.catalogue else maps_kept(survey)
    mocks = 1 if config.catalogue else settings.mocks if size else kept
    stages = [
        estimate_stage(
            survey, "catalogue" if config.catalogue else "mocks", mocks, names, not config.catalogue
        )
    ]
    if size:
        stages.append(estimate_stage(survey, "noise", size, names, False))
        iterated = [] if survey.rotates else settings.iterate
        repeats = min(TYPICAL_ITERATIONS, settings.max_iterations)
        stages += [
            estimate_stage(survey, f"{x}, iteration {k + 1}", size, [x], True)
            for k in range(repeats)
            for x in iterated
        ]
        if config.catalogue:
            stages.append(estimate_stage(survey, "scatter", size, names, False, added=True))

    pairs, bands, modes = bins * (2 * bins + 1), len(survey.edges) - 1, survey.geometry.transform_cost()[1]
    summaries = len(names) * pairs * bands * (pairs * bands + survey.lmax + 1) * 8 * (size > 0)
    maps = kept * bins * 4 * (len(names) + 1)
    blocks = [(stage, block_size(survey, stage.estimators)) for stage in stages if size]
    records = sum(-(-x.realisations // n) * n * x.estimators * pairs * bands * 64 for x, n in blocks)
    chunks = [config.chunks.realisation or stage.batch_size() for stage in stages]
    tasks = [-(-stage.realisations // chunk) for stage, chunk in zip(stages, chunks, strict=True)]
    survey_bytes = _INTERPRETER_BYTES + cells * (16 + bins * (56 if config.catalogue else 8)) + 24 * modes
    couplings = 1 if config.galaxies.counts == "fixed" and not config.catalogue else bins * (bins + 1) / 2
    return Plan(
        stages=stages,
        thread_bytes=int(max(x.held_bytes * n for x, n in zip(stages, chunks, strict=True)) + 60 * modes),
        survey_bytes=int(survey_bytes),
        driver_bytes=int(survey_bytes + 1.3 * summaries + 48 * bins * cells * bool(config.catalogue)),
        disk_bytes=int(summaries + records + cells * (4 * maps + 24 + 8 * (len(names) + 1) + 24 * bins)),
        files=int(
            maps
            + sum(4 * -(-x.realisations // n) + 21 for x, n in blocks)
            + 11 * len(names)
            + 120
            + summaries / 2**25
        ),
        tasks=sum(tasks),
        core_seconds=10
        + 4 * couplings * survey.geometry.transform_cost()[0]
        + sum(
            x.realisations * x.seconds + n * (_TASK_SECONDS + x.reading_seconds)
            for x, n in zip(stages, tasks, strict=True)
        ),
    )


def maps_kept(survey: Survey) -> int:
    settings = survey.config.monte_carlo
    return settings.mocks if settings.keep_maps == "all" else min(settings.keep_maps, settings.mocks)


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
