"""The noise suite of a real catalogue: its own galaxies, each turned by a random angle."""

from collections import Counter

import numpy as np

from radiowl.arrays import Complex
from radiowl.binning import add_turned
from radiowl.draws import Key

from ..errors import RunError
from ..survey import Survey


def rotated_sums(survey: Survey, keys: list[Key]) -> Complex:
    """Read the catalogue once for all these realisations. Return (sum, realisation, bin, cell)."""
    assert survey.sources is not None
    geometry, bins = survey.geometry, len(survey.bins)
    cell_of = np.zeros(geometry.grid_size, np.int32)
    cell_of[geometry.pixel] = np.arange(survey.cells)
    scale, used = survey.populations["all"].scale, 0
    totals = np.zeros((len(keys), bins * survey.cells, 6), np.complex64)
    for batch in survey.sources.read(survey.sources.parts, geometry, Counter()):
        batch = batch._replace(weight=batch.weight / scale[batch.bin])
        add_turned(batch, batch.bin * survey.cells + cell_of[batch.pixel], keys, totals)
        used += len(batch.e)
    if used != survey.populations["all"].count.sum():
        raise RunError("The catalogue changed while the suite ran. Restore it, or start a new store.")
    sums = np.moveaxis(totals.reshape(len(keys), bins, survey.cells, 6), -1, 0)
    for part, population in ((sums[:5], survey.populations["angle"]), (sums[5:], survey.populations["all"])):
        part *= (scale[:, None] / np.where(population.weight > 0, population.weight, np.inf)).astype(
            np.float32
        )
    return sums
