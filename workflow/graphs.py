"""What the three lazy stages share: dimensions, the link to the survey, and block-by-block layers."""

import json
from collections.abc import Callable, Iterable
from functools import lru_cache
from string import digits
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from radiowl.coupling import MODES
from radiowl.errors import InputError
from radiowl.fields import pair_names
from radiowl.power import band_centres

from .config import Config
from .preparation import prepare
from .survey import Survey

MAP_DIMS = ("realisation", "bin", "cell")
FIELDS = ("gamma1", "gamma2", "ia1", "ia2")


class SuiteTag(str):
    """A Dataset's `suite` attribute: the survey's description, which brings the survey along in memory."""

    survey: Survey

    @classmethod
    def of(cls, survey: Survey) -> Self:
        tag = cls(survey.description)
        tag.survey = survey
        return tag

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return str, (str.__str__(self),)


def survey_of(dataset: xr.Dataset) -> Survey:
    tag = getattr(dataset, "attrs", {}).get("suite")
    if not isinstance(dataset, xr.Dataset) or tag is None:
        raise InputError(
            "Expected a Dataset from simulate or estimate, with its `suite` attribute. "
            "If arithmetic has dropped that, restore it with .assign_attrs(sky.attrs)."
        )
    if isinstance(tag, SuiteTag):
        return tag.survey
    described = json.loads(tag)
    survey = prepare(Config.model_validate(described["config"])).survey
    if changed := [key for key, digests in described["inputs"].items() if survey.hashes.get(key) != digests]:
        raise InputError(f"The file of {changed[0]} has changed since these maps were made. Restore it.")
    return survey


def node(survey: Survey) -> Delayed:
    """The survey as one node of the graph, so that it is not copied into each task."""
    result: Delayed = delayed(survey, name=f"survey-{survey.token}", traverse=False)
    return result


def layer(
    function: Callable[..., Any], index: str, *inputs: tuple[Any, str | None], dtype: Any, **sizes: int
) -> Any:
    """Apply `function` block by block. Letters name axes, `None` marks a constant, and `sizes` adds axes.

    An input's axis that is not in `index` reaches the function as a list of blocks.
    """
    arguments = [item for pair in inputs for item in pair]
    label = function.__name__.strip("_").replace("_", "-")
    return da.blockwise(
        function, index, *arguments, token=label, new_axes=sizes, meta=np.empty((0,) * len(index), dtype)
    )


def take(array: Any, index: str) -> Any:
    """Index by ":" to keep an axis, "+" to add one, and a digit to pick from one that is a single chunk.

    Unlike Dask's own indexing, this lists no tasks until they are computed.
    """
    if set(index) == {":"}:
        return array
    marks = dict(zip("abcde", index, strict=False))
    source, result = ("".join(x for x, mark in marks.items() if mark not in gone) for gone in ("+", digits))
    added = {axis: 1 for axis, mark in marks.items() if mark == "+"}
    return layer(_take, result, (array, source), (index, None), dtype=array.dtype, **added)


def _take(block: Any, index: str) -> Any:
    while isinstance(block, list):
        (block,) = block
    return block[tuple(slice(None) if mark == ":" else None if mark == "+" else int(mark) for mark in index)]


def blocks(
    dataset: xr.Dataset, names: Iterable[str], dims: tuple[str, ...], chunks: dict[str, int]
) -> list[Any]:
    """Return variables as Dask arrays over `dims`. A dimension that was selected away has length 1."""
    arrays = []
    for name in names:
        if name not in dataset:
            raise InputError(
                f"This Dataset has no {name}. Pass simulate's result to estimate, and that to spectra."
            )
        variable = dataset.variables[name]
        if extra := [str(dim) for dim in variable.dims if dim not in dims]:
            raise InputError(f"{name} has the extra dimension {extra[0]}. Select one of its values first.")
        array = (
            variable.data
            if variable.chunks
            else variable.chunk({d: 1 for d in variable.dims if d != "cell"}).data
        )
        array = array.transpose([variable.dims.index(dim) for dim in dims if dim in variable.dims])
        array = take(array, "".join(":" if dim in variable.dims else "+" for dim in dims))
        arrays.append(array.rechunk({dims.index(dim): size for dim, size in chunks.items()}))
    return arrays


def bin_indices(dataset: xr.Dataset, survey: Survey) -> list[int]:
    if "bin" not in dataset.coords:
        raise InputError("This Dataset has lost its bin coordinate. Select bins without drop=True.")
    numbers = np.atleast_1d(dataset["bin"].values).tolist()
    if not set(numbers) <= set(survey.bins):
        raise InputError(
            f"This Dataset has the bins {numbers}, and its suite has {survey.bins}. Keep their labels."
        )
    return [number - 1 for number in numbers]


@lru_cache(maxsize=32)
def _band_coordinates(bins: tuple[int, ...], edges: tuple[int, ...]) -> xr.Coordinates:
    bounds = np.array(edges)
    return xr.Coordinates(
        {
            "mode": np.array(MODES, object),
            "pair": np.array(pair_names(list(bins)), object),
            "band": np.arange(len(edges) - 1),
            "ell": ("band", band_centres(bounds)),
            "ell_from": ("band", bounds[:-1]),
            "ell_below": ("band", bounds[1:]),
        }
    )


def band_coordinates(survey: Survey, bins: list[int] | None = None) -> xr.Coordinates:
    """The labels of band powers. Band b is ell_from ≤ ℓ < ell_below."""
    return _band_coordinates(tuple(bins or survey.bins), tuple(survey.edges.tolist())).copy(deep=True)
