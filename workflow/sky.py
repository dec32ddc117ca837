"""The first lazy stage: true fields, and the cell sums of the galaxies that they act on."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed, delayed

from radiowl.arrays import Complex, Integer, Real
from radiowl.draws import Key, Purpose, Stream
from radiowl.errors import InputError
from radiowl.fields import draw_coefficients, positive_power
from radiowl.kernel import simulate_sums
from radiowl.sums import CellSums

from .catalogue.rotations import rotated_sums
from .config import Config
from .graphs import FIELDS, MAP_DIMS, SuiteTag, layer, node, take
from .preparation import prepare
from .survey import Sample, Survey


def simulate(
    config: Config,
    *,
    realisations: int | Sequence[int] | None = None,
    chunks: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Return a suite's mock observations as a lazy Dataset over (realisation, bin, cell).

    It holds the true `gamma1`, `gamma2`, `ia1` and `ia2`; the complex cell means `e`, `p`, `p2`,
    `conj_e_p2`, `o` and `e_all`; and `count`, `weight`, `count_all` and `weight_all`. These are the
    mocks that `run` measures. A catalogue is read at once, and gives one realisation with no true fields.

    Args:
        config: From `load_config`.
        realisations: How many, or which. The default is `monte_carlo.mocks`.
        chunks: Sizes for "realisation" and "cell". The default is one realisation and all cells.
    """
    sizes = config.chunks.model_dump() | dict(chunks or {}) if isinstance(config, Config) else {}
    if not all(
        size is None or (isinstance(size, int | np.integer) and (size > 0 or size == -1))
        for size in sizes.values()
    ):
        raise InputError(f"chunks = {chunks} must hold whole numbers above 0, or -1 for all.")
    if sizes.pop("bin", 1) != 1 or set(sizes) - {"realisation", "cell"}:
        raise InputError(f"chunks = {chunks} may set only realisation and cell. Each bin is its own chunk.")
    prepared = prepare(config)
    survey = prepared.survey
    if prepared.observed is not None:
        return observed_sky(survey, prepared.observed, sizes["cell"])
    assert prepared.theory is not None
    wanted = config.monte_carlo.mocks if realisations is None else realisations
    numbers = np.arange(wanted) if np.ndim(wanted) == 0 else np.asarray(wanted)  # type: ignore[arg-type]
    if numbers.dtype.kind not in "iu" or not len(numbers) or numbers.min() < 0 or numbers.max() >= 2**32:
        raise InputError("realisations must be a count above 0, or a list of whole numbers from 0 up.")
    theory = delayed(prepared.theory.compute)(survey.lmax, dask_key_name=f"theory-{survey.token}")
    roots = delayed(positive_power, pure=True)(theory, 0.5)
    return simulated_sky(survey, roots, Stream.MOCKS, numbers, sizes["realisation"] or 1, sizes["cell"])


def signal_node(roots: Real) -> Delayed:
    result: Delayed = delayed(roots, name=f"signal-{tokenize(roots)}", traverse=False)
    return result


def true_fields(survey: Survey, roots: Delayed | None, stream: Stream, numbers: Any) -> Any:
    """Shape (realisation, bin, field, cell), from the square roots of the spectra, or zero without them."""
    shared, bins = (node(survey), None), (da.arange(len(survey.bins), chunks=1), "b")
    if roots is None:
        return layer(_no_fields, "rbfc", (numbers, "r"), bins, shared, dtype="f4", f=4, c=survey.cells)
    drawn = layer(_draw_modes, "r", (numbers, "r"), shared, (roots, None), (int(stream), None), dtype=object)
    return layer(_synthesise, "rbfc", (drawn, "r"), bins, shared, dtype="f4", f=4, c=survey.cells)


def simulated_sky(
    survey: Survey,
    roots: Delayed | None,
    stream: Stream,
    realisations: Integer,
    group: int,
    cell_chunk: int | None,
) -> xr.Dataset:
    numbers = da.from_array(realisations, group)
    fields = true_fields(survey, roots, stream, numbers).rechunk({3: cell_chunk or -1})
    pixel = layer(_pixels, "c", (node(survey), None), dtype="i8", c=survey.cells).rechunk(cell_chunk or -1)
    bins = da.arange(len(survey.bins), chunks=1)

    def sums_of(count: Any, purpose: Purpose) -> Any:
        constants = [(value, None) for value in (node(survey), int(stream), int(purpose))]
        inputs = (fields, "rbfc"), (count, "bc"), (pixel, "c"), (numbers, "r"), (bins, "b")
        return layer(_draw_galaxies, "rbsc", *inputs, *constants, dtype="c8", s=5)

    count, count_all = (_per_cell(survey, sample, "drawn", cell_chunk) for sample in ("angle", "all"))
    sums = sums_of(count, Purpose.POLARISED)
    means = [take(sums, f"::{k}:") for k in range(5)]
    if survey.sample_of("standard") == "angle":
        means.append(means[0])
    elif survey.counted:  # Unequal weights do not split into two whole samples.
        means.append(sums_of(count_all, Purpose.UNPOLARISED)[:, :, 0])
    else:
        others = sums_of(count_all - count, Purpose.UNPOLARISED)[:, :, 0]
        means.append((count * means[0] + (count_all - count) * others) / da.maximum(count_all, 1))
    truth = {name: (MAP_DIMS, take(fields, f"::{k}:")) for k, name in enumerate(FIELDS)}
    return _dataset(survey, realisations, means, cell_chunk, truth)


def observed_sky(survey: Survey, sums: Complex, cell_chunk: int | None) -> xr.Dataset:
    array = da.from_array(sums[:, None], (1, 1, 1, cell_chunk or -1), name=f"catalogue-{survey.token}")
    return _dataset(survey, np.arange(1), list(array), cell_chunk, {})


def rotated_sky(survey: Survey, stream: Stream, realisations: Integer, cell_chunk: int | None) -> xr.Dataset:
    inputs = (da.from_array(realisations, -1), "r"), (node(survey), None), (int(stream), None)
    sums = layer(_rotate, "srbc", *inputs, dtype="c8", s=6, b=len(survey.bins), c=survey.cells)
    return _dataset(survey, realisations, list(sums.rechunk({2: 1, 3: cell_chunk or -1})), cell_chunk, {})


def _dataset(
    survey: Survey, realisations: Integer, means: list[Any], cell_chunk: int | None, truth: dict[str, Any]
) -> xr.Dataset:
    variables = truth | {name: (MAP_DIMS, mean) for name, mean in zip(CellSums._fields, means, strict=True)}
    samples: dict[str, Sample] = {"": "angle", "_all": "all"}
    for suffix, sample in samples.items():
        for name in ("count", "weight"):
            variables[name + suffix] = (MAP_DIMS[1:], _per_cell(survey, sample, name, cell_chunk))
    coords = {"realisation": realisations, "bin": survey.bins, "pixel": ("cell", survey.geometry.pixel)}
    return xr.Dataset(variables, coords, {"suite": SuiteTag.of(survey)})


def _per_cell(survey: Survey, sample: Sample, name: str, cell_chunk: int | None) -> Any:
    constants = [(value, None) for value in (node(survey), sample, name)]
    bins = da.arange(len(survey.bins), chunks=1)
    dtype = "f8" if survey.counted and name != "drawn" else "f4"
    return layer(_population, "bc", (bins, "b"), *constants, dtype=dtype, c=survey.cells).rechunk(
        {1: cell_chunk or -1}
    )


# The tasks. Each realisation is worked on by itself, so that grouping them changes no bit.


def _pixels(survey: Survey) -> Integer:
    return survey.geometry.pixel


def _population(bins: Integer, survey: Survey, sample: Sample, name: str) -> Real:
    values: Real = getattr(survey.populations[sample], name)
    return values[bins[0] : bins[0] + 1]


def _draw_modes(numbers: Integer, survey: Survey, roots: Real, stream: int) -> Complex:
    modes = survey.geometry.modes
    out = np.empty((len(numbers), roots.shape[-1], len(modes.ell)), np.complex64)
    for number, coefficients in zip(numbers, out, strict=True):
        draw_coefficients(modes, roots, Key(survey.config.seed, stream, int(number)), coefficients)
    return out


def _no_fields(numbers: Integer, bins: Integer, survey: Survey) -> Real:
    return np.broadcast_to(np.float32(0), (len(numbers), 1, 4, survey.cells))


def _synthesise(drawn: Complex, bins: Integer, survey: Survey) -> Real:
    out = np.empty((len(drawn), 1, 4, survey.cells), np.float32)
    for coefficients, fields in zip(drawn, out[:, 0], strict=True):
        shear, ia = coefficients[bins[0] :: len(survey.bins)]
        survey.geometry.synthesise(shear, fields[:2])
        survey.geometry.synthesise(ia, fields[2:])
    return out


def _draw_galaxies(
    fields: list[Real],
    count: Real,
    pixel: Integer,
    numbers: Integer,
    bins: Integer,
    survey: Survey,
    stream: int,
    purpose: int,
) -> Complex:
    out = np.empty((len(numbers), 1, 5, len(pixel)), np.complex64)
    for number, truth, sums in zip(numbers, fields[0][:, 0], out[:, 0], strict=True):
        key = Key(survey.config.seed, stream, int(number))
        simulate_sums(truth, count[0], pixel, survey.models[bins[0]], key, int(bins[0]), purpose, sums)
    return out


def _rotate(numbers: Integer, survey: Survey, stream: int) -> Complex:
    return rotated_sums(survey, [Key(survey.config.seed, stream, int(number)) for number in numbers])
