"""A store or a plan in a few plain tables, for the terminal and for the report."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from .graphs import band_coordinates
from .lease import alive_here, read_lease
from .opening import UNFINISHED, describe_damage, ready_groups
from .planning import TYPICAL_ITERATIONS, Plan, gigabytes
from .store import Store
from .survey import Survey


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        rows = [row for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]
        return "\n".join([self.title, *("  " + "   ".join(line).rstrip() for line in lines)])


def with_error(value: float, error: float) -> str:
    """Round to the error's second digit."""
    if math.isnan(value):
        return "–"
    if not error > 0:
        return f"{value:+.3g}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{value:+.{digits}f} ± {error:.{digits}f}"


def results_table(tree: xr.DataTree, every_pair: bool = False) -> TextTable:
    spectra, iterations = tree["spectra"].to_dataset(), tree["iterations"].to_dataset()
    pairs = [pair for pair in spectra["pair"].values if every_pair or len(set(pair.split("-"))) == 1]
    pairs = [pair for pair in pairs if spectra["cl"].sel(pair=pair).notnull().any()]
    if "catalogue" in tree.attrs:
        title, rows = "Signal to noise of EE, and χ² per band of BB against zero", []
        for pair in pairs:
            sigmas = (spectra["cl"] / spectra["error"]).sel(pair=pair)
            rows.append(
                [
                    f"{pair} EE",
                    *map(_plain, (sigmas.sel(mode="EE").mean("band") * sigmas.sizes["band"] ** 0.5).values),
                ]
            )
            rows.append([f"{pair} BB", *map(_plain, (sigmas.sel(mode="BB") ** 2).mean("band").values)])
    else:
        title = "Bias of EE in percent: the mean of cl/truth − 1"
        bias, error = (100 * spectra[name].T.to_pandas() for name in ("bias", "bias_error"))
        rows = [[pair, *map(with_error, bias.loc[pair], error.loc[pair])] for pair in pairs]
    counts = iterations["step"].count("iteration").values
    states = zip(counts, iterations["iterated"].values, iterations["converged"].values, strict=True)
    rows.append(
        [
            "iterations",
            *(f"{n}, {'' if good else 'NOT '}converged" if used else "0" for n, used, good in states),
        ]
    )
    rows.append(
        [
            "unstable cells",
            *(
                f"{count:.3g}" if count < 100 else f"{count:,.0f}"
                for count in spectra["unstable_cells"].values
            ),
        ]
    )
    return TextTable(title, ["", *spectra["estimator"].values], rows)


def _plain(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.2f}"


def catalogue_tables(tree: xr.DataTree) -> list[TextTable]:
    if "catalogue" not in tree.attrs:
        return []
    tally = tree.attrs["catalogue"]
    counts = {
        "rows read": tally["rows"],
        "used, with a shape and an angle": tally["with_angle"],
        "used by standard alone: no angle": tally["without_angle"],
    } | {f"dropped: {reason}": count for reason, count in tally["dropped"].items()}
    tables = [TextTable("Sources", [], [[label, f"{count:,}"] for label, count in counts.items()])]
    if "proxy" in tree:
        header = ["bin", "<cos 2Δα>", "predicted", "<cos 4Δα>", "predicted", "core", "outliers"]
        rows = []
        for number in tree["proxy"].to_dataset()["bin"].values:
            one = tree["proxy"].to_dataset().sel(bin=number)
            statistics = zip(*(one[name].values for name in ("measured", "error", "predicted")), strict=True)
            cells = [
                text
                for x, error, predicted in statistics
                for text in (with_error(x, error), f"{predicted:.3f}")
            ]
            rows.append(
                [
                    str(number),
                    *cells,
                    f"{one['angle_error_deg']:.1f}°",
                    f"{one['angle_outlier_fraction']:.1%}",
                ]
            )
        tables.append(TextTable("Proxy angles against observed ones", header, rows))
    return tables


def summary_tables(tree: xr.DataTree, every_pair: bool = False) -> list[TextTable]:
    results = [results_table(tree, every_pair)] if "spectra" in tree and "iterations" in tree else []
    return catalogue_tables(tree) + results


def status_text(store: Store) -> str:
    """Reads little, and nothing that a running suite could trip it on."""
    root, holder = store.root(), read_lease(store)
    state = root["status"]
    if holder and alive_here(holder) is not False:
        state = f"running as process {holder['pid']} on {holder['host']}"
        state += "" if alive_here(holder) else ", unless that has died"
    elif state == UNFINISHED:
        state += " and not running. Run the same command again to resume it"
    sizes, rows = store.sizes(), []
    groups = ready_groups(store, sizes)
    for group in (name for name in groups if name.startswith("realisations/")):
        checksums = store.read(f"{group}/checksum")
        done = "damaged" if checksums is None else f"{np.sum(checksums >= 0)} of {len(checksums)}"
        rows.append([group.partition("/")[2], done])
    rows.sort(
        key=lambda row: (row[0] not in ("mocks", "observed", "noise"), row[0] == "noise", row[0] == "scatter")
    )
    if damage := describe_damage(store, root, sizes, groups):
        state += f", but damaged: {damage}"
    parts = [f"{store}: {state}.", *([str(TextTable("Realisations", [], rows))] if rows else [])]
    columns = [store.read(f"iterations/{name}") for name in ("estimator", "step", "iterated", "converged")]
    if "iterations" in groups and all(column is not None for column in columns):
        names, steps, iterated, converged = columns
        rows = [
            [
                str(names[k]),
                ", ".join(f"{x:.3g}" for x in steps[:, k] if x >= 0),
                "converged" if converged[k] else "not converged",
            ]
            for k in np.flatnonzero(iterated)
        ]
        tolerance = root["config"]["monte_carlo"]["tolerance"]
        parts += (
            [str(TextTable(f"Steps in σ, against a tolerance of {tolerance:g}", [], rows))] if rows else []
        )
    return "\n\n".join(parts + [f"Warning: {text}" for text in root["warnings"]])


def plan_table(survey: Survey, plan: Plan, threads: int) -> TextTable:
    sizes, counts = band_coordinates(survey).sizes, survey.mean_counts("angle")
    hours = plan.core_seconds / 3600
    iterates = any("iteration" in stage.title for stage in plan.stages)
    rows = {
        "cells": f"{survey.cells:,} in each of {len(survey.bins)} bins",
        "galaxies": f"{survey.cells * survey.mean_counts('all').sum():.3g} in a realisation",
        "with an angle": f"{', '.join(dict.fromkeys(f'{count:.1f}' for count in counts))} in a cell",
        "band powers": f"{sizes['pair']} pairs in {sizes['band']} bands, ℓ = {survey.edges[0]} to "
        f"{survey.edges[-1] - 1}",
        "realisations": f"{sum(x.realisations for x in plan.stages):,}"
        + f", if {TYPICAL_ITERATIONS} iterations do" * iterates,
        "tasks": f"{plan.tasks:,}",
        "memory per thread": gigabytes(plan.thread_bytes),
        f"memory on {threads} threads": gigabytes(plan.peak_bytes(threads)),
        "disk": f"{gigabytes(plan.disk_bytes)} in about {plan.files:,} files",
        "core-hours": f"{hours:,.2f}"
        if hours >= 1
        else f"{hours:.2g} ({plan.core_seconds:.0f} core-seconds)",
    }
    return TextTable(f"Plan for {survey.config.name}", [], [list(row) for row in rows.items()])
