"""The second lazy stage: estimated maps of shear and intrinsic alignment."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import xarray as xr

from radiowl.arrays import Complex, Integer, Real
from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS, look_up, needed_sums
from radiowl.estimators.sums import variables_of
from radiowl.jit import compiled
from radiowl.teams import each, runs_of

from ..settings.config import with_further_estimators
from ..surveys.survey import Survey
from ..variables import ESTIMATED, described
from .edits import refuse_unseen_edits
from .graphs import chunked, each_block, lazy_variable, parts, select, survey_node
from .labels import ESTIMATE_DIMS, FIELDS, MAP_DIMS, OBSERVED, PARTNER_FIELDS, SuiteTag, bin_indices
from .origins import survey_of
from .simulate import simulate

_CELLS = 2**14  # at a time, so that a formula's temporaries stay in the cache


def estimate(sky: xr.Dataset, name: str | Sequence[str]) -> xr.Dataset:
    """Turn the sums over each cell's galaxies into maps of the shear and the intrinsic alignment.

    If the suite does not list `adaptive`, `robust` or `optimal`, their sums are made from the same galaxies
    again. That takes longer.

    You may change the values in `sky`, but each estimator reads only some of them. A change that an estimator
    cannot see is refused. To alter the galaxies for every estimator, give `simulate` a `systematic`.

    Args:
        sky: The Dataset from `simulate`, or a selection from it.
        name: An estimator, or a list of them. A list adds the dimension `estimator`, and lets `spectra`
            share its transforms between the estimators.

    Returns:
        A lazy Dataset with the shear, `gamma1` and `gamma2`, and the intrinsic alignment, `ia1` and `ia2`.
        An empty cell holds 0. The coordinate `unstable` marks the cells that took the linear formula (`bb`
        and `cbb`) or were clipped (`fao` and `hybrid`). Any partners' observed maps are passed on, as
        `optical_gamma1`, `optical_gamma2` and `density`.

    Example:
        >>> from radiowl.workflow import estimate, load_config, simulate
        >>> sky = simulate(load_config("quickstart")).sel(realisation=0, bin=2)
        >>> maps = estimate(sky, "cbb")
        >>> maps["gamma1"].attrs["long_name"], maps["gamma1"].dims
        ('shear γ₁', ('cell',))
    """
    survey = survey_of(sky)
    table = survey.estimator_table
    names = (name,) if isinstance(name, str) else tuple(name)
    if not names:
        raise InputError(f"Name at least one estimator. Choose from: {', '.join(ESTIMATORS)}.")
    needed = list(dict.fromkeys(x for one in names for x in variables_of(look_up(one, table).sums)))
    refuse_unseen_edits(sky, names, table)
    if survey.config.catalogue and (systematic := survey.config.systematic) and not systematic.function:
        raise InputError(
            "This Dataset was saved and read again, and has lost what the estimators measured of the "
            f"sources after the {systematic}. Call simulate again, or save the result of estimate."
        )
    source = _with_sums_for(sky, survey, names)
    sums = {field: lazy_variable(source, field, MAP_DIMS, bin=1) for field in needed}
    inputs = {
        "survey": survey_node(survey),
        "bins": chunked("bin", bin_indices(sky, survey.bins), 1),
        "names": names,
    }
    results = each_block(_apply_estimators, inputs | sums, ESTIMATE_DIMS, object, {"estimator": len(names)})

    # A dimension that the sky had lost by selection is lost again, and so is that of a single name.
    lost = {dim: 0 for dim in MAP_DIMS if dim not in source[needed[0]].dims}
    if isinstance(name, str):
        lost["estimator"] = 0
    *fields, unstable = (select(part, **lost) for part in parts(results, ["f4"] * len(FIELDS) + [bool]))
    maps = xr.Dataset(
        dict(zip(FIELDS, fields, strict=True)), sky.coords, sky.attrs | {"suite": SuiteTag.of(survey)}
    )
    maps = maps.assign({x: sky.variables[OBSERVED + x] for x in PARTNER_FIELDS if OBSERVED + x in sky})
    labels = name if isinstance(name, str) else np.array(names, object)
    return described(maps.assign_coords(estimator=labels, unstable=unstable), ESTIMATED)


def _with_sums_for(sky: xr.Dataset, survey: Survey, names: Sequence[str]) -> xr.Dataset:
    """Add any sums that the sky lacks.

    It has those of radiowl's own estimators only if its suite lists them.
    """
    weighted = [name for name in dict.fromkeys(names) if survey.estimator_table[name].has_weights]
    unlisted = [
        name for name in weighted if not set(variables_of(ESTIMATORS[name].sums)) <= set(sky.data_vars)
    ]
    if not unlisted or "e" not in sky:
        return sky
    signal = np.unique(sky["signal"].astype(bool) if "signal" in sky else True)
    if len(signal) > 1 or not {"realisation", "bin", "pixel"} <= set(sky.coords):
        raise InputError(
            f"This Dataset has no sums for {unlisted[0]}. Add it to monte_carlo.estimators, and simulate "
            "again."
        )
    config = with_further_estimators(survey.config, unlisted)
    fuller = simulate(config, realisations=np.unique(sky["realisation"]).tolist(), signal=bool(signal[0]))
    fuller = fuller.sel(realisation=sky["realisation"].values, bin=sky["bin"].values)
    if not np.array_equal(sky["pixel"], survey.geometry.pixel):
        fuller = fuller.isel(cell=np.searchsorted(survey.geometry.pixel, sky["pixel"].values))
    return sky.assign({x: fuller.variables[x] for x in variables_of(needed_sums(unlisted)) if x not in sky})


def _apply_estimators(
    survey: Survey, bins: Integer, names: tuple[str, ...], **sums: Complex
) -> tuple[Real, ...]:
    """Return the four fields and `unstable`, for one bin."""
    realisations, _, cells = next(iter(sums.values())).shape
    shape = (realisations, len(names), 1, cells)
    gamma1, gamma2, ia1, ia2 = np.empty((len(FIELDS), *shape), np.float32)
    unstable, table = np.empty(shape, bool), survey.estimator_table

    def apply(realisation: int, part: slice) -> None:
        means = {key: np.ascontiguousarray(x[realisation, 0, part]) for key, x in sums.items()}
        for estimator, name in enumerate(names):
            result = table[name].formula(means, survey.models[bins[0]], True)
            place = realisation, estimator, 0, part
            _split_complex(result.shear, gamma1[place], gamma2[place])
            _split_complex(result.ia, ia1[place], ia2[place])
            unstable[place] = result.unstable

    each(apply, *zip(*product(range(realisations), runs_of(_CELLS, cells)), strict=True))
    return gamma1, gamma2, ia1, ia2, unstable


@compiled
def _split_complex(values: Complex, real: Real, imaginary: Real) -> None:
    """Write the real and imaginary parts in one pass. NumPy takes two passes, and vectorises neither."""
    for i in range(len(values)):
        real[i], imaginary[i] = values[i].real, values[i].imag
