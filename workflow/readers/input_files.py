"""The files that a suite names, but for [fields], and the digests by which a store knows them again."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from ..notes import Notes
from ..settings.config import Config
from ..settings.partner_messages import about_partner
from ..settings.sections import SHAPE_KEYWORDS
from .catalogues.sources import expand_paths
from .maps.map_formats import refuse_other_healsparse
from .tables import reading, split_label


def input_files(config: Config) -> dict[str, list[str]]:
    shapes, assumed = config.galaxies.shapes, config.assumed_galaxies.get("shapes")
    files: dict[str, Sequence[str | None]] = {
        "sky.mask": [config.sky.mask],
        "galaxies.shapes": shapes if isinstance(shapes, list) else [shapes],
        "assumed.galaxies.shapes": assumed if isinstance(assumed, list) else [str(assumed or "")],
        "theory.nz_files": config.theory.nz_files or [],
        "theory.ia_file": [config.theory.ia_file],
        "theory.spectra_file": [config.theory.spectra_file],
        "catalogue.path": expand_paths(config.catalogue.path) if config.catalogue else [],
        "derotation.rm": [config.derotation.rm] if isinstance(config.derotation.rm, str) else [],
    }
    for partner in config.partners:
        name = partner.section
        files |= {f"{name}.mask": [partner.mask], f"{name}.nz_files": partner.nz_files or []}
        with about_partner(name, Notes()):
            files[f"{name}.catalogue.path"] = (
                expand_paths(partner.catalogue.path) if partner.catalogue else []
            )
    if config.lenses and config.lenses.randoms:
        with about_partner("lenses", Notes(), are_randoms=True):
            files["lenses.randoms"] = expand_paths(config.lenses.randoms)
    return {key: [path for path in paths if path] for key, paths in files.items()}


def hash_inputs(config: Config) -> dict[str, list[str]]:
    def digest(path: str) -> str:
        if path in SHAPE_KEYWORDS:
            return path
        path, label = split_label(path)
        with reading(path):
            if path in (config.sky.mask, *(partner.mask for partner in config.partners)):
                refuse_other_healsparse(path)
            with Path(path).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest() + (f"[{label}]" if label else "")

    return {key: [digest(path) for path in paths] for key, paths in input_files(config).items() if paths}
