"""One task of a run: the three lazy stages for a few realisations, computed where the task starts.

The scheduler sees one task and one small result for each batch, and no map ever leaves its worker.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import dask.base
import numpy as np
import xarray as xr
from dask.array.core import Array

from radiowl.arrays import Boolean, Integer, Real
from radiowl.draws import Stream
from radiowl.sky.fields import TrueFields

from ..stages.estimate import estimate
from ..stages.graphs import Lazy, chunked, each_block, lazy_variable, node, rechunked, select
from ..stages.labels import FIELDS, MAP_DIMS
from ..stages.simulate import lazy_sky, true_fields
from ..stages.spectra import spectra
from ..storage.chunk_layout import Layout
from ..storage.store import Store
from ..surveys.sampler import SomeSampler
from ..surveys.survey import Sample, Survey


@dataclass(frozen=True, eq=False)
class Suite:
    """What a set of realisations simulates. `name` is its group under /realisations."""

    name: str
    estimators: list[str]
    size: int
    sampler: SomeSampler
    stream: Stream
    #: What the galaxies feel. None: no signal.
    signal: TrueFields | None = None
    #: For each estimator, fields that are added to its maps.
    added: list[TrueFields] = field(default_factory=list)
    #: How many realisations' maps to store, and where.
    keep_maps: int = 0
    store: Store | None = None


class Job(NamedTuple):
    """Some of a suite's realisations. They are computed in this many turns, to bound the memory."""

    suite: Suite
    numbers: Integer
    turns: int = 1


class Batch(NamedTuple):
    cl: Real  # (realisation, estimator, mode, pair, band)
    truth: Real
    unstable: Integer  # (realisation, estimator)


def realise(
    survey: Survey, suite: Suite, numbers: Integer, checkpoint: Callable[[], None] = lambda: None
) -> Batch:
    """`checkpoint` is called between steps, and may raise to stop the work."""
    signal = None if suite.signal is None else node(suite.signal, "signal")  # The graph stays in this call.
    sky = lazy_sky(
        survey,
        suite.estimators,
        suite.sampler,
        signal,
        suite.stream,
        numbers,
        len(numbers),
        survey.config.chunks.cell,
    )
    maps = estimate(sky, suite.estimators)
    if suite.added:
        maps = _with_added_fields(survey, suite, maps)

    flags = {"flags": rechunked(maps["unstable"].variable, cell=-1)}
    unstable = each_block(_count_flags, flags, ("realisation", "estimator", "bin"), np.int64)
    of_truth: dict[Sample, Array] = {}
    wanted = {"unstable": unstable.data, "truth": of_truth}
    if survey.config.monte_carlo.realisations:
        wanted["cl"] = spectra(maps)["cl"].data
        if suite.signal is not None:
            for sample, name in {survey.sample_of(name): name for name in suite.estimators}.items():
                of_truth[sample] = spectra(sky, weights_of=name)["cl"].data
    if suite.store and numbers.min() < suite.keep_maps:
        groups = {name: maps.sel(estimator=name) for name in suite.estimators}
        if suite.signal is not None:
            groups["truth"] = sky
        wanted["saved"] = [_saving(suite, name, dataset).data for name, dataset in groups.items()]

    before_each_task = (None, None, lambda *_: checkpoint(), None, None)
    (results,) = dask.base.compute(
        wanted, scheduler="synchronous", optimize_graph=False, callbacks=[before_each_task]
    )
    cl = results.get("cl", np.zeros((len(numbers), len(suite.estimators), 0, 0, 0)))
    no_signal = np.zeros_like(cl[:, 0])
    truth = [results["truth"].get(survey.sample_of(name), no_signal) for name in suite.estimators]
    return Batch(cl, np.stack(truth, axis=1), results["unstable"].sum(axis=2))


def _count_flags(flags: Boolean) -> Integer:
    """Along the cells. NumPy counts a whole row many times faster than it sums along an axis."""
    return np.reshape(
        [np.count_nonzero(flags[row]) for row in np.ndindex(flags.shape[:-1])], flags.shape[:-1]
    )


def _with_added_fields(survey: Survey, suite: Suite, maps: xr.Dataset) -> xr.Dataset:
    numbers = chunked("realisation", maps["realisation"].values, -1)
    each = [
        true_fields(survey, node(x, f"added-{k}"), suite.stream, numbers) for k, x in enumerate(suite.added)
    ]
    added = xr.Variable.concat(each, "estimator")
    return maps.assign({name: maps.variables[name] + select(added, field=k) for k, name in enumerate(FIELDS)})


def _saving(suite: Suite, group: str, maps: xr.Dataset) -> Lazy:
    inputs = {
        "store": suite.store,
        "group": group,
        "keep": suite.keep_maps,
        "numbers": chunked("realisation", maps["realisation"].values, -1),
        "bins": chunked("bin", range(maps.sizes["bin"]), 1),
    }
    fields = {name: lazy_variable(maps, name, MAP_DIMS, cell=-1) for name in FIELDS}
    return each_block(_write_maps, inputs | fields, ("realisation", "bin"), bool)


def _write_maps(
    store: Store, group: str, keep: int, numbers: Integer, bins: Integer, **fields: Real
) -> Boolean:
    """Each stored chunk is one realisation of one bin, so it has one writer."""
    for row in np.flatnonzero(numbers < keep):
        files = {}
        for name, block in fields.items():
            one_map = block[row, np.newaxis]
            layout, index = Layout(one_map.shape, one_map.shape, "float32"), (numbers[row], bins[0], 0)
            files[f"maps/{group}/{name}/{layout.name(index)}"] = layout.encode(one_map)
        store.put(files)
    return np.ones((len(numbers), 1), bool)
