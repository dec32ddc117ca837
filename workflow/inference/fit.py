"""Parameters from a store's own spectra, windows and covariance."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from radiowl.arrays import Real
from radiowl.statistics.chi_square import FALSE_ALARM, ChiSquare

from ..notes import Notes
from ..settings.loading import Overrides
from ..storage.opening import stored_group
from .analyses import ANALYSES, Analysis, signal_to_noise
from .solving import Solution, best_fit, results_dataset, warn_of_degeneracies, warn_of_idle_beliefs
from .spectra_model import Model
from .stored_suite import StoredSuite

_BLOCK = 256  # realisations that are read at a time


def fit(tree: xr.DataTree, overrides: Overrides = ()) -> xr.Dataset:
    """Fit each estimator's EE spectra, with the errors of one survey.

    Args:
        tree: From `open_suite` or `run`.
        overrides: Changes to the store's [fit] and [assumed.theory], as `load_config` takes them.

    Returns:
        `value`, `error` and `shift` over (estimator, analysis, parameter), the parameters' `covariance`, and
        `chi2` with its degrees of `freedom`. For mocks, `value` fits their mean. `shift` is the best fit
        minus the truth without the mocks' cosmic variance, and `shift_error` is its Monte-Carlo error. For
        a catalogue both are NaN, and `signal_to_noise` is that of the joint best fit.
    """
    with threadpool_limits(1):
        return _fit(StoredSuite(tree, overrides))


def _fit(suite: StoredSuite) -> xr.Dataset:
    settings, notes, model, truth = suite.config.fit, suite.notes, suite.model, suite.truth
    warn_of_idle_beliefs(suite.config, notes)
    solutions, shifts, shift_errors, ratios = [], [], [], []
    for estimator in suite.estimators:
        measurement = suite.measurement(estimator)
        for name in ANALYSES:
            solution = best_fit(
                Analysis(measurement, name, settings), model, settings, (truth or model).values, notes
            )
            solutions.append(solution)
            shifts.append(_shift(suite, solution, truth) if truth else solution.value * np.nan)
            shift_errors.append(_monte_carlo_error(suite, solution) if truth else solution.value * np.nan)
        signal = truth.spectra({}) if truth else model.spectra(solution.values)
        ratios.append(signal_to_noise(measurement, signal, settings))
    warn_of_degeneracies(solutions, notes)

    shape, dims = (len(suite.estimators), len(ANALYSES)), ("estimator", "analysis")
    results = results_dataset(solutions, settings, truth, shift=shifts, shift_error=shift_errors).assign(
        chi2=(dims, np.reshape([x.chi2 for x in solutions], shape)),
        freedom=(dims, np.reshape([max(x.analysis.size - len(x.value), 0) for x in solutions], shape)),
        signal_to_noise=(("estimator", "field"), ratios),
    )
    mocks = suite.config.monte_carlo.mocks if truth else 0
    if not truth:
        _warn_of_bad_fits(solutions, notes)
    return results.assign_coords(field=["shear", "ia"]).assign_attrs(
        name=suite.config.name, mocks=mocks, warnings=list(notes)
    )


def _shift(suite: StoredSuite, solution: Solution, truth: Model) -> Real:
    """The mocks' noise-free band powers differ from the theory by their cosmic variance alone."""
    analysis = solution.analysis
    spectra = suite.spectra.sel(estimator=analysis.measurement.estimator, mode="EE")
    by_chance = analysis.whiten(analysis.measurement.as_seen((spectra["truth"] - spectra["theory"]).values))
    return np.asarray(
        solution.value - solution.gain @ by_chance - [truth.values[name] for name in analysis.free]
    )


def _monte_carlo_error(suite: StoredSuite, solution: Solution) -> Real:
    """From the scatter of the mocks and of the last noise suite, each less its own truth."""
    analysis, variance = solution.analysis, np.zeros_like(solution.value)
    estimator = analysis.measurement.estimator
    iterations = int(stored_group(suite.tree, "iterations")["step"].sel(estimator=estimator).count())
    for name in ("mocks", f"{estimator}_{iterations}" if iterations else "noise"):
        group = stored_group(suite.tree, f"realisations/{name}")[["cl", "truth"]].sel(
            estimator=estimator, mode="EE"
        )
        size, steps = group.sizes["realisation"], []
        for start in range(0, size, _BLOCK):
            block = group.isel(realisation=slice(start, start + _BLOCK))
            noise = block["cl"].values - analysis.measurement.as_seen(block["truth"].values)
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
