"""Measure a catalogue's turn from a census of its sources."""

from dataclasses import replace

import numpy as np
import xarray as xr

from radiowl.catalogues import binning
from radiowl.catalogues.binning import Census, Sources
from radiowl.catalogues.cell_turns import CellTurns
from radiowl.estimators.turn_terms import COLUMNS, as_turn_sums, turn_terms
from radiowl.faraday.measuring import MeasuredTurn
from radiowl.sky.geometry import Geometry

from ...notes import Notes
from ...settings.faraday_sections import Derotation
from ...variables import MEASURED_TURN
from ..turn_report import check_measured_turn, turn_variable, window_of


def with_turn_terms(batch: Sources) -> Sources:
    """The sources with their `turn_terms` as their last scores, for a census to add up."""
    terms = turn_terms(batch.sample(with_lots=False))
    return batch._replace(scores=terms if batch.scores is None else np.hstack([batch.scores, terms]))


def without_turn_terms(census: Census) -> Census:
    return replace(census, scores=census.scores[:, :-COLUMNS])


def measure_turn(
    census: Census, grid: Geometry, settings: Derotation, notes: Notes
) -> tuple[CellTurns, xr.Dataset]:
    """The checked turn of each cell that holds a source, and the store's group that describes it.

    The census is of sources `with_turn_terms`.
    """
    pixel, cell = np.unique(census.slot % grid.grid_size, return_inverse=True)
    totals, footprint = np.zeros((len(pixel), COLUMNS)), grid.on(pixel, np.zeros(0, int))
    binning.add_rows(np.ascontiguousarray(census.scores[:, -COLUMNS:]), cell, totals)
    sources = census.totals[:, binning.COUNT].sum()
    measured = MeasuredTurn(footprint, as_turn_sums(totals), sources, window_of(settings, grid))
    check_measured_turn(measured, settings, notes)
    variables = {
        name: (x.dims.split(), turn_variable(measured, name)[None]) for name, x in MEASURED_TURN.items()
    }
    group = xr.Dataset(variables, {"realisation": [0], "pixel": ("cell", pixel)})
    return CellTurns(pixel, measured.turn), group
