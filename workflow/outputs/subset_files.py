"""A stack or some null tests, in the terminal, as a page or as CSV."""

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path

import xarray as xr

from radiowl.estimators.formulas import ESTIMATORS

from ..settings.config import Config, recorded
from .pages import Drawing, Page, Section
from .plots import subset_plots
from .saving import as_csv_text, write_output
from .tables.plain import PlainTable, significant, with_error

_FIELDS = {"G": "shear", "I": "intrinsic alignment"}
#: Null tests fail if a clean survey would do as badly less often than this.
_FAILING = 0.01


def _probability(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.2g}" if value > 1e-15 else "<1e-15"


def _stack_table(own: xr.Dataset) -> PlainTable:
    """That of one field and one bin."""
    each, rows = [own.sel(estimator=name) for name in own["estimator"].values], []
    for k, (inner, outer) in enumerate(
        zip(own["from_arcmin"].values, own["below_arcmin"].values, strict=True)
    ):
        values = [with_error(x["tangential"].values[k], x["error"].values[k]) for x in each]
        rows.append([f"{inner:.3g}′ to {outer:.3g}′", f"{each[0]['pairs'].values[k]:,}", *values])
    rows.append(["significance, in σ", "", *(significant(float(x["significance"])) for x in each)])
    crosses = [f"{significant(float(x['cross_chi2']))}/{int(x['freedom'])}" for x in each]
    rows.append(["cross component: χ²/dof", "", *crosses])
    rows.append(["its probability", "", *(_probability(float(x["cross_probability"])) for x in each)])
    title = f"Tangential {_FIELDS[own['field'].item()]} of the sources in bin {own['bin'].item()}"
    return PlainTable(title, ["annulus", "pairs", *own["estimator"].values], rows)


def show_stack(profile: xr.Dataset, config: Config, output: Path | None) -> None:
    facts, tables, names = profile.attrs, [], profile["estimator"].values
    for number, field in product(profile["bin"].values, profile["field"].values):
        own = profile.sel(bin=number, field=field).dropna("estimator", how="all", subset=["tangential"])
        tables += [_stack_table(own)] if own.sizes["estimator"] else []
    choices = {
        "behind": "Each is paired with the sources whose redshift exceeds its own by {z_gap:g} or more.",
        "beside": "Each is paired with the sources whose redshift is within {z_gap:g} of its own.",
    }
    sentences = [
        f"There are {facts['lenses']:,} lenses." if facts["lenses"] > 1 else "There is one lens.",
        choices.get(facts.get("choose", ""), "").format(**facts),
        f"The stack round {facts['randoms']:,} random points is subtracted." * bool(facts["randoms"]),
        f"Errors are 1σ, from a jackknife over {facts['patches']} patches of sky.",
        "A radial alignment is negative." * bool(profile["tangential"].sel(field="I").notnull().any()),
        *(f"{x}'s shear holds the intrinsic alignment too." for x in names if not ESTIMATORS[x].has_ia),
        "Lensing makes no cross component, so a probability below 0.001 is a sign of a systematic error.",
    ]
    caption = "Lensing makes the shear positive, and the cross shear zero."
    drawing, about = (
        Drawing("Stack", caption, partial(subset_plots.stack, profile)),
        " ".join(filter(None, sentences)),
    )
    print(*tables, textwrap.fill(about, 100), sep="\n\n")
    measured = (
        profile[["tangential", "cross", "error", "pairs"]]
        .to_dataframe(profile["tangential"].dims)
        .reset_index()
    )
    has_field = measured.groupby(["estimator", "field"])["tangential"].transform("count") > 0
    columns = [
        "estimator",
        "field",
        "bin",
        "from_arcmin",
        "below_arcmin",
        "tangential",
        "cross",
        "error",
        "pairs",
    ]
    csv = measured[has_field][columns].to_csv(index=False, lineterminator="\n")
    _write(output, csv, profile, config, "", about, [drawing, *tables])


def _verdict(checks: xr.Dataset) -> str:
    count, probability = checks.attrs["tests"], checks.attrs["probability"]
    if not count:
        return "None of these tests can be made."
    worst = checks.isel(checks["probability"].argmin(...))
    which = f"the {worst['test'].item()} with {worst['column'].item()}, for {worst['estimator'].item()}"
    chance = (
        f"The probability that a clean survey does as badly in one of {count} tests is "
        f"{_probability(probability)}."
    )
    if probability < _FAILING:
        return f"The null tests fail. The worst is {which}. {chance} So the shear has a systematic error."
    return f"The null tests pass. The worst is {which}. {chance}"


def show_null_tests(checks: xr.Dataset, config: Config, output: Path | None) -> None:
    names, rows, reasons = checks["estimator"].values.tolist(), [], dict[str, None]()
    for column, test in product(checks["column"].values.tolist(), checks["test"].values.tolist()):
        own = checks.sel(column=column, test=test)
        rows.append([column, test, *map(_probability, own["probability"].values)])
        reasons |= {
            f"The {test} with {column} cannot be tested: {x}.": None for x in own["why_not"].values if x
        }
    note = (
        "trend compares the mean shear in quantiles of the column with a constant. difference compares the "
        "spectra of the difference between its two halves' maps with zero. " + " ".join(reasons)
    )
    table = PlainTable("Probability of each null test", ["column", "test", *names], rows, 2, note)
    print(table, textwrap.fill(_verdict(checks), 100), sep="\n\n")
    caption = (
        "Above is the mean shear of each quantile, less that of all sources. Below are the spectra of the "
        "two halves' difference, over their errors. Every point should be consistent with zero."
    )
    drawings = [
        Drawing(f"By {column}", caption, partial(subset_plots.null_tests, checks.sel(column=[column])))
        for column in checks["column"].values.tolist()
    ]
    frame = checks[["chi2", "freedom", "probability"]].to_dataframe(checks["chi2"].dims).reset_index()
    csv = frame.assign(column=frame["column"].map(as_csv_text)).to_csv(index=False, lineterminator="\n")
    _write(output, csv, checks, config, _verdict(checks), "", [table, *drawings])


def _write(
    path: Path | None,
    csv: str,
    found: xr.Dataset,
    config: Config,
    result: str,
    about: str,
    parts: Sequence[PlainTable | Drawing],
) -> None:
    if path is None:
        return
    sections, facts = [Section("Results", list(parts), is_open=True)], {"radiowl": version("radiowl")}
    page = Page(recorded(config), result, about, found.attrs["warnings"], sections, facts)
    write_output(path, csv.encode() if path.suffix.lower() == ".csv" else page.html())
    print(f"\nResults: {path}")
