"""A forecast or a fit, in the terminal, as a page or as CSV."""

import textwrap
from functools import partial
from importlib.metadata import version
from pathlib import Path

import xarray as xr

from radiowl.errors import InputError

from ..inference.nuisances import CALIBRATION
from ..settings.sections import IA_PARAMETERS
from .headlines import parameter_headline
from .pages import Drawing, Page
from .plots.constraints import budget, contours, curves, held_at, middle_of
from .saving import check_output, write_output
from .tables.errors_and_shifts import (
    has_budget,
    leading_parameter,
    parameter_tables,
    parameters_csv,
    varied_keys,
)


def show_results(results: xr.Dataset, config: dict[str, object], output: Path | None) -> None:
    print(*parameter_tables(results), textwrap.fill(assumptions(results), 100), sep="\n\n")
    if output:
        write_results(results, config, output)
        print(f"\nResults: {output}")


def assumptions(results: xr.Dataset) -> str:
    meanings = {name: f"{x.meaning} (fit.calibration.{name})" for name, x in CALIBRATION.items()} | {
        "ia": "the IA's form (fit.ia_model)",
        "baryons": "baryons (baryon_log_mass in fit.parameters)",
    }
    known, fixed = [meanings[name] for name in results.attrs["known"]], results.attrs["fixed"]
    tracers, files = results.attrs.get("tracers", []), results.attrs.get("nz_files", [])
    bins = [f"bin {k} is {name}" for k, name in enumerate(tracers, 1)]
    if len(files) == len(bins):
        bins = [f"{text} with the n(z) of {Path(file).name}" for text, file in zip(bins, files, strict=True)]
    sentences = [
        f"Of the file's tracers, {', '.join(bins)}." if bins else "",
        "" if "chi2" in results else "This forecast is linear, and its fields are Gaussian.",
        "Errors are one survey's.",
        f"Taken as known, so that a real survey's errors are wider: {', '.join(known)}." if known else "",
        f"Held fixed: {', '.join(fixed)}." if fixed else "",
    ]
    return " ".join(filter(None, sentences))


def check_results_path(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".html"):
        raise InputError(f"{path} must end in .csv or .html.")
    check_output(path)


def parameter_figures(results: xr.Dataset) -> list[Drawing]:
    """Each cosmological parameter with the leading one, and the IA's, after any sweep and budget."""
    keys, names, leading = (
        varied_keys(results),
        results["parameter"].values.tolist(),
        leading_parameter(results),
    )
    middle = middle_of(results, keys)
    groups = [[x, leading] for x in names if x not in (leading, *IA_PARAMETERS)] or [[leading]]
    groups.append([x for x in names if x in IA_PARAMETERS])
    figures: list[Drawing] = [
        (f"{' and '.join(group)}{held_at(middle, keys, ', at')}", partial(contours, middle, parameters=group))
        for group in groups
        if group and middle["error"].sel(parameter=group).notnull().any()
    ]
    if has_budget(middle):
        figures.insert(0, (f"Error budget{held_at(middle, keys, ', at')}", partial(budget, middle)))
    return [(f"Against {key}", partial(curves, results, key=key)) for key in keys] + figures


def write_results(results: xr.Dataset, config: dict[str, object], path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_output(path, parameters_csv(results))
        return
    facts = {"radiowl": version("radiowl"), "pyccl": version("pyccl")}
    page = Page(
        config,
        [*filter(None, [parameter_headline(results)]), assumptions(results)],
        results.attrs["warnings"],
        [*parameter_tables(results), *parameter_figures(results)],
        facts,
    )
    write_output(path, page.html())
