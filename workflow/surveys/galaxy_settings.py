"""From [galaxies] settings to each bin's `GalaxyModel`."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from radiowl.errors import InputError
from radiowl.galaxies.model import GalaxyModel, Lensing
from radiowl.galaxies.shapes import rayleigh_shapes

from ..readers.theory_files import TrueSpectra, read_shapes
from ..settings.config import Config, by_bin
from ..settings.sections import Counts

#: Where a fit of the angle errors starts from, in degrees.
_PLACEHOLDER = 20.0


@dataclass(frozen=True)
class BinGalaxies:
    """One bin's [galaxies]."""

    density_arcmin2: float
    counts: Counts
    lensing: Lensing
    sigma_e: float
    e_max: float
    shape_error: float
    angle_error_deg: float | Literal["measure"]
    round_angle_error_deg: float | Literal["measure"] | None
    round_scale: float
    unresolved_shear: float | Literal["theory"]
    observed_angle_error_deg: float
    angle_outlier_fraction: float
    polarised_fraction: float
    shapes: str

    @property
    def to_measure(self) -> list[str]:
        """The keys that a catalogue is to give."""
        return [key for key, value in vars(self).items() if value == "measure"]


def galaxies_by_bin(config: Config, bins: int) -> list[BinGalaxies]:
    return [BinGalaxies(**part) for part in by_bin(config.galaxies.model_dump(), bins)]


def with_unresolved_shear(
    settings: list[BinGalaxies], theory: TrueSpectra | None, lmax: float
) -> list[BinGalaxies]:
    """Replace "theory" by the rms of each bin's shear past this multipole."""
    if all(part.unresolved_shear != "theory" for part in settings):
        return settings
    if theory is None:
        raise InputError(
            'galaxies.unresolved_shear = "theory" needs a [theory] section, and catalogue.compare_theory '
            "not false. Add one, or give the rms as a number."
        )
    rms = theory.unresolved_shear(lmax)
    if rms.max() > 0.1:
        raise InputError(
            f"The theory's unresolved shear has an rms of {rms.max():.2g}, and the limit is 0.1. Check "
            "[theory]."
        )
    return [replace(part, unresolved_shear=float(value)) for part, value in zip(settings, rms, strict=True)]


def galaxy_model(part: BinGalaxies) -> GalaxyModel:
    """Shapes that are to come from a catalogue are Rayleigh until they have, and so with any "measure"."""

    def angle(degrees: float | Literal["measure"]) -> float:
        return float(np.radians(_PLACEHOLDER if degrees == "measure" else degrees))

    assert part.unresolved_shear != "theory"  # `with_unresolved_shear` comes first.
    from_table = part.shapes not in ("rayleigh", "catalogue")
    return GalaxyModel(
        shapes=read_shapes(part.shapes) if from_table else rayleigh_shapes(part.sigma_e, part.e_max),
        angle_error=angle(part.angle_error_deg),
        outlier_fraction=part.angle_outlier_fraction,
        shape_error=part.shape_error,
        observed_angle_error=angle(part.observed_angle_error_deg),
        lensing=part.lensing,
        round_angle_error=None if part.round_angle_error_deg is None else angle(part.round_angle_error_deg),
        round_scale=part.round_scale,
        unresolved_shear=part.unresolved_shear,
    )


def about_bin(index: int, bins: int) -> str:
    """How a message about one bin starts."""
    return f"Bin {index + 1}: " if bins > 1 else ""
