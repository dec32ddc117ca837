"""A sample of each bin's sources, from which `adaptive` learns and the cost of leakage is found.

It has a fixed largest size, so the learning takes no more time or memory for a longer catalogue.
"""

import operator

import numpy as np

from radiowl.arrays import Real
from radiowl.catalogues.binning import POWER, POWER_WITHOUT
from radiowl.estimators.formulas import ESTIMATORS, with_angles
from radiowl.estimators.learning import is_in_training_set
from radiowl.estimators.predictions.leakage import false_shears
from radiowl.estimators.weights import Weights
from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.sample import GalaxySample, joined
from radiowl.sky.geometry import Geometry

from ...readers.catalogues.sources import Part, SourceFiles
from ..leakage_report import Leakage
from ..observation import Compute
from .census import Findings
from .folding import fold


def _shows_leakage(found: Findings) -> bool:
    return bool(with_angles(found.config.monte_carlo.estimators)) and all(
        {"stokes_i", "stokes_q", "stokes_error"} <= set(columns) for columns in found.sources.columns
    )


def _gather(
    sources: SourceFiles, parts: list[Part], footprint: Geometry, angles: Real
) -> list[tuple[int, GalaxySample]]:
    pieces = []
    for batch in sources.read(parts, footprint):
        sample = batch.sample(with_lots=True)
        assert sample.lot is not None
        is_training = (batch.p != 0) & is_in_training_set(sample.lot, angles[batch.bin])
        if sample.polarised_snr is None and sample.total_snr is not None:  # Other files may have Q and U.
            sample = sample._replace(polarised_snr=np.full(len(is_training), np.nan))
        pieces += [(index, sample.where(is_training & (batch.bin == index))) for index in range(sources.bins)]
    return pieces


def gather_training_sets(found: Findings, compute: Compute) -> list[GalaxySample]:
    """One training set for each bin. The files are read again only if something needs these."""
    trains = any(ESTIMATORS[name].is_trained for name in found.config.monte_carlo.estimators)
    if not (trains or _shows_leakage(found)):
        return []
    angles = found.populations["angle"].count.sum(axis=1)
    pieces = fold(found.sources, compute, _gather, operator.add, found.footprint, angles)
    samples = [joined([x for index, x in pieces if index == wanted]) for wanted in range(len(angles))]
    # In the order of their lots, and not of the files' rows.
    return [x.where(np.argsort(np.asarray(x.lot), kind="stable")) for x in samples]


def measure_leakage(
    found: Findings, training: list[GalaxySample], models: list[GalaxyModel], weights: list[Weights]
) -> Leakage | None:
    if not _shows_leakage(found) or not all(len(x.e) for x in training):
        return None
    names, cuts = found.config.monte_carlo.estimators, found.sources.selection.cuts or [0.0] * len(models)
    shares = found.populations["angle"].weight.sum(axis=1) / found.populations["all"].weight.sum(axis=1)
    by_bin = [false_shears(names, *one) for one in zip(training, cuts, models, weights, shares, strict=True)]
    return Leakage(names, np.transpose(by_bin), np.array([signal_rms(found, k) for k in range(len(models))]))


def signal_rms(found: Findings, index: int) -> float:
    """The rms of one component of what a cell's shapes share, from their pairs. NaN if no cell has a pair."""
    cells, pooled = found.cells(index, "all"), found.census.pooled[index]
    pairs = np.sum(cells.weight**2 - cells.weight2)
    products = np.sum(np.abs(cells.e) ** 2) - pooled[POWER] - pooled[POWER_WITHOUT]
    return float(np.sqrt(max(products, 0) / (2 * pairs))) if pairs > 1e-9 * cells.weight2.sum() else np.nan
