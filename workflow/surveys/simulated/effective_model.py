"""The galaxies that an estimator's model can describe, and that look most like a simulation's real discs."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from radiowl.catalogues.alignment_by_shape import Alignment
from radiowl.catalogues.binning import MODULUS_EDGES, Sources, Tally
from radiowl.estimators.predictions.drawn import model_sample
from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.shapes import histogram_shapes


def told_model(model: GalaxyModel) -> GalaxyModel:
    """The model that the estimators are told: IA adds to the shapes, and any lumps are a further shape
    error.
    """
    if model.alignment == "shift" and not model.lumpiness:
        return model
    shape_error = math.hypot(model.shape_error, model.lumpiness)
    return replace(model, alignment="shift", lumpiness=0.0, shape_error=shape_error)


@lru_cache(maxsize=64)
def effective_model(model: GalaxyModel) -> GalaxyModel:
    """The model that the estimators use.

    With [radio], it is what a catalogue of these galaxies would give with every setting on "measure".

    It has one shape error, the rms of the sources' own.
    """
    if model.radio is None:
        return told_model(model)
    sample = model_sample(model)
    assert sample.shape_error is not None
    tally, nowhere = Tally(1, 1), np.zeros(len(sample.e), np.int64)
    tally.add(
        Sources(nowhere * 0.0, nowhere * 0.0, nowhere, nowhere, sample.e, sample.p, np.ones(len(nowhere)))
    )
    census, told = tally.finish(), told_model(model)
    shape_error = math.sqrt(told.shape_error**2 + np.mean(sample.shape_error**2, dtype=float))
    fit = Alignment.of(census.histogram[0], census.alignment[0]).fit(
        replace(told, radio=None, own_turn=0.0, shape_error=shape_error),
        ("angle_error", "outlier_fraction", "round_angle_error"),
        0.0,
    )
    return fit.model.with_measured_shapes(histogram_shapes(MODULUS_EDGES, census.histogram[0]))
