"""The sums of galaxies that are given as arrays, whose last axis runs over one cell's galaxies."""

import warnings
from collections.abc import Collection

import numpy as np

from ..arrays import Boolean, Complex, Real
from ..errors import RadiowlWarning
from ..galaxies.model import GalaxyModel
from ..galaxies.moments import profile_of
from ..galaxies.sample import draw_lots
from .array_arguments import GalaxyArrays
from .learning import is_in_training_set
from .measured_response import measured_response, response_warning
from .neighbourhoods import UNEVEN, response_neighbourhoods
from .sums import SUMS, CellSums, Finish, response_row, sums_named, variables_of
from .weights import choose_weights


def sum_galaxies(names: Collection[str], galaxies: GalaxyArrays, model: GalaxyModel) -> CellSums:
    """These sums, finished. A cell that has none of the galaxies that a sum needs gives NaN.

    A sum with a response also gives each cell's own, over the one that it was divided by, as `response_row`.
    """
    sample, has_angle = galaxies.sample, galaxies.has_angle.ravel()
    if not has_angle.any() and any(SUMS[name].uses_angles for name in names):
        return dict.fromkeys(
            variables_of(sums_named(names)), np.full(galaxies.e.shape[:-1], complex(np.nan, np.nan))
        )
    if any(SUMS[name].is_trained for name in names):
        sample = sample._replace(lot=draw_lots(np.cumsum(has_angle)))
    weights = choose_weights(
        names,
        model,
        lambda: profile_of((sample.e * sample.p.conj())[has_angle], sample.weight[has_angle]),
        lambda: sample.where(has_angle & is_in_training_set(np.asarray(sample.lot), int(has_angle.sum()))),
    )
    sums: dict[str, Complex] = {}
    for name in names:
        row = SUMS[name]
        weight = galaxies.weight * galaxies.has_angle if row.sample == "angle" else galaxies.weight
        turning, steady = (
            x.T.reshape(x.shape[1], *weight.shape) * weight for x in row.terms_of(sample, weights)
        )
        totals = turning.sum(axis=-1)
        if row.finish is Finish.INFORMATION:
            means = _over_information(totals, steady.sum(axis=-1), galaxies.has_angle)
        else:
            means = totals / weight.sum(axis=-1)
        if row.finish is Finish.RESPONSE:
            both = np.array([means[0], steady[0].sum(axis=-1) / weight.sum(axis=-1)])
            both = _over_response(name, both, steady[0], weight, galaxies.has_angle)
            means, sums[response_row(name)] = both[:1], np.asarray(both[1])
        sums |= {variable: np.asarray(x) for variable, x in zip(row.variables, means, strict=True)}
    return sums


def _over_response(name: str, means: Complex, parts: Real, weight: Real, has_angle: Boolean) -> Complex:
    """Divide the cells' means by the response. `parts` are each galaxy's weighted part in that."""
    angles, weights, weights2, *sums = (
        x.sum(axis=-1).ravel() for x in (has_angle, weight, weight**2, parts, parts * weight, parts**2)
    )
    response = measured_response(weights.sum(), weights2.sum(), *(x.sum() for x in sums))
    cures = "Pass more galaxies at once", "Turn alpha_int by π/2"
    if message := response_warning(name, response, angles.sum(), *cures):
        warnings.warn(message, RadiowlWarning, stacklevel=4)
    local = response_neighbourhoods(name, np.arange(len(angles)), angles, weights, weights2, np.array(sums))
    if local.unevenness > UNEVEN:
        warnings.warn(
            f"The cells differ in their errors, so {name}'s response differs by {local.unevenness**0.5:.0%} "
            "between them. Pass cells of like errors together.",
            RadiowlWarning,
            stacklevel=4,
        )
    if len(local.unmixing) == 1:  # Its response is in float32.
        return means / response.value
    return local.unmix(means.reshape(len(means), 1, -1), slice(None)).reshape(means.shape)


def _over_information(scores: Complex, information: Real, has_angle: Boolean) -> Complex:
    """The shear and IA from each cell's total scores, and its own total information.

    They are NaN for a cell with no angle, which cannot tell the two apart.
    """
    (of_shear, of_ia), (a, b, c, d) = scores, information
    determinant = np.where(has_angle.any(axis=-1), a * d - b * c, np.nan)
    return np.asarray(np.array([d * of_shear - b * of_ia, a * of_ia - c * of_shear]) / determinant)
