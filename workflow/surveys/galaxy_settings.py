"""From [galaxies], [radio] and [faraday] to each bin's `GalaxyModel`."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from radiowl.errors import InputError
from radiowl.galaxies.discs import RadioSources, disc_shapes
from radiowl.galaxies.model import AlignmentKind, GalaxyModel, Lensing
from radiowl.galaxies.shapes import Shapes, rayleigh_shapes

from ..readers.theory_files import TrueSpectra, read_shapes
from ..settings.config import Config, by_bin
from ..settings.sections import SHAPE_KEYWORDS, Counts

#: Where a fit of the angle errors starts from, in degrees.
_PLACEHOLDER = 20.0
#: The kernel draws sources until one passes radio.cut.
_RAREST_ANGLES = 1e-4
#: Bins and sweeps with the same galaxies share one model, and so all that is worked out from it.
_shared_model = lru_cache(maxsize=64)(GalaxyModel)


@dataclass(frozen=True)
class BinGalaxies:
    """One bin's [galaxies], and a simulation's [radio] and [faraday]."""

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
    thickness: float
    lumpiness: float
    alignment: AlignmentKind
    radio_settings: dict[str, float] | None
    #: The rms of each source's own Faraday turn, in radians.
    own_turn: float

    @property
    def radio(self) -> RadioSources | None:
        if self.radio_settings is None:
            return None
        return RadioSources(
            **self.radio_settings, thickness=self.thickness, share_with_stokes=self.polarised_fraction
        )

    @cached_property
    def share_with_angle(self) -> float:
        passes = self.radio.share_above_cut(_shapes(self)) if self.radio and self.radio.cut else 1
        return self.polarised_fraction * passes

    @property
    def to_measure(self) -> list[str]:
        """The keys whose values are to be measured on a catalogue."""
        return [key for key, value in vars(self).items() if value == "measure"]


def galaxies_by_bin(config: Config, bins: int) -> list[BinGalaxies]:
    simulated = None if config.catalogue else config.radio
    radio = by_bin(simulated.model_dump(), bins, "radio") if simulated else [None] * bins
    galaxies = by_bin(config.galaxies.model_dump(), bins)
    turn = config.faraday.source_rms * config.faraday.turn_per_rm if config.faraday else 0.0
    settings = [
        BinGalaxies(**part, radio_settings=own, own_turn=turn)
        for part, own in zip(galaxies, radio, strict=True)
    ]
    for index, part in enumerate(settings):
        if (passes := part.share_with_angle / part.polarised_fraction) < _RAREST_ANGLES:
            raise InputError(
                f"{about_bin(index, bins)}radio.cut leaves {passes:.1g} of the sources an angle, and the "
                f"limit is {_RAREST_ANGLES:g}. Lower it. adaptive needs no cut."
            )
    return settings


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
    """The model that one bin's settings describe.

    Whatever is to come from a catalogue, such as its shapes, has a stand-in until then.
    """

    def angle(degrees: float | Literal["measure"]) -> float:
        return float(np.radians(_PLACEHOLDER if degrees == "measure" else degrees))

    assert part.unresolved_shear != "theory"  # `with_unresolved_shear` comes first.
    return _shared_model(
        shapes=_shapes(part),
        angle_error=angle(part.angle_error_deg),
        outlier_fraction=part.angle_outlier_fraction,
        shape_error=part.shape_error,
        observed_angle_error=angle(part.observed_angle_error_deg),
        lensing=part.lensing,
        round_angle_error=None if part.round_angle_error_deg is None else angle(part.round_angle_error_deg),
        round_scale=part.round_scale,
        unresolved_shear=part.unresolved_shear,
        own_turn=part.own_turn,
        alignment=part.alignment,
        lumpiness=part.lumpiness,
        radio=part.radio,
    )


def _shapes(part: BinGalaxies) -> Shapes:
    if part.shapes == "discs":
        return disc_shapes(part.thickness)
    if part.shapes in SHAPE_KEYWORDS:
        return rayleigh_shapes(part.sigma_e, part.e_max)
    return read_shapes(part.shapes)


def about_bin(index: int, bins: int) -> str:
    """How a message about one bin starts."""
    return f"Bin {index + 1}: " if bins > 1 else ""
