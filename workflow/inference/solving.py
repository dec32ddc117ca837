"""The best fit and its errors: F = ∂μᵀ C⁻¹ ∂μ, and a step of F⁻¹ ∂μᵀ C⁻¹ (d − μ)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from radiowl.arrays import Real

from ..notes import Notes
from ..settings.beliefs import Fit
from ..settings.config import Config
from .analyses import ANALYSES, Analysis
from .parameters import PARAMETERS, Values
from .spectra_model import Model

#: Every parameter has a prior this many times its useless error, so that F can always be inverted.
_WIDEST = 1e3
#: A fit is done once the model and its linear form differ by this χ².
_LINEAR_ENOUGH = 0.01


@dataclass(frozen=True, eq=False)
class Solution:
    """The model made linear about some point, and the best fit of that."""

    analysis: Analysis
    value: Real
    covariance: Real
    #: From a change of the whitened data to that of the parameters.
    gain: Real
    chi2: float

    @property
    def error(self) -> Real:
        return np.asarray(np.sqrt(np.diag(self.covariance)))

    @property
    def values(self) -> Values:
        return dict(zip(self.analysis.free, map(float, self.value), strict=True))


def _priors(analysis: Analysis, model: Model, settings: Fit) -> tuple[Real, Real]:
    """Their centres and widths."""
    widths = [getattr(settings.priors, x) or _WIDEST * PARAMETERS[x].useless for x in analysis.free]
    return np.array([model.values[name] for name in analysis.free]), np.array(widths)


def linear_fit(analysis: Analysis, model: Model, settings: Fit, about: Values) -> Solution:
    about = {name: about[name] for name in analysis.free}
    start, (centres, widths) = np.array(list(about.values())), _priors(analysis, model, settings)
    slopes, residual = (
        analysis.predict(model.slopes(about)),
        analysis.data - analysis.predict(model.spectra(about)),
    )
    # Through the pseudo-inverse of the slopes, since forming F would square a degeneracy's condition number.
    design = np.vstack([slopes.T, np.diag(1 / widths)])
    scale = np.linalg.norm(design, axis=0)
    inverse = np.linalg.pinv(design / scale, rtol=1e-15) / scale[:, None]
    step = inverse @ np.r_[residual, (centres - start) / widths]
    chi2 = float(np.sum((residual - step @ slopes) ** 2))
    return Solution(analysis, start + step, inverse @ inverse.T, inverse[:, : len(residual)], chi2)


def best_fit(analysis: Analysis, model: Model, settings: Fit, start: Values, notes: Notes) -> Solution:
    """The linear fit, if the model is linear that far. If not, a search."""
    solution = linear_fit(analysis, model, settings, start)
    low, high = np.transpose([(PARAMETERS[x].low, PARAMETERS[x].high) for x in analysis.free])
    origin = np.array([start[name] for name in analysis.free])
    low, high = np.minimum(low, origin - 1e-6), np.maximum(high, origin + 1e-6)
    centres, widths = _priors(analysis, model, settings)

    def named(point: Real) -> Values:
        return dict(zip(analysis.free, map(float, point), strict=True))

    def residuals(point: Real) -> Real:
        if (spectra := model.possible_spectra(named(point))) is None:
            return np.full(analysis.size + len(point), 1e10)
        misfit = analysis.predict(spectra) - analysis.data
        return np.concatenate([misfit, (point - centres) / widths])

    def jacobian(point: Real) -> Real:
        return np.vstack([analysis.predict(model.slopes(named(point))).T, np.diag(1 / widths)])

    if np.all((solution.value > low) & (solution.value < high)):
        left, of_priors = np.split(residuals(solution.value), [analysis.size])
        still_to_go = solution.gain @ left + solution.covariance @ (of_priors / widths)
        linear = (
            abs(left @ left - solution.chi2) < 1
            and still_to_go @ np.linalg.solve(solution.covariance, still_to_go) < _LINEAR_ENOUGH
        )
        if linear:
            return replace(solution, value=solution.value - still_to_go, chi2=float(left @ left))

    # Its tolerance is relative, and χ² need only settle to 0.01 or so.
    tolerance = 0.01 / max(solution.chi2, 1)
    search = least_squares(
        residuals, origin, jacobian, (low, high), x_scale="jac", ftol=tolerance, xtol=1e-5, max_nfev=40
    )
    at_limit = [
        name
        for name, x, a, b in zip(analysis.free, search.x, low, high, strict=True)
        if min(x - a, b - x) < 1e-3 * (b - a)
    ]
    if at_limit:
        notes.warn(
            f"The fit of {analysis} has run into the limit of {' and '.join(at_limit)}, so its errors mean "
            "little. The model may not suit the data. If it does, add a prior."
        )
    elif not search.success:
        notes.warn(f"The fit of {analysis} has not settled. Add priors, or leave fewer parameters free.")
    solution = linear_fit(analysis, model, settings, named(search.x))
    return replace(solution, value=search.x, chi2=float(np.sum(search.fun[: analysis.size] ** 2)))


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
            f"The spectra of {', '.join(analyses)} {problem}. Add a prior, such as fit.priors.{name} = "
            f"{PARAMETERS[name].prior}, or fix it."
        )


def warn_of_idle_beliefs(config: Config, notes: Notes) -> None:
    settings, assumed = config.fit, config.assumed.theory.model_dump(exclude_none=True)
    for name in settings.parameters + settings.ia_parameters:
        key = "sigma_8" if name == "S8" else name
        if key in assumed and getattr(settings.priors, name) is None:
            notes.warn(
                f"assumed.theory.{key} has no effect, since {name} is free and has no prior. Take it out of "
                f"[fit]'s parameters, or set fit.priors.{name}."
            )
    for name in settings.priors.model_dump(exclude_none=True):
        if name not in settings.parameters + settings.ia_parameters:
            notes.warn(
                f"fit.priors.{name} has no effect, since {name} is not free. To free it, add it to [fit]'s "
                "parameters."
            )


def results_dataset(
    solutions: list[Solution], settings: Fit, truth: Model | None, **by_parameter: list[Real]
) -> xr.Dataset:
    """The solutions run over estimators, then `ANALYSES`. Each further variable has one array for each."""
    names = settings.parameters + settings.ia_parameters
    estimators = list(dict.fromkeys(x.analysis.measurement.estimator for x in solutions))

    def stacked(arrays: Iterable[Real]) -> Real:
        """NaN for the IA parameters of an analysis that has none."""
        padded = [np.pad(x, (0, len(names) - len(x)), constant_values=np.nan) for x in arrays]
        return np.reshape(padded, (len(estimators), len(ANALYSES), *padded[0].shape))

    dims = ("estimator", "analysis", "parameter")
    arrays = {"value": [x.value for x in solutions], "error": [x.error for x in solutions]} | by_parameter
    variables = {name: (dims, stacked(values)) for name, values in arrays.items()}
    coords = {"estimator": estimators, "analysis": list(ANALYSES), "parameter": names, "parameter2": names}
    true_values = [truth.values[name] if truth else np.nan for name in names]
    return xr.Dataset(variables, coords).assign(
        truth=("parameter", true_values),
        covariance=((*dims, "parameter2"), stacked(x.covariance for x in solutions)),
    )
