"""The second lazy stage: estimated maps of shear and intrinsic alignment."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import xarray as xr

from radiowl.arrays import Complex, Integer, Real
from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS, WEIGHING, look_up
from radiowl.galaxies.sums import FIVE_SUMS, CellSums, split_complex

from ..surveys.survey import Survey
from ..variables import ESTIMATED, described
from .graphs import chunked, each_block, lazy_variable, parts, select, survey_node
from .labels import ESTIMATE_DIMS, FIELDS, MAP_DIMS, SuiteTag, bin_indices
from .origins import survey_of
from .simulate import simulate

_CELLS = 2**13  # at a time, so that a formula's temporaries stay in the cache


def estimate(sky: xr.Dataset, name: str | Sequence[str]) -> xr.Dataset:
    """Turn the sums over each cell's galaxies into maps of the shear and the intrinsic alignment.

    If the suite does not list `adaptive`, `robust` or `optimal`, their sums are made from the same galaxies
    again. That takes longer, and ignores any values that you have changed in `sky`.

    Args:
        sky: The Dataset from `simulate`, or a selection from it.
        name: An estimator, or a list of them. A list adds the dimension `estimator`, and lets `spectra`
            share its transforms between the estimators.

    Returns:
        A lazy Dataset with the shear, `gamma1` and `gamma2`, and the intrinsic alignment, `ia1` and `ia2`.
        An empty cell holds 0. The coordinate `unstable` marks the cells that took the linear formula (`bb`
        and `cbb`) or were clipped (`fao` and `hybrid`).

    Example:
        >>> from radiowl.workflow import estimate, load_config, simulate
        >>> sky = simulate(load_config("quickstart")).sel(realisation=0, bin=2)
        >>> maps = estimate(sky, "cbb")
        >>> maps["gamma1"].attrs["long_name"], maps["gamma1"].dims
        ('shear γ₁', ('cell',))
    """
    survey = survey_of(sky)
    names = (name,) if isinstance(name, str) else tuple(name)
    if not names:
        raise InputError(f"Name at least one estimator. Choose from: {', '.join(ESTIMATORS)}.")
    needed = [*FIVE_SUMS, *(field for one in names for field in look_up(one).needs)]
    source = _with_sums_for(sky, survey, names)
    # The galaxies that have no angle are drawn only for an estimator that needs them.
    sums = {field: lazy_variable(source, field, MAP_DIMS, bin=1) for field in needed}
    sums.setdefault("e_all", sums["e"])
    inputs = {
        "survey": survey_node(survey),
        "bins": chunked("bin", bin_indices(sky, survey), 1),
        "names": names,
    }
    results = each_block(_apply_estimators, inputs | sums, ESTIMATE_DIMS, object, {"estimator": len(names)})

    # A dimension that the sky had lost by selection is lost again, and so is that of a single name.
    lost = {dim: 0 for dim in MAP_DIMS if dim not in sky["e"].dims}
    if isinstance(name, str):
        lost["estimator"] = 0
    *fields, unstable = (select(part, **lost) for part in parts(results, ["f4"] * len(FIELDS) + [bool]))
    maps = xr.Dataset(
        dict(zip(FIELDS, fields, strict=True)), sky.coords, sky.attrs | {"suite": SuiteTag.of(survey)}
    )
    labels = name if isinstance(name, str) else np.array(names, object)
    return described(maps.assign_coords(estimator=labels, unstable=unstable), ESTIMATED)


def _with_sums_for(sky: xr.Dataset, survey: Survey, names: Sequence[str]) -> xr.Dataset:
    """Add any sums that the sky lacks.

    It has those of radiowl's own estimators only if its suite lists them.
    """
    listed = survey.config.monte_carlo.estimators
    unlisted = [name for name in WEIGHING if name in names and ESTIMATORS[name].needs[0] not in sky]
    if not unlisted or "e" not in sky:
        return sky
    if not {"realisation", "bin", "pixel"} <= set(sky.coords):
        raise InputError(
            f"This Dataset has no sums for {unlisted[0]}. Add it to monte_carlo.estimators, and simulate "
            "again."
        )
    monte_carlo = survey.config.monte_carlo.model_copy(
        update={"estimators": list(dict.fromkeys(listed + unlisted))}
    )
    config = survey.config.model_copy(update={"monte_carlo": monte_carlo})
    fuller = simulate(config, realisations=np.unique(sky["realisation"]).tolist())
    fuller = fuller.sel(realisation=sky["realisation"].values, bin=sky["bin"].values)
    if not np.array_equal(sky["pixel"], survey.geometry.pixel):
        fuller = fuller.isel(cell=np.searchsorted(survey.geometry.pixel, sky["pixel"].values))
    return sky.assign(
        {field: fuller.variables[field] for name in unlisted for field in ESTIMATORS[name].needs}
    )


def _apply_estimators(
    survey: Survey, bins: Integer, names: tuple[str, ...], **sums: Complex
) -> tuple[Real, ...]:
    """Return the four fields and `unstable`, for one bin."""
    realisations, _, cells = sums["e"].shape
    shape = (realisations, len(names), 1, cells)
    gamma1, gamma2, ia1, ia2 = np.empty((len(FIELDS), *shape), np.float32)
    unstable = np.empty(shape, bool)
    for realisation, start in product(range(realisations), range(0, cells, _CELLS)):
        part = slice(start, start + _CELLS)
        means = CellSums(**{key: np.ascontiguousarray(x[realisation, 0, part]) for key, x in sums.items()})
        for estimator, name in enumerate(names):
            result = ESTIMATORS[name].formula(means, survey.models[bins[0]], True)
            place = realisation, estimator, 0, part
            split_complex(result.shear, gamma1[place], gamma2[place])
            split_complex(result.ia, ia1[place], ia2[place])
            unstable[place] = result.unstable
    return gamma1, gamma2, ia1, ia2, unstable
