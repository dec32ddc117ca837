"""The second lazy stage: estimated maps of shear and intrinsic alignment."""

import operator
from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr

from radiowl.arrays import Complex, Integer, Real
from radiowl.errors import InputError
from radiowl.estimators import ESTIMATORS, look_up
from radiowl.sums import CellSums

from .graphs import FIELDS, MAP_DIMS, bin_indices, blocks, layer, node, survey_of, take
from .survey import Survey

_CELLS = 2**13  # at a time, so that a formula's temporaries stay in the cache


def estimate(sky: xr.Dataset, name: str | Sequence[str]) -> xr.Dataset:
    """Return lazy maps `gamma1`, `gamma2`, `ia1` and `ia2` from `simulate`'s Dataset, or a slice of it.

    A list of names adds an `estimator` dimension, and lets `spectra` share transforms between them.
    Empty cells hold 0. The coordinate `unstable` marks the cells that took the linear form (bb, cbb)
    or were clipped (fao, hybrid).
    """
    survey = survey_of(sky)
    names = (name,) if isinstance(name, str) else tuple(name)
    if not names:
        raise InputError(f"Name at least one estimator. Choose from: {', '.join(ESTIMATORS)}.")
    # Only `standard` needs the galaxies that have no angle, so they are drawn only for it.
    last = "e" if all([look_up(one).uses_angles for one in names]) else "e_all"  # noqa: C419  (checks every name)
    sums = blocks(sky, [*CellSums._fields[:-1], last], MAP_DIMS, {"bin": 1})
    inputs = (
        (da.from_array(np.array(bin_indices(sky, survey)), 1), "b"),
        (node(survey), None),
        (list(names), None),
    )
    results = layer(
        _apply_estimators, "rebc", *inputs, *((x, "rbc") for x in sums), dtype=object, e=len(names)
    )

    dims = ("realisation", "estimator", "bin", "cell")
    present = {*sky["e"].dims, *(() if isinstance(name, str) else ["estimator"])}
    keep = "".join(":" if dim in present else "0" for dim in dims)
    kept_dims = [dim for dim in dims if dim in present]
    parts = [
        (kept_dims, take(layer(operator.getitem, "rebc", (results, "rebc"), (k, None), dtype=dtype), keep))
        for k, dtype in enumerate(["f4"] * 4 + [bool])
    ]
    maps = xr.Dataset(dict(zip(FIELDS, parts, strict=False)), sky.coords, sky.attrs)
    labels = name if isinstance(name, str) else np.array(names, object)
    return maps.assign_coords(estimator=labels, unstable=parts[-1])


def _apply_estimators(bins: Integer, survey: Survey, names: list[str], *sums: Complex) -> tuple[Real, ...]:
    realisations, _, cells = sums[0].shape
    fields = np.empty((4, realisations, len(names), 1, cells), np.float32)
    unstable = np.empty(fields.shape[1:], bool)
    for r, start in np.ndindex(realisations, -(-cells // _CELLS)):
        part = slice(start * _CELLS, (start + 1) * _CELLS)
        means = CellSums(*(np.ascontiguousarray(mean[r, 0, part]) for mean in sums))
        for e, name in enumerate(names):
            result = ESTIMATORS[name].formula(means, survey.models[bins[0]], True)
            out = fields[:, r, e, 0, part]
            out[0], out[1], out[2], out[3] = (
                result.shear.real,
                result.shear.imag,
                result.ia.real,
                result.ia.imag,
            )
            unstable[r, e, 0, part] = result.unstable
    return (*fields, unstable)
