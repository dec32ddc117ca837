"""The best fit and its errors: F = ∂μᵀ C⁻¹ ∂μ, and a step of F⁻¹ ∂μᵀ C⁻¹ (d − μ)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from radiowl.arrays import Real
from radiowl.statistics.noisy_covariance import HARMLESS_EXCESS
from radiowl.theory.cosmology import NoSolutionError

from ..notes import Notes
from ..settings.analysis_sections import Fit
from ..settings.config import Config
from ..settings.exclusions import overruled_by
from ..settings.theory_sections import IA_PARAMETERS
from .analyses import Analysis
from .nuisances import fitted_ia_factors, marginalised, members, sources_of, templates_at
from .parameters import BIASES, PARAMETERS, PARTNER_PARAMETERS, Values, prior_key
from .spectra_model import Model

#: Every parameter has a prior this many times its useless error, so that F can always be inverted.
_WIDEST = 1e3
#: A fit is done once the model and its linear form differ by this χ².
_LINEAR_ENOUGH = 0.01
#: The covariance is taken afresh at each best fit, until that moves by less than this many σ.
_SETTLED, _MOST_ROUNDS = 0.05, 5


@dataclass(frozen=True, eq=False)
class Solution:
    """The model made linear about some point, and the best fit of that."""

    analysis: Analysis
    value: Real
    covariance: Real
    #: From a change of the whitened data to that of the parameters.
    gain: Real
    chi2: float
    #: The errors with each group of `sources_of` known: (source, parameter). NaN for that group's own.
    budget: Real
    #: A warning, if the search ended badly.
    trouble: str | None = None
    #: The best fit of any free functions of the IA.
    ia_factors: Real | None = None

    @property
    def error(self) -> Real:
        return np.asarray(np.sqrt(np.diag(self.covariance)))

    @property
    def values(self) -> Values:
        return dict(zip(self.analysis.free, map(float, self.value), strict=True))


def _priors(analysis: Analysis, model: Model, settings: Fit) -> tuple[Real, Real]:
    """The centres and the widths of the free parameters' priors."""
    widths = [
        getattr(settings.priors, prior_key(x)) or _WIDEST * PARAMETERS[x].useless for x in analysis.free
    ]
    return np.array([model.values[name] for name in analysis.free]), np.array(widths)


def _inverse(slopes: Real, widths: Real) -> Real:
    """The matrix that takes whitened data and priors to parameters.

    Forming the Fisher matrix would square a degeneracy's condition number.
    """
    design = np.vstack([slopes.T, np.diag(1 / widths)])
    scale = np.linalg.norm(design, axis=0)
    return np.asarray(np.linalg.pinv(design / scale, rtol=1e-15) / scale[:, None])


def _budget(analysis: Analysis, plain_slopes: Real, widths: Real) -> Real:
    sources = sources_of(analysis.measurement.fields)
    budget = np.full((len(sources), len(widths)), np.nan)
    for source, errors in zip(sources, budget, strict=True):
        rest = {name: x for name, x in analysis.nuisances.items() if source not in (name, "all")}
        others = analysis if len(rest) == len(analysis.nuisances) else analysis.marginalising(rest)
        if (free := ~np.isin(analysis.free, members(source, analysis.free))).any():
            errors[free] = np.linalg.norm(_inverse(others.shrunk(plain_slopes[free]), widths[free]), axis=1)
    return budget


def linear_fit(analysis: Analysis, model: Model, settings: Fit, about: Values) -> Solution:
    about = {name: about[name] for name in analysis.free}
    start, (centres, widths) = np.array(list(about.values())), _priors(analysis, model, settings)
    plain_slopes = analysis.plain.predict(model.slopes(about))
    slopes, residual = analysis.shrunk(plain_slopes), analysis.data - analysis.predict(model.spectra(about))
    inverse = _inverse(slopes, widths)
    step = inverse @ np.r_[residual, (centres - start) / widths]
    chi2, gain = float(np.sum((residual - step @ slopes) ** 2)), inverse[:, : len(residual)]
    budget = _budget(analysis, plain_slopes, widths)
    return Solution(analysis, start + step, inverse @ inverse.T, gain, chi2, budget)


def best_fit(
    analysis: Analysis, model: Model, settings: Fit, start: Values, notes: Notes, slack: float = 1
) -> Solution:
    """The best fit, with the nuisances' effects and any signal in the covariance taken at that fit.

    They are held there during each search, since a covariance that moved with the parameters would pull them.
    The fit stops within about `slack`/10 of its σ.
    """
    values, ia_factors = {name: start[name] for name in analysis.free}, None
    takes_signal = settings.covariance != "stored" and analysis.measurement.own_power is not None
    for rounds in range(1, _MOST_ROUNDS + 1):
        plain = analysis.with_signal(model.spectra(values, ia_factors)) if takes_signal else analysis
        widened = marginalised(plain, templates_at(model, settings, values, ia_factors))
        solution = _search(widened, model, settings, values, slack)
        moved = np.max(np.abs(solution.value - list(values.values())) / solution.error)
        values = solution.values
        ia_factors = fitted_ia_factors(widened, model.spectra(values), settings)
        if widened is analysis or (rounds > 1 and moved < slack * _SETTLED):
            break
    if analysis.measurement.own_power is not None and not takes_signal:
        _warn_of_own_signal(analysis, model.spectra(values, ia_factors), notes)
    return replace(solution, ia_factors=ia_factors)


def warn_of_troubles(solutions: Iterable[Solution], notes: Notes) -> None:
    for solution in solutions:
        if solution.trouble:
            notes.warn(solution.trouble)


def _warn_of_own_signal(analysis: Analysis, spectra: Real, notes: Notes) -> None:
    if abs((factor := analysis.chi2_inflation(spectra)) - 1) > HARMLESS_EXCESS:
        notes.warn(
            f"The covariance of {analysis} holds the catalogue's own signal. If the best fit is true, that "
            f'multiplies χ² by about {factor:.2f}. Set fit.covariance = "model", the default, to use the '
            "fit's signal."
        )


def ia_significance(solution: Solution, model: Model, settings: Fit) -> tuple[float, int]:
    """By how much the radio galaxies' IA lowers the best χ², and how many parameters it has.

    Both fits have the same covariance, and their χ² include the priors.
    """
    analysis = solution.analysis
    if not analysis.models_ia:
        return np.nan, 0
    without = analysis.marginalising({x: t for x, t in analysis.nuisances.items() if x != "ia"}).fixing(
        IA_PARAMETERS
    )
    none = _search(without, model.without_ia(), settings, solution.values, 1)

    def total(fit: Solution) -> float:
        centres, widths = _priors(fit.analysis, model, settings)
        return fit.chi2 + float(np.sum(((fit.value - centres) / widths) ** 2))

    return total(none) - total(solution), len(analysis.free) - len(without.free)


def _search(analysis: Analysis, model: Model, settings: Fit, start: Values, slack: float) -> Solution:
    """The linear fit, if the model is linear that far. If not, a search."""
    solution = linear_fit(analysis, model, settings, start)
    low, high = np.transpose([(PARAMETERS[x].low, PARAMETERS[x].high) for x in analysis.free])
    origin = np.array([start[name] for name in analysis.free])
    low, high = np.minimum(low, origin - 1e-6), np.maximum(high, origin + 1e-6)
    centres, widths = _priors(analysis, model, settings)

    def named(point: Real) -> Values:
        return dict(zip(analysis.free, map(float, point), strict=True))

    def residuals(point: Real) -> Real:
        try:
            misfit = analysis.predict(model.checked_spectra(named(point))) - analysis.data
        except NoSolutionError:
            return np.full(analysis.size + len(point), 1e10)
        return np.concatenate([misfit, (point - centres) / widths])

    def jacobian(point: Real) -> Real:
        return np.vstack([analysis.predict(model.slopes(named(point))).T, np.diag(1 / widths)])

    # In a curved valley, linear steps can swing about the best fit by a twentieth of σ.
    if slack >= 1 and np.all((solution.value > low) & (solution.value < high)):
        left, of_priors = np.split(residuals(solution.value), [analysis.size])
        still_to_go = solution.gain @ left + solution.covariance @ (of_priors / widths)
        linear = (
            abs(left @ left - solution.chi2) < 1
            and still_to_go @ np.linalg.solve(solution.covariance, still_to_go) < _LINEAR_ENOUGH
        )
        if linear:
            return replace(solution, value=solution.value - still_to_go, chi2=float(left @ left))

    # Its tolerance is relative, and χ² need only settle to 0.01 or so.
    tolerance = 0.01 * slack**2 / max(solution.chi2, 1)
    search = least_squares(
        residuals, origin, jacobian, (low, high), x_scale="jac", ftol=tolerance, xtol=1e-5, max_nfev=40
    )
    at_limit = [
        name
        for name, x, a, b in zip(analysis.free, search.x, low, high, strict=True)
        if min(x - a, b - x) < 1e-3 * (b - a)
    ]
    trouble = None
    if at_limit:
        trouble = (
            f"The fit of {analysis} has run into the limit of {' and '.join(at_limit)}, so its errors mean "
            "little. The model may not suit the data. If it does, add a prior."
        )
    elif not search.success:
        trouble = f"The fit of {analysis} has not settled. Add priors, or leave fewer parameters free."
    solution = linear_fit(analysis, model, settings, named(search.x))
    chi2 = float(np.sum(search.fun[: analysis.size] ** 2))
    return replace(solution, value=search.x, chi2=chi2, trouble=trouble)


def unconstrained(solution: Solution) -> dict[str, list[str]]:
    """The parameters whose errors say nothing, each with those that it cannot be told from."""
    names, error = solution.analysis.free, solution.error
    correlation = np.abs(solution.covariance / np.outer(error, error))
    return {
        name: [
            other for other, size in zip(names, correlation[k], strict=True) if other != name and size > 0.9
        ]
        for k, name in enumerate(names)
        if error[k] > PARAMETERS[name].useless
    }


def warn_of_degeneracies(solutions: Iterable[Solution], notes: Notes) -> None:
    found: dict[tuple[str, ...], list[str]] = {}
    for solution in solutions:
        for name, partners in unconstrained(solution).items():
            found.setdefault((name, *partners), []).append(str(solution.analysis))
    for (name, *partners), analyses in found.items():
        problem = (
            f"cannot tell {name} from {' and '.join(partners)}" if partners else f"say nothing of {name}"
        )
        notes.warn(
            f"The spectra of {', '.join(analyses)} {problem}. Add a prior, such as "
            f"fit.priors.{prior_key(name)} = "
            f"{PARAMETERS[name].prior}{'' if name in BIASES else ', or fix it'}."
        )


def warn_of_idle_choices(config: Config, notes: Notes, is_file: bool = False) -> None:
    if config.fit.covariance == "model" and not config.catalogue:
        notes.warn('fit.covariance = "model" has no effect, since only a catalogue\'s store needs it.')
    if config.fit.tracers and not is_file:
        notes.warn("fit.tracers has no effect, since only a SACC file has tracers.")
    if config.fit.ia_freedom != Fit().ia_freedom and (cause := overruled_by(config, "fit.ia_freedom")):
        notes.warn(f'fit.ia_freedom has no effect beside {cause}. Set that to "free".')


def warn_of_idle_assumptions(config: Config, model: Model, notes: Notes, is_file: bool = False) -> None:
    settings, assumed = config.fit, config.assumed.theory.model_dump(exclude_none=True)
    warn_of_idle_choices(config, notes, is_file)
    for name in settings.joint_parameters:
        key = "sigma_8" if name == "S8" else name
        # An assumed mass also gives baryons to a theory that has none.
        is_switch = name == "baryon_log_mass" and not config.theory.baryon_log_mass
        if key in assumed and getattr(settings.priors, name) is None and not is_switch:
            notes.warn(
                f"assumed.theory.{key} has no effect, since {name} is free and has no prior. Take it out of "
                f"[fit]'s parameters, or set fit.priors.{name}."
            )
    for name in settings.priors.model_dump(exclude_none=True):
        if name in map(prior_key, PARTNER_PARAMETERS):
            if name not in map(prior_key, model.values) or name.removeprefix("optical_") not in (
                "bias",
                *settings.ia_parameters,
            ):
                notes.warn(f"fit.priors.{name} has no effect, since no such parameter is free.")
        elif name in settings.ia_parameters and settings.ia_model == "free":
            notes.warn(
                f'fit.priors.{name} has no effect with fit.ia_model = "free". Its prior is fit.ia_freedom.'
            )
        elif name not in settings.joint_parameters:
            notes.warn(
                f"fit.priors.{name} has no effect, since {name} is not free. To free it, add it to [fit]'s "
                "parameters."
            )


def results_dataset(
    solutions: list[Solution], settings: Fit, truth: Model | None, **by_parameter: list[Real]
) -> xr.Dataset:
    """The Dataset of `forecast` and `fit`.

    The solutions run over estimators, then analyses. Each further variable has one array for each.
    """
    names = list(
        dict.fromkeys(
            [
                *settings.parameters,
                *settings.ia_parameters,
                *(x for one in solutions for x in one.analysis.free),
            ]
        )
    )
    estimators = list(dict.fromkeys(x.analysis.measurement.estimator for x in solutions))
    analyses, sources = (
        list(dict.fromkeys(x.analysis.name for x in solutions)),
        sources_of(solutions[0].analysis.measurement.fields),
    )

    def stacked(arrays: Iterable[Real]) -> Real:
        """NaN for the parameters that an analysis lacks."""
        padded = []
        for solution, values in zip(solutions, arrays, strict=True):
            padded.append(np.full((len(names),) * values.ndim, np.nan))
            padded[-1][np.ix_(*[list(map(names.index, solution.analysis.free))] * values.ndim)] = values
        return np.reshape(padded, (len(estimators), len(analyses), *padded[0].shape))

    dims = ("estimator", "analysis", "parameter")
    arrays = {"value": [x.value for x in solutions], "error": [x.error for x in solutions]} | by_parameter
    variables = {name: (dims, stacked(values)) for name, values in arrays.items()}
    coords = {"estimator": estimators, "analysis": analyses, "parameter": names, "parameter2": names}
    true_values = truth.true_values(names) if truth else np.full(len(names), np.nan)
    budget = np.stack([stacked(x.budget[k] for x in solutions) for k in range(len(sources))], axis=-1)
    return xr.Dataset(variables, coords | {"source": sources}).assign(
        truth=("parameter", true_values),
        budget=((*dims, "source"), budget),
        covariance=((*dims, "parameter2"), stacked(x.covariance for x in solutions)),
    )


def with_pair_ratios(results: xr.Dataset, by_estimator: list[dict[str, float]]) -> xr.Dataset:
    """Add each estimator's `signal_to_noise_by_kind`, if there are any."""
    if not by_estimator:
        return results
    ratios = [list(x.values()) for x in by_estimator]
    return results.assign(pair_signal_to_noise=(("estimator", "kind"), ratios)).assign_coords(
        kind=list(by_estimator[0])
    )


def only_free(results: xr.Dataset) -> xr.Dataset:
    """Drop the IA parameters, if free functions have taken their place throughout."""
    names = results["error"].dropna("parameter", how="all")["parameter"].values
    return results.sel(parameter=names, parameter2=names)


def fixed_names(model: Model, settings: Fit) -> list[str]:
    """The cosmological parameters that are not free, as "h = 0.714"."""
    free = {"sigma_8" if name == "S8" else name for name in settings.parameters}
    names = ("omega_m", "sigma_8", "omega_b", "h", "n_s", "w0", "wa", "neutrino_mass")
    return [f"{name} = {getattr(model.theory.settings, name):g}" for name in names if name not in free]
