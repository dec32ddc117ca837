"""Settings that exclude each other, or that leave each other with no effect."""

import warnings

from radiowl.errors import InputError, RadiowlWarning

from .config import Config, flattened
from .skies import KEYS_OF_KIND
from .theory_sections import ALIGNMENT_KEYS, COSMOLOGY_KEYS, PHOTO_Z_KEYS

_MODEL = [f"theory.{key}" for key in COSMOLOGY_KEYS + ALIGNMENT_KEYS]
_PHOTO_Z = [f"theory.{key}" for key in PHOTO_Z_KEYS]
_NZ = ["theory.nz.alpha", "theory.nz.beta", "theory.nz.z0"]
#: Pairs of groups that exclude each other. An override from one group drops the file's keys of the other.
_EXCLUSIVE = [
    (
        ["sky.mask", "sky.mask_frame", "sky.mask_column", "sky.mask_ordering", "sky.mask_nside"],
        ["sky.area_deg2"],
    ),
    (["spectra.edges"], ["spectra.band_width"]),
    (["theory.nz_files"], _NZ),
    (["theory.spectra_file"], [*_NZ, "theory.nz_files"]),
]
#: Keys that another one leaves with no effect.
_UNUSED = {
    "spectra.edges": ["spectra.lmin", "spectra.lmax"],
    "theory.nz_files": _PHOTO_Z,
    "theory.spectra_file": [*_MODEL, *_PHOTO_Z, "theory.nz_at"],
}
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
    if not config.fields.has_ia and key.startswith("theory.ia_"):
        return 'fields.kind = "files" with no fields.ia'
    if key == "galaxies.thickness" and not _uses_thickness(config):
        return "other shapes than discs, with no [radio]"
    if key == "theory.far_z" and config.theory.far_photo_z_error is None:
        return "an unset theory.far_photo_z_error"
    if key == "fit.ia_freedom" and config.fit.ia_model == "nla":
        return 'fit.ia_model = "nla"'
    values = flattened(config.model_dump())
    return next((name for name, others in _UNUSED.items() if values[name] and key in others), None)


def _uses_thickness(config: Config) -> bool:
    shapes = config.galaxies.shapes
    return "discs" in (shapes if isinstance(shapes, list) else [shapes]) or bool(config.radio)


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
    for key, others in _UNUSED.items():
        unused = [x for x in others if x in values and not (config.catalogue and x == "theory.bin_edges")]
        if key in values and unused:
            warnings.warn(
                f"{source}: beside {key}, these have no effect: {', '.join(unused)}.",
                RadiowlWarning,
                stacklevel=3,
            )
    idle = [key for key in values if config.catalogue and key.startswith("radio.") and key != "radio.cut"]
    if idle:
        message = f"{source}: beside a [catalogue], these have no effect: {', '.join(idle)}."
        warnings.warn(message, RadiowlWarning, stacklevel=3)
    if "galaxies.thickness" in values and not _uses_thickness(config):
        message = f'{source}: galaxies.thickness has no effect without galaxies.shapes = "discs".'
        warnings.warn(message, RadiowlWarning, stacklevel=3)
    if "theory.far_z" in values and config.theory.far_photo_z_error is None:
        message = f"{source}: theory.far_z has no effect beside an unset theory.far_photo_z_error."
        warnings.warn(message, RadiowlWarning, stacklevel=3)
    if values.get("theory.ia_amplitude") and not config.fields.has_ia:
        warnings.warn(
            f"{source}: without fields.ia the maps have no IA, so theory.ia_amplitude is taken as 0.",
            RadiowlWarning,
            stacklevel=3,
        )
    for key in (key for key in values if key.startswith("sky.mask_") and not config.sky.mask):
        raise InputError(f"{source}: {key} has no meaning without sky.mask. Remove it, or give a mask.")
    for key in _foreign_keys(config.sky.geometry):
        if key in values:
            raise InputError(
                f'{source}: {key} has no meaning with sky.geometry = "{config.sky.geometry}". '
                "Remove it, or change the geometry."
            )
