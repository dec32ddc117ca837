"""The tables and figures of Whittaker, Brown & Battye (2015), from radiowl's own kernel and graphs."""

from pathlib import Path

import xarray as xr

from radiowl.errors import InputError

from ..control.controller import run
from ..control.progress import Progress
from ..outputs.plots.drawing import png
from ..outputs.saving import check_output, write_output
from ..settings.config import Config, flattened, recorded
from ..settings.loading import load_config
from ..storage.identity import COMPLETE
from ..storage.opening import open_suite
from . import cells, figures, tables

#: A tenth of the area, with the paper's cells, since CBB's bias depends on the galaxies in each.
QUICK = {"sky.area_deg2": 330, "spectra.lmax": 1024, "monte_carlo.mocks": 32, "monte_carlo.realisations": 32}
#: What may differ in a store that is reused. The outputs then say how.
_SIZE = ("sky.", "spectra.", "monte_carlo.", "name", "seed", "fit.", "assumed.theory.")


def reproduce(folder: Path, store: str | None, quick: bool, threads: int | None) -> bool:
    """Write table1.csv to table3.csv and figure1.png to figure10.png. Return whether the suite converged."""
    check_output(folder / "table1.csv")
    if store:
        tree = _reuse(store)
    else:
        tree = run(
            load_config("paper", QUICK if quick else {}),
            folder / ("paper-quick.zarr" if quick else "paper.zarr"),
            threads=threads,
        )
    sky_note = _sky_note(tree, quick)
    Progress(True).say("Drawing single cells for tables 1 and 2, and figures 1 to 7")
    scatter, sweeps = cells.scatter_test(), cells.bias_sweeps(1000 if quick else 10_000)
    sweep_note = "Quick run: 1,000 realisations in each panel, where the paper has 10,000" if quick else ""
    drawn = [
        figures.bias_figure(sweeps, "bb", sweep_note),
        figures.scatter_figure(scatter, ["cbb", "bb"]),
        figures.bias_figure(sweeps, "cbb", sweep_note),
        figures.galaxies_figure(),
        figures.scatter_figure(scatter, ["fao", "hybrid"]),
        figures.bias_figure(sweeps, "fao", sweep_note),
        figures.bias_figure(sweeps, "hybrid", sweep_note),
        figures.bb_spectra_figure(tree, sky_note),
        figures.angle_spectra_figure(tree, sky_note),
        figures.errors_figure(tree, sky_note),
    ]
    for number, figure in enumerate(drawn, 1):
        write_output(folder / f"figure{number}.png", png(figure, 120))
    rows = (
        tables.cell_rows(scatter, ["bb", "cbb"]),
        tables.cell_rows(scatter, ["fao", "hybrid"]),
        tables.bias_rows(tree),
    )
    for number, table in enumerate(rows, 1):
        write_output(folder / f"table{number}.csv", tables.as_csv(table, sky_note if number == 3 else ""))
    return bool(tree.attrs["status"] == COMPLETE)


def _differences(tree: xr.DataTree) -> dict[str, object]:
    """The settings in which a store differs from the built-in suite that it is most like."""
    stored = flattened(recorded(Config.model_validate(tree.attrs["config"])))
    paper = flattened(recorded(load_config("paper-twins" if stored["monte_carlo.twins"] else "paper")))
    return {key: value for key, value in stored.items() if key not in paper or value != paper[key]}


def _reuse(store: str) -> xr.DataTree:
    tree = open_suite(store)
    cure = "Make one with radiowl run paper."
    if physics := [key for key in _differences(tree) if not key.startswith(_SIZE)]:
        raise InputError(f"{store} is not a paper suite: its {physics[0]} differs. {cure}")
    if "spectra" not in tree or not set(tables.BIAS) <= set(
        tree.attrs["config"]["monte_carlo"]["estimators"]
    ):
        raise InputError(f"{store} does not hold finished spectra for {', '.join(tables.BIAS)}. {cure}")
    return tree


def _sky_note(tree: xr.DataTree, quick: bool) -> str:
    """Say so if the spectra are not from the full-size suite. Only numbers go in, never a user's text."""
    changed = {
        key
        for key in _differences(tree)
        if not key.startswith(("name", "seed", "monte_carlo.keep_maps", "fit.", "assumed."))
    }
    notes = [] if tree.attrs["status"] == COMPLETE else ["Not converged"]
    if changed:
        settings, top = tree.attrs["config"]["monte_carlo"], int(tree["spectra/ell_below"].max()) - 1
        notes.append(
            f"{'Quick run on a smaller sky' if quick else 'Not the built-in paper suite'}: "
            f"{tree['survey'].sizes['cell']} cells; lmax {top}; {settings['mocks']} mocks; "
            f"{settings['realisations']} realisations"
        )
    return ". ".join(notes)
