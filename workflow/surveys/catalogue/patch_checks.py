"""A catalogue's rotation and the agreement of its two samples: their warnings, and their part of /proxy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from radiowl.arrays import Integer
from radiowl.catalogues.binning import ALONG, POWER, POWER_WITHOUT
from radiowl.catalogues.patches import (
    Agreement,
    Cells,
    Rotation,
    compare_samples,
    measure_rotation,
    misalignment_spread,
)
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.galaxies.model import GalaxyModel
from radiowl.statistics.chi_square import FALSE_ALARM

from ...readers.catalogues.sources import SourceFiles
from .census import Findings

#: The significance that has a chance of `FALSE_ALARM`.
_SIGMAS = 3.3
#: Past this spread of the misalignment, one error for the whole field biases IA power by about 0.5%.
_UNEVEN_ERRORS = 0.15


@dataclass(frozen=True, eq=False)
class PatchCheck:
    """One bin's checks in patches of sky."""

    rotation: Rotation
    agreement: Agreement
    #: See `misalignment_spread`.
    spread: float

    @classmethod
    def of(cls, found: Findings, index: int, patch: Integer, model: GalaxyModel) -> Self:
        angle, everything, pooled = (
            found.cells(index, "angle"),
            found.cells(index, "all"),
            found.census.pooled[index],
        )
        has_others = found.populations["all"].count[index] > found.populations["angle"].count[index]
        without = Cells(*(np.where(has_others, a - b, 0) for a, b in zip(everything, angle, strict=True)))
        turn, turn2 = found.turns[:, index]
        return cls(
            measure_rotation(patch, angle, found.proxies(index), turn, turn2, pooled[ALONG], model),
            compare_samples(patch, (angle, without), (pooled[POWER], pooled[POWER_WITHOUT])),
            misalignment_spread(patch, angle, found.populations["angle"].count[index], turn2),
        )

    @property
    def is_turned(self) -> bool:
        return abs(self.rotation.mean) > _SIGMAS * self.rotation.error

    def concerns(self, sources: SourceFiles, estimators: list[str]) -> Iterator[str]:
        rotation, agreement = self.rotation, self.agreement
        if self.is_turned:
            cure = _cure_for_mean_turn(sources, rotation.mean)
            yield (
                f"The proxy angles are turned by {rotation.mean:+.3f}° ± {rotation.error:.3f}° from the "
                "shapes. A turn rotates the shear itself, makes false IA, and leaves some real IA in the "
                f"shear. {cure}, unless that turn is what you are measuring."
            )
        if rotation.chi2.probability < FALSE_ALARM:
            if sources.turns:
                cure = "narrow derotation.window_deg if you have set it"
            else:
                cure = "set derotation.measure = true to take it out"
            yield (
                f"The turn of the proxy angles varies across the field: χ² = {rotation.chi2.value:.0f} for "
                f"{rotation.chi2.freedom} degrees of freedom. That rotates the shear itself, which makes B "
                f"modes. Two things do it. Faraday rotation turns the proxy angles: {cure}, or cut the "
                "patches of the report's map with sky.mask. And shapes that are measured from an image's up, "
                "which is north only on its central meridian, are turned more and more to the east and west: "
                "turn those to start from north at each source."
            )
        has_own_errors = bool({"angle_error", "shape_error"} & set(sources.columns[0]))
        rows = {name: ESTIMATORS[name] for name in estimators}
        biased = [
            name for name, x in rows.items() if x.needs_model and not (has_own_errors and x.reads_own_errors)
        ]
        if self.spread > _UNEVEN_ERRORS and biased:
            yield (
                "The errors vary across the field: the variance of the misalignment does by "
                f"{self.spread:.0%}. That biases the spectra of {' and '.join(biased)}. Use adaptive."
            )
        if agreement.chi2.probability < FALSE_ALARM / 2 or abs(agreement.sigmas) > _SIGMAS + 0.2:
            cure = (
                "Use robust, or adaptive's shear alone. Those need only the first"
                if any(x.uses_all_galaxies and x.uses_angles for x in rows.values())
                else "Do not compare standard with the others"
            )
            yield (
                f"Galaxies with and without an angle see different fields: χ² = {agreement.chi2.value:.0f} "
                f"for {agreement.chi2.freedom} degrees of freedom, and their amplitudes differ by "
                f"{abs(agreement.sigmas):.1f}σ. Their redshifts, alignments or calibration may differ. "
                f"{cure}."
            )

    def dataset(self) -> xr.Dataset:
        rotation, agreement = self.rotation, self.agreement
        return xr.Dataset(
            {
                "rotation_deg": rotation.mean,
                "rotation_error_deg": rotation.error,
                "rotation_map_deg": ("patch", rotation.by_patch),
                "rotation_map_error_deg": ("patch", rotation.patch_error),
                "rotation_chi2": rotation.chi2.value,
                "rotation_freedom": float(rotation.chi2.freedom),
                "difference_chi2": agreement.chi2.value,
                "difference_freedom": float(agreement.chi2.freedom),
                "amplitude_excess": agreement.excess,
                "amplitude_excess_error": agreement.excess_error,
            }
        )


def _cure_for_mean_turn(sources: SourceFiles, turn_deg: float) -> str:
    if sources.turns:
        return (
            "That is left after the measured turn is taken out, which all bins share. Check that each bin's "
            "Q and U have the same frequency and frame"
        )
    if "intrinsic_angle" in sources.columns[0]:
        cause = "Subtract that from the column of angles"
    else:
        cause = f"Set catalogue.offset_deg = {sources.settings.offset_deg - turn_deg:.3f}"
    return f"Set derotation.measure = true to take it out, or mend its cause. {sources.faraday_doubt}{cause}"
