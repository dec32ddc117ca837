"""The whole job: observations, the zero-signal ensemble, then new ensembles until the spectra converge."""

import errno
import json
import os
from collections.abc import Mapping
from contextlib import closing
from functools import cached_property

import xarray as xr
from threadpoolctl import threadpool_limits

from radiowl.arrays import Real
from radiowl.compiling import NOTICE, on_compiling
from radiowl.sky.fields import gaussian_fields
from radiowl.teams import Team
from radiowl.theory.matrices import has_signal

from ..execution import heap
from ..execution.cluster import Cluster, active_client
from ..execution.ensembles import Ensemble, Ensembles
from ..execution.planning import threads_for_set_up
from ..execution.runners import Runner
from ..execution.threads import Threads
from ..failures import RunError
from ..functions.attaching import Systematic, UserEstimator, check_portable, with_functions
from ..settings.config import Config, recorded
from ..settings.monte_carlo_plan import iteration_name
from ..settings.sections import MonteCarlo
from ..storage.identity import COMPLETE, COPY, NOT_CONVERGED, UNFINISHED, Root
from ..storage.lease import Lease
from ..storage.opening import array_paths, open_tree, ready_groups
from ..storage.store import Store
from ..surveys.observation import Observation
from ..surveys.preflight import check_survey
from ..surveys.preparation import kind_of
from ..surveys.survey import Survey
from . import results, resuming
from .b_modes import b_mode_test
from .biases import Biases, Measured
from .filling import Filler
from .precision import Counts, Reached, counts_to_try, wanted_precision, with_counts
from .progress import Progress
from .readiness import check_resources, warn_of_what_is_off, with_final_bands
from .tracks import Track


def run(
    config: Config,
    store: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    threads: int | None = None,
    wait: float = 60,
    progress: bool = True,
    systematic: Systematic | None = None,
    estimators: Mapping[str, UserEstimator] | None = None,
) -> xr.DataTree:
    """Run a suite: make its maps and spectra, remove their noise, find their errors, and store it all.

    If the store already exists, the run resumes or extends it. The work goes to the active
    `distributed.Client` if there is one, and else to threads.

    Args:
        config: The suite, from `load_config`.
        store: A path, or an address such as s3://bucket/name.zarr. The default is `<name>.zarr`.
        overwrite: Delete an existing radiowl store first.
        threads: Use this many threads, even if there is a Client. The default is every core.
        wait: How many seconds a cluster may be without workers.
        progress: Show the progress, on standard error or in the notebook.
        systematic: Your own function that alters the sources before any estimator sees them. It takes a
            chunk of the table that `sources` gives, and returns it with new values of `e` or `p`.
        estimators: Your own estimators, by name, to run beside those of `monte_carlo.estimators`. Each is a
            function that takes such a chunk, and returns each source's term of shear and its term of
            intrinsic alignment, or None for that. The estimate in a cell is the weighted mean of the terms.

    Returns:
        The store, as `open_suite` gives it. A run that does not converge is stored all the same, with a
        warning and with the attribute `status = "not converged"`.

    Raises:
        InputError: The suite, an input file or one of your functions cannot be used. That is found before
            anything is written, unless a function fails on only a few sources.
        RunError: The cluster or the disk failed. The same call resumes the run.

    Example:
        >>> from radiowl.workflow import load_config, run
        >>> tree = run(load_config("quickstart"), "quickstart.zarr", progress=False)
        >>> tree.attrs["status"]
        'complete'
    """
    config = with_functions(config, systematic, estimators)
    display = Progress(progress)
    client = active_client() if threads is None else None
    if client:
        check_portable(config)
    runner = Cluster(client, wait, display.say) if client else Threads(threads)
    with on_compiling(lambda: display.say(NOTICE)):
        return run_on(runner, config, Store(store or f"{config.name}.zarr"), overwrite, display)


def run_on(runner: Runner, config: Config, store: Store, overwrite: bool, display: Progress) -> xr.DataTree:
    """Do what `run` does, with a runner that is already chosen."""
    kind = kind_of(config)
    files = kind.files_for_workers(config)
    try:
        # One BLAS thread: batches own the cores, and sums must not depend on how many there are.
        with (
            threadpool_limits(1),
            Team(threads_for_set_up(runner.threads)).working(),
            Lease(store, display.say) as lease,
            closing(runner),
        ):
            old = resuming.existing(store, overwrite)
            if files:
                runner.check_access(store, lease.token, files)
                display.say(f"Reading {len(files)} {'file' if len(files) == 1 else 'files'}")
            observation = kind.read(config, runner.compute)
            if not files:  # Bad input should not have to wait for a cluster's workers.
                runner.check_access(store, lease.token, [])
            with heap.suited_to(observation.survey.cells):
                observation = with_final_bands(observation, runner)
                warn_of_what_is_off(config, observation)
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
        self.store, self.lease, self.display = lease.store, lease, display
        # Realisations hold only for the counts that they were drawn with.
        self.fresh = old is None or old["counts_sha256"] is None
        memory = check_resources(observation, runner, self.store)
        self.filler = Filler(self.store, observation.survey, runner, display, memory)
        #: The numbers of mocks and realisations at which the run may stop. It is at the first of them.
        self.counts = counts_to_try(observation.survey)
        if old is not None and not self.fresh:
            self.counts = resuming.not_yet_passed(self.store, old, self.counts)
        self.observation = with_counts(observation, self.counts[0])
        self.root = resuming.provenance(self.observation)
        if old is not None:
            resuming.check_compatible(self.store, old, self.root, observation.notes)
        check_survey(self.survey, observation.notes)
        self.outgrown = resuming.outgrown(old, self.observation)
        if not self.fresh:
            self.observation = resuming.with_stored_theory(self.store, self.observation)
        theory = self.observation.theory
        self.theory = results.theory_of(self.survey, theory) if theory else None
        if not self.fresh:
            resuming.check_same_reading(self.store, self.observation, self.theory)

    @property
    def survey(self) -> Survey:
        return self.observation.survey

    @property
    def settings(self) -> MonteCarlo:
        return self.survey.config.monte_carlo

    @property
    def ensembles(self) -> Ensembles:
        return Ensembles(self.observation)

    @property
    def basis(self) -> dict[str, int]:
        return resuming.basis(self.observation)

    def execute(self) -> None:
        store, survey, observation = self.store, self.survey, self.observation
        if self.fresh:
            self._clear()
        self._mark(UNFINISHED)
        resuming.discard_stale(store, self.basis, self.outgrown)
        store.write("survey", results.survey_group(survey).assign_attrs({COPY: json.dumps(self._identity)}))
        if observation.theory and self.theory is not None:
            store.write("theory", results.theory_group(survey, self.theory, observation.theory))
        for path, group in observation.groups().items():
            store.write(path, group)
        status = COMPLETE
        if not self.settings.realisations:
            self.filler.make_maps(self._observed_ensemble())
        elif not self._measure_spectra():
            status = NOT_CONVERGED
        if not observation.sampler.feels_signal:
            self.filler.measure_map_noise(observation)
        # An ensemble that an earlier run made and this one did not need is kept, and may be incomplete.
        unused = resuming.ensemble_groups(store) - self.filler.used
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

    def _observed_ensemble(self) -> Ensemble:
        signal = None
        if self.observation.sampler.feels_signal:
            assert self.theory is not None
            signal = self.observation.fields or gaussian_fields(self.theory, self.survey.fields)
        return self.ensembles.observed(signal, self.lease.store_for_workers)

    def _measure_spectra(self) -> bool:
        """Return whether every estimator converged."""
        while True:
            tracks, twinned = self._first_ensembles()
            reached, limits = self._reached(tracks, twinned), self.counts[-1]
            # Iterations rest on the counts, so they wait for counts that are likely to be the last.
            if not (reached and reached.can_gain(limits)):
                self._iterate(tracks, twinned)
                if any(track.steps for track in tracks):
                    reached = self._reached(tracks, twinned)
            diverging = [track.name for track in tracks if track.verdict == "diverging"]
            if diverging and len(self.counts) > 1:
                self.display.say(f"The steps of {diverging[0]} grew. Going on to {limits}")
                self._go_on_to([limits])
            elif reached and reached.can_gain(limits):
                self.display.say(f"{reached}. Going on, to reach {self.settings.precision:g}")
                self._go_on_to(self.counts[1:])
            else:
                break
        if reached and (shortfall := reached.shortfall()):
            self.observation.notes.warn(shortfall)
        self._write_spectra(tracks, twinned)
        for track in tracks:
            self._report(track)
        return all(track.verdict == "converged" for track in tracks)

    def _go_on_to(self, counts: list[Counts]) -> None:
        """Extend the store, as a new run with the first of these counts would."""
        self.counts, self.observation = counts, with_counts(self.observation, counts[0])
        self.root["config"] = recorded(self.survey.config)
        self._mark(UNFINISHED)
        resuming.discard_stale(self.store, self.basis, [])
        self.store.set_attributes("survey", {COPY: json.dumps(self._identity), "ready": True})

    def _first_ensembles(self) -> tuple[list[Track], dict[str, Measured]]:
        """Each estimator's spectra with the zero-signal noise removed, and those from any twins."""
        survey, observation, plan = self.survey, self.observation, self.survey.plan
        title = "mocks, twins and noise" if self.settings.twins else f"{plan.observed} and noise"
        records = self.filler.fill(
            title, [self._observed_ensemble(), *self.ensembles.zero_signal()], {}, self.ensembles.expected()
        )
        tracks, twinned, calibrating = [], {}, records[plan.calibrating] if plan.calibrating else None
        missed = {}
        if self.settings.twins and self.theory is not None:
            missed = observation.missed_by_twins(self.theory)
        for name in plan.estimators:
            tracks.append(Track(name, survey, records[plan.observed], calibrating))
            tracks[-1].add_noise(records[plan.noise_of(name, observation.has_exact_noise)])
            if self.settings.twins:
                twinned[name] = Measured.from_twins(tracks[-1], records["twins"], missed.get(name, 0.0))
        return tracks, twinned

    @cached_property
    def _windows(self) -> dict[str, list[Real]]:
        return results.band_windows(self.survey)

    def _expected(self, track: Track) -> Real:
        assert self.theory is not None
        return results.expected_bands(self.survey, self._windows[track.name], self.theory)

    def _biases(self, tracks: list[Track], twinned: dict[str, Measured]) -> list[Biases]:
        if self.theory is None or not self.observation.sampler.feels_signal:
            return []
        return [Biases.of(x, twinned.get(x.name), self._expected(x), has_signal(self.theory)) for x in tracks]

    def _reached(self, tracks: list[Track], twinned: dict[str, Measured]) -> Reached | None:
        return (
            Reached.of(self.survey, self._biases(tracks, twinned)) if wanted_precision(self.survey) else None
        )

    def _write_spectra(self, tracks: list[Track], twinned: dict[str, Measured]) -> None:
        survey, windows, scatter = self.survey, self._windows, None
        if survey.plan.needs_scatter:
            ensemble = self.ensembles.scatter([track.steady_signal(tracks[0]) for track in tracks])
            records = self.filler.fill("signal and noise", [ensemble], {"based_on": self.basis}, [])
            scatter = records[ensemble.name]
        self.store.write("windows", results.windows_group(survey, windows))
        expected = None if self.theory is None else list(map(self._expected, tracks))
        spectra = results.spectra_group(survey, tracks, expected, self._biases(tracks, twinned), scatter)
        if scatter:
            errors = spectra["error"].values
            spectra.update(b_mode_test(survey, tracks, windows, errors, self.observation.notes))
        self.store.write("spectra", spectra)

    def _iterate(self, tracks: list[Track], twinned: dict[str, Measured]) -> None:
        """Simulate each unfinished estimator's latest spectra, and subtract the noise that they give.

        Twins take the same steps from their own spectra, so that the mocks' noise never reaches them.
        """
        self.store.write("iterations", results.iterations_group(self.survey, tracks))
        for number in range(1, self.settings.max_iterations + 1):
            unfinished = [track for track in tracks if track.verdict == "unfinished"]
            if not unfinished:
                return
            ensembles = [self.ensembles.iteration(x.name, number, x.simulating(x.cl)) for x in unfinished]
            if twinned:
                ensembles += [
                    self.ensembles.iteration(x.name, number, x.simulating(twinned[x.name].cl), of_twins=True)
                    for x in unfinished
                ]
            later = self.ensembles.expected([track.name for track in unfinished], after=number)
            records = self.filler.fill(f"iteration {number}", ensembles, {"based_on": self.basis}, later)
            for track in unfinished:
                name = track.name
                track.add_noise(records[iteration_name(name, number)])
                if twinned:
                    twinned[name] = twinned[name].iterated(name, records[iteration_name(name, number, True)])
                self.display.say(f"iteration {number}: {name} moved by {track.steps[-1]:.3g} σ")
            self.store.write("iterations", results.iterations_group(self.survey, tracks))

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
