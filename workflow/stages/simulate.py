"""The first lazy stage: true fields, and the cell sums of the galaxies that they act on."""

from collections.abc import Mapping, Sequence
from typing import NotRequired, TypedDict, Unpack

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from radiowl.arrays import Complex, Integer, Real
from radiowl.draws import Key, Stream
from radiowl.errors import InputError
from radiowl.estimators.sums import SUMS, Finish, Sample, Sums, sums_named, variables_of
from radiowl.sky.fields import TrueFields, gaussian_fields

from ..functions.attaching import Systematic, with_systematic
from ..settings.config import Config
from ..surveys.observation import Observation, realisation_numbers
from ..surveys.populations import SUFFIXES
from ..surveys.preparation import prepare
from ..surveys.sampler import BatchState, Block, Sampler, SomeSampler
from ..surveys.survey import Survey
from ..variables import MEASURED_TURN, SIMULATED, described
from .edits import with_checksums
from .faraday_turns import lazy_turns
from .graphs import Lazy, chunked, each_block, node, rechunked, renamed, sampler_node, select, survey_node
from .labels import DRAW, FIELDS, OBSERVED, TURN_MAPS, SuiteTag
from .origins import with_suite_id
from .partner_maps import lazy_partners

#: `simulate` offers these groups of sums whatever the estimators are. Those that the suite's estimators do
#: not need are made only if they are asked for, by drawing the same galaxies again.
_ALWAYS_OFFERED = (("e", "p", "p2", "conj_e_p2", "o"), ("e_all",))
_ROW_DIMS = ("realisation", "bin", "row", "cell")


def simulate(
    config: Config,
    *,
    realisations: int | Sequence[int] | None = None,
    chunks: Mapping[str, int] | None = None,
    signal: bool = True,
    systematic: Systematic | None = None,
) -> xr.Dataset:
    """Simulate a suite's mock surveys, as far as the sums over the galaxies in each cell.

    These are the same mocks that `run` measures. Nothing is computed until you ask for it. A catalogue is
    the exception: it is read at once, and gives one realisation with no true fields.

    Args:
        config: The suite, from `load_config`.
        realisations: How many mocks, or a list of their numbers. The default is `monte_carlo.mocks`.
        chunks: Dask's chunk sizes for "realisation" and "cell". The default is one mock and all cells.
        signal: If false, give the zero-signal realisations from which `run` finds the noise, so that you can
            find the noise of a statistic of your own. For a catalogue, those are its sources turned at
            random. The default of `realisations` is then `monte_carlo.realisations`.
        systematic: A function that alters each source before it is summed, as `run` takes one. With
            `signal=False`, the altered sources are then turned at random.

    Returns:
        A lazy Dataset over (realisation, bin, cell), with each cell's `ra` and `dec`. It holds

        - the true shear, `gamma1` and `gamma2`, and the true intrinsic alignment, `ia1` and `ia2`;
        - the complex means `e`, `p`, `p2`, `conj_e_p2`, `o` and `e_all`, from which `estimate` works;
        - `count` and `weight` of the galaxies with a proxy angle, and `count_all` and `weight_all`;
        - `adaptive_shear`, `robust_shear`, `optimal_shear` and `optimal_ia`, if the suite lists those
          estimators;
        - over (realisation, cell), any Faraday screen's `true_turn_deg`, and with `derotation.measure` the
          `turn_deg` that was taken out before the sums were made;
        - with [optical] or [lenses], their true `optical_gamma1`, `optical_gamma2` and `density`, and those
          maps with their noise, whose names start with `observed_`. These run over `optical_bin` or
          `lens_bin`, and over `partner_cell`;
        - `signal`, which is 1, or else 0 for zero-signal realisations;
        - `suite_id` and `checksums`, with which `estimate` notices a mix of suites, or an edit that it would
          not see.

    Example:
        >>> from radiowl.workflow import load_config, simulate
        >>> sky = simulate(load_config("quickstart"), realisations=3)
        >>> sky["gamma1"].dims
        ('realisation', 'bin', 'cell')
        >>> round(float(sky["count"].mean()))  # galaxies in a cell
        189
    """
    config = with_systematic(config, systematic)
    sizes = _chunk_sizes(config, chunks)
    observation = prepare(config)
    survey = observation.survey
    if signal:
        numbers = observation.realisations(realisations)
    else:
        numbers = realisation_numbers(
            config.monte_carlo.realisations if realisations is None else realisations
        )
    fields, stream = (lazy_signal(observation), Stream.MOCKS) if signal else (None, Stream.NOISE)
    sky = lazy_sky(
        survey,
        survey.config.monte_carlo.estimators,
        observation.sampler if signal else observation.noise,
        fields,
        stream,
        numbers,
        sizes["realisation"] or 1,
        sizes["cell"],
        offered=_ALWAYS_OFFERED,
    )
    sky = sky.drop_vars(set(MEASURED_TURN) - set(TURN_MAPS), errors="ignore")
    if sampler := observation.partner_sampler if signal else observation.partner_noise:
        observed, true = lazy_partners(
            survey, sampler, fields, stream, chunked("realisation", numbers, sizes["realisation"] or 1)
        )
        sky = sky.assign(observed.rename({name: f"{OBSERVED}{name}" for name in observed})).assign(true or {})
    positions = delayed(_positions, pure=True)(survey_node(survey))
    ra, dec = (da.from_delayed(positions[k], (survey.cells,), float) for k in range(2))
    sky = sky.assign_coords(
        ra=("cell", ra.rechunk(sizes["cell"] or -1)), dec=("cell", dec.rechunk(sizes["cell"] or -1))
    )
    sky = sky.assign(signal=np.int8(signal))  # `estimate` may have to draw the same galaxies again.
    return described(with_suite_id(with_checksums(sky), survey.config), SIMULATED)


def lazy_signal(observation: Observation) -> Delayed | None:
    """A node that holds the mocks' `TrueFields`. A catalogue has none."""
    survey = observation.survey
    if observation.fields:
        return node(observation.fields, f"fields-{survey.token}")
    if not observation.sampler.feels_signal:
        return None
    assert observation.theory is not None
    theory = delayed(observation.theory.compute)(survey.lmax, dask_key_name=f"theory-{survey.token}")
    signal: Delayed = delayed(gaussian_fields, pure=True)(
        theory, delayed(survey.fields, traverse=False, pure=True)
    )
    return signal


def _positions(survey: Survey) -> tuple[Real, Real]:
    return survey.geometry.positions()


def _chunk_sizes(config: Config, chunks: Mapping[str, int] | None) -> dict[str, int | None]:
    sizes = config.chunks.model_dump() | dict(chunks or {})
    for size in sizes.values():
        if size is not None and not (isinstance(size, int | np.integer) and (size > 0 or size == -1)):
            raise InputError(f"chunks = {chunks} must hold whole numbers above 0, or -1 for all.")
    if sizes.pop("bin", 1) != 1 or set(sizes) - {"realisation", "cell"}:
        raise InputError(f"chunks = {chunks} may set only realisation and cell. Each bin is its own chunk.")
    return sizes


def true_fields(survey: Survey, signal: Delayed | None, stream: Stream, numbers: Lazy) -> Lazy:
    """γ₁, γ₂, IA₁ and IA₂ along `field`, from a node that holds `TrueFields`, or zero without one."""
    dims, sizes = ("realisation", "bin", "field", "cell"), {"field": len(FIELDS), "cell": survey.cells}
    shared, bins = survey_node(survey), chunked("bin", range(len(survey.bins)), 1)
    if signal is None:
        return each_block(_no_fields, {"survey": shared, "numbers": numbers, "bins": bins}, dims, "f4", sizes)
    source = {"survey": shared, "signal": signal}
    half_done = each_block(
        _begin_fields, source | {"numbers": numbers, "stream": int(stream)}, ["realisation"], object
    )
    return each_block(_finish_fields, source | {"half_done": half_done, "bins": bins}, dims, "f4", sizes)


def lazy_sky(
    survey: Survey,
    estimators: list[str],
    sampler: SomeSampler,
    signal: Delayed | None,
    stream: Stream,
    realisations: Integer,
    batch_size: int,
    cell_chunk: int | None,
    skies: tuple[int, ...] = (1,),
    offered: Sequence[Sequence[str]] = (),
) -> xr.Dataset:
    """The Dataset that `simulate` describes, for any galaxies and any signal.

    With several `skies`, there is one batch. It lists each realisation once for each multiple of its signal.
    Those share their true fields and their turns, which run over `DRAW` in place of the realisations.
    The Dataset has the sums that the estimators need, which are made together, and each group of `offered`.
    """
    numbers = chunked("realisation", realisations, batch_size)
    fields = true_fields(survey, signal, stream, numbers)
    turns = lazy_turns(survey, sampler, stream, numbers, fields)
    of_turns = {"turns": turns.for_galaxies, **turns.variables} if turns else {}
    if len(skies) > 1:
        of_turns = {name: renamed(x, realisation=DRAW) for name, x in of_turns.items()}
        fields, realisations = renamed(fields, realisation=DRAW), np.repeat(realisations, len(skies))
        numbers = chunked("realisation", realisations, -1)
    bins = chunked("bin", range(len(survey.bins)), 1)
    asked_chunk = cell_chunk
    if survey.config.user_functions:  # No chunking may change which sources a function gets together.
        cell_chunk = None
    cells = xr.Variable("cell", da.arange(survey.cells, chunks=cell_chunk or -1, dtype=np.int32))
    fields = rechunked(fields, cell=cell_chunk or -1)
    of_turns = {name: rechunked(x, cell=cell_chunk or -1) for name, x in of_turns.items()}
    place = {"cells": cells, "fields": fields} | ({"turns": of_turns.pop("turns")} if turns else {})
    shared = {"survey": survey_node(survey), "sampler": sampler_node(survey, sampler, stream)}
    groups = _groups(survey, [tuple(survey.config.sums_for(estimators)), *offered])
    inputs = {"sums": sum(groups, ()), "numbers": numbers, "stream": int(stream)}
    batch_state = each_block(_begin, shared | inputs, ["realisation"], object)

    variables = of_turns
    if sampler.feels_signal:
        variables |= {name: select(fields, field=k) for k, name in enumerate(FIELDS)}
    for group in groups:
        sums = _sums(survey, group)
        rows = {"row": sampler.rows(sums)}
        inputs = shared | {"sums": group, "bins": bins, "skies": skies}
        means = each_block(_means, inputs | place | {"batch_state": batch_state}, _ROW_DIMS, "c8", rows)
        variables |= {name: select(means, row=k) for k, name in enumerate(variables_of(sums))}
        for name in (name for name in sums if sums[name].finish is not Finish.NOTHING):
            variables |= _finished(name, inputs, place | {"means": means}, cell_chunk)
    if survey.counts.all_polarised and "e" in variables:
        variables["e_all"] = variables["e"]
    for sample, suffix in SUFFIXES.items():
        for name in ("count", "weight"):
            inputs = {
                "survey": shared["survey"],
                "bins": bins,
                "cells": cells,
                "sample": sample,
                "name": name,
            }
            variables[name + suffix] = each_block(_population, inputs, ("bin", "cell"), survey.counts.dtype)
    if asked_chunk != cell_chunk:
        variables = {name: rechunked(x, cell=asked_chunk or -1) for name, x in variables.items()}
    coords = {"realisation": realisations, "bin": survey.bins, "pixel": ("cell", survey.geometry.pixel)}
    return xr.Dataset(variables, coords, {"suite": SuiteTag.of(survey)})


def _groups(survey: Survey, wanted: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    """The groups of sums to make, with each sum in the first group that wants it."""
    groups: list[tuple[str, ...]] = []
    for group in wanted:
        names = ("e" if name == "e_all" and survey.counts.all_polarised else name for name in group)
        groups.append(tuple(name for name in dict.fromkeys(names) if name not in sum(groups, ())))
    return [group for group in groups if group]


def _sums(survey: Survey, names: Sequence[str]) -> Sums:
    """The rows of these sums. A graph holds only their names."""
    return sums_named(names, {**SUMS, **survey.config.sums_for(survey.config.estimators)})


def _finished(
    name: str, inputs: Mapping[str, object], by_cell: dict[str, Lazy], cell_chunk: int | None
) -> dict[str, Lazy]:
    """The variables of a sum that is divided by its response or its information."""
    variables, dims = SUMS[name].variables, ("realisation", "bin", "part", "cell")
    if SUMS[name].finish is Finish.RESPONSE:  # A response is a whole bin's.
        by_cell = {key: rechunked(x, cell=-1) for key, x in by_cell.items()}
    result = each_block(_finish, {**inputs, **by_cell, "name": name}, dims, "c8", {"part": len(variables)})
    result = rechunked(result, cell=cell_chunk or -1)
    return {variable: select(result, part=k) for k, variable in enumerate(variables)}


# The tasks. Each has one bin, and works on each realisation by itself, so that grouping changes no bit.


def _population(survey: Survey, bins: Integer, cells: Integer, sample: Sample, name: str) -> Real:
    values: Real = getattr(survey.populations[sample], name)
    return values[bins[0], np.newaxis, cells[0] : cells[-1] + 1]


def _begin_fields(survey: Survey, signal: TrueFields, numbers: Integer, stream: int) -> list[object]:
    return [signal.begin(survey.geometry, Key(survey.config.seed, stream, int(number))) for number in numbers]


def _no_fields(survey: Survey, numbers: Integer, bins: Integer) -> Real:
    return np.broadcast_to(np.float32(0), (len(numbers), 1, len(FIELDS), survey.cells))


def _finish_fields(survey: Survey, signal: TrueFields, half_done: list[object], bins: Integer) -> Real:
    out = np.empty((len(half_done), 1, len(FIELDS), survey.cells), np.float32)
    for one, fields in zip(half_done, out[:, 0], strict=True):
        signal.finish(survey.geometry, one, int(bins[0]), fields.reshape(2, 2, -1))
    return out


def _begin(
    survey: Survey, sampler: Sampler[BatchState], sums: tuple[str, ...], numbers: Integer, stream: int
) -> BatchState:
    keys = [Key(survey.config.seed, stream, int(number)) for number in numbers]
    return sampler.begin(survey, keys, _sums(survey, sums))


class _Place(TypedDict):
    """What every task on a block of galaxies is given."""

    sums: tuple[str, ...]
    bins: Integer
    cells: Integer
    fields: Real
    skies: tuple[int, ...]
    turns: NotRequired[Real]


def _block(
    survey: Survey,
    sums: tuple[str, ...],
    bins: Integer,
    cells: Integer,
    fields: Real,
    skies: tuple[int, ...],
    turns: Real | None = None,
) -> Block:
    return Block(
        int(bins[0]), slice(cells[0], cells[-1] + 1), fields[:, 0], _sums(survey, sums), turns, skies
    )


def _means(
    survey: Survey, sampler: Sampler[BatchState], batch_state: BatchState, **block: Unpack[_Place]
) -> Complex:
    return sampler.means(survey, batch_state, _block(survey, **block))[:, np.newaxis]


def _finish(
    survey: Survey, sampler: SomeSampler, name: str, means: Complex, **block: Unpack[_Place]
) -> Complex:
    return sampler.finish(survey, name, _block(survey, **block), means[:, 0])[:, np.newaxis]
