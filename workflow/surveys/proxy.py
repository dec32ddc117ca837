"""Say whether a catalogue's angles trace its shapes as assumed, or measure how well they do."""

from typing import Any

import numpy as np
import xarray as xr

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.galaxies.proxy import MAX_LENSING, ProxyCheck, check_proxy

from ..errors import Notes
from .census import Findings


def check_angles(found: Findings, parts: list[dict[str, Any]], notes: Notes) -> xr.Dataset | None:
    """Return the store's /proxy. Where a bin's settings say "measure", replace that by the fit."""
    bins = len(parts)
    table: dict[str, Real] = {name: np.full((bins, 2), np.nan) for name in ("measured", "error", "predicted")}
    table |= {
        name: np.full(bins, np.nan) for name in ("angle_error_deg", "angle_outlier_fraction", "lensing_rms")
    }
    for index, (part, shapes) in enumerate(zip(parts, found.shapes, strict=True)):
        measure, where = part["angle_error_deg"] == "measure", f"Bin {index + 1}: " if bins > 1 else ""
        if shapes is None:
            if measure:
                raise InputError(
                    f'{where}galaxies.angle_error_deg = "measure" needs sources with an angle. Give a number.'
                )
            continue
        if 2 * part["shape_error"] ** 2 >= shapes.moment(2):
            raise InputError(
                f"{where}galaxies.shape_error = {part['shape_error']} is more than the whole scatter of the "
                f"measured shapes, {(shapes.moment(2) / 2) ** 0.5:.3f} per component. Lower it."
            )
        observed_error = float(np.radians(part["observed_angle_error_deg"]))
        check = check_proxy(found.moments[index], shapes, part["shape_error"], observed_error)
        if measure:
            if not np.all(check.measured > 3 * check.error):
                raise InputError(
                    f'{where}galaxies.angle_error_deg = "measure" needs both statistics 3σ above zero, and '
                    "they are "
                    f"{_quote(check, 0)} and {_quote(check, 1)}. Check catalogue.offset_deg and frame, or "
                    "give a number."
                )
            core, part["angle_outlier_fraction"] = check.fit()
            part["angle_error_deg"] = float(np.degrees(core))
        assumed = float(np.radians(part["angle_error_deg"])), part["angle_outlier_fraction"]
        if message := _concern(check, *assumed):
            notes.warn(where + message)
        values = (
            check.measured,
            check.error,
            check.predicted(*assumed),
            part["angle_error_deg"],
            assumed[1],
            check.lensing_rms,
        )
        for column, value in zip(table.values(), values, strict=True):
            column[index] = value
    if not any(found.shapes):
        return None
    variables = {name: (("bin", "n")[: values.ndim], values) for name, values in table.items()}
    return xr.Dataset(variables, {"bin": list(range(1, bins + 1)), "n": [2, 4]})


def _quote(check: ProxyCheck, index: int) -> str:
    return f"<cos {2 * index + 2}Δα> = {check.measured[index]:.3f} ± {check.error[index]:.3f}"


def _concern(check: ProxyCheck, angle_error: float, outliers: float) -> str | None:
    if not check.informative:
        return (
            f"The polarisation does not trace the shapes, as far as this sample can tell: {_quote(check, 0)} "
            "is consistent with zero. Trust only the standard estimator. Check catalogue.frame and the "
            "columns' units."
        )
    if check.measured[0] < 0:
        return (
            f"{_quote(check, 0)} is negative: the proxy angles lie across the shapes, which flips the IA of "
            "fao and hybrid. Change catalogue.offset_deg by 90°, or check catalogue.frame."
        )
    if not check.agrees(angle_error, outliers):
        first, second = check.predicted(angle_error, outliers)
        return (
            f"The angles disagree with the assumed errors: {_quote(check, 0)} and {_quote(check, 1)}, where "
            "those "
            f'predict {first:.3f} and {second:.3f}. Correct [galaxies], or set angle_error_deg = "measure".'
        )
    if check.lensing_rms > 0.9 * MAX_LENSING:
        return "Round galaxies' angles scatter more than lensing explains. Raise galaxies.shape_error."
    return None
