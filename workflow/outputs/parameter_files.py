"""A forecast or a fit, as a page or as CSV."""

from functools import partial
from importlib.metadata import version
from pathlib import Path

import xarray as xr

from radiowl.errors import InputError

from ..settings.sections import IA_PARAMETERS
from .pages import Drawing, Page
from .plots.constraints import contours, curves, held_at, middle_of
from .saving import check_output, write_output
from .tables.errors_and_shifts import leading_parameter, parameter_tables, parameters_csv, varied_keys

CAVEATS = (
    "Errors are one survey's. The theory has no baryons, neutrino mass, or errors in n(z) or calibration."
)
FORECAST_CAVEATS = f"This forecast is linear, and its fields are Gaussian. {CAVEATS}"


def check_results_path(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".html"):
        raise InputError(f"{path} must end in .csv or .html.")
    check_output(path)


def parameter_figures(results: xr.Dataset) -> list[Drawing]:
    """Each cosmological parameter with the leading one, then the IA's, then a sweep's curves."""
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
        if group
    ]
    return [(f"Against {key}", partial(curves, results, key=key)) for key in keys] + figures


def write_results(results: xr.Dataset, config: dict[str, object], description: str, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_output(path, parameters_csv(results))
        return
    facts = {"radiowl": version("radiowl"), "pyccl": version("pyccl")}
    page = Page(
        config,
        description,
        results.attrs["warnings"],
        parameter_tables(results),
        parameter_figures(results),
        facts,
    )
    write_output(path, page.html())
