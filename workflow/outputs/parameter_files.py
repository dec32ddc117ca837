"""A forecast or a fit, in the terminal, as a page or as CSV."""

import math
import textwrap
from functools import partial
from importlib.metadata import version
from pathlib import Path

import xarray as xr

from radiowl.errors import InputError

from ..inference.nuisances import CALIBRATION
from ..inference.parameters import PARTNER_PARAMETERS
from ..settings.theory_sections import IA_PARAMETERS, OPTICAL_IA_PARAMETERS
from .headlines import parameter_headline
from .pages import Drawing, Page, Section
from .plots.constraints import budget, contours, curves, held_at, middle_of
from .saving import check_output, write_output
from .tables.errors_and_shifts import (
    analysis_tables,
    constraints_table,
    has_budget,
    leading_parameter,
    parameter_tables,
    parameters_csv,
    varied_keys,
)
from .tables.plain import PlainTable


def show_results(results: xr.Dataset, config: dict[str, object], output: Path | None) -> None:
    print(*parameter_tables(results), textwrap.fill(assumptions(results), 100), sep="\n\n")
    if output:
        write_results(results, config, output)
        print(f"\nResults: {output}")


def assumptions(results: xr.Dataset) -> str:
    meanings = {name: f"{x.meaning} (fit.calibration.{name})" for name, x in CALIBRATION.items()} | {
        "ia": "form of the IA model (fit.ia_model)",
        "baryons": "baryons (baryon_log_mass in fit.parameters)",
    }
    known, fixed = [meanings[name] for name in results.attrs["known"]], results.attrs["fixed"]
    tracers, files = results.attrs.get("tracers", []), results.attrs.get("nz_files", [])
    bins = [f"bin {k} is {name}" for k, name in enumerate(tracers, 1)]
    if len(files) == len(bins):
        bins = [f"{text} with the n(z) of {Path(file).name}" for text, file in zip(bins, files, strict=True)]
    bins += [f"{field} is {name}" for field, name in results.attrs.get("partner_tracers", {}).items()]
    sentences = [
        f"Of the file's tracers, {', '.join(bins)}." if bins else "",
        "" if "chi2" in results else "This forecast is to first order in the signal, and for a Gaussian sky.",
        "Errors are 1σ, for one survey.",
        f"A real survey's errors are wider, since these are taken as known: {', '.join(known)}."
        if known
        else "",
        f"Held fixed: {', '.join(fixed)}." if fixed else "",
    ]
    return " ".join(filter(None, sentences))


def check_results_path(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".html"):
        raise InputError(f"{path} must end in .csv or .html.")
    check_output(path)


def parameter_sections(results: xr.Dataset) -> list[Section]:
    """The constraints, which are open, and then their details."""
    keys, names, leading = (
        varied_keys(results),
        results["parameter"].values.tolist(),
        leading_parameter(results),
    )
    middle = middle_of(results, keys)
    place = held_at(middle, keys, ", at")
    caption = "A smaller region is a better measurement." + (
        " An unbiased one is centred on the thin lines of the truth."
        if middle["truth"].notnull().any()
        else ""
    )
    groups = [[x, leading] for x in names if x not in (leading, *IA_PARAMETERS, *PARTNER_PARAMETERS)] or [
        [leading]
    ]
    groups += [[x for x in names if x in of_ia] for of_ia in (IA_PARAMETERS, OPTICAL_IA_PARAMETERS)]
    size = 5.8, 0.9 + 2.4 * math.ceil(results.sizes["analysis"] / 2)
    regions = [
        Drawing(" and ".join(group) + place, caption, partial(contours, middle, parameters=group, size=size))
        for group in groups
        if group and middle["error"].sel(parameter=group).notnull().any()
    ]
    of_curves = (
        f"The upper panels show the error of {leading}, and the lower ones its bias. Within the grey band, "
        "the bias is smaller than the error."
    )
    main: list[PlainTable | Drawing] = [
        Drawing(f"Against {key}", of_curves, partial(curves, results, key=key)) for key in keys
    ]
    main = main or [*analysis_tables(results), constraints_table(results), *regions[:1]]
    sections = [
        Section("Constraints", main, is_open=True),
        Section("Every parameter, in each analysis", [*parameter_tables(results)]),
        Section("More contours", [*regions[not keys :]]),
    ]
    if has_budget(middle):
        caption = (
            f"The shortest bar, apart from the last, is what would help {leading} most if it were known."
        )
        sections.append(
            Section("Error budget", [Drawing(f"Error budget{place}", caption, partial(budget, middle))])
        )
    return sections


def write_results(results: xr.Dataset, config: dict[str, object], path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_output(path, parameters_csv(results))
        return
    facts = {"radiowl": version("radiowl"), "pyccl": version("pyccl")}
    sections, messages = parameter_sections(results), results.attrs["warnings"]
    page = Page(config, parameter_headline(results), assumptions(results), messages, sections, facts)
    write_output(path, page.html())
