"""The variance of the noise in each cell of the maps, from which a mass map's noise follows.

A catalogue's run measures it and stores it, since that needs the sources. A mock's is in its stored maps,
as their difference from the truth.
"""

import warnings

import numpy as np
import xarray as xr
from dask.delayed import delayed

from radiowl.arrays import Complex, Integer, Real
from radiowl.draws import Stream
from radiowl.errors import RadiowlWarning
from radiowl.estimators.sums import Sample

from ..storage.opening import stored_group
from ..storage.stored_settings import stored_config
from ..surveys.observation import Compute, Observation
from ..surveys.populations import SUFFIXES, Population
from ..surveys.sampler import SomeSampler
from ..surveys.survey import Survey
from .estimate import estimate
from .graphs import sampler_node, survey_node
from .simulate import lazy_sky

GROUP = "map_noise"
#: These give a cell's variance to 25%, and so the noise of a map that is smoothed by one cell to about 2%.
REALISATIONS = 16
#: A mock's cells are pooled with those of about the same weight, in groups of at least so many.
_POOLED = 2000


def measured_variance(observation: Observation, batch: int, compute: Compute) -> xr.Dataset:
    """The store's group, from zero-signal realisations, of which so many are made at a time."""
    survey = observation.survey
    shared = survey_node(survey), sampler_node(survey, observation.noise, Stream.NOISE)
    total = np.zeros((len(survey.config.estimators), len(survey.bins), survey.cells))
    for start in range(0, REALISATIONS, batch):
        numbers = np.arange(start, min(start + batch, REALISATIONS))
        total = compute(delayed(_with_squares)(*shared, numbers, delayed(total, traverse=False)))
    variance = ("estimator", "bin", "cell"), (total / (2 * REALISATIONS)).astype(np.float32)
    labels = {"estimator": np.array(survey.config.estimators, object), "bin": survey.bins}
    return xr.Dataset({"variance": variance}, labels)


def _with_squares(survey: Survey, sampler: SomeSampler, numbers: Integer, total: Real) -> Real:
    """Add each realisation's |γ|² in turn, so that no bit depends on the size of a batch."""
    names = survey.config.estimators
    maps = estimate(lazy_sky(survey, names, sampler, None, Stream.NOISE, numbers, len(numbers), None), names)
    for squares in (maps["gamma1"] ** 2 + maps["gamma2"] ** 2).data.compute(scheduler="synchronous"):
        total = total + squares
    return total


def stored_populations(tree: xr.DataTree) -> dict[Sample, Population]:
    survey = stored_group(tree, "survey")
    return {
        sample: Population(survey[f"count{suffix}"].values, survey[f"weight{suffix}"].values)
        for sample, suffix in SUFFIXES.items()
    }


def stored_variance(tree: xr.DataTree, estimator: str, weights: Real) -> Real:
    """The variance of one component of an estimator's shear, over (bin, cell) as its `weights` are."""
    if GROUP in tree.children:
        return np.asarray(stored_group(tree, GROUP)["variance"].sel(estimator=estimator).values)
    config, maps = stored_config(tree.attrs), stored_group(tree, f"maps/{estimator}").isel(realisation=0)
    if config.catalogue:
        warnings.warn(
            "This store lacks the noise of its maps, since it is unfinished or from an older radiowl. So the "
            "noise is taken from the maps' own scatter, which holds the signal too. To measure it, run the "
            "suite again. That keeps all its results.",
            RadiowlWarning,
            stacklevel=3,
        )
    truth = None if config.catalogue else stored_group(tree, "maps/truth").isel(realisation=0)
    variances = []
    for index, weight in enumerate(weights):
        known = [] if truth is None else [_complex(truth.isel(bin=index), x) for x in ("gamma", "ia")]
        variances.append(_pooled(_complex(maps.isel(bin=index), "gamma"), known, weight))
    return np.array(variances, np.float32)


def _complex(maps: xr.Dataset, name: str) -> Complex:
    return np.asarray(maps[f"{name}1"].values + 1j * maps[f"{name}2"].values, complex)


def _pooled(shear: Complex, signals: list[Complex], weight: Real) -> Real:
    """The variance that is left once the best multiples of these signals are taken off."""
    used, variance = np.flatnonzero(weight > 0), np.zeros(len(weight))
    if not (len(used) and np.isfinite([shear, *signals]).all()):  # The store is unfinished.
        return variance * (np.nan if len(used) else 1)
    used = used[np.argsort(weight[used], kind="stable")]
    left, *basis = (x[used] * np.sqrt(weight[used]) for x in (shear, *signals))
    if basis:
        left = left - np.linalg.lstsq(np.transpose(basis), left)[0] @ basis
    # Cells of equal weight stay together.
    starts = np.unique(np.searchsorted(weight[used], weight[used][: max(len(used) - _POOLED, 1) : _POOLED]))
    for cells, own in zip(np.split(used, starts[1:]), np.split(left, starts[1:]), strict=True):
        variance[cells] = np.mean(np.abs(own) ** 2) / (2 * weight[cells])
    return variance
