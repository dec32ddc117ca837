"""Dask graphs over named dimensions.

Everything here is a blockwise layer. Unlike Dask's own indexing, such a layer lists no tasks until they
are computed, so a graph of 10,000 realisations costs no more to build than a graph of one.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import Array
from dask.delayed import Delayed, delayed
from numpy.typing import ArrayLike, DTypeLike

from radiowl.arrays import Real
from radiowl.draws import Stream
from radiowl.errors import InputError

from ..surveys.survey import Survey

#: An `xarray.Variable` that holds a Dask array.
Lazy: TypeAlias = xr.Variable
#: How the name of a survey's node begins.
SURVEY_NODE = "survey-"


def node(value: object, name: str) -> Delayed:
    """A large constant as one node of the graph, so that it is not copied into each task."""
    result: Delayed = delayed(value, name=name, traverse=False)
    return result


def survey_node(survey: Survey) -> Delayed:
    return node(survey, SURVEY_NODE + survey.token)


def sampler_node(survey: Survey, sampler: object, stream: Stream) -> Delayed:
    return node(sampler, f"{type(sampler).__name__}-{stream.name}-{survey.token}")


def chunked(dim: str, values: ArrayLike, size: int) -> Lazy:
    """A few labels, such as the numbers of realisations or bins, in chunks of this size."""
    return xr.Variable(dim, da.from_array(np.asarray(values), size))


def each_block(
    function: Callable[..., object],
    inputs: Mapping[str, object],
    dims: Sequence[str],
    dtype: DTypeLike,
    new_sizes: Mapping[str, int] | None = None,
    gather: str | None = None,
    name: str | None = None,
) -> Lazy:
    """Call `function(**inputs)` for each block of the result, which has the dimensions `dims`.

    A `Lazy` input arrives as its matching block, a `Delayed` one as its value, and any other as it is.
    A dimension that an input has and the result lacks must be one chunk, apart from `gather`, whose
    blocks arrive as a list. `new_sizes` gives the dimensions that no input has. The tasks' keys start with
    `name`, or else with the function's.
    """
    in_graph = {key: x for key, x in inputs.items() if isinstance(x, xr.Variable | Delayed)}
    constants = {key: x for key, x in inputs.items() if key not in in_graph}
    arguments: list[object] = []
    dropped = {}
    for key, x in in_graph.items():
        arguments += [x.data, x.dims] if isinstance(x, xr.Variable) else [x, None]
        dropped[key] = [dim for dim in x.dims if dim not in dims] if isinstance(x, xr.Variable) else []
    result: Array = da.blockwise(
        partial(_call, function, constants, dropped, gather),
        tuple(dims),
        *arguments,
        token=name or function.__name__.strip("_").replace("_", "-"),
        new_axes=dict(new_sizes or {}),
        meta=np.empty((0,) * len(dims), dtype),
    )
    return xr.Variable(dims, result)


def _call(
    function: Callable[..., object],
    constants: dict[str, object],
    dropped: dict[str, list[Hashable]],
    gather: str | None,
    *blocks: object,
) -> object:
    def unwrap(block: Any, dims: list[Hashable]) -> object:
        """Dask nests a block in one list for each dimension that the result lacks."""
        if not dims:
            return block
        if dims[0] == gather:
            return [unwrap(part, dims[1:]) for part in block]
        (only,) = block
        return unwrap(only, dims[1:])

    arrays = {name: unwrap(block, dims) for (name, dims), block in zip(dropped.items(), blocks, strict=True)}
    return function(**constants, **arrays)


def select(variable: Lazy, **places: int) -> Lazy:
    """`isel`, along dimensions that are one chunk."""
    if not places:
        return variable
    index = tuple(places.get(str(dim), slice(None)) for dim in variable.dims)
    dims = [str(dim) for dim in variable.dims if dim not in places]
    return each_block(_index, {"block": variable, "index": index}, dims, variable.dtype)


def spanning(variable: Lazy, dims: Sequence[str]) -> Lazy:
    """The variable over `dims`, in their order. One that it lacks has length 1."""
    variable = variable.transpose(*(dim for dim in dims if dim in variable.dims))
    added = {dim: 1 for dim in dims if dim not in variable.dims}
    if not added:
        return variable
    index = tuple(np.newaxis if dim in added else slice(None) for dim in dims)
    return each_block(_index, {"block": variable, "index": index}, dims, variable.dtype, added)


def _index(block: Real, index: int | tuple[int | slice | None, ...]) -> object:
    return block[index]


def parts(tuples: Lazy, dtypes: Sequence[DTypeLike]) -> list[Lazy]:
    """Split the result of a function that returns a tuple of arrays."""
    dims = [str(dim) for dim in tuples.dims]
    return [each_block(_index, {"block": tuples, "index": k}, dims, dtype) for k, dtype in enumerate(dtypes)]


def renamed(variable: Lazy, **names: str) -> Lazy:
    """Rename a dimension of one chunk, so that `each_block` can give it another length."""
    return xr.Variable([names.get(str(dim), dim) for dim in variable.dims], variable.data)


def rechunked(variable: Lazy, **sizes: int) -> Lazy:
    """The variable in chunks of these sizes.

    A size of −1 makes one chunk. A dimension that the variable lacks is ignored.
    """
    by_axis = {variable.dims.index(dim): size for dim, size in sizes.items() if dim in variable.dims}
    blocks = {axis: {-1: 1, 1: variable.shape[axis]}.get(size) for axis, size in by_axis.items()}
    # Dask would be slow to find that there is nothing to do.
    is_done = all(variable.data.numblocks[axis] == count for axis, count in blocks.items())
    return xr.Variable(variable.dims, variable.data if is_done else variable.data.rechunk(by_axis))


def lazy_variable(dataset: xr.Dataset, name: str, dims: Sequence[str], **chunks: int) -> Lazy:
    """One of a user's variables over `dims`, whether it has been computed, transposed or selected from."""
    if name not in dataset:
        raise InputError(
            f"This Dataset has no {name}. Pass simulate's result to estimate, and that to spectra."
        )
    variable = dataset.variables[name]
    if extra := [str(dim) for dim in variable.dims if dim not in dims]:
        raise InputError(f"{name} has the extra dimension {extra[0]}. Select one of its values first.")
    if not variable.chunks:
        variable = variable.chunk({dim: 1 for dim in variable.dims if dim != "cell"})
    return rechunked(spanning(variable, dims), **chunks)
