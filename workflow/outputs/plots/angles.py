"""Plots of the proxy angles' checks, and of their Faraday turn.

`radiowl.workflow.plots` makes them public.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from radiowl.errors import InputError

from ...storage.opening import stored_group
from ..tables.plain import with_error
from .drawing import BLUE, GREY, VERMILION, Canvas, Size, Target
from .sky_maps import SKY_LABELS, Squares


def _checks(tree: xr.DataTree) -> xr.Dataset:
    if "proxy" not in tree or "alignment" not in tree["proxy"]:
        raise InputError(
            "This store has no checks of a catalogue's angles. Run a catalogue that has some into it."
        )
    return stored_group(tree, "proxy").load().dropna("bin", subset=["measured"])


def alignment(tree: xr.DataTree, *, figure: Target = None, size: Size = None) -> Figure:
    """How well a catalogue's polarisation angles line up with its shapes, against their ellipticity.

    Δα is the angle between a source's major axis and its proxy angle. The lines are what the assumed errors
    predict.

    Args:
        tree: A catalogue's store, from `open_suite` or `run`.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("raw.zarr")  # from the tutorial on a catalogue
        >>> plots.alignment(tree).savefig("alignment.pdf")
    """
    canvas, checks = Canvas(figure, size), _checks(tree)
    panels = canvas.panels(canvas.rows_of(checks.sizes["bin"], 4, 2.2), 2.9, 2.3)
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
                label=f"model of {label}",
            )
        points = int(one["alignment"].count())
        verdict = f"χ² = {one['alignment_chi2']:.0f} for {points} points" if points else "too few sources"
        axes.set_title(f"bin {number}: {verdict}", fontsize=10)
        axes.axhline(0, color=GREY, linewidth=0.5)
        axes.set_xlim(left=0)
    canvas.label("observed |e|", "alignment")
    return canvas.finish("Alignment of the proxy angles with the shapes")


def rotation(tree: xr.DataTree, *, figure: Target = None, size: Size = None) -> Figure:
    """A map of the mean angle from a catalogue's shapes to its proxy angles. It should be only noise.

    Args:
        tree: A catalogue's store, from `open_suite` or `run`.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("raw.zarr")  # from the tutorial on a catalogue
        >>> plots.rotation(tree).savefig("rotation.pdf")
    """
    canvas, checks, squares = Canvas(figure, size, True), _checks(tree), Squares.of(tree, across=128)
    panels = canvas.panels(canvas.rows_of(checks.sizes["bin"], 4, 2.4), 3.0, 3.0)
    turns = np.abs(checks["rotation_map_deg"].values)
    limit = float(np.nanmax(turns)) if np.isfinite(turns).any() else 1.0
    for axes, number in zip(panels, checks["bin"].values, strict=True):
        one = checks.sel(bin=number)
        by_cell = one["rotation_map_deg"].values[one["patch_of_cell"].values]
        shown = squares.draw(axes, squares.mean(by_cell, np.ones(len(by_cell))), limit)
        title = f"bin {number}: {with_error(float(one['rotation_deg']), float(one['rotation_error_deg']))}°"
        if one["rotation_freedom"] > 0:
            title += f"\nχ² = {one['rotation_chi2']:.0f} for {one['rotation_freedom']:.0f} d.o.f."
        axes.set_title(title, fontsize=10)
    canvas.figure.colorbar(shown, ax=panels, label="turn, north through east [deg]", aspect=25, shrink=0.8)
    canvas.label(*SKY_LABELS)
    return canvas.finish("Rotation of the proxy angles")


def derotation(
    tree: xr.DataTree, *, realisation: int = 0, figure: Target = None, size: Size = None
) -> Figure:
    """Maps of the Faraday turn that the sources measured, and of its error.

    A simulation's also shows the true turn, and what is left: the true turn minus the measured one.

    Args:
        tree: A store with `derotation.measure` or a Faraday screen, from `open_suite` or `run`.
        realisation: The mock, counted from 0. A store has the turns of the first `monte_carlo.keep_maps`.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("raw.zarr")  # from the tutorial on a catalogue
        >>> plots.derotation(tree).savefig("turn.pdf")
    """
    if "derotation" not in tree or realisation not in tree["derotation/realisation"]:
        raise InputError(
            f"This store has no Faraday turn for realisation {realisation}. See derotation.measure and "
            "monte_carlo.keep_maps."
        )
    group, squares = (
        stored_group(tree, "derotation").sel(realisation=realisation),
        Squares.of(tree, across=256),
    )
    names = {"true turn": "true_turn_deg", "measured turn": "turn_deg"}
    turns = {title: np.radians(group[name].values) for title, name in names.items() if name in group}
    if len(turns) == 2:
        turns["true minus measured"] = turns["true turn"] - turns["measured turn"]
    even, images = np.ones(group.sizes["cell"]), {}
    for title, turn in turns.items():  # An angle of 90° is one of −90°.
        images[title] = (
            np.degrees(np.arctan2(*(squares.mean(x(2 * turn), even) for x in (np.sin, np.cos)))) / 2
        )
    canvas = Canvas(figure, size, True)
    panels = canvas.panels(canvas.rows_of(len(images) + ("error_deg" in group), 2, 1.6), 3.4, 2.7)
    limit = max(float(np.nanpercentile(np.abs(next(iter(images.values()))), 99.5)), 1.0)
    for axes, (title, image) in zip(panels, images.items(), strict=False):
        axes.set_title(title, fontsize=10)
        canvas.figure.colorbar(squares.draw(axes, image, limit), ax=axes, label="deg")
    if "error_deg" in group:
        error = squares.mean(group["error_deg"].values, even)
        shown = squares.draw(panels[-1], error, 1)
        shown.set(cmap="viridis", clim=(0, np.nanmax(error)))
        panels[-1].set_title("error of the measured turn", fontsize=10)
        canvas.figure.colorbar(shown, ax=panels[-1], label="deg")
    canvas.label(*SKY_LABELS)
    return canvas.finish("Faraday turn of the proxy angles, from north through east")
