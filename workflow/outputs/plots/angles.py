"""Plots of a catalogue's checks. `radiowl.workflow.plots` makes them public."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from radiowl.errors import InputError

from ...storage.opening import stored_group
from ..tables.plain import with_error
from .drawing import BLUE, GREY, VERMILION, panel_rows
from .sky_maps import Squares, label_sky


def _checks(tree: xr.DataTree) -> xr.Dataset:
    if "proxy" not in tree or "alignment" not in tree["proxy"]:
        raise InputError(
            "This store has no checks of a catalogue's angles. Run a catalogue that has some into it."
        )
    return stored_group(tree, "proxy").load().dropna("bin", subset=["measured"])


def alignment(tree: xr.DataTree) -> Figure:
    """How well a catalogue's proxy angles line up with its shapes, against |e|, beside the model."""
    checks = _checks(tree)
    figure, panels = panel_rows(checks.sizes["bin"], 3.4, 2.7)
    for axes, number in zip(panels, checks["bin"].values, strict=True):
        one = checks.sel(bin=number).dropna("shape_group", subset=["modulus"])
        for n, colour, marker in ((2, BLUE, "o"), (4, VERMILION, "s")):
            part = one.sel(n=n)
            label = rf"$\langle\cos {n}\Delta\alpha\rangle$"
            axes.errorbar(
                one["modulus"],
                part["alignment"],
                part["alignment_error"],
                fmt=marker,
                color=colour,
                markersize=3.5,
                label=label,
            )
            axes.plot(
                one["modulus"],
                part["alignment_predicted"],
                color=colour,
                linewidth=1,
                label=f"model, n = {n}",
            )
        points = int(one["alignment"].count())
        verdict = f"χ² = {one['alignment_chi2']:.0f} for {points} points" if points else "too few sources"
        axes.set_title(f"bin {number}: {verdict}", fontsize=10)
        axes.axhline(0, color=GREY, linewidth=0.5)
        axes.set_xlim(left=0)
        axes.set_xlabel("observed |e|")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle("Alignment of the proxy angles with the shapes")
    return figure


def rotation(tree: xr.DataTree) -> Figure:
    """The turn of a catalogue's proxy angles from its shapes, in patches of sky."""
    checks, squares = _checks(tree), Squares.of(tree, across=128)
    figure, panels = panel_rows(checks.sizes["bin"], 3.6, 3.8)
    turns = np.abs(checks["rotation_map_deg"].values)
    limit = float(np.nanmax(turns)) if np.isfinite(turns).any() else 1.0
    for axes, number in zip(panels, checks["bin"].values, strict=True):
        one = checks.sel(bin=number)
        by_cell = one["rotation_map_deg"].values[one["patch_of_cell"].values]
        shown = squares.draw(axes, squares.mean(by_cell, np.ones(len(by_cell))), limit)
        title = f"bin {number}: {with_error(float(one['rotation_deg']), float(one['rotation_error_deg']))}°"
        if one["rotation_freedom"] > 0:
            title += f"\nχ² = {one['rotation_chi2']:.0f} for {one['rotation_freedom']:.0f} degrees of freedom"
        axes.set_title(title, fontsize=10)
    figure.colorbar(shown, ax=panels, label="turn, north through east [deg]", aspect=25, shrink=0.8)
    figure.suptitle("Rotation of the proxy angles")
    label_sky(figure)
    return figure
