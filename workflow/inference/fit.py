"""Parameters from the spectra, windows and covariance of a store or a SACC file."""

import os
import warnings
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import TypeAlias

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from radiowl.arrays import Real
from radiowl.errors import InputError, RadiowlWarning
from radiowl.statistics.chi_square import FALSE_ALARM, ChiSquare

from ..notes import Notes
from ..settings.loading import Overrides, checked_overrides
from ..storage.opening import open_tree
from ..storage.store import Store
from ..variables import CONSTRAINTS, described
from .analyses import Analysis, AnalysisName, signal_to_noise, signal_to_noise_by_kind
from .edited_spectra import warn_of_unmatched_twins
from .measurement import Measurement
from .monte_carlo_errors import monte_carlo_error, undone_residual_ia
from .nuisances import check_nuisances, taken_as_known
from .parameters import Values
from .shear_file import PARTNER_ASSUMPTIONS, ShearFile
from .solving import (
    Solution,
    best_fit,
    fixed_names,
    ia_significance,
    linear_fit,
    only_free,
    results_dataset,
    warn_of_degeneracies,
    warn_of_idle_assumptions,
    warn_of_troubles,
    with_pair_ratios,
)
from .spectra_model import Model
from .stored_suite import StoredSuite

Source: TypeAlias = xr.DataTree | str | os.PathLike[str]
_FIT_KEYS = ("fit.", "assumed.theory.")
#: Twins know a shift to a few thousandths of σ, so their fit must settle this much further than others.
_FOR_TWINS = 0.02
#: One more parameter lowers χ² by this much by chance three times in a thousand.
_STRAINED = 9


def fit(tree: Source, overrides: Overrides = ()) -> xr.Dataset:
    """Fit cosmological parameters to each estimator's EE spectra, with the errors of one survey.

    Args:
        tree: A store, from `open_suite` or `run`. Or the path of a store or of a SACC file. The spectra of a
            SACC file count as those of the `standard` estimator, and its theory is the default [theory].
        overrides: Changes to the store's [fit] and [assumed.theory], as `load_config` takes them.

    Returns:
        A Dataset with these variables.

        - `value` and `error`, over (estimator, analysis, parameter). For mocks, `value` fits their mean. The
          analysis "shear" fits the shear spectra with no intrinsic alignment in the model. The analysis
          "joint" fits all spectra, with the alignment free. With [optical] or [lenses] there are three more:
          "partners" fits those surveys by themselves, "cross" adds their pairs with the radio survey, and
          "combined" fits every pair. A SACC file with spectra of density has "combined" alone of those.
        - `shift`: the best fit minus the `truth`, without the cosmic variance of the mocks. `shift_error` is
          its Monte-Carlo error. Both come from the twins if there are any, and are NaN for real data.
        - `covariance` of the parameters, and `chi2` with its degrees of `freedom`.
        - `budget`: the error if one `source` of uncertainty were known.
        - `signal_to_noise` of the true spectra or, for real data, of the joint best fit. If the NLA model
          fits much better than a free alignment does, it is that of the NLA fit.
        - With partners, `pair_signal_to_noise` for each `kind` of pair. For real data also `ia_delta_chi2`,
          by which the radio galaxies' alignment lowers χ², with its number of parameters, `ia_freedom`.

    Example:
        >>> from radiowl.workflow import fit
        >>> results = fit("quickstart.zarr")  # from: radiowl run quickstart
        >>> round(float(results["value"].sel(estimator="cbb", analysis="joint", parameter="S8")), 2)
        0.75
    """
    return fit_spectra(open_spectra(tree, overrides))


def open_spectra(source: Source, overrides: Overrides) -> StoredSuite | ShearFile:
    changes, is_file = checked_overrides(overrides), False
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        is_file = path.is_file() or (path.suffix.lower() in (".sacc", ".fits") and not path.exists())
    elif not isinstance(source, xr.DataTree) or "config" not in source.attrs:
        raise InputError("Expected a store's tree, from open_suite or run, or the path of a SACC file.")
    allowed = _FIT_KEYS + PARTNER_ASSUMPTIONS * is_file
    if other := [key for key in changes if not key.startswith(allowed)]:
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
    warn_of_idle_assumptions(suite.config, model, notes, is_file=bool(suite.tracers))
    solutions: list[Solution] = []
    strained, ratios, by_kind, start = [], [], [], model.start_near(truth)
    names: list[AnalysisName] = []
    with threadpool_limits(1):
        for estimator in suite.estimators:
            measurement = suite.measurement(estimator)
            names = names or suite.analyses(measurement)
            own = {
                x: best_fit(Analysis(measurement, x, settings), model, settings, start, notes) for x in names
            }
            solutions += own.values()
            joint = own["joint"]
            if better := _better_without_ia_prior(suite, measurement, joint):
                strained.append(joint)
                joint = better
            signal = truth.spectra({}) if truth else model.spectra(joint.values, joint.ia_factors)
            ratios.append(signal_to_noise(joint.analysis.measurement, signal, settings))
            if combined := own.get("combined"):
                signal = signal if truth else model.spectra(combined.values, combined.ia_factors)
                by_kind.append(signal_to_noise_by_kind(combined.analysis.measurement, signal, settings))
        of_ia = [ia_significance(x, model, settings) for x in solutions] if by_kind and not truth else []
        shifts = shift_errors = [x.value * np.nan for x in solutions]
        if truth and isinstance(suite, StoredSuite):
            warn_of_unmatched_twins(suite.tree, notes)
            shifts = [_shift(suite, x, truth, notes) for x in solutions]
            shift_errors = [_shift_error(suite, x, truth) for x in solutions]
            solutions = [_with_errors_at(_steady_point(suite, x, truth), x, suite) for x in solutions]
            good = solutions
        else:  # A search that ends early has the errors of its starting point.
            unstrained = [x not in strained for x in solutions]
            solutions = [_with_errors_at(x.values, x, suite) for x in solutions]
            good = _without_bad_fits(suite, list(compress(solutions, unstrained)))
    warn_of_troubles(good, notes)
    warn_of_degeneracies(good, notes)

    shape, dims = (len(suite.estimators), len(names)), ("estimator", "analysis")
    results = results_dataset(solutions, settings, truth, shift=shifts, shift_error=shift_errors).assign(
        chi2=(dims, np.reshape([x.chi2 for x in solutions], shape)),
        freedom=(dims, np.reshape([max(x.analysis.size - len(x.value), 0) for x in solutions], shape)),
        signal_to_noise=(("estimator", "field"), ratios),
    )
    for name, values in zip(("ia_delta_chi2", "ia_freedom"), zip(*of_ia, strict=True), strict=False):
        results[name] = dims, np.reshape(values, shape)
    results = with_pair_ratios(results.assign_coords(field=["shear", "ia"]), by_kind)
    return described(only_free(results), CONSTRAINTS).assign_attrs(
        name=suite.config.name,
        mocks=suite.config.monte_carlo.mocks if truth else 0,
        known=taken_as_known(settings, model.theory.fields, suite.has_polarisation),
        fixed=fixed_names(model, settings),
        tracers=suite.tracers,
        **(
            {"partner_tracers": suite.partner_tracers}
            if isinstance(suite, ShearFile) and suite.partner_tracers
            else {}
        ),
        nz_files=list(model.theory.settings.nz_files or []) if suite.tracers else [],
        warnings=list(notes),
    )


def _better_without_ia_prior(
    suite: StoredSuite | ShearFile, measurement: Measurement, free: Solution
) -> Solution | None:
    """The fit of the IA's amplitude alone, if that beats the free functions.

    It can do so only if their prior holds them back.
    """
    model, settings = suite.model, suite.config.fit
    if settings.ia_model != "free":
        return None
    settings = settings.model_copy(
        update={
            "ia_model": "nla",
            "ia_parameters": ["ia_amplitude"],
            "priors": settings.priors.model_copy(update={"ia_amplitude": None}),
        }
    )
    with warnings.catch_warnings(action="ignore", category=RadiowlWarning):
        start = model.start_near(suite.truth) | free.values
        fixed_form = best_fit(Analysis(measurement, "joint", settings), model, settings, start, Notes())
    if free.chi2 - fixed_form.chi2 < _STRAINED:
        return None
    amplitude = fixed_form.values["ia_amplitude"]
    suite.notes.warn(
        f"The IA of {free.analysis} strains the prior of the free functions, which is about ia_amplitude = "
        f"{model.values['ia_amplitude']:g}. That biases the other parameters: χ² is {free.chi2:.0f}, and the "
        f"NLA model with ia_amplitude = {amplitude:.2g} gives {fixed_form.chi2:.0f}. Set "
        f"assumed.theory.ia_amplitude = {amplitude:.2g}."
    )
    return fixed_form


def _with_errors_at(point: Values, solution: Solution, suite: StoredSuite | ShearFile) -> Solution:
    linear = linear_fit(solution.analysis, suite.model, suite.config.fit, point)
    return replace(solution, covariance=linear.covariance, budget=linear.budget)


def _steady_point(suite: StoredSuite, solution: Solution, truth: Model) -> Values:
    """Where to take the errors of a fit to mocks.

    Errors depend on where they are taken, and the best fit of a few mocks wanders along any degeneracy.

    So they are taken at the truth, plus as much of the best fit's offset as luck cannot explain.
    """
    analysis, sizes, start = solution.analysis, suite.config.monte_carlo, suite.model.start_near(truth)
    origin = np.array([start[name] for name in analysis.free])
    offset, luck = solution.value - origin, 1 / sizes.mocks + 1 / sizes.realisations
    chi2 = offset @ np.linalg.solve(solution.covariance, offset) / luck
    kept = 1 - (len(offset) + 2 * np.sqrt(2 * len(offset))) / max(chi2, 1e-9)
    return dict(zip(analysis.free, map(float, origin + max(kept, 0) * offset), strict=True))


def _shift(suite: StoredSuite, solution: Solution, truth: Model, notes: Notes) -> Real:
    """The best fit minus the truth, without the mocks' cosmic variance.

    That variance is all that their noise-free band powers differ from the theory by.
    """
    analysis, measurement, settings = solution.analysis, solution.analysis.measurement, suite.config.fit
    spectra = suite.spectra.sel(estimator=measurement.estimator, mode="EE")
    by_chance = measurement.as_seen((spectra["truth"] - spectra["theory"]).values)
    if "twinned_cl" in spectra:  # Their errors are so small that a step from the mocks' own fit would not do.
        quiet = Analysis(
            replace(measurement, cl=spectra["twinned_cl"].values - by_chance), analysis.name, settings
        )
        of_twins = best_fit(quiet, suite.model, settings, suite.model.start_near(truth), notes, _FOR_TWINS)
        warn_of_troubles([of_twins], notes)
        value = of_twins.value
    else:
        value = solution.value - solution.gain @ analysis.whiten(by_chance)
    return np.asarray(value - truth.true_values(analysis.free))


def _shift_error(suite: StoredSuite, solution: Solution, truth: Model) -> Real:
    """The Monte-Carlo error of the shift of each parameter."""
    analysis, of_twins = solution.analysis, suite.config.monte_carlo.twins
    estimator = analysis.measurement.estimator

    def shift(cl: Real, true_cl: Real) -> Real:
        return np.asarray(analysis.whiten(cl - analysis.measurement.as_seen(true_cl)) @ solution.gain.T)

    residual_ia = undone_residual_ia(suite.tree, estimator, lambda: truth.theory, of_twins)
    return monte_carlo_error(suite.tree, estimator, shift, residual_ia, of_twins)


def _without_bad_fits(suite: StoredSuite | ShearFile, solutions: list[Solution]) -> list[Solution]:
    """Drop the solutions that do not fit the data, with one warning.

    Any other trouble that they have follows from that.
    """
    if isinstance(suite, ShearFile) and suite.is_misscaled:  # That has had its warning.
        return []
    chi2 = {x: ChiSquare(x.chi2, x.analysis.size - len(x.value)) for x in solutions}
    if bad := [x for x in solutions if chi2[x].probability < FALSE_ALARM]:
        sizes = ", or ".join(
            f"{x.analysis}: χ² = {x.chi2:.0f} for {chi2[x].freedom} degrees of freedom" for x in bad
        )
        cause = suite.noise_left_in(bad[0]) if isinstance(suite, ShearFile) else None
        suite.notes.warn(
            f"The model does not fit {sizes}. {cause or 'Check the n(z) and the B modes, or lower fit.lmax.'}"
        )
    return [x for x in solutions if x not in bad]
