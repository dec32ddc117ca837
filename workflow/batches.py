"""One task of a run: the three lazy stages for a few realisations, computed where the task starts.

The scheduler sees one task and one small result for each batch, and no map ever leaves its worker.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask.array as da
import dask.base
import numpy as np
import xarray as xr

from radiowl.arrays import Integer, Real
from radiowl.draws import Stream

from .graphs import FIELDS, MAP_DIMS, layer
from .maps import estimate
from .powers import spectra
from .sky import rotated_sky, signal_node, simulated_sky, true_fields
from .store import Store
from .survey import Survey


@dataclass(frozen=True, eq=False)
class Suite:
    """What a set of realisations simulates. `name` is its group under /realisations."""

    name: str
    estimators: list[str]
    size: int
    stream: Stream
    #: Square roots of the spectra that the galaxies feel. None: no signal.
    signal: Real | None = None
    #: For each estimator, square roots of spectra whose fields are added to its maps.
    added: list[Real] = field(default_factory=list)
    #: How many realisations' maps to store, and where.
    keep_maps: int = 0
    store: Store | None = None


class Batch(NamedTuple):
    cl: Real  # (realisation, estimator, mode, pair, band)
    truth: Real
    unstable: Integer  # (realisation, estimator)


def realise(
    survey: Survey, suite: Suite, numbers: Integer, checkpoint: Callable[[], None] = lambda: None
) -> Batch:
    """`checkpoint` is called between steps, and may raise to stop the work."""
    cell_chunk = survey.config.chunks.cell
    if survey.rotates:
        sky = rotated_sky(survey, suite.stream, numbers, cell_chunk)
    else:
        signal = None if suite.signal is None else signal_node(suite.signal)
        sky = simulated_sky(survey, signal, suite.stream, numbers, len(numbers), cell_chunk)
    return measure(survey, suite, sky, checkpoint)


def measure(
    survey: Survey, suite: Suite, sky: xr.Dataset, checkpoint: Callable[[], None] = lambda: None
) -> Batch:
    numbers = sky["realisation"].values
    maps = estimate(sky, suite.estimators)
    if suite.added:
        lazy_numbers = da.from_array(numbers, -1)
        added = da.stack(
            [true_fields(survey, signal_node(x), suite.stream, lazy_numbers) for x in suite.added], axis=1
        )
        maps = maps.assign({name: maps[name].variable + added[:, :, :, k] for k, name in enumerate(FIELDS)})

    wanted: dict[Any, Any] = {"unstable": maps["unstable"].data.sum(axis=(2, 3))}
    if survey.config.monte_carlo.realisations:
        wanted["cl"] = spectra(maps)["cl"].data
        if suite.signal is not None:
            samples = {survey.sample_of(name): name for name in suite.estimators}
            wanted |= {sample: spectra(sky, weights_of=name)["cl"].data for sample, name in samples.items()}
    if suite.store and numbers.min() < suite.keep_maps:
        kept = {name: maps.sel(estimator=name) for name in suite.estimators} | (
            {"truth": sky} if "ia1" in sky else {}
        )
        wanted["saved"] = [_save_maps(suite, name, dataset) for name, dataset in kept.items()]

    callbacks = [(None, None, lambda *_: checkpoint(), None, None)]
    (results,) = dask.base.compute(wanted, scheduler="synchronous", optimize_graph=False, callbacks=callbacks)
    cl = results.get("cl", np.zeros((len(numbers), len(suite.estimators), 0, 0, 0)))
    truth = [results.get(survey.sample_of(name), np.zeros_like(cl[:, 0])) for name in suite.estimators]
    return Batch(cl, np.stack(truth, axis=1), results["unstable"])


def _save_maps(suite: Suite, group: str, maps: xr.Dataset) -> Any:
    fields = [(maps[name].transpose(*MAP_DIMS).data.rechunk({2: -1}), "rbc") for name in FIELDS]
    numbers, bins = da.from_array(maps["realisation"].values, -1), da.arange(maps.sizes["bin"], chunks=1)
    constants = [(value, None) for value in (suite.store, group, suite.keep_maps)]
    return layer(_write_maps, "rb", (numbers, "r"), (bins, "b"), *constants, *fields, dtype=bool)


def _write_maps(
    numbers: Integer, bins: Integer, store: Store, group: str, keep: int, *fields: list[Real]
) -> Any:
    """Each stored chunk is one realisation of one bin, so it has one writer."""
    for name, (block,) in zip(FIELDS, fields, strict=True):
        array = store.array(f"maps/{group}/{name}", writable=True)
        for number, values in zip(numbers, block, strict=True):
            if number < keep:
                array[int(number), int(bins[0])] = values[0]
    return np.ones((len(numbers), 1), bool)
