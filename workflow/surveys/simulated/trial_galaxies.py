"""A few galaxies from all over a simulated survey, on which a user's functions are tried and measured."""

import math

import numpy as np

from radiowl.arrays import Real
from radiowl.catalogues.binning import Sources
from radiowl.draws import Key, Stream
from radiowl.sky.geometry import Geometry

from ...functions.calls import estimator_terms
from ...functions.trials import TRIAL_SOURCES
from ...settings.user_functions import UserFunction
from ..source_lists import BinSky
from .drawn_sources import draw_sources
from .simulated_galaxies import SimulatedGalaxies

#: The size of the true fields in a trial, and the shear from which a response is measured.
_SHEAR = 0.02
#: So many galaxies measure a response to about 1%, even if the estimator has a threshold.
_FOR_RESPONSE = 2**16


def _draw(
    geometry: Geometry, galaxies: SimulatedGalaxies, index: int, size: int, shear: complex | None
) -> Sources:
    """Some of one bin's galaxies, under fields that vary, or else the noise ensemble's under one shear.

    If any of the bin's galaxies lack an angle, half of these do.
    """
    pixel, share = geometry.pixel[:: math.ceil(len(geometry.pixel) / size)], galaxies.shares_with_angle[index]
    angles = np.full(len(pixel), math.ceil(size / len(pixel)))
    fields = _SHEAR * np.cos(np.outer([1, 2, 3, 4], np.arange(len(pixel))))
    if shear is not None:
        fields = np.outer([shear.real, shear.imag, 0, 0], np.ones(len(pixel)))
    counts, key = [angles, angles * (1 if share == 1 else 2)], Key(0, Stream.MODEL)
    model = galaxies.truth[index] if shear is None else galaxies.as_seen(galaxies.lensed)[index]
    sky = BinSky(fields.astype(np.float32))
    return draw_sources(geometry, key, model, index, pixel, counts, sky, galaxies.faraday)[0]


def trial_sources(geometry: Geometry, galaxies: SimulatedGalaxies) -> Sources:
    bins = len(galaxies.truth)
    return Sources.joined([_draw(geometry, galaxies, k, TRIAL_SOURCES // bins, None) for k in range(bins)])


def own_signal_of(estimator: UserFunction, geometry: Geometry, galaxies: SimulatedGalaxies) -> Real:
    """`SimulatedGalaxies.own_signal`, for a user's estimator. Its response to shear is measured."""
    to_shear = np.full((len(galaxies.truth), 2), np.nan)
    for index, share in enumerate(galaxies.shares_with_angle):
        response = np.zeros(1 + estimator.has_ia)
        for direction in (1, -1, 1j, -1j):  # All but the response cancels between these.
            sources = _draw(geometry, galaxies, index, _FOR_RESPONSE, _SHEAR * direction)
            # The noise ensemble's galaxies are lensed one by one, and their true_shear is 0.
            sources = sources._replace(true_shear=0 * sources.e, turn=0 * sources.weight)
            terms = estimator_terms(estimator, sources)
            weight = np.where(sources.p != 0, share, 0 if estimator.needs_angle else 1 - share)
            response += np.real(np.average(terms, axis=0, weights=weight) / (4 * _SHEAR * direction))
        to_shear[index, : len(response)] = galaxies.resolved_shear[index] * response
    return np.array([np.outer(x, x) for x in to_shear])
