"""Reduce a catalogue, in a Dask graph, to its footprint, its counts and its cell sums."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NotRequired, TypeAlias, TypedDict

import numpy as np
import xarray as xr
from dask.delayed import delayed

from radiowl.arrays import Complex, Integer, Real
from radiowl.catalogues import binning
from radiowl.catalogues.binning import MODULUS_EDGES, Census, Tally
from radiowl.catalogues.patches import Cells
from radiowl.catalogues.shear_response import calibrated
from radiowl.errors import InputError
from radiowl.estimators.formulas import STANDARD, with_angles
from radiowl.estimators.sums import Sample
from radiowl.galaxies.shapes import Shapes, histogram_shapes
from radiowl.sky.geometry import Geometry, nested_keys

from ...functions.trials import needs_trial
from ...notes import Notes
from ...readers.catalogues.cleaning import ANGLE_ROLES
from ...readers.catalogues.column_checks import SAMPLE_ROWS, check_columns, why_no_angles
from ...readers.catalogues.copies import describe_copies, sampled_rows, telling_column
from ...readers.catalogues.duplicates import Neighbours, find_repeats
from ...readers.catalogues.row_counts import RowCounts
from ...readers.catalogues.rules import rules_of
from ...readers.catalogues.sources import Part, SourceFiles
from ...readers.maps.footprint import allowed_region, band_edges, make_grid
from ...settings.config import Config
from ...settings.sections import DEFAULT_ESTIMATORS, MAX_BINS
from ..observation import Compute
from ..populations import Population
from ..turn_report import window_of
from .calibrating import (
    better_corrections,
    with_distortion_scale,
    with_first_amplitudes,
    with_response,
    with_told_noise,
)
from .derotating import measure_turn, with_turn_terms, without_turn_terms
from .flat_field import fit_flat_field
from .folding import fold
from .trial_rows import with_tried_functions

_Counted: TypeAlias = tuple[Census, RowCounts, Neighbours]
#: A census is taken again only for rare catalogues: see `better_corrections`.
_MOST_CENSUSES = 6
#: Tiles that overlap repeat fewer rows than this for each source, and versions of every source more.
_MANY_COPIES = 0.5


class RowTally(TypedDict):
    """What became of a catalogue's rows, as the store's attribute `catalogue` has it."""

    rows: int
    used: int
    with_angle: int
    without_angle: int
    dropped: dict[str, int]
    bin_labels: list[int]
    listed_twice: NotRequired[int]
    #: Of the rows that are used, those whose polarisation falls short, by the words that say how.
    shortfalls: NotRequired[dict[str, int]]


@dataclass(frozen=True)
class Findings:
    """What the first reads of a catalogue found.

    `config` has the defaults that depend on the data filled in.
    """

    config: Config
    sources: SourceFiles
    grid: Geometry
    pixel: Integer
    populations: dict[Sample, Population]
    sums: Complex  # (sum of `FIRST_READ`, bin, cell)
    shapes: list[Shapes | None]  # of the galaxies with an angle, where a bin has any
    #: For its statistics of each bin.
    census: Census
    #: Σ w Im(p e*), and the sum of its terms' squares: (2, bin, cell).
    turns: Real
    rows: RowTally
    tally: RowCounts
    #: Those of the templates, over (template, bin, cell).
    scores: Real
    #: The store's group, if the turn was measured.
    derotation: xr.Dataset | None

    @cached_property
    def footprint(self) -> Geometry:
        return self.grid.on(self.pixel, np.zeros(0, int))

    @cached_property
    def keys(self) -> Integer:
        return nested_keys(self.footprint)

    def cells(self, index: int, sample: Sample) -> Cells:
        population = self.populations[sample].part(index, slice(None))
        assert population.weight2 is not None
        mean = self.sums[binning.FIRST_READ.index("e" if sample == "angle" else "e_all"), index]
        return Cells(population.weight, population.weight2, population.weight * mean)

    def proxies(self, index: int) -> Complex:
        """Σ w p in each cell."""
        return np.asarray(
            self.populations["angle"].weight[index] * self.sums[binning.FIRST_READ.index("p"), index]
        )


def _labels(sources: SourceFiles, parts: list[Part]) -> set[float]:
    labels, rules = set[float](), rules_of(sources.settings)
    for part in parts:
        for rows in sources.batches(part, ["bin", *(rule.role for rule in rules)]):
            wanted = [
                rows["bin"] >= 0,
                *(rows[rule.role] == 1 for rule in rules),
            ]
            labels.update(np.unique(rows["bin"][np.all(wanted, axis=0)]).tolist())
            if len(labels) > MAX_BINS or any(label % 1 for label in labels):
                raise InputError(
                    f"{sources.tables[part[0]].path}: {sources.columns[part[0]]['bin'].name} must hold at "
                    f"most {MAX_BINS} whole-number labels. For redshifts, use catalogue.columns.z."
                )
    return labels


def _count(sources: SourceFiles, parts: list[Part], grid: Geometry, for_turn: bool) -> _Counted:
    tally, neighbours = Tally(sources.bins, grid.grid_size), Neighbours.of(sources)
    rows = RowCounts(stride=math.ceil(max(sources.rows, 1) / SAMPLE_ROWS))
    for batch in sources.read(parts, grid, rows):
        tally.add(with_turn_terms(batch) if for_turn else batch)
        neighbours.add(batch)
    census = tally.finish()
    # Thousands of small pieces would pin down the heap, and memory would grow with the rows.
    rows.sample = {role: [np.concatenate(pieces)] for role, pieces in rows.sample.items()}
    return census, rows, neighbours.joined()


def _add_up(first: _Counted, second: _Counted) -> _Counted:
    return first[0] + second[0], first[1] + second[1], first[2] + second[2]


def _without_repeats(sources: SourceFiles, compute: Compute) -> SourceFiles:
    if sources.settings.duplicates != "keep_one":
        return sources
    every_row = delayed(replace(sources, repeats={}), traverse=False)
    return replace(sources, repeats=compute(delayed(find_repeats)(every_row)))


def _corrected_census(
    config: Config, sources: SourceFiles, grid: Geometry, notes: Notes, compute: Compute
) -> tuple[SourceFiles, _Counted, xr.Dataset | None]:
    """How later reads get the calibrated and derotated galaxies, their census, and any /derotation."""
    for_turn = config.derotation.measure and bool(set(ANGLE_ROLES) & set(sources.columns[0]))
    sources = _without_repeats(
        with_distortion_scale(with_told_noise(config, sources), grid, compute), compute
    )
    better: SourceFiles | None = with_first_amplitudes(sources, grid, compute)
    for _ in range(_MOST_CENSUSES):
        sources = better or sources
        census, tally, neighbours = fold(sources, compute, _count, _add_up, grid, for_turn)
        if not len(census.slot):
            raise _nothing_usable(sources, tally)
        if (better := better_corrections(config, sources, tally)) is None:
            break
        if better.converts_distortions != sources.converts_distortions:  # More rows are usable now.
            better = _without_repeats(better, compute)
    else:
        notes.warn("The templates' amplitudes did not settle. Check that Q, U and I have one unit.")
    sources = with_response(config, sources, tally, notes)
    if config.systematic and config.systematic.function:
        sources = replace(sources, systematic=config.systematic)
        census = fold(sources, compute, _count, _add_up, grid, for_turn)[0]
    elif sources.corrections.response is not None:
        census = calibrated(census, sources.corrections.response, grid.grid_size)
    derotation = None
    if for_turn and census.totals[:, binning.COUNT].any():
        turns, derotation = measure_turn(census, grid, config.derotation, notes)
        sources = replace(sources, turns=turns)
        census = fold(sources, compute, _count, _add_up, grid, False)[0]
    elif for_turn:
        census = without_turn_terms(census)
    return sources, (census, tally, neighbours), derotation


def _nothing_usable(sources: SourceFiles, tally: RowCounts) -> InputError:
    path, rules = sources.tables[0].path, rules_of(sources.settings)
    for rule in (rule for rule in rules if tally.rows and not tally.passed[str(rule)]):
        examples = sources.tables[0].examples(sources.columns[0][rule.role].name)
        return InputError(
            f"catalogue.select: no row of {path} has {rule}. That column begins with {examples}. "
            "Change the rule."
        )
    reasons = ", ".join(f"{count} {reason}" for reason, count in sorted(tally.dropped.items()) if count)
    settings = f"catalogue.columns{', catalogue.select' if rules else ''} and [sky]"
    return InputError(f"{path} has no usable source ({reasons or 'no rows'}). Check {settings}.")


def take_census(
    config: Config, sources: SourceFiles, notes: Notes, compute: Compute, partners: Sequence[SourceFiles] = ()
) -> Findings:
    """A flat field that has no set size makes room for the sources of these `partners`."""
    if "bin" in sources.columns[0]:
        sources = sources.with_labels(fold(sources, compute, _labels, operator.or_))
    sources = sources.with_cuts(config.radio).within(allowed_region(config.sky, notes))
    if needs_trial(config):
        config, sources = with_tried_functions(config, sources, notes, compute)
    if config.sky.geometry == "flat":
        config = fit_flat_field(config, sources, partners, compute)
    grid = make_grid(config.sky, notes)
    band_edges(config, grid)  # Refuse bad bands before the long read.
    window_of(config.derotation, grid)
    sources, (census, tally, neighbours), derotation = _corrected_census(
        config, sources, grid, notes, compute
    )
    by_rule = {
        reason: tally.dropped[reason] for rule in rules_of(sources.settings) if (reason := f"not {rule}")
    }
    dropped = by_rule | dict(sorted((reason, count) for reason, count in tally.dropped.items() if count))
    bins, pixels = np.divmod(census.slot, grid.grid_size)
    pixel = binning.distinct(pixels)
    cell = np.searchsorted(pixel, pixels)

    def dense(values: Real) -> Real:
        result = np.zeros((sources.bins, len(pixel)), values.dtype)
        result[bins, cell] = values
        return result

    totals = census.totals
    used, with_angle = (int(totals[:, column].sum()) for column in (binning.COUNT_ALL, binning.COUNT))
    angle = Population(*(dense(totals[:, binning.COUNT + k]) for k in range(3)))
    everything = (
        angle
        if used == with_angle
        else Population(*(dense(totals[:, binning.COUNT_ALL + k]) for k in range(3)))
    )
    weights = [totals[:, binning.WEIGHT]] * 5 + [totals[:, binning.WEIGHT_ALL]]
    pairs = totals[:, binning.SUMS :].view(complex).T
    sums = np.array(
        [dense((x / np.where(w > 0, w, 1)).astype(np.complex64)) for x, w in zip(pairs, weights, strict=True)]
    )
    shapes = [histogram_shapes(MODULUS_EDGES, part) if part.any() else None for part in census.histogram]
    rows: RowTally = {
        "rows": tally.rows,
        "used": used,
        "with_angle": with_angle,
        "without_angle": used - with_angle,
        "dropped": dropped,
        "bin_labels": [int(label) for label in sources.selection.labels],
    }
    if tally.shortfalls.total():
        rows["shortfalls"] = dict(sorted((+tally.shortfalls).items()))
    check_columns(sources, tally, float(np.max(config.galaxies.shape_error)), notes)
    repeats = neighbours.repeats(used)
    _warn_of_copies(sources, tally, repeats, neighbours.one_in == 1, notes, compute)
    if repeats:
        rows["listed_twice"] = repeats
        if sources.bins > 1:  # Self pairs would miss the noise that two bins share.
            monte_carlo = config.monte_carlo.model_copy(update={"self_pairs": False})
            config = config.model_copy(update={"monte_carlo": monte_carlo})
    if not with_angle:
        config = _without_angles(config, why_no_angles(sources, tally), notes)
    populations: dict[Sample, Population] = {"angle": angle, "all": everything}
    turns = np.array([dense(totals[:, column]) for column in (binning.TURN, binning.TURN2)])
    scores = np.array([dense(column) for column in census.scores.T])
    statistics = replace(census, slot=np.empty(0, int), totals=np.empty(0), scores=np.empty(0))
    return Findings(
        config,
        sources,
        grid,
        pixel,
        populations,
        sums,
        shapes,
        statistics,
        turns,
        rows,
        replace(tally, sample={}),
        scores,
        derotation,
    )


def _warn_of_copies(
    sources: SourceFiles, tally: RowCounts, repeats: int, is_exact: bool, notes: Notes, compute: Compute
) -> None:
    """Warn that `repeats` of the rows that are used lie on another row."""
    dropped = tally.dropped["listed twice"]
    if not repeats and dropped < _MANY_COPIES * tally.used:
        return
    every_row = replace(sources, repeats={}, systematic=None)
    column = telling_column(every_row, fold(every_row, compute, sampled_rows, operator.add))
    if repeats:
        cure = 'catalogue.duplicates = "keep_one".'
        if sources.bins > 1 and set(ANGLE_ROLES) & set(sources.columns[0]):
            cure += " If the bins are two surveys, give the one with no polarisation as [optical.catalogue]."
        notes.warn(
            f"{'' if is_exact else 'About '}{repeats:,} sources lie within "
            f"{sources.settings.duplicate_arcsec:g}″ of another, beyond chance. If they are listed twice, "
            "their noise passes for signal in E and B. "
            + (f"{describe_copies(*column)} If they" if column else "If they")
            + f" come from overlapping tiles, set {cure}"
        )
    elif column:
        notes.warn(
            f'catalogue.duplicates = "keep_one" has dropped {dropped:,} rows, and kept whichever copy of '
            f"each source comes first. {describe_copies(*column)}"
        )


def _without_angles(config: Config, cause: str, notes: Notes) -> Config:
    if not with_angles(config.monte_carlo.estimators):
        return config
    if config.monte_carlo.estimators != DEFAULT_ESTIMATORS:
        cure = cause or "Set catalogue.columns.pol_angle (or stokes_q and stokes_u, or intrinsic_angle)"
        raise InputError(f'No source has an angle. {cure}, or set monte_carlo.estimators = ["standard"].')
    notes.warn(
        "No source has an angle, so only the standard estimator runs, and it takes any IA for shear."
        + (f" {cause}." if cause else "")
    )
    monte_carlo = config.monte_carlo.model_copy(update={"estimators": [STANDARD], "iterate": []})
    return config.model_copy(update={"monte_carlo": monte_carlo})
