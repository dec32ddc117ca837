"""A forecast's or a fit's results, as tables and as CSV."""

import math
from itertools import product

import xarray as xr
from scipy import special

from ...inference.analyses import ANALYSES, AnalysisName
from ...inference.nuisances import SOURCE_NAMES
from ...inference.parameters import PARAMETERS
from ..saving import as_csv_text
from .diagnostics import leakage_tables
from .plain import PlainTable, significant, with_error
from .turn_tables import expected_turn_tables

_OWN_DIMS = ("estimator", "analysis", "parameter")
_SHIFT = "A shift is the best fit minus the truth, in units of the error. It should be near 0."


def varied_keys(results: xr.Dataset) -> list[str]:
    return [str(dim) for dim in results["error"].dims if dim not in _OWN_DIMS]


def leading_parameter(results: xr.Dataset) -> str:
    """The parameter that a summary shows."""
    names: list[str] = results["parameter"].values.tolist()
    return next((name for name in names if name in ("S8", "sigma_8")), names[0])


def main_analysis(results: xr.Dataset) -> AnalysisName:
    """The analysis that a summary shows."""
    return "combined" if "combined" in results["analysis"] else "joint"


def _heading(results: xr.Dataset, analysis: AnalysisName) -> str:
    meaning = ANALYSES[analysis].meaning
    if "cross" in results["analysis"] and not ANALYSES[analysis].needs_partners:
        meaning = meaning.replace("spectra", "spectra of the radio survey")
    return f"{analysis.capitalize()} analysis: {meaning}"


def parameter_tables(results: xr.Dataset) -> list[PlainTable]:
    if varied_keys(results):
        return [_sweep(results, name) for name in results["analysis"].values] + _swept_leakage(results)
    ratios = [
        [label, *map(significant, results["signal_to_noise"].sel(field=x).values)]
        for x, label in (("shear", "shear spectra"), ("ia", "intrinsic-alignment spectra"))
    ]
    return [
        PlainTable("Signal to noise, in one survey", ["", *results["estimator"].values], ratios),
        *_kinds_of_pair(results),
        *(_analysis(results, name) for name in results["analysis"].values),
        *analysis_tables(results),
        *([_budget(results)] if has_budget(results) else []),
        *(leakage_tables(results) if "false_shear" in results else []),
        *expected_turn_tables(results),
    ]


def _kinds_of_pair(results: xr.Dataset) -> list[PlainTable]:
    if "pair_signal_to_noise" not in results:
        return []
    ratios = results["pair_signal_to_noise"].dropna("kind", how="all")
    rows = [[str(kind), *map(significant, ratios.sel(kind=kind).values)] for kind in ratios["kind"].values]
    note = (
        "G and I are the radio shear and intrinsic alignment. O is the optical shear, and D the density of "
        "the lenses. Each row is for the bands that are fitted."
    )
    return [
        PlainTable(
            "Signal to noise of each kind of pair", ["", *results["estimator"].values], rows, note=note
        )
    ]


def analysis_tables(results: xr.Dataset) -> list[PlainTable]:
    """With partners, the analyses side by side."""
    if main_analysis(results) == "joint":
        return []
    names, leading = results["estimator"].values, leading_parameter(results)
    rows = [
        [str(x), *(_measured(results.sel(analysis=x, parameter=leading, estimator=name)) for name in names)]
        for x in results["analysis"].values
    ]
    tables = [PlainTable(f"{leading} from each analysis", ["", *names], rows)]
    if "ia_delta_chi2" in results:
        of_ia = results[["ia_delta_chi2", "ia_freedom"]].dropna("analysis", subset=["ia_delta_chi2"])
        rows = [
            [str(x), *(f"{y:.1f}" for y in of_ia["ia_delta_chi2"].sel(analysis=x).values)]
            for x in of_ia["analysis"].values
        ]
        note = "This is the best χ² with no intrinsic alignment of the radio galaxies, less that with one."
        if freedom := int(of_ia["ia_freedom"].max()):
            enough = special.chdtri(freedom, 0.0027)
            note += f" By chance it is about {freedom} or less. Above {enough:.0f} it is a detection at 3σ."
        else:
            note += " The IA has no plain parameters here, so this is no significance. For one, use "
            note += 'fit.ia_model = "nla", with ia_amplitude in fit.ia_parameters.'
        tables.append(
            PlainTable("Significance of the intrinsic alignment, as Δχ²", ["", *names], rows, note=note)
        )
    return tables


def _error(one: xr.Dataset) -> str:
    error = float(one["error"])
    return "unconstrained" if error > PARAMETERS[one["parameter"].item()].useless else f"{error:#.2g}"


def _shift(one: xr.Dataset) -> str:
    """The shift in units of the error, with any Monte-Carlo error of its own."""
    shift = float(one["shift"] / one["error"])
    doubt = float(one["shift_error"] / one["error"]) if "shift_error" in one else math.nan
    text = f"{round(shift, 1) + 0:+.1f}σ"
    return text if math.isnan(doubt) else f"{round(shift, 2) + 0:+.2f} ± {doubt:.2f}σ"


def _analysis(results: xr.Dataset, analysis: AnalysisName) -> PlainTable:
    title = _heading(results, analysis)
    results, rows = results.sel(analysis=analysis).dropna("parameter", subset=["error"]), []
    for name in results["parameter"].values:
        each = [results.sel(parameter=name, estimator=x) for x in results["estimator"].values]
        if "chi2" in results:
            rows.append([name, "fit", *map(_measured, each)])
        else:
            rows.append([name, "error", *map(_error, each)])
        if results["shift"].sel(parameter=name).notnull().any():
            rows.append(["", "shift", *map(_shift, each)])
    if "chi2" in results:
        label = f"of the mean of {results.attrs['mocks']} mocks" if results.attrs["mocks"] > 1 else ""
        rows.append(["χ²/dof", label, *_chi2(results)])
    return PlainTable(
        title,
        ["", "", *results["estimator"].values],
        rows,
        2,
        _SHIFT if analysis == "shear" and results["shift"].notnull().any() else "",
    )


def constraints_table(results: xr.Dataset) -> PlainTable:
    """The main analysis in brief, and the leading parameter's shift with and without the IA in the model."""
    names, leading, main = results["estimator"].values, leading_parameter(results), main_analysis(results)
    joint = results.sel(analysis=main).dropna("parameter", subset=["error"])
    rows = [
        [str(name), *(_measured(joint.sel(parameter=name, estimator=x)) for x in names)]
        for name in joint["parameter"].values
    ]
    note = f"These are from the {main} analysis, which fits all spectra with the IA in the model."
    if results["shift"].notnull().any():
        for analysis, label in (
            (main, ""),
            ("shear", ", if the IA is ignored" + " in the radio shear alone" * (main != "joint")),
        ):
            each = (results.sel(analysis=analysis, parameter=leading, estimator=x) for x in names)
            rows.append([f"shift of {leading}{label}", *map(_shift, each)])
        note += f" {_SHIFT}"
    elif "chi2" in results:
        rows.append(["χ²/dof", *_chi2(joint)])
    return PlainTable("Each estimator's result, with one survey's errors", ["", *names], rows, note=note)


def _measured(one: xr.Dataset) -> str:
    """A fit's value and error, or a forecast's error."""
    if (error := _error(one)) == "unconstrained":
        return error
    return with_error(float(one["value"]), float(one["error"])).lstrip("+") if "chi2" in one else f"± {error}"


def _chi2(results: xr.Dataset) -> list[str]:
    return [f"{x:.1f}/{n}" for x, n in zip(results["chi2"].values, results["freedom"].values, strict=True)]


def budget_sources(results: xr.Dataset, parameter: str | None = None) -> list[str]:
    """The groups of nuisances that widen a parameter's main error, the costliest first, and then "all"."""
    joint = results.sel(analysis=main_analysis(results), parameter=parameter or leading_parameter(results))
    gain = (1 - joint["budget"] / joint["error"]).max("estimator").drop_sel(source="all").to_series()
    sources: list[str] = gain[gain > 1e-9].sort_values(ascending=False).index.tolist()
    return [*sources, "all"] if sources else []


def has_budget(results: xr.Dataset) -> bool:
    """Whether a budget says more than the two analyses do. It does not if the IA is the only nuisance."""
    return bool(set(budget_sources(results)) - {"ia", "all"})


def _budget(results: xr.Dataset) -> PlainTable:
    name = leading_parameter(results)
    joint = results.sel(analysis=main_analysis(results), parameter=name)
    errors = {"nothing": joint["error"]}
    errors |= {SOURCE_NAMES[x]: joint["budget"].sel(source=x) for x in budget_sources(results)}
    return PlainTable(
        f"Error budget: the error of {name} in the {main_analysis(results)} analysis, if one thing were "
        "known exactly",
        ["known", *results["estimator"].values],
        [[source, *(f"{x:#.3g}" for x in error.values)] for source, error in errors.items()],
    )


def _sweep(results: xr.Dataset, analysis: AnalysisName) -> PlainTable:
    keys, name, rows = varied_keys(results), leading_parameter(results), []
    chosen = results[["error", "shift"]].sel(analysis=analysis, parameter=name)
    for point in product(*(results[key].values for key in keys)):
        at_point = chosen.sel(dict(zip(keys, point, strict=True)))
        each = [at_point.sel(estimator=x) for x in results["estimator"].values]
        rows.append([*map(str, point), *(f"{_error(x)}, {_shift(x)}" for x in each)])
    title = f"Error and shift of {name}. {_heading(results, analysis)}"
    return PlainTable(title, [*keys, *results["estimator"].values], rows, len(keys), _SHIFT)


def _swept_leakage(results: xr.Dataset) -> list[PlainTable]:
    """The table of Stokes I leakage, at the point of a sweep where the leakage is worst."""
    if "false_shear" not in results:
        return []
    worst = results["false_shear"].max(["estimator", "bin"]).argmax(varied_keys(results))
    assert isinstance(worst, dict)
    point = results.isel(worst)
    place = ", ".join(f"{key} = {point[key].item()}" for key in varied_keys(results))
    return [x._replace(title=f"{x.title}, at its worst: {place}") for x in leakage_tables(point)]


def parameters_csv(results: xr.Dataset) -> bytes:
    """One row for each parameter that an analysis has."""
    keys = varied_keys(results)
    useless = xr.DataArray(
        [PARAMETERS[name].useless for name in results["parameter"].values], dims="parameter"
    )
    columns = [
        name for name in ("value", "error", "shift", "shift_error", "chi2", "freedom") if name in results
    ]
    table = (
        results[columns]
        .assign(constrained=results["error"] <= useless)
        .to_dataframe([*keys, *_OWN_DIMS])
        .reset_index()
        .dropna(subset="error")
    )
    for key in keys:
        table[key] = [as_csv_text(x) for x in table[key]]
    return str(table.to_csv(index=False, lineterminator="\n")).encode()
