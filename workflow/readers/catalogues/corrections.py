"""What is taken out of a catalogue's shapes and polarisation as they are read."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from radiowl.arrays import Complex, Integer, Real
from radiowl.catalogues import frames

from ...settings.catalogue_sections import Catalogue

Kind: TypeAlias = Literal["leakage", "shape"]
KINDS: tuple[Kind, ...] = ("leakage", "shape")
#: A distortion's error becomes (1 + |e|²)/2 times as large in its ellipticity. This is the mean for real
#: shapes. Each source's own would make its weight depend on the shear.
CONVERTED_ERROR = 0.56


@dataclass(frozen=True, eq=False)
class Corrections:
    """What is taken out of a catalogue's rows. A value of None is not needed, or is not yet known."""

    #: The amplitudes of the templates, over (template,) and (bin, template).
    leakage: Real | None = None
    shape: Real | None = None
    #: For distortions that are too noisy to convert one by one: each bin's galaxies.shape_error.
    distortion_noise: Real | None = None
    #: For distortions with a column of m: each bin's mean 1 + m, by which they are too large.
    distortion_scale: Real | None = None
    #: Over (bin, component): R₁ and R₂ over their mean, where they differ.
    anisotropy: Real | None = None
    #: That mean, over (bin, without or with an angle).
    response: Real | None = None

    def converts_distortions(self, settings: Catalogue) -> bool:
        return settings.shape_definition == "distortion" and self.distortion_noise is None


def is_correction(role: str) -> bool:
    """Whether the column of this role is a calibration or a template."""
    kinds = "response", "shear_bias", "additive_bias", "leakage_templates", "shape_templates"
    return role.partition(".")[0] in kinds


def templates_of(settings: Catalogue, kind: Kind) -> list[list[str | float]]:
    return settings.leakage_templates if kind == "leakage" else settings.shape_templates


def template_columns(settings: Catalogue) -> dict[str, str]:
    """The templates' columns, by role. A template may have a number in place of a column."""
    return {
        f"{kind}_templates.{k}.{component}": name
        for kind in KINDS
        for k, pair in enumerate(templates_of(settings, kind))
        for component, name in enumerate(pair)
        if isinstance(name, str)
    }


def template_values(rows: dict[str, Real], settings: Catalogue, kind: Kind) -> Real:
    """The templates' values over (template, component, source).

    Those of the shapes run from north towards west, as e does.
    """
    pairs = templates_of(settings, kind)
    values = np.empty((len(pairs), 2, len(rows["ra"])))
    for k, component in np.ndindex(values.shape[:2]):
        values[k, component] = rows.get(f"{kind}_templates.{k}.{component}", pairs[k][component])
    if kind == "shape":
        values *= frames.signs_to_north_west(settings.frame or "north-east")[:, None]
    return values


def pattern(amplitudes: Real, templates: Real, bins: Integer) -> Real:
    """Σ a T over (component, source). The amplitudes may be each bin's."""
    own = amplitudes.take(bins, axis=0, mode="clip").T if amplitudes.ndim == 2 else amplitudes[:, None]
    return np.asarray(np.sum(own[:, None] * templates, axis=0))


def responses(
    rows: dict[str, Real], e: Complex, bins: Integer, corrections: Corrections
) -> tuple[Real, Real] | None:
    """Each source's response in the two components, or None if the shapes are taken as calibrated.

    A distortion χ responds as 2 − |χ|², where χ is without its noise and its m (Bernstein & Jarvis 2002).
    """
    if "response" in rows:
        return rows["response"], rows.get("response.2", rows["response"])
    response = 1 + rows["shear_bias"] if "shear_bias" in rows else None
    if corrections.distortion_noise is not None:
        noise = rows.get("shape_error", corrections.distortion_noise.take(bins, mode="clip"))
        responsivity = 2 - e.real**2 - e.imag**2 + 2 * np.nan_to_num(noise) ** 2
        if corrections.distortion_scale is not None:
            responsivity = 2 - (2 - responsivity) / corrections.distortion_scale.take(bins, mode="clip") ** 2
        response = responsivity if response is None else responsivity * response
    return None if response is None else (response, response)
