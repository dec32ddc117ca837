"""What is left of a Faraday turn, as a run measured it or as a forecast expects it."""

import numpy as np
import xarray as xr

from radiowl.estimators.formulas import with_angles

from ...storage.opening import stored_group
from ...surveys.turn_report import b_mode_share
from .plain import PlainTable


def measured_turn_tables(tree: xr.DataTree) -> list[PlainTable]:
    if "derotation" not in tree or "left_deg" not in tree["derotation"]:
        return []
    turn = stored_group(tree, "derotation").isel(realisation=0)
    if turn["left_deg"].isnull():
        return []
    rows = [
        ["mean", f"{round(float(turn['mean_deg']), 1) + 0:+.1f}°"],
        ["rms about the mean", f"{turn['rms_deg'].values:.1f}°"],
        ["σ of the window", f"{turn['window_deg'].values:.2g}°"],
        ["rms that is likely left", f"{turn['left_deg'].values:.1f}°"],
        [
            "B modes that this could make, over the E modes",
            _percent(b_mode_share(np.radians(turn["left_deg"].values))),
        ],
    ]
    title = "Faraday turn that was measured and taken out" + ", in the first mock" * ("true_turn_deg" in turn)
    note = "The B modes are a rough upper figure, for adaptive. The E modes are wrong by about as much."
    if "true_turn_deg" not in turn:
        note += " A large mean may also be a turn of the shapes, which this does not mend: check their frame."
    return [PlainTable(title, [], rows, note=note)]


def expected_turn_tables(results: xr.Dataset) -> list[PlainTable]:
    if "turn_ee" not in results or not with_angles(results["estimator"].values):
        return []
    results = results.sel(estimator=with_angles(results["estimator"].values))
    window = float(results["turn_window_deg"])
    how = f"is left after a measurement in a window of {window:.2g}°" if window > 0 else "is not taken out"
    rows = [
        [label, *(f"{_signed(x.min())} to {_signed(x.max())}" for x in results[name].values)]
        for label, name in (("E modes", "turn_ee"), ("B modes", "turn_bb"))
    ]
    return [
        PlainTable(
            "Power that Faraday rotation adds to the shear, over its true E modes: the range over the bands",
            ["", *results["estimator"].values],
            rows,
            note=f"A turn with an rms of {results['turn_left_deg'].item():.1f}° {how}. The errors and shifts "
            "above allow for it.",
        )
    ]


def _signed(share: float) -> str:
    return f"{round(share, 3) + 0:+.1%}"


def _percent(share: float) -> str:
    return f"{share:.1%}" if share < 1 else "over 100%"
