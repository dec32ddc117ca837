"""The closed forms that Whittaker, Brown & Battye (2015) give for one galaxy's noise."""

import math

import numpy as np

from ...galaxies.model import GalaxyModel
from ...galaxies.shapes import alignment

PAPERS_ESTIMATORS = ("standard", "bb", "cbb", "cbb_linear", "fao", "fao_linear", "hybrid", "hybrid_linear")


def papers_variances(
    name: str, model: GalaxyModel, shear: complex, ia: complex, corrected: bool
) -> list[float]:
    """The variances of γ₁, γ₂, IA₁ and IA₂, for one of `PAPERS_ESTIMATORS` on the paper's galaxies."""
    family, shapes, beta4 = name.removesuffix("_linear"), model.shapes, model.beta(4)
    intrinsic = shapes.moment(2) / 2
    measured = intrinsic + model.shape_error**2
    direction = 1 / (2 * (shapes.slope * model.beta(2)) ** 2)

    def linear(a: float, b: float) -> float:
        """The variance of a e + b e* p²."""
        return measured * (a**2 + b**2) + 2 * a * b * beta4 * intrinsic

    if family == "standard":
        variances = [measured, measured, math.nan, math.nan]
    elif family in ("bb", "cbb"):
        assumed, excess = (1.0, beta4 * model.shape_excess) if family == "bb" else (beta4, model.shape_excess)
        a = 1 / (1 + excess)
        variances = [linear(a, -a / assumed)] * 2 + [linear(1 - a, a / assumed)] * 2
    elif family == "hybrid":
        variances = [measured + direction - shapes.moment(1) / shapes.slope] * 2 + [direction] * 2
    else:
        observed = 1 / (2 * (model.observed_shapes.slope * model.observed_beta(2)) ** 2)
        variances = [
            (observed + direction - 2 * correlation) / model.direction_response**2
            - (mean**2 if corrected else 0)
            for correlation, mean in zip(
                _correlations(model, shear, ia), (shear.real, shear.imag), strict=True
            )
        ] + [direction] * 2
    return variances


def _correlations(model: GalaxyModel, shear: complex, ia: complex) -> list[float]:
    """<cos 2α_obs cos 2α_int> and <sin 2α_obs sin 2α_int>, each divided by both slopes u."""
    intrinsic = ia + model.shapes.radius[:, None] * np.exp(2j * np.pi * (np.arange(256) + 0.5) / 256)
    lensed = intrinsic + shear
    if model.lensing == "exact":
        lensed /= 1 + np.conj(shear) * intrinsic
    p = intrinsic / np.abs(intrinsic)
    o = lensed / np.abs(lensed) * alignment(2, np.abs(lensed), model.shape_error)
    slopes = model.shapes.slope * model.observed_shapes.slope
    return [model.shapes.mean(x.mean(axis=1)) / slopes for x in (o.real * p.real, o.imag * p.imag)]
