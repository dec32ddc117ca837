"""Compute and store the realisations that ensembles lack, and say how long the run has to go."""

import time
from collections.abc import Generator, Hashable, Iterator
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from radiowl.arrays import Integer

from ..execution.batches import Job
from ..execution.ensemble_costs import estimate_stage
from ..execution.ensembles import Ensemble
from ..execution.runners import Finished, Runner, stream
from ..failures import RunError
from ..stages import map_noise
from ..storage.store import Store
from ..surveys.observation import Observation
from ..surveys.survey import Survey
from .progress import Pace, Progress
from .realisations import Records, prepare_maps

#: Finished realisations are written as soon as that leaves the driver writing for this share of its time.
_WRITING_SHARE, _MOST_UNSAVED_SECONDS = 0.1, 30
#: The memory for a batch of the realisations that measure the maps' noise. Each batch reads the files again.
_MAP_NOISE_BYTES = 1e9


class Filler:
    def __init__(
        self, store: Store, survey: Survey, runner: Runner, display: Progress, task_memory: int
    ) -> None:
        self._store, self._survey, self._runner = store, survey, runner
        self._display, self._task_memory, self._pace = display, task_memory, Pace()
        #: The groups under /realisations that this run needs.
        self.used: set[str] = set()

    def make_maps(self, ensemble: Ensemble) -> None:
        missing = np.flatnonzero(~prepare_maps(self._store, self._survey, ensemble))
        for _ in self._computed("maps", ensemble.keep_maps, {ensemble: missing}, 0):
            pass  # Each task has stored its own maps.

    def measure_map_noise(self, observation: Observation) -> None:
        """Store the variance of a catalogue's cells, unless the store holds it whole."""
        store, names = self._store, self._survey.config.estimators
        sizes = store.sizes(map_noise.GROUP)
        arrays = [f"{map_noise.GROUP}/{name}" for name in ("estimator", "bin", "variance")]
        if store.attributes(map_noise.GROUP).get("ready") and not any(
            store.damaged_files(path, sizes) or store.read(path) is None for path in arrays
        ):
            return
        cost = observation.noise.cost(self._survey, names).held_bytes + 40 * self._survey.cells * len(names)
        batch = max(int(min(self._task_memory / 2, _MAP_NOISE_BYTES) / cost), 1)
        store.write(map_noise.GROUP, map_noise.measured_variance(observation, batch, self._runner.compute))

    def fill(
        self, title: str, ensembles: list[Ensemble], attributes: dict[Hashable, object], later: list[Ensemble]
    ) -> dict[str, Records]:
        """Return the records of each ensemble and companion, by name. The run expects to need `later` too."""
        members = [replace(x, companion=None) for ensemble in ensembles for x in ensemble.members]
        records = {x.name: Records(self._store, self._survey, x, attributes) for x in members}
        self.used.update(f"realisations/{name}" for name in records)
        missing: dict[Ensemble, Integer] = {}
        for ensemble in ensembles:
            own = [records[x.name] for x in ensemble.members]
            lacked_by_all = ~np.any([x.done for x in own], axis=0)
            missing[ensemble] = np.flatnonzero(lacked_by_all)
            missing |= {x.ensemble: np.flatnonzero(~x.done & ~lacked_by_all) for x in own}
        if any(map(len, missing.values())):
            self._store.consolidate()
        unstarted = [x for x in later if self._store.metadata(f"realisations/{x.name}") is None]
        planned_later = sum(x.size * estimate_stage(self._survey, x).seconds for x in unstarted)

        next_flush = 0.0

        def flush() -> None:
            nonlocal next_flush
            started = time.monotonic()
            for own in records.values():
                own.flush()
            next_flush = started + min((time.monotonic() - started) / _WRITING_SHARE, _MOST_UNSAVED_SECONDS)

        with closing(self._computed(title, sum(x.size for x in members), missing, planned_later)) as batches:
            try:
                for finished in batches:
                    for job, outcome in finished:
                        for name, batch in outcome.batches.items():
                            records[name].add(job.numbers, batch)
                    if time.monotonic() >= next_flush:
                        flush()
            except BaseException:
                with suppress(OSError, RunError):  # Keep what did finish.
                    flush()
                raise
            flush()
        return records

    def _computed(
        self, title: str, total: int, missing: dict[Ensemble, Integer], planned_later: float
    ) -> Generator[Finished, None, None]:
        """Yield the jobs as `stream` does, and show their progress."""
        missing = {ensemble: numbers for ensemble, numbers in missing.items() if len(numbers)}
        seconds = {ensemble: estimate_stage(self._survey, ensemble).seconds for ensemble in missing}
        planned = planned_later + sum(
            len(numbers) * seconds[ensemble] for ensemble, numbers in missing.items()
        )
        done = total - sum(len(numbers) * len(ensemble.members) for ensemble, numbers in missing.items())
        jobs = (job for ensemble, numbers in missing.items() for job in self._jobs(ensemble, numbers))
        with (
            self._display.stage(title, total, done) as advance,
            closing(stream(self._runner, self._survey, jobs)) as batches,
        ):
            for finished in batches:
                yield finished
                for job, outcome in finished:
                    planned -= len(job.numbers) * seconds[job.ensemble]
                    if not job.ensemble.sampler.stays_in_driver:  # That one also sets the transforms up.
                        self._pace.add(len(job.numbers) * seconds[job.ensemble], outcome.seconds)
                count = sum(len(job.numbers) * len(job.ensemble.members) for job, _ in finished)
                advance(count, self._pace.seconds_for(max(planned, 0), min(self._runner.slots(), total)))

    def _jobs(self, ensemble: Ensemble, missing: Integer) -> Iterator[Job]:
        cost = estimate_stage(self._survey, ensemble)
        size = self._survey.config.chunks.realisation or cost.batch_size(self._task_memory)
        start = 0
        while start < len(missing):  # A cluster may grow as it goes.
            turns = cost.turns(size, len(missing) // size, self._runner.window())
            yield Job(ensemble, missing[start : start + size * turns], turns)
            start += size * turns
