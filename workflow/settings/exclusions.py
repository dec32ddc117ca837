"""Settings that exclude each other, or that leave each other with no effect."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

from radiowl.errors import InputError, RadiowlWarning

from .config import Config
from .partner_sections import FOOTPRINT_KEYS, PARTNER_SECTIONS
from .sections import Radio
from .skies import KEYS_OF_KIND
from .theory_sections import ALIGNMENT_KEYS, COSMOLOGY_KEYS, PHOTO_Z_KEYS

_MODEL = [f"theory.{key}" for key in COSMOLOGY_KEYS + ALIGNMENT_KEYS]
_PHOTO_Z = [f"theory.{key}" for key in PHOTO_Z_KEYS]
_NZ = ["theory.nz.alpha", "theory.nz.beta", "theory.nz.z0"]
#: Pairs of groups that exclude each other. An override from one group drops the file's keys of the other.
_EXCLUSIVE = [
    *(
        ([f"{section}.{key}" for key in FOOTPRINT_KEYS if key != "area_deg2"], [f"{section}.area_deg2"])
        for section in ("sky", *PARTNER_SECTIONS)
    ),
    *(([f"{x}.nz_files"], [key.replace("theory", x) for key in _NZ]) for x in ("theory", *PARTNER_SECTIONS)),
    (["spectra.edges"], ["spectra.band_width"]),
    (["theory.spectra_file"], [*_NZ, "theory.nz_files"]),
]


class _Idle(NamedTuple):
    """Keys that some other setting leaves with no effect."""

    #: That setting, as it follows the word "beside".
    cause: str
    applies: Callable[[Config], object]
    keys: Sequence[str]
    #: Whether loading a suite that sets one of the keys warns. If not, only the command that reads it does.
    warns: bool = True


def _ignores_thickness(config: Config) -> bool:
    shapes = config.galaxies.shapes
    return not ("discs" in (shapes if isinstance(shapes, list) else [shapes]) or config.radio)


_IDLE = [
    _Idle(
        'fields.kind = "files" with no fields.ia',
        lambda config: not config.fields.has_ia,
        [f"theory.{key}" for key in ALIGNMENT_KEYS],
        warns=False,
    ),
    _Idle("spectra.edges", lambda config: config.spectra.edges, ["spectra.lmin", "spectra.lmax"]),
    _Idle("theory.nz_files", lambda config: config.theory.nz_files, _PHOTO_Z),
    _Idle(
        "theory.spectra_file", lambda config: config.theory.spectra_file, [*_MODEL, *_PHOTO_Z, "theory.nz_at"]
    ),
    _Idle(
        "an unset theory.far_photo_z_error",
        lambda config: config.theory.far_photo_z_error is None,
        ["theory.far_z"],
    ),
    _Idle('shapes other than "discs", with no [radio]', _ignores_thickness, ["galaxies.thickness"]),
    _Idle(
        "a [catalogue]",
        lambda config: config.catalogue,
        [f"radio.{key}" for key in Radio.model_fields if key != "cut"],
    ),
    _Idle(
        "a simulation, which has no pixel window",
        lambda config: not (config.catalogue or config.spectra.pixel_window),
        ["spectra.pixel_window"],
    ),
    _Idle(
        "a [catalogue], which has no known bias", lambda config: config.catalogue, ["monte_carlo.precision"]
    ),
    _Idle(
        "derotation.measure = false", lambda config: not config.derotation.measure, ["derotation.window_deg"]
    ),
    _Idle(
        "a derotation.rm that names no file",
        lambda config: not isinstance(config.derotation.rm, str),
        ["derotation.rm_frame", "derotation.rm_column"],
    ),
    _Idle(
        "faraday.rms = 0",
        lambda config: config.faraday and not config.faraday.rms,
        ["faraday.slope", "faraday.lmin"],
        warns=False,
    ),
    _Idle(
        "a [catalogue]",
        lambda config: config.catalogue,
        ["optical.density_arcmin2", "optical.sigma_e", "lenses.density_arcmin2"],
    ),
    _Idle(
        "a simulation, whose surveys share no galaxies",
        lambda config: not config.catalogue,
        ["optical.match_arcsec"],
    ),
    _Idle(
        "optical.nz_files",
        lambda config: config.optical and config.optical.nz_files,
        ["optical.bin_edges", "optical.photo_z_error"],
    ),
    _Idle(
        "lenses.nz_files",
        lambda config: config.lenses and config.lenses.nz_files,
        ["lenses.bin_edges", "lenses.photo_z_error"],
    ),
    _Idle(
        'fit.ia_model = "nla"', lambda config: config.fit.ia_model == "nla", ["fit.ia_freedom"], warns=False
    ),
]
_GEOMETRY_KEYS = {
    "healpix": ["sky.nside", "sky.area_deg2"],
    "flat": ["sky.cell_arcmin", "sky.shape", "sky.centre_deg"],
}


def without_displaced(values: dict[str, object], changes: dict[str, object]) -> dict[str, object]:
    """A suite's own keys, but for those that these overrides take the place of."""
    for first, second in _EXCLUSIVE:
        for kept, dropped in ((first, second), (second, first)):
            if any(changes.get(key) is not None for key in kept):
                values = {key: value for key, value in values.items() if key not in dropped}
    if "sky.geometry" in changes:
        values = {key: x for key, x in values.items() if key not in _foreign_keys(changes["sky.geometry"])}
    if "fields.kind" in changes:
        unused = [
            f"fields.{key}"
            for kind, keys in KEYS_OF_KIND.items()
            if kind != changes["fields.kind"]
            for key in keys
        ]
        values = {key: x for key, x in values.items() if key not in unused}
    return values


def _foreign_keys(geometry: object) -> list[str]:
    return [key for name, keys in _GEOMETRY_KEYS.items() if name != geometry for key in keys]


def overruled_by(config: Config, key: str) -> str | None:
    """The setting, if any, that leaves this one with no effect."""
    if config.catalogue and key.endswith(".bin_edges"):  # They split its sources, whatever gives the n(z).
        return None
    return next((rule.cause for rule in _IDLE if key in rule.keys and rule.applies(config)), None)


def warn_of_assuming_none(values: dict[str, object], changes: dict[str, object]) -> None:
    cures = {
        "galaxies.round_angle_error_deg": "For one error at every shape, make both angles equal",
        "theory.ia_file": "For no factor, name a table of ones",
        "theory.baryon_log_mass": "For no baryons, set it to 0",
        "theory.far_photo_z_error": "For one error at every z, set it to photo_z_error",
    }
    for key, cure in cures.items():
        if key in values and changes.get(f"assumed.{key}", "") is None:
            message = f"assumed.{key} = none unsets it, so the true one is assumed. {cure}."
            warnings.warn(message, RadiowlWarning, stacklevel=4)


def check_exclusions(values: dict[str, object], config: Config, source: str) -> None:
    """Refuse settings that exclude each other, and warn of any that would be ignored."""
    for groups in _EXCLUSIVE:
        first, second = ([key for key in group if key in values] for group in groups)
        if first and second:
            raise InputError(f"{source}: {first[0]} and {second[0]} exclude each other. Remove one.")
    for rule in (rule for rule in _IDLE if rule.warns):
        if idle := [key for key in rule.keys if key in values and overruled_by(config, key) == rule.cause]:
            verb = "has" if len(idle) == 1 else "have"
            message = f"{source}: {', '.join(idle)} {verb} no effect beside {rule.cause}."
            warnings.warn(message, RadiowlWarning, stacklevel=3)
    if values.get("theory.ia_amplitude") and not config.fields.has_ia:
        warnings.warn(
            f"{source}: without fields.ia the maps have no IA, so theory.ia_amplitude is taken as 0.",
            RadiowlWarning,
            stacklevel=3,
        )
    for key in values:
        section, is_of_mask, _ = key.partition(".mask_")
        if is_of_mask and not getattr(config, section).mask:
            raise InputError(
                f"{source}: {key} has no meaning without {section}.mask. Remove it, or give a mask."
            )
    for key in _foreign_keys(config.sky.geometry):
        if key in values:
            raise InputError(
                f'{source}: {key} has no meaning with sky.geometry = "{config.sky.geometry}". '
                "Remove it, or change the geometry."
            )
