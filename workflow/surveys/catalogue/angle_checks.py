"""Say whether a catalogue's angles trace its shapes as assumed, or measure how well they do."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from radiowl.arrays import Real
from radiowl.catalogues.alignment_by_shape import Alignment, AngleParameter, CurveFit
from radiowl.catalogues.alignment_overall import MAX_LENSING, ORDERS, ProxyCheck, check_proxy
from radiowl.catalogues.patches import cell_scale_shear
from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS, with_angles
from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.shapes import Shapes
from radiowl.statistics.chi_square import FALSE_ALARM, ChiSquare

from ..galaxy_settings import BinGalaxies
from .census import Findings

#: Settings that may be "measure", and the parameters that this frees.
_MEASURABLE: dict[str, tuple[AngleParameter, ...]] = {
    "angle_error_deg": ("angle_error", "outlier_fraction"),
    "round_angle_error_deg": ("round_angle_error",),
}
_CORE: tuple[AngleParameter, ...] = _MEASURABLE["angle_error_deg"]
_LARGEST_BLUR = 0.15
#: A blur that `robust` is not told of leaves a residual IA of this times its variance.
_RESIDUAL_IA_BY_BLUR = 17.5
#: So a blur of this size leaves 0.4%.
_UNTOLD_LENSING = 0.015


@dataclass(frozen=True, eq=False)
class AngleCheck:
    """One bin's angles against its shapes. Its models have the catalogue's own shapes."""

    statistics: ProxyCheck
    curve: Alignment
    #: The curve as the settings describe it, with whatever they left to be measured.
    fit: CurveFit
    #: The rms of the shear that a cell's galaxies share.
    resolved_shear: float

    @classmethod
    def of(cls, found: Findings, index: int, part: BinGalaxies, model: GalaxyModel) -> Self:
        shapes, census = found.shapes[index], found.census
        assert shapes is not None
        error = math.sqrt(np.average(np.square(model.blur.shape_errors), weights=model.blur.shares))
        if 2 * error**2 >= shapes.moment(2):
            raise InputError(
                f"The shape_error of {error:.3g} is more than the whole scatter of the measured shapes, "
                f"{(shapes.moment(2) / 2) ** 0.5:.3f} per component. Lower it."
            )
        statistics = check_proxy(census.moments[index], shapes, error, model.observed_angle_error)
        measured = part.to_measure
        if measured and not np.all(statistics.measured > 3 * statistics.error):
            raise InputError(
                f'galaxies.{measured[0]} = "measure" needs both statistics 3σ above zero, and they are '
                f"{_quote(statistics, 0)} and {_quote(statistics, 1)}. Give a number. If the first is "
                f"negative: {found.sources.cure_for_crossed_angles}."
            )
        free = [name for key in measured for name in _MEASURABLE[key]]
        if free and model.is_the_papers:  # One error for all galaxies has a closed form.
            core, outliers = statistics.fit()
            # Through degrees, so that giving the stored value as a number has the same result.
            model, free = (
                replace(model, angle_error=float(np.radians(np.degrees(core))), outlier_fraction=outliers),
                [],
            )

        resolved = 0.0
        if statistics.measured[0] > 3 * statistics.error[0]:
            samples = found.cells(index, "all"), found.cells(index, "angle")
            factor = 1 / (shapes.slope * statistics.measured[0])
            resolved = cell_scale_shear(*samples, found.proxies(index), census.pooled[index], factor)
        curve = Alignment.of(census.histogram[index], census.alignment[index])
        # The blur is fitted with every angle error free, so that it cannot make up for a wrong one.
        every = _CORE if model.round_angle_error is None else (*_CORE, "round_angle_error")
        blur = curve.fit_with_blur(model, every, resolved, math.hypot(resolved, MAX_LENSING)).extra_blur
        return cls(statistics, curve, curve.fit(model, free, blur), resolved)

    @property
    def untold_lensing(self) -> float:
        """The rms of any blur beyond the resolved shear and what [galaxies] describes."""
        return self._untold(self.fit)

    def _untold(self, fit: CurveFit) -> float:
        return math.sqrt(max(fit.extra_blur**2 - self.resolved_shear**2, 0))

    @property
    def predicted(self) -> Real:
        model = self.fit.model
        if model.is_the_papers:
            return self.statistics.predicted(model.angle_error, model.outlier_fraction)
        return self.curve.overall(self.fit)

    def concern(self, estimators: list[str], to_turn: str) -> str | None:
        statistics = self.statistics
        if not statistics.informative:
            return (
                "The polarisation does not trace the shapes, as far as this sample can tell: "
                f"{_quote(statistics, 0)} is consistent with zero. Trust only the standard estimator. Check "
                "catalogue.frame and the columns' units, and take out any Faraday rotation with [derotation]."
            )
        if statistics.measured[0] < 0:
            return (
                f"{_quote(statistics, 0)} is negative: the proxy angles lie across the shapes, which ruins "
                f"fao, hybrid and optimal. {to_turn}."
            )
        chi2 = ChiSquare(self.fit.chi2, self.curve.points)
        # The scatter of 1 − cos follows its mean, so a few angles that happen to agree understate the error.
        widening = np.clip((1 - self.predicted) / np.maximum(1 - statistics.measured, 1e-9), 1, 2)
        allowed = 3 * statistics.error * widening + 0.01 * self.predicted
        agrees = np.all(np.abs(statistics.measured - self.predicted) <= allowed)
        need_models = [ESTIMATORS[name].needs_model for name in with_angles(estimators)]
        if agrees and chi2.probability > FALSE_ALARM and self.untold_lensing < 0.9 * MAX_LENSING:
            return self._blur_warning(self.fit) if not all(need_models) else None
        return self._explain(bool(agrees), chi2, any(need_models) or not need_models)

    def _blur_warning(self, fit: CurveFit) -> str | None:
        """The warning about an unexplained blur.

        It prescribes no value, since on real discs a blur that is fitted to the angles leaves a large
        residual IA.
        """
        if (untold := self._untold(fit)) < _UNTOLD_LENSING:
            return None
        return (
            f"Round galaxies' angles scatter as if the shapes were blurred by {untold:.3f} more than "
            "[galaxies] says. Two causes look alike. Real round discs have poor angles, which biases every "
            "estimator but adaptive and robust. Or a shape error or unresolved shear is left out, and those "
            f"two then take about {_RESIDUAL_IA_BY_BLUR * untold**2:.1%} of the IA for shear. Take "
            "galaxies.shape_error and unresolved_shear from your pipeline and from theory, never from this "
            "fit."
        )

    def _explain(self, agrees: bool, chi2: ChiSquare, needs_angle_errors: bool) -> str | None:
        """Try each cause in turn, and name the one that fits the curve."""
        model, least = self.fit.model, self.resolved_shear
        every = _CORE if model.round_angle_error is None else (*_CORE, "round_angle_error")
        blurred = self.curve.fit_with_blur(model, every, least, _LARGEST_BLUR)
        if model.round_angle_error is None:
            shaped = self.curve.fit_with_blur(
                model, (*_CORE, "round_angle_error"), least, math.hypot(least, MAX_LENSING)
            )
            excess = (shaped.model.round_angle_error or 0) - shaped.model.angle_error
            # More blur and better angles cancel for round galaxies. Together they only mend the shapes'
            # distribution, whose peak at |e| = 0 is too narrow to deconvolve if they are discs.
            cancels = excess < 0 and shaped.extra_blur > blurred.extra_blur
            if (
                shaped.cost < blurred.cost - 9
                and abs(excess) > 0.2 * shaped.model.angle_error
                and not cancels
            ):
                angles = np.degrees([shaped.model.round_angle_error or 0, shaped.model.angle_error])
                message = (
                    f"The angle errors depend on shape, from {angles[0]:.0f}° for round galaxies to "
                    f"{angles[1]:.0f}° for elongated ones. All but adaptive and robust then take "
                    "some IA for shear. Use adaptive. Setting galaxies.round_angle_error_deg and "
                    'angle_error_deg to "measure" mends the others only if IA shifts shapes, and does not '
                    "turn discs."
                )
                return message if needs_angle_errors else self._blur_warning(shaped)
        if not needs_angle_errors or self._untold(blurred) > 0.9 * MAX_LENSING:
            return self._blur_warning(blurred)
        if ChiSquare(blurred.chi2, self.curve.points).probability < FALSE_ALARM:
            return (
                "No angle errors of the model's form give this alignment against |e|: χ² = "
                f"{blurred.chi2:.0f} for {self.curve.points} points. See the report's plot. Use adaptive, "
                "which needs no model."
            )
        if agrees and chi2.probability > FALSE_ALARM:
            return None
        keys = (
            "angle_error_deg"
            if model.round_angle_error is None
            else "angle_error_deg and round_angle_error_deg"
        )
        return (
            f"The angles disagree with the assumed errors: {_quote(self.statistics, 0)} and "
            f"{_quote(self.statistics, 1)}, where those predict {self.predicted[0]:.3f} and "
            f"{self.predicted[1]:.3f}, and against |e| χ² = {chi2.value:.0f} for {chi2.freedom} points. "
            f'Use adaptive, which needs none. Or correct [galaxies], or set {keys} to "measure".'
        )

    def dataset(self) -> xr.Dataset:
        """This bin's part of /proxy."""
        model, by_shape = self.fit.model, ("shape_group", "n")
        round_error = model.angle_error if model.round_angle_error is None else model.round_angle_error
        lensing = math.hypot(model.unresolved_shear, self.fit.extra_blur)
        return xr.Dataset(
            {
                "measured": ("n", self.statistics.measured),
                "error": ("n", self.statistics.error),
                "predicted": ("n", self.predicted),
                "angle_error_deg": np.degrees(model.angle_error),
                "round_angle_error_deg": np.degrees(round_error),
                "angle_outlier_fraction": model.outlier_fraction,
                "lensing_rms": self.statistics.lensing_rms if model.is_the_papers else lensing,
                "resolved_shear": self.resolved_shear,
                "modulus": ("shape_group", self.curve.modulus),
                "alignment": (by_shape, self.curve.measured),
                "alignment_error": (by_shape, self.curve.error),
                "alignment_predicted": (by_shape, self.fit.predicted),
                "alignment_chi2": self.fit.chi2,
            },
            {"n": list(ORDERS)},
        )


def turning_concern(shapes: Shapes, angles: float, estimators: list[str]) -> str | None:
    """A warning if the shapes are far from Rayleigh.

    Only for Rayleigh shapes does IA that turns galaxies look the same as IA that shifts them.
    """
    # The mean proxy responds as <r>/<r²> to the first, and as <1/r>/2 to the second.
    ratio, error = shapes.moment(1) / shapes.moment(2) / shapes.slope, 2 / math.sqrt(angles)
    names = [name for name in estimators if ESTIMATORS[name].assumes_shifting_ia]
    if not names or abs(ratio - 1) < 0.1 + 3 * error:
        return None
    return (
        f"These shapes are far from Rayleigh, as those of real discs are. If IA turns them, their angles "
        f"respond {ratio:.2f} times as much as the model of {' and '.join(names)} says, and some IA passes "
        "for shear. Use adaptive, which needs no model."
    )


def _quote(statistics: ProxyCheck, index: int) -> str:
    return f"<cos {ORDERS[index]}Δα> = {statistics.measured[index]:.3f} ± {statistics.error[index]:.3f}"
