"""The whole job: observations, the zero-signal suite, then new suites until the spectra converge."""

import errno
import json
import os
import time
from collections.abc import Generator, Iterator
from contextlib import closing, suppress

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from radiowl.draws import Stream
from radiowl.errors import InputError
from radiowl.sky.fields import GaussianFields, TrueFields, gaussian_fields

from ..execution.batches import Job, Suite
from ..execution.cluster import Cluster, active_client
from ..execution.planning import check_disk, estimate_stage, make_plan
from ..execution.runners import Finished, Runner, stream
from ..execution.threads import Threads
from ..failures import RunError
from ..settings.config import Config, require_config
from ..storage.identity import COMPLETE, COPY, NOT_CONVERGED, UNFINISHED, Root
from ..storage.lease import Lease
from ..storage.opening import array_paths, open_tree, ready_groups
from ..storage.store import Store
from ..surveys.observation import Observation
from ..surveys.preflight import check_survey
from ..surveys.preparation import kind_of
from . import results, resuming
from .b_modes import b_mode_test
from .progress import Progress
from .realisations import Records, prepare_maps
from .tracks import Track

#: Finished realisations are written as soon as that leaves the driver writing for this share of its time.
_WRITING_SHARE, _MOST_UNSAVED_SECONDS = 0.1, 30


def run(
    config: Config,
    store: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    threads: int | None = None,
    wait: float = 60,
    progress: bool = True,
) -> xr.DataTree:
    """Run a suite into a store, or resume or extend the one that is there, and return it opened.

    It runs on the active `distributed.Client` if there is one, and else on threads. A suite that does
    not converge is stored all the same, with a warning and `status = "not converged"`.

    Args:
        config: From `load_config`.
        store: A path, or an address such as s3://bucket/name.zarr. The default is `<name>.zarr`.
        overwrite: Delete an existing radiowl store first.
        threads: Use this many threads, even if there is a Client. The default is as many as fit.
        wait: How many seconds a cluster may be without workers.
        progress: Show progress, on standard error or in the notebook.

    Raises:
        InputError: Before any simulation, and with the store untouched.
        RunError: The cluster or the disk failed. Calling again resumes.
    """
    require_config(config)
    display = Progress(progress)
    client = active_client() if threads is None else None
    runner = Cluster(client, wait, display.say) if client else Threads(threads)
    return run_on(runner, config, Store(store or f"{config.name}.zarr"), overwrite, display)


def run_on(runner: Runner, config: Config, store: Store, overwrite: bool, display: Progress) -> xr.DataTree:
    """`run`, once it is settled where the batches go."""
    kind = kind_of(config)
    files = kind.files_for_workers(config)
    try:
        # One BLAS thread: batches own the cores, and sums must not depend on how many there are.
        with threadpool_limits(1), Lease(store, display.say) as lease, closing(runner):
            old = resuming.existing(store, overwrite)
            if files:
                runner.check_access(store, lease.token, files)
                display.say(f"Reading {len(files)} {'file' if len(files) == 1 else 'files'}")
            observation = kind.read(config, runner.compute)
            if not files:  # Bad input should not have to wait for a cluster's workers.
                runner.check_access(store, lease.token, [])
            _Run(observation, lease, runner, display, old).execute()
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "The disk is full. Free some space" if full else f"{error}. Mend that"
        raise RunError(f"{store} cannot be written. {cause}, and run again to resume.") from error
    return open_tree(store)


class _Run:
    def __init__(
        self,
        observation: Observation,
        lease: Lease,
        runner: Runner,
        display: Progress,
        old: Root | None,
    ) -> None:
        """Make every remaining check. Nothing is written until all have passed."""
        self.observation, self.store, self.lease = observation, lease.store, lease
        self.runner, self.display = runner, display
        self.survey, self.settings = observation.survey, observation.survey.config.monte_carlo
        # Realisations hold only for the counts that they were drawn with.
        self.fresh = old is None or old["counts_sha256"] is None
        self.basis = resuming.basis(observation)
        #: The groups under /realisations that this run needs.
        self.used: set[str] = set()
        if not self.settings.realisations and not observation.kept_maps:
            raise InputError(
                "monte_carlo.realisations = 0 and keep_maps = 0 leave nothing to do. Raise one of them."
            )
        plan = make_plan(observation)
        self.task_memory = runner.fit(plan)
        check_disk(plan, self.store)
        self.root = resuming.provenance(observation)
        if old is not None:
            resuming.check_compatible(self.store, old, self.root, observation.notes)
        check_survey(self.survey, observation.notes, runner.threads)
        if not self.fresh:
            self.observation = observation = resuming.as_begun(self.store, observation)
        self.theory = observation.theory.compute(self.survey.lmax) if observation.theory else None
        if not self.fresh:
            resuming.check_same_reading(self.store, observation, self.theory)

    def execute(self) -> None:
        store, survey, observation = self.store, self.survey, self.observation
        if self.fresh:
            self._clear()
        self._mark(UNFINISHED)
        resuming.discard_stale(store, self.basis)
        store.write("survey", results.survey_group(survey).assign_attrs({COPY: json.dumps(self._identity)}))
        if observation.theory and self.theory is not None:
            store.write("theory", results.theory_group(survey, self.theory, observation.theory))
        for path, group in observation.groups().items():
            store.write(path, group)
        status = COMPLETE
        if not self.settings.realisations:
            self._make_maps()
        elif not self._measure_spectra():
            status = NOT_CONVERGED
        # A suite that an earlier run made and this one did not need is kept, and may be incomplete.
        unused = resuming.suite_groups(store) - self.used
        resuming.discard_damaged(store, unused)
        sizes = store.sizes()
        used = [group for group in ready_groups(store, sizes) if group not in unused]
        self._mark(status, arrays=array_paths(used, sizes))
        store.consolidate()

    @property
    def _identity(self) -> dict[str, object]:
        return {**self.root, **self.observation.attributes()}

    def _clear(self) -> None:
        """Empty the store. /survey and the root go last, so that an interrupted overwrite can be repeated."""
        if self.store.metadata():
            self.store.set_attributes("", self.store.attributes() | {"status": UNFINISHED})
        entries = {name.split("/")[0] for name in self.store.sizes()} - {"zarr.json", "survey", ""}
        for name in [*entries, "survey"]:
            self.store.remove(name)

    def _mark(self, status: str, **extra: list[str]) -> None:
        warnings = list(self.observation.notes)
        self.store.set_attributes("", self._identity | {"status": status, "warnings": warnings} | extra)

    def _observed_suite(self) -> Suite:
        observation, signal = self.observation, None
        if observation.sampler.feels_signal:
            assert self.theory is not None
            signal = observation.fields or gaussian_fields(self.theory)
        return Suite(
            observation.name,
            self.settings.estimators,
            observation.size,
            observation.sampler,
            Stream.MOCKS,
            signal,
            keep_maps=observation.kept_maps,
            store=self.lease.store_for_workers,
        )

    def _make_maps(self) -> None:
        suite = self._observed_suite()
        missing = np.flatnonzero(~prepare_maps(self.store, self.survey, suite))
        jobs = (Job(suite, np.array([number])) for number in missing)
        for _ in self._computed("maps", suite.keep_maps, suite.keep_maps - len(missing), jobs):
            pass  # Each task has stored its own maps.

    def _computed(
        self, title: str, total: int, done: int, jobs: Iterator[Job]
    ) -> Generator[Finished, None, None]:
        """Yield the jobs as `stream` does, and show their progress."""
        with (
            self.display.stage(title, total, done) as advance,
            closing(stream(self.runner, self.survey, jobs)) as batches,
        ):
            for finished in batches:
                yield finished
                advance(sum(len(job.numbers) for job, _ in finished))

    def _measure_spectra(self) -> bool:
        """Return whether every estimator converged."""
        store, survey = self.store, self.survey
        names, size, sampler = self.settings.estimators, self.settings.realisations, self.observation.noise
        observed = Records(store, survey, self._observed_suite(), {})
        noise = Records(store, survey, Suite("noise", names, size, sampler, Stream.NOISE), {})
        self._fill(f"{observed.suite.name} and noise", [observed, noise])
        tracks = [Track(name, survey, observed) for name in names]
        for track in tracks:
            track.add_noise(noise)
        self._iterate(tracks)

        scatter = None
        if self.observation.needs_scatter:
            added: list[TrueFields] = [GaussianFields(track.steady_signal()) for track in tracks]
            suite = Suite("scatter", names, size, sampler, Stream.SCATTER, added=added)
            scatter = Records(store, survey, suite, {"based_on": self.basis})
            self._fill("signal and noise", [scatter])
        windows = results.band_windows(survey)
        store.write("windows", results.windows_group(survey, windows))
        spectra = results.spectra_group(survey, tracks, windows, self.theory, scatter)
        if scatter:
            spectra.update(
                b_mode_test(survey, tracks, windows, spectra["error"].values, self.observation.notes)
            )
        store.write("spectra", spectra)
        for track in tracks:
            self._report(track)
        return all(track.verdict == "converged" for track in tracks)

    def _iterate(self, tracks: list[Track]) -> None:
        """Simulate each unfinished estimator's latest spectra, and subtract the noise that they give."""
        store, survey, size = self.store, self.survey, self.settings.realisations
        store.write("iterations", results.iterations_group(survey, tracks))
        for iteration in range(1, self.settings.max_iterations + 1):
            records = {}
            for track in (track for track in tracks if track.verdict == "unfinished"):
                # The same stream each time, so that the steps shrink to zero and not to Monte-Carlo noise.
                name = f"{track.name}_{iteration}"
                suite = Suite(
                    name,
                    [track.name],
                    size,
                    self.observation.iteration_noise,
                    Stream.NOISE,
                    GaussianFields(track.signal()),
                )
                records[track] = Records(store, survey, suite, {"based_on": self.basis})
            if not records:
                return
            self._fill(f"iteration {iteration}", list(records.values()))
            for track, record in records.items():
                track.add_noise(record)
                self.display.say(f"iteration {iteration}: {track.name} moved by {track.steps[-1]:.3g} σ")
            store.write("iterations", results.iterations_group(survey, tracks))

    def _fill(self, title: str, suites: list[Records]) -> None:
        """Compute and store whatever these suites still lack."""
        self.used.update(f"realisations/{records.suite.name}" for records in suites)
        total, done = sum(x.suite.size for x in suites), sum(int(x.done.sum()) for x in suites)
        if done < total:
            self.store.consolidate()
        jobs = (job for records in suites for job in self._jobs(records))

        next_flush = 0.0

        def flush() -> None:
            nonlocal next_flush
            started = time.monotonic()
            for records in suites:
                records.flush()
            next_flush = started + min((time.monotonic() - started) / _WRITING_SHARE, _MOST_UNSAVED_SECONDS)

        with closing(self._computed(title, total, done, jobs)) as batches:
            try:
                for finished in batches:
                    for records in suites:
                        records.add([(job.numbers, x) for job, x in finished if job.suite is records.suite])
                    if time.monotonic() >= next_flush:
                        flush()
            except BaseException:
                with suppress(OSError, RunError):  # Keep what did finish.
                    flush()
                raise
            flush()

    def _jobs(self, records: Records) -> Iterator[Job]:
        suite, missing = records.suite, np.flatnonzero(~records.done)
        cost = estimate_stage(
            self.survey,
            suite.sampler,
            suite.size,
            suite.estimators,
            signal=suite.signal is not None,
            added=bool(suite.added),
            fields=suite.signal,
        )
        size = self.survey.config.chunks.realisation or cost.batch_size(self.task_memory)
        start = 0
        while start < len(missing):  # A cluster may grow as it goes.
            turns = cost.turns(size, len(missing) // size, self.runner.window())
            yield Job(suite, missing[start : start + size * turns], turns)
            start += size * turns

    def _report(self, track: Track) -> None:
        steps = ", ".join(f"{step:.3g}" for step in track.steps)
        if track.verdict == "diverging":
            self.observation.notes.warn(
                f"{track.name} did not converge: its steps grew ({steps} σ). Use more realisations or wider "
                "bands, or take it out of monte_carlo.iterate."
            )
        elif track.verdict == "unfinished":
            sizes = f" (steps of {steps} σ)" if steps else ""
            self.observation.notes.warn(
                f"{track.name} did not converge to {self.settings.tolerance:g} σ in {len(track.steps)} "
                f"iterations{sizes}. Raise monte_carlo.max_iterations, and run again to go on."
            )
