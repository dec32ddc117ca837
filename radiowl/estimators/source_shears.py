"""Each source's own shear and response. The shear of any subset is Σ w shear / Σ w response."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Complex, Real
from ..errors import InputError
from ..galaxies.model import GalaxyModel
from ..galaxies.sample import GalaxySample
from .formulas import ESTIMATORS, look_up
from .sums import SUMS, Finish
from .weights import Weights


def require_source_terms(name: str) -> None:
    if not look_up(name).has_source_terms:
        like = f"{name}_linear" if f"{name}_linear" in ESTIMATORS else "adaptive"
        others = ", ".join(x for x, row in ESTIMATORS.items() if row.has_source_terms and x != like)
        raise InputError(
            f"{name} works on a cell's galaxies together, so a source has no shear of its own. Use {like}, "
            f"or one of: {others}."
        )


def source_shears(
    name: str, galaxies: GalaxySample, model: GalaxyModel, weights: Weights, responses: Mapping[str, float]
) -> tuple[Complex, Real]:
    """One estimator's shear and response for each galaxy of one bin. Both are 0 for one that it leaves out.

    `responses` are the bin's means, for the sums that have a response. They only set the scale of both.
    """
    estimator, has_angle = ESTIMATORS[name], galaxies.p != 0
    of_shapes = np.ones(len(has_angle)) if galaxies.response is None else galaxies.response
    # The paper's linear forms have the response of their model, which is 1.
    response = has_angle * 1.0 if estimator.uses_angles else of_shapes
    sums: dict[str, Complex] = {}
    for key in estimator.needs:
        turning, steady = SUMS[key].terms_of(galaxies, weights)
        if SUMS[key].sample == "angle":
            turning = turning * has_angle[:, None]
        if SUMS[key].finish is Finish.RESPONSE:
            turning, response = turning / responses[key], steady[:, 0] * of_shapes / responses[key]
        sums.update(zip(SUMS[key].variables, turning.T, strict=True))
    return estimator.formula(sums, model, False).shear, np.asarray(response)
