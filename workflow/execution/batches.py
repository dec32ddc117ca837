"""One task of a run: the three lazy stages for a few realisations, computed where the task starts.

The scheduler sees one task and one small result for each batch, and no map ever leaves its worker.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import dask.base
import numpy as np
import xarray as xr
from dask.array.core import Array

from radiowl.arrays import Boolean, Integer, Real
from radiowl.compiling import working_time

from ..stages.estimate import estimate
from ..stages.faraday_turns import turn_names
from ..stages.graphs import Lazy, chunked, each_block, node, rechunked, select
from ..stages.labels import FIELDS
from ..stages.partner_maps import PartnerMaps, lazy_partners
from ..stages.partner_self_pairs import partner_self_pair_spectra
from ..stages.simulate import lazy_sky, true_fields
from ..stages.spectra import MapSet, band_powers
from ..stages.twins import ROUNDING, first_sky, self_pair_spectra, split_twins
from ..storage.chunk_layout import Layout
from ..storage.store import Store
from ..surveys.catalogue.source_samplers import RotatedGalaxies
from ..surveys.survey import Survey
from .ensembles import Ensemble, Measure


class Job(NamedTuple):
    """Some of an ensemble's realisations. They are computed in this many turns, to bound the memory."""

    ensemble: Ensemble
    numbers: Integer
    turns: int = 1


class Batch(NamedTuple):
    cl: Real  # (realisation, estimator, mode, pair, band)
    truth: Real
    unstable: Integer  # (realisation, estimator)


class Outcome(NamedTuple):
    #: For each of an ensemble's members, by name.
    batches: dict[str, Batch]
    #: How long they took, apart from any compiling.
    seconds: float


def joined(outcomes: list[Outcome]) -> Outcome:
    batches = {
        name: Batch(*map(np.concatenate, zip(*(x.batches[name] for x in outcomes), strict=True)))
        for name in outcomes[0].batches
    }
    return Outcome(batches, sum(x.seconds for x in outcomes))


def realise(
    survey: Survey, ensemble: Ensemble, numbers: Integer, checkpoint: Callable[[], None] = lambda: None
) -> Outcome:
    """Compute some realisations of an ensemble.

    `checkpoint` is called between steps, and may raise to stop the work.
    """
    started = working_time()
    if ensemble.measure is Measure.EXACT:
        results = _exact_mean(survey, ensemble)
    else:
        before_each_task = (None, None, lambda *_: checkpoint(), None, None)
        (results,) = dask.base.compute(
            _graph(survey, ensemble, numbers),
            scheduler="synchronous",
            optimize_graph=False,
            callbacks=[before_each_task],
        )
    batches = {}
    for member in ensemble.members:
        cl = results.get(member.name, np.zeros((len(numbers), len(ensemble.estimators), 0, 0, 0)))
        truths = [
            results.get(f"truth of {survey.sample_of(x)}", np.zeros_like(cl[:, :1]))
            for x in ensemble.estimators
        ]
        batches[member.name] = Batch(cl, np.concatenate(truths, axis=1), results["unstable"])
    return Outcome(batches, working_time() - started)


def _exact_mean(survey: Survey, ensemble: Ensemble) -> dict[str, Real]:
    assert isinstance(ensemble.sampler, RotatedGalaxies)
    sums = ensemble.sampler.mean_self_pairs(survey, ensemble.estimators)
    cl = [
        survey.couplings.self_pair_power(survey.sample_of(name), own)
        for name, own in zip(ensemble.estimators, sums, strict=True)
    ]
    return {ensemble.name: np.array([cl]), "unstable": np.zeros((1, len(cl)), np.int64)}


def _graph(survey: Survey, ensemble: Ensemble, numbers: Integer) -> dict[str, Array]:
    """Each member's band powers under its name, each sample's "truth of …", and "unstable"."""
    signal = (
        None if ensemble.signal is None else node(ensemble.signal, "signal")
    )  # The graph stays in this call.
    sampler, skies = ensemble.members[-1].sampler, ensemble.members[-1].measure.skies
    cell_chunk = survey.config.chunks.cell
    sky = lazy_sky(
        survey,
        ensemble.estimators,
        sampler,
        signal,
        ensemble.stream,
        numbers,
        len(numbers),
        cell_chunk,
        skies,
    )
    maps = estimate(sky, ensemble.estimators)
    if ensemble.added:
        maps = _with_added_fields(survey, ensemble, maps)
    truth, partners = None if signal is None else first_sky(sky, len(skies)), None
    if ensemble.partners:
        felt = node(ensemble.added[0], "added-0") if ensemble.added else signal
        partners = lazy_partners(
            survey, ensemble.partners, felt, ensemble.stream, chunked("realisation", numbers, -1)
        )

    flags = {"flags": rechunked(maps["unstable"].variable, cell=-1)}
    unstable = each_block(_count_flags, flags, ("realisation", "estimator", "bin"), np.int64)
    wanted = {"unstable": unstable.data.sum(axis=2)[:: len(skies)]}
    if survey.config.monte_carlo.realisations:
        wanted |= _spectra(survey, ensemble, maps, truth, partners)
    if ensemble.store and numbers.min() < ensemble.keep_maps:
        observed = first_sky(maps, len(skies))
        groups = {f"maps/{name}": observed.sel(estimator=name)[list(FIELDS)] for name in ensemble.estimators}
        if truth is not None:
            groups["maps/truth"] = truth[list(FIELDS)]
        if names := turn_names(sampler):
            groups["derotation"] = first_sky(sky, len(skies), names)[names]
        if partners:
            true = partners.true.rename({x: f"true_{x}" for x in partners.true}) if partners.true else {}
            groups["partner_maps"] = partners.observed.assign(true).assign_coords(realisation=numbers)
        wanted |= {path: _saving(ensemble, path, x).data for path, x in groups.items()}
    return wanted


def _spectra(
    survey: Survey,
    ensemble: Ensemble,
    maps: xr.Dataset,
    truth: xr.Dataset | None,
    partners: PartnerMaps | None,
) -> dict[str, Array]:
    """The `cl` of each member of the ensemble: the band powers of some maps, or self pairs, or their sum."""
    skies, sets, wanted = len(ensemble.members[-1].measure.skies), {}, {}
    observed, true = partners or (None, None)
    for member in ensemble.members:
        if member.measure is Measure.SPECTRA:
            sets[member.name] = MapSet(first_sky(maps, skies), partners=observed)
        elif member.measure is Measure.SELF_PAIRS:
            wanted[member.name] = self_pair_spectra(maps).data
            if observed:
                wanted[member.name] += partner_self_pair_spectra(survey, maps, observed).data
        else:
            signal, rest = split_twins(maps, skies)
            sets[member.name], wanted[member.name] = MapSet(signal, None, ROUNDING, true), rest.data
            # A partner's noise does not depend on its signal, so an empty twin takes off all of it.
            if observed and true and member.measure is Measure.TURNED:
                wanted[member.name] += partner_self_pair_spectra(survey, signal, observed - true).data
    if truth is not None:
        sets |= {
            f"truth of {survey.sample_of(name)}": MapSet(truth, name, partners=true)
            for name in ensemble.estimators
        }
    if sets:
        found = band_powers(survey, survey.fields, list(sets.values()))
        for name, cl in zip(sets, found, strict=True):
            wanted[name] = cl.data + wanted[name] if name in wanted else cl.data
    return wanted


def _count_flags(flags: Boolean) -> Integer:
    """Count true values along the cells.

    NumPy counts a whole row many times faster than it sums along an axis.
    """
    return np.reshape(
        [np.count_nonzero(flags[row]) for row in np.ndindex(flags.shape[:-1])], flags.shape[:-1]
    )


def _with_added_fields(survey: Survey, ensemble: Ensemble, maps: xr.Dataset) -> xr.Dataset:
    numbers = chunked("realisation", maps["realisation"].values, -1)
    each = [
        true_fields(survey, node(x, f"added-{k}"), ensemble.stream, numbers)
        for k, x in enumerate(ensemble.added)
    ]
    added = xr.Variable.concat(each, "estimator")
    return maps.assign({name: maps.variables[name] + select(added, field=k) for k, name in enumerate(FIELDS)})


def _saving(ensemble: Ensemble, path: str, maps: xr.Dataset) -> Lazy:
    labels = {"numbers": chunked("realisation", maps["realisation"].values, -1)}
    if "bin" in maps.dims:
        labels["bins"] = chunked("bin", range(maps.sizes["bin"]), 1)
    inputs = {"store": ensemble.store, "path": path, "keep": ensemble.keep_maps} | labels
    variables = {str(name): rechunked(x.variable, cell=-1) for name, x in maps.data_vars.items()}
    return each_block(_write_maps, inputs | variables, [str(x.dims[0]) for x in labels.values()], bool)


def _write_maps(
    store: Store, path: str, keep: int, numbers: Integer, bins: Sequence[int] = (), **variables: Real
) -> Boolean:
    """Store the maps that are kept.

    Each stored chunk is one realisation of at most one bin, so it has one writer.
    """
    for row in np.flatnonzero(numbers < keep):
        files = {}
        for name, block in variables.items():
            one_map = block[row, np.newaxis]
            layout, index = Layout(one_map.shape, one_map.shape, "float32"), (numbers[row], *bins, 0, 0)
            files[f"{path}/{name}/{layout.name(index[: block.ndim])}"] = layout.encode(one_map)
        store.put(files)
    return np.ones((len(numbers), *[1] * len(bins)), bool)
