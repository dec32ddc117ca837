"""Parameters from the spectra, windows and covariance of a store or a SACC file."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.statistics.chi_square import FALSE_ALARM, ChiSquare
from radiowl.statistics.iteration import leaked, unmix

from ..notes import Notes
from ..settings.loading import Overrides, checked_overrides
from ..storage.opening import open_tree, stored_group
from ..storage.store import Store
from ..storage.suite_names import iteration_name
from .analyses import ANALYSES, Analysis, signal_to_noise
from .nuisances import check_nuisances, taken_as_known
from .shear_file import ShearFile
from .solving import (
    Solution,
    best_fit,
    fixed_names,
    only_free,
    results_dataset,
    warn_of_degeneracies,
    warn_of_idle_beliefs,
)
from .spectra_model import Model
from .stored_suite import StoredSuite

Source: TypeAlias = xr.DataTree | str | os.PathLike[str]
_FIT_KEYS = ("fit.", "assumed.theory.")
_BLOCK = 256  # realisations that are read at a time
#: Twins know a shift to a few thousandths of σ, so their fit must settle this much further than others.
_FOR_TWINS = 0.02


def fit(tree: Source, overrides: Overrides = ()) -> xr.Dataset:
    """Fit each estimator's EE spectra, with the errors of one survey.

    Args:
        tree: From `open_suite` or `run`, or the path of a store or of a SACC file. A file's spectra count as
            those of `standard`, and its theory is [theory]'s defaults.
        overrides: Changes to the store's [fit] and [assumed.theory], as `load_config` takes them.

    Returns:
        `value`, `error` and `shift` over (estimator, analysis, parameter), the parameters' `covariance`, and
        `chi2` with its degrees of `freedom`. `budget` is the error with each `source` of it known. For mocks,
        `value` fits their mean. `shift` is the best fit minus the truth without the mocks' cosmic variance,
        and `shift_error` is its Monte-Carlo error. Both come from any twins. For real data they are NaN, and
        `signal_to_noise` is that of the joint best fit.
    """
    return fit_spectra(open_spectra(tree, overrides))


def open_spectra(source: Source, overrides: Overrides) -> StoredSuite | ShearFile:
    changes, is_file = checked_overrides(overrides), False
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        is_file = path.is_file() or (path.suffix.lower() in (".sacc", ".fits") and not path.exists())
    elif not isinstance(source, xr.DataTree) or "config" not in source.attrs:
        raise InputError("Expected a store's tree, from open_suite or run, or the path of a SACC file.")
    if other := [key for key in changes if not key.startswith(_FIT_KEYS)]:
        cure = f" Set assumed.{other[0]}." if other[0].startswith("theory.") else ""
        raise InputError(
            f"{other[0]} is fixed by the {'file' if is_file else 'store'}. A fit can change only [fit] and "
            f"[assumed.theory].{cure}"
        )
    if is_file:
        return ShearFile(str(path), changes)
    return StoredSuite(source if isinstance(source, xr.DataTree) else open_tree(Store(source)), changes)


def fit_spectra(suite: StoredSuite | ShearFile) -> xr.Dataset:
    settings, notes, model, truth = suite.config.fit, suite.notes, suite.model, suite.truth
    check_nuisances(model, settings, suite.has_polarisation, notes)
    warn_of_idle_beliefs(suite.config, notes)
    solutions, ratios, start = [], [], model.start_near(truth)
    with threadpool_limits(1):
        for estimator in suite.estimators:
            measurement = suite.measurement(estimator)
            solutions += [
                best_fit(Analysis(measurement, x, settings), model, settings, start, notes) for x in ANALYSES
            ]
            signal = truth.spectra({}) if truth else model.spectra(solutions[-1].values)
            ratios.append(signal_to_noise(measurement, signal, settings))
        shifts = shift_errors = [x.value * np.nan for x in solutions]
        if truth and isinstance(suite, StoredSuite):
            shifts = [_shift(suite, x, truth, notes) for x in solutions]
            shift_errors = [_monte_carlo_error(suite, x) for x in solutions]
    warn_of_degeneracies(solutions, notes)

    shape, dims = (len(suite.estimators), len(ANALYSES)), ("estimator", "analysis")
    results = results_dataset(solutions, settings, truth, shift=shifts, shift_error=shift_errors).assign(
        chi2=(dims, np.reshape([x.chi2 for x in solutions], shape)),
        freedom=(dims, np.reshape([max(x.analysis.size - len(x.value), 0) for x in solutions], shape)),
        signal_to_noise=(("estimator", "field"), ratios),
    )
    if not truth:
        _warn_of_bad_fits(solutions, notes)
    return only_free(results.assign_coords(field=["shear", "ia"])).assign_attrs(
        name=suite.config.name,
        mocks=suite.config.monte_carlo.mocks if truth else 0,
        known=taken_as_known(settings, model.theory.bins, suite.has_polarisation),
        fixed=fixed_names(model, settings),
        warnings=list(notes),
    )


def _shift(suite: StoredSuite, solution: Solution, truth: Model, notes: Notes) -> Real:
    """The mocks' noise-free band powers differ from the theory by their cosmic variance alone."""
    analysis, measurement, settings = solution.analysis, solution.analysis.measurement, suite.config.fit
    spectra = suite.spectra.sel(estimator=measurement.estimator, mode="EE")
    by_chance = measurement.as_seen((spectra["truth"] - spectra["theory"]).values)
    if "twinned_cl" in spectra:  # Their errors are so small that a step from the mocks' own fit would not do.
        quiet = Analysis(
            replace(measurement, cl=spectra["twinned_cl"].values - by_chance), analysis.name, settings
        )
        value = best_fit(quiet, suite.model, settings, suite.model.start_near(truth), notes, _FOR_TWINS).value
    else:
        value = solution.value - solution.gain @ analysis.whiten(by_chance)
    return np.asarray(value - truth.true_values(analysis.free))


def _monte_carlo_error(suite: StoredSuite, solution: Solution) -> Real:
    """From the scatter of the suites that the shift comes from, each less its own truth."""
    analysis, variance = solution.analysis, np.zeros_like(solution.value)
    estimator, settings = analysis.measurement.estimator, suite.config.monte_carlo
    names = ["twins"] if settings.twins else ["mocks"]
    if iterations := int(stored_group(suite.tree, "iterations")["step"].sel(estimator=estimator).count()):
        names.append(iteration_name(estimator, iterations, settings.twins))
    elif not settings.twins:
        names.append("self_pairs" if settings.self_pairs else "noise")
    leak = suite.spectra["twinned_leak"].sel(estimator=estimator).values if settings.twins else np.zeros(1)
    for name in names:
        group = stored_group(suite.tree, f"realisations/{name}")[["cl", "truth"]].sel(estimator=estimator)
        size, steps = group.sizes["realisation"], []
        for start in range(0, size, _BLOCK):
            block = group.isel(realisation=slice(start, start + _BLOCK))
            cl, truth = block["cl"].values, block["truth"].values
            if not iterations:
                cl = cl - leaked(truth, leak)
            elif name == "twins":
                cl = unmix(cl, leak)
            else:  # What the iteration takes off is itself iterated.
                cl, truth = unmix(cl, leak), unmix(truth, leak)
            noise = cl[:, 0] - analysis.measurement.as_seen(truth[:, 0])
            steps.append(analysis.whiten(noise) @ solution.gain.T)
        variance += np.concatenate(steps).var(axis=0, ddof=1) / size if size > 1 else np.nan
    return np.asarray(np.sqrt(variance))


def _warn_of_bad_fits(solutions: list[Solution], notes: Notes) -> None:
    for solution in solutions:
        chi2 = ChiSquare(solution.chi2, solution.analysis.size - len(solution.value))
        if chi2.probability < FALSE_ALARM:
            notes.warn(
                f"The model does not fit {solution.analysis}: χ² = {chi2.value:.0f} for {chi2.freedom} "
                "degrees of freedom. Check the n(z) and the B modes, or lower fit.lmax."
            )
