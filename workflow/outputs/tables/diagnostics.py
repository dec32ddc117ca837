"""What became of a catalogue's rows, and how a survey's checks came out."""

import xarray as xr

from radiowl.estimators.formulas import MODEL_FREE
from radiowl.estimators.predictions.leakage import LEAKAGE
from radiowl.statistics.chi_square import ChiSquare

from ...storage.opening import stored_group
from ...surveys.catalogue.census import RowTally
from .plain import PlainTable, with_error


def catalogue_tables(tree: xr.DataTree) -> list[PlainTable]:
    if "catalogue" not in tree.attrs:
        return []
    tables = [_sources(tree.attrs["catalogue"])]
    if "calibration" in tree:
        tables.append(_calibration(stored_group(tree, "calibration").load()))
    if "templates" in tree:
        tables += _templates(stored_group(tree, "templates").load())
    if "proxy" in tree:
        proxy = tree["proxy"].to_dataset().load().dropna("bin", subset=["measured"])
        bins = [proxy.sel(bin=number) for number in proxy["bin"].values]
        tables.append(_angles(bins))
        if "rotation_deg" in proxy:
            tables.append(_patches(bins))
    return tables


def response_tables(tree: xr.DataTree) -> list[PlainTable]:
    tables = []
    for name in (name for name in MODEL_FREE if name in tree):
        group = stored_group(tree, name)
        errors = (group["error"] / group["response"]).values
        rows = [[f"bin {number}", f"{error:.2%}"] for number, error in enumerate(errors, 1)]
        tables.append(PlainTable(f"Error of {name}'s response", [], rows))
    return tables + (leakage_tables(stored_group(tree, "leakage")) if "leakage" in tree else [])


def leakage_tables(leakage: xr.Dataset) -> list[PlainTable]:
    """From a store's /leakage, or a forecast."""
    names = [name for name in leakage["estimator"].values if name != "standard"]
    rows = []
    for number in leakage["bin"].values:
        one = leakage.sel(bin=number)
        values = [float(one["signal_rms"]), *one["false_shear"].sel(estimator=names).values]
        rows.append([f"bin {number}", *(f"{x:.4f}" for x in values)])
    title = f"False shear from {LEAKAGE:.1%} of Stokes I leaking into Q and U, beside the signal in a cell"
    return [PlainTable(title, ["", "signal's rms", *names], rows)] if names else []


def _sources(tally: RowTally) -> PlainTable:
    counts = {
        "rows read": tally["rows"],
        "used, with a shape and an angle": tally["with_angle"],
        "no angle: for standard, optimal and adaptive's IA": tally["without_angle"],
    } | {f"dropped: {reason}": count for reason, count in tally["dropped"].items()}
    if "listed_twice" in tally:
        counts["used, though listed twice"] = tally["listed_twice"]
    return PlainTable("Sources", [], [[label, f"{count:,}"] for label, count in counts.items()])


def _calibration(group: xr.Dataset) -> PlainTable:
    rows = []
    for number in group["bin"].values:
        one = group.sel(bin=number)
        each = [with_error(float(x), float(one["error"])).lstrip("+") for x in one["response"]]
        rows.append([str(number), *each, f"{float(one['response_with_angle']):.4f}"])
    return PlainTable(
        "Mean response of the shapes, which is divided out", ["bin", "e1", "e2", "with an angle"], rows
    )


def _templates(group: xr.Dataset) -> list[PlainTable]:
    def with_errors(labels: xr.DataArray, values: xr.DataArray, errors: xr.DataArray) -> list[list[str]]:
        return [
            [str(x), with_error(y, z)]
            for x, y, z in zip(labels.values, values.values, errors.values, strict=True)
        ]

    tables = []
    if "mean_stokes" in group:
        rows = []
        if "leakage_amplitude" in group:
            rows = with_errors(group["leakage_template"], group["leakage_amplitude"], group["leakage_error"])
            rows.append(["rms of their pattern, in % of I", f"{100 * group['leakage_rms'].item():.2g}"])
            rows.append(
                ["rms of the sky's own that goes with it", f"{100 * group['leakage_taken_rms'].item():.2g}"]
            )
        means = with_errors(group["stokes"], 100 * group["mean_stokes"], 100 * group["mean_stokes_error"])
        rows += [[f"mean {name} that is left, in %", text] for name, text in means]
        tables.append(PlainTable("Leakage of Stokes I", [], rows))
    if "shape_amplitude" in group:
        bins = [group.sel(bin=number) for number in group["bin"].values]
        columns = [with_errors(x["shape_template"], x["shape_amplitude"], x["shape_error"]) for x in bins]
        rows = [[row[0][0], *(text for _, text in row)] for row in zip(*columns, strict=True)]
        for label, name in (
            ("their pattern", "shape_rms"),
            ("the sky's own that goes with it", "shape_taken_rms"),
        ):
            rows.append([f"rms of {label}", *(f"{x:.2g}" for x in group[name].values)])
        shares = (group["shape_taken_rms"] / group["signal_rms"].where(group["signal_rms"] > 0)) ** 2
        rows.append(
            [
                "as a share of the signal's variance",
                *(f"{100 * x:.2g}%" if x >= 0 else "–" for x in shares.values),
            ]
        )
        tables.append(
            PlainTable("Patterns in the shapes", ["", *(f"bin {x}" for x in group["bin"].values)], rows)
        )
    return tables


def _angles(bins: list[xr.Dataset]) -> PlainTable:
    header = ["bin", "<cos 2Δα>", "predicted", "<cos 4Δα>", "predicted", "core", "round", "outliers"]
    rows = []
    for one in bins:
        row = [str(one["bin"].item())]
        for n in one["n"].values:
            measured, error, predicted = (float(one[x].sel(n=n)) for x in ("measured", "error", "predicted"))
            row += [with_error(measured, error), f"{predicted:.3f}"]
        core = one["angle_error_deg"]
        rows.append(
            [
                *row,
                f"{core:.1f}°",
                f"{one.get('round_angle_error_deg', core):.1f}°",
                f"{one['angle_outlier_fraction']:.1%}",
            ]
        )
    return PlainTable("Proxy angles against observed ones", header, rows)


def chi2_text(value: float, freedom: float) -> str:
    if not freedom > 0:
        return "–"
    return f"{value:.0f}/{freedom:.0f}, p = {ChiSquare(value, int(freedom)).probability:.2g}"


def _patches(bins: list[xr.Dataset]) -> PlainTable:
    header = [
        "bin",
        "χ² against |e|",
        "rotation [deg]",
        "χ² of its map",
        "χ² with − without",
        "amplitude excess",
    ]
    rows = []
    for one in bins:
        x = {name: float(values) for name, values in one.data_vars.items() if not values.ndim}
        rows.append(
            [
                str(one["bin"].item()),
                chi2_text(x["alignment_chi2"], int(one["alignment"].count())),
                with_error(x["rotation_deg"], x["rotation_error_deg"]),
                chi2_text(x["rotation_chi2"], x["rotation_freedom"]),
                chi2_text(x["difference_chi2"], x["difference_freedom"]),
                with_error(x["amplitude_excess"], x["amplitude_excess_error"]),
            ]
        )
    return PlainTable(
        "Checks of the angles, and of galaxies with an angle against those without", header, rows
    )
