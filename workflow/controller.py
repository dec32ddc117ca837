"""The whole job: observations, the zero-signal suite, then new suites until the spectra converge."""

import errno
import os
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from radiowl.draws import Stream
from radiowl.errors import InputError
from radiowl.fields import positive_power

from . import groups, resuming
from .batches import Suite, measure
from .catalogue.sources import expand_paths
from .config import Config
from .errors import RunError
from .lease import Lease
from .opening import COMPLETE, NOT_CONVERGED, UNFINISHED, array_paths, open_tree, ready_groups
from .planning import check_disk, estimate_stage, make_plan, maps_kept
from .preparation import Prepared, check_survey, prepare, require_config
from .progress import Progress
from .records import Records, prepare_maps
from .runners import Job, Runner, open_runner, stream
from .sky import observed_sky
from .store import Store
from .summary import Track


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
    target, display = Store(store or f"{config.name}.zarr"), Progress(progress)
    catalogue = expand_paths(config.catalogue.path) if config.catalogue else []
    try:
        # One BLAS thread: batches own the cores, and sums must not depend on how many there are.
        with (
            threadpool_limits(1),
            Lease(target, display.say) as lease,
            open_runner(threads, wait, display.say) as runner,
        ):
            old = resuming.existing(target, overwrite)
            if config.catalogue:
                runner.check_access(target, lease.token, catalogue)
                display.say(f"Reading {len(catalogue)} catalogue file{'s' * (len(catalogue) > 1)}")
            prepared = prepare(config, runner.compute)
            if not config.catalogue:
                runner.check_access(target, lease.token, [])
            _Run(prepared, target, lease, runner, display, old).execute()
    except Exception as error:
        if not (isinstance(error, OSError) or type(error).__module__.startswith("botocore")):
            raise
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "The disk is full. Free some space" if full else f"{error}. Mend that"
        raise RunError(f"{target} cannot be written. {cause}, and run again to resume.") from error
    return open_tree(target)


class _Run:
    def __init__(
        self,
        prepared: Prepared,
        store: Store,
        lease: Lease,
        runner: Runner,
        display: Progress,
        old: dict[str, Any] | None,
    ) -> None:
        """Make every remaining check. Nothing is written until all have passed."""
        self.prepared, self.store, self.lease = prepared, store, lease
        self.runner, self.display = runner, display
        self.survey, self.config = prepared.survey, prepared.survey.config
        self.settings, self.fresh = self.config.monte_carlo, old is None
        self.used = {"realisations/observed"}
        if not (self.settings.realisations or self.config.catalogue or maps_kept(self.survey)):
            raise InputError(
                "monte_carlo.realisations = 0 and keep_maps = 0 leave nothing to do. Raise one of them."
            )
        plan = make_plan(self.survey)
        self.task_memory = runner.fit(plan)
        check_disk(plan, store)
        self.root = resuming.provenance(prepared)
        if old is not None:
            resuming.check_compatible(store, old, self.root, prepared)
        check_survey(prepared, runner.threads)
        self.theory = prepared.theory.compute(self.survey.lmax) if prepared.theory else None

    def execute(self) -> None:
        store, survey = self.store, self.survey
        if self.fresh:
            self._clear()
        self._mark(UNFINISHED)
        resuming.discard_stale(store, self.config)
        store.write("survey", groups.survey_group(survey))
        if self.prepared.theory and self.theory is not None:
            store.write("theory", groups.theory_group(survey, self.theory, self.prepared.theory.redshifts))
        if self.prepared.proxy:
            store.write("proxy", groups.proxy_group(survey, self.prepared.proxy))
        converged = self._measure_spectra() if self.settings.realisations else self._make_maps()
        sizes = store.sizes()
        # A suite that an earlier run made and this one did not need is kept, and may be incomplete.
        used = [x for x in ready_groups(store, sizes) if x in self.used or not x.startswith("realisations/")]
        self._mark(COMPLETE if converged else NOT_CONVERGED, arrays=array_paths(used, sizes))
        store.consolidate()

    def _clear(self) -> None:
        """Empty the store. Its root goes last, so that an interrupted overwrite can be repeated."""
        if self.store.metadata():
            self.store.set_attributes("", self.store.attributes() | {"status": UNFINISHED})
        for name in {name.split("/")[0] for name in self.store.sizes()} - {"zarr.json"}:
            self.store.remove(name)

    def _mark(self, status: str, **extra: Any) -> None:
        self.lease.check()
        self.store.set_attributes(
            "", self.root | {"status": status, "warnings": list(self.prepared.notes)} | extra
        )

    def _observations(self) -> Suite:
        names = self.settings.estimators
        if self.config.catalogue:
            return Suite("observed", names, 1, Stream.MOCKS, keep_maps=1, store=self.store)
        assert self.theory is not None
        signal, kept = positive_power(self.theory, 0.5), maps_kept(self.survey)
        return Suite(
            "mocks", names, self.settings.mocks, Stream.MOCKS, signal, keep_maps=kept, store=self.store
        )

    def _observe_catalogue(self, suite: Suite) -> Any:
        assert self.prepared.observed is not None
        return measure(
            self.survey, suite, observed_sky(self.survey, self.prepared.observed, self.config.chunks.cell)
        )

    def _make_maps(self) -> bool:
        suite = self._observations()
        missing = np.flatnonzero(~prepare_maps(self.store, self.survey, suite))
        if self.config.catalogue:
            self._observe_catalogue(suite)
            return True
        with self.display.stage("maps", suite.keep_maps, suite.keep_maps - len(missing)) as advance:
            for results in stream(self.runner, self.survey, ((suite, one) for one in missing[:, None])):
                advance(len(results))
        return True

    def _measure_spectra(self) -> bool:
        store, survey, settings = self.store, self.survey, self.settings
        names, size, basis = settings.estimators, settings.realisations, resuming.basis(self.config)
        observations = Records(store, survey, self._observations(), {})
        noise = Records(store, survey, Suite("noise", names, size, Stream.NOISE), {})
        if self.config.catalogue:
            if not observations.done.all():
                observations.add([(np.arange(1), self._observe_catalogue(observations.suite))])
            self._fill("noise", [noise])
        else:
            self._fill("mocks and noise", [observations, noise])
        tracks = [Track(name, survey, observations) for name in names]
        for track in tracks:
            track.add_noise(noise)

        for iteration in range(1, settings.max_iterations + 2):
            store.write("iterations", groups.iterations_group(survey, tracks))
            active = [track for track in tracks if track.verdict == "unfinished"]
            if not active or iteration > settings.max_iterations:
                break
            # The same stream each time, so that the steps shrink to zero and not to the Monte-Carlo noise.
            suites = [
                Suite(f"{x.name}_{iteration}", [x.name], size, Stream.NOISE, x.signal()) for x in active
            ]
            records = [Records(store, survey, suite, basis) for suite in suites]
            self._fill(f"iteration {iteration}", records)
            for track, record in zip(active, records, strict=True):
                track.add_noise(record)
                self.display.say(f"iteration {iteration}: {track.name} moved by {track.steps[-1]:.3g} σ")

        scatter = None
        if self.config.catalogue:
            suite = Suite(
                "scatter", names, size, Stream.SCATTER, added=[track.steady_signal() for track in tracks]
            )
            self._fill("signal and noise", [scatter := Records(store, survey, suite, basis)])
        store.write("windows", groups.windows_group(survey))
        store.write("spectra", groups.spectra_group(survey, tracks, self.theory, scatter))
        for track in tracks:
            self._report(track)
        return all(track.verdict == "converged" for track in tracks)

    def _fill(self, title: str, suites: list[Records]) -> None:
        """Compute and store whatever these suites still lack."""
        by_suite = {records.suite: records for records in suites}
        self.used.update(f"realisations/{suite.name}" for suite in by_suite)
        total, done = sum(x.suite.size for x in suites), sum(int(x.done.sum()) for x in suites)
        if done < total:
            self.store.consolidate()
        jobs = (job for records in suites for job in self._jobs(records))
        with (
            self.display.stage(title, total, done) as advance,
            closing(stream(self.runner, self.survey, jobs)) as batches,
        ):
            for results in batches:
                self.lease.check()
                try:
                    self._save(by_suite, results)
                except KeyboardInterrupt:
                    with suppress(OSError):
                        self._save(by_suite, results)
                    raise
                if results:
                    advance(sum(len(numbers) for (_, numbers), _ in results))

    @staticmethod
    def _save(by_suite: dict[Suite, Records], results: list[Any]) -> None:
        for suite, records in by_suite.items():
            records.add([(numbers, batch) for (owner, numbers), batch in results if owner is suite])

    def _jobs(self, records: Records) -> Iterator[Job]:
        suite, missing = records.suite, np.flatnonzero(~records.done)
        cost = estimate_stage(
            self.survey, "", suite.size, suite.estimators, suite.signal is not None, bool(suite.added)
        )
        size = self.config.chunks.realisation or cost.batch_size(self.task_memory)
        return ((suite, missing[start : start + size]) for start in range(0, len(missing), size))

    def _report(self, track: Track) -> None:
        steps = ", ".join(f"{step:.3g}" for step in track.steps)
        if track.verdict == "diverging":
            self.prepared.notes.warn(
                f"{track.name} did not converge: its steps grew ({steps} σ). Use more realisations or wider "
                "bands, or take it out of monte_carlo.iterate."
            )
        elif track.verdict == "unfinished":
            self.prepared.notes.warn(
                f"{track.name} did not converge to {self.settings.tolerance:g} σ in {len(track.steps)} "
                f"iterations{f' (steps of {steps} σ)' * bool(steps)}. Raise monte_carlo.max_iterations, and "
                "run again to go on."
            )
