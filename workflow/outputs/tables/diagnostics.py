"""What became of a catalogue's rows, and how a survey's checks came out."""

import xarray as xr

from radiowl.estimators.formulas import ESTIMATORS, with_angles
from radiowl.estimators.predictions.leakage import LEAKAGE
from radiowl.estimators.sums import SUMS, Finish, with_finish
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
        estimators = set(tree.attrs["config"]["monte_carlo"]["estimators"])
        uses_model = any(ESTIMATORS[name].needs_model for name in estimators)
        tables.append(_angles(bins, uses_model))
        if "rotation_deg" in proxy:
            tables.append(_patches(bins, uses_model))
    return tables


def response_tables(tree: xr.DataTree) -> list[PlainTable]:
    tables = []
    for name in (name for name in with_finish(Finish.RESPONSE, SUMS) if name in tree):
        group = stored_group(tree, name)
        errors = (group["error"] / group["response"]).values
        rows = [[f"bin {number}", f"{error:.2%}"] for number, error in enumerate(errors, 1)]
        tables.append(
            PlainTable(
                f"Error of {name}'s response", [], rows, note="The scale of its shear is this uncertain."
            )
        )
    return tables + (leakage_tables(stored_group(tree, "leakage")) if "leakage" in tree else [])


def leakage_tables(leakage: xr.Dataset) -> list[PlainTable]:
    """The table of Stokes I leakage, from a store's /leakage or from a forecast."""
    names = with_angles(leakage["estimator"].values)
    rows = []
    for number in leakage["bin"].values:
        one = leakage.sel(bin=number)
        values = [float(one["signal_rms"]), *one["false_shear"].sel(estimator=names).values]
        rows.append([f"bin {number}", *(f"{x:.4f}" for x in values)])
    title = f"False shear from {LEAKAGE:.1%} of Stokes I leaking into Q and U"
    note = "This is what such a fault of the telescope would do, beside the rms of the real signal in a cell."
    return [PlainTable(title, ["", "real signal", *names], rows, note=note)] if names else []


def _sources(tally: RowTally) -> PlainTable:
    used = {
        "used, with a shape and a polarisation angle": tally["with_angle"],
        "used, with a shape alone": tally["without_angle"],
    }
    return rows_table("Sources", tally, used)


def rows_table(title: str, tally: RowTally, used: dict[str, int]) -> PlainTable:
    counts = {"rows read": tally["rows"], **used} | {
        f"dropped: {reason}": count for reason, count in tally["dropped"].items()
    }
    if "listed_twice" in tally:
        counts["used, though listed twice"] = tally["listed_twice"]
    counts |= {f"used, but {words}": count for words, count in tally.get("shortfalls", {}).items()}
    return PlainTable(title, [], [[label, f"{count:,}"] for label, count in counts.items()])


def _calibration(group: xr.Dataset) -> PlainTable:
    rows = []
    for number in group["bin"].values:
        one = group.sel(bin=number)
        each = [with_error(float(x), float(one["error"])).lstrip("+") for x in one["response"]]
        rows.append([str(number), *each, f"{float(one['response_with_angle']):.4f}"])
    return PlainTable(
        "Mean response of the shapes, which is divided out", ["bin", "e1", "e2", "polarised sources"], rows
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
            rows = [[f"amplitude of {name}", text] for name, text in rows]
            rows.append(["rms of the pattern removed, in % of I", f"{100 * group['leakage_rms'].item():.2g}"])
            rows.append(
                [
                    "rms of real polarisation lost with it, in %",
                    f"{100 * group['leakage_taken_rms'].item():.2g}",
                ]
            )
        means = with_errors(group["stokes"], 100 * group["mean_stokes"], 100 * group["mean_stokes_error"])
        rows += [[f"mean {name} that is left, in %", text] for name, text in means]
        tables.append(PlainTable("Leakage of Stokes I into Q and U", [], rows))
    if "shape_amplitude" in group:
        bins = [group.sel(bin=number) for number in group["bin"].values]
        columns = [with_errors(x["shape_template"], x["shape_amplitude"], x["shape_error"]) for x in bins]
        rows = [
            [f"amplitude of {row[0][0]}", *(text for _, text in row)] for row in zip(*columns, strict=True)
        ]
        for label, name in (
            ("the pattern removed", "shape_rms"),
            ("real ellipticity lost with it", "shape_taken_rms"),
        ):
            rows.append([f"rms of {label}", *(f"{x:.2g}" for x in group[name].values)])
        shares = (group["shape_taken_rms"] / group["signal_rms"].where(group["signal_rms"] > 0)) ** 2
        rows.append(
            [
                "that loss, over the signal's variance",
                *(f"{100 * x:.2g}%" if x >= 0 else "–" for x in shares.values),
            ]
        )
        tables.append(
            PlainTable("Patterns in the shapes", ["", *(f"bin {x}" for x in group["bin"].values)], rows)
        )
    return tables


def _angles(bins: list[xr.Dataset], uses_model: bool) -> PlainTable:
    """The assumed errors, and what they predict, are shown only if some estimator `uses_model`."""
    header = [
        "bin",
        "<cos 2Δα>",
        "predicted",
        "<cos 4Δα>",
        "predicted",
        "angle error",
        "if round",
        "outliers",
    ]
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
    note = (
        "Δα is the angle between a source's shape and the direction that its polarisation gives. Both means "
        "are 1 for perfect angles, and 0 for useless ones."
    )
    if uses_model:
        note += " The predictions use the errors in the last three columns."
    else:
        header, *rows = ([row[0], row[1], row[3]] for row in (header, *rows))
    return PlainTable("How well the polarisation traces the shapes", header, rows, note=note)


def chi2_text(value: float, freedom: float) -> str:
    if not freedom > 0:
        return "–"
    return f"{value:.0f}/{freedom:.0f}, p = {ChiSquare(value, int(freedom)).probability:.2g}"


def _patches(bins: list[xr.Dataset], uses_model: bool) -> PlainTable:
    rows = []
    for one in bins:
        x = {name: float(values) for name, values in one.data_vars.items() if not values.ndim}
        checks = {
            "χ² of the alignment against |e|": chi2_text(
                x["alignment_chi2"], uses_model * int(one["alignment"].count())
            ),
            "mean turn from the shapes, in degrees": with_error(x["rotation_deg"], x["rotation_error_deg"]),
            "χ² of that turn across the field": chi2_text(x["rotation_chi2"], x["rotation_freedom"]),
            "χ² of sources with an angle against the rest": chi2_text(
                x["difference_chi2"], x["difference_freedom"]
            ),
            "excess signal of sources with an angle": with_error(
                x["amplitude_excess"], x["amplitude_excess_error"]
            ),
        }
        rows += [[f"bin {one['bin'].item()}", label, text] for label, text in checks.items() if text != "–"]
    note = "Each value with an error should be consistent with zero, and no χ² should have p below 0.001."
    return PlainTable("Further checks of the polarisation angles", [], rows, 2, note)
