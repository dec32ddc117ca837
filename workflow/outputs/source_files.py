"""`radiowl sources`: the table of sources as a file, and for a mock the suite that reads that file."""

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import cast, get_args

import numpy as np

from radiowl.catalogues.frames import Frame, in_frame
from radiowl.errors import InputError
from radiowl.sky.flat import Flat
from radiowl.sky.geometry import Geometry

from ..functions.chunks import Chunk
from ..readers.input_files import input_files
from ..readers.tables import split_label
from ..settings.config import Config, flattened
from ..stages.source_table import SourceTable, from_own_north
from .saving import check_output, write_output
from .table_writers import check_table_path, write_table

#: The two columns of each complex variable that has components.
_COMPONENTS = {
    "e": ("e1", "e2"),
    "true_shear": ("true_gamma1", "true_gamma2"),
    "true_ia": ("true_ia1", "true_ia2"),
    "shear": ("gamma1", "gamma2"),
}
_OF_ANGLES = ("intrinsic_angle", "stokes_q", "stokes_u", "stokes_i", "stokes_error")
#: The settings of [galaxies] that say how many are drawn, or that only a simulation takes.
_ONLY_FOR_DRAWING = ("density_arcmin2", "counts", "polarised_fraction", "thickness", "lumpiness", "alignment")


def write_sources(
    config: Config, path: Path, realisation: int, estimator: str | None, frame: str, columns: Sequence[str]
) -> list[str]:
    """Write the files, and return the lines that say what they are."""
    if frame not in get_args(Frame):
        raise InputError(f"--frame {frame} is not a frame. Use one of: {', '.join(get_args(Frame))}.")
    taken = {*_OF_ANGLES, *(name for pair in _COMPONENTS.values() for name in pair)}
    for name in (name for name in columns if name.lower() in taken):
        raise InputError(
            f"The file will have a column {name} of its own. Name yours by its number, as in 'column 3'."
        )
    check_table_path(path, list(columns))
    inputs = {os.path.realpath(split_label(x)[0]) for paths in input_files(config).values() for x in paths}
    if os.path.realpath(path) in inputs:
        raise InputError(f"{path} is one of this suite's own input files. Choose another name.")
    check_output(path)
    table, lines = SourceTable.of(config, realisation, estimator, columns), []
    suite_path, suite = (
        path.with_suffix(".toml"),
        None if config.catalogue else _suite(table, path, frame).encode(),
    )
    if suite and suite_path.exists() and not (suite_path.is_file() and suite_path.read_bytes() == suite):
        raise InputError(
            f"The suite that reads {path} would replace {suite_path}. Choose another name, or remove "
            "that file."
        )
    geometry = table.observation.survey.geometry
    write_table(path, (_as_columns(x, geometry, cast(Frame, frame)) for x in table.chunks()), table.size)
    lines.append(f"{table.size:,} sources, with shapes in the frame {frame}: {path}")
    if suite:
        write_output(suite_path, suite)
        lines.append(f"The suite that reads them: {suite_path}")
    return lines


def _as_columns(chunk: Chunk, geometry: Geometry, frame: Frame) -> Chunk:
    """Real columns. Shapes and shears are in the `frame`, and angles and Stokes parameters follow the IAU."""
    columns = Chunk()
    for name, values in from_own_north(chunk, geometry).items():
        if name in _COMPONENTS:
            own = in_frame(values, frame)
            columns.update(zip(_COMPONENTS[name], (own.real.copy(), own.imag.copy()), strict=True))
        elif name == "p":
            columns |= _angle_columns(values.conj(), chunk)
        elif name not in ("polarised_snr", "total_snr"):
            columns[name] = values
    return columns


def _angle_columns(north_east: np.ndarray, chunk: Chunk) -> Chunk:
    """The proxy angles, with the Stokes parameters in units of their noise."""
    if "polarised_snr" in chunk:  # The polarisation lies across the major axis.
        stokes = -north_east * chunk["polarised_snr"]
        columns = {"stokes_q": stokes.real, "stokes_u": stokes.imag}
    else:
        columns = {"intrinsic_angle": np.degrees(np.angle(north_east.astype(complex))) / 2 % 180}
    if "total_snr" in chunk:
        columns["stokes_i"] = chunk["total_snr"]
    if "polarised_snr" in chunk or "total_snr" in chunk:
        columns["stokes_error"] = np.ones(len(north_east), np.float32)
    return {name: np.ascontiguousarray(values) for name, values in columns.items()}


def _suite(table: SourceTable, path: Path, frame: str) -> str:
    """The suite that analyses a mock's file on the mock's own cells and bands, with its n(z)."""
    survey = table.observation.survey
    config, geometry = survey.config, survey.geometry
    given = config.model_dump(exclude_defaults=True)
    sky: dict[str, object] = {"nside": config.sky.nside}
    if isinstance(geometry, Flat):
        sky = {"geometry": "flat", "cell_arcmin": config.sky.cell_arcmin}
        sky |= {"shape": list(geometry.shape), "centre_deg": list(map(float, geometry.centre))}
    galaxies = {"shapes": config.galaxies.shapes} | given.get("galaxies", {}) | config.assumed_galaxies
    galaxies = {key: x for key, x in galaxies.items() if key not in _ONLY_FOR_DRAWING}
    if (
        galaxies.get("unresolved_shear") == "theory"
    ):  # A mock's starts at its last band, and not at its cells.
        galaxies["unresolved_shear"] = [round(model.unresolved_shear, 6) for model in survey.models]
    roles = ["bin", "intrinsic_angle"]
    if config.radio:
        roles = ["bin", *_OF_ANGLES[1:], "shape_error"]
        galaxies.pop("shape_error", None)  # Each source's own holds it.
    if config.faraday:  # Each source's own rotation measure is part of its angle's error.
        for key in ("angle_error", "round_angle_error"):
            if getattr(survey.models[0], key) is not None:
                errors = [math.hypot(getattr(model, key), model.own_turn) for model in survey.models]
                galaxies[f"{key}_deg"] = [round(min(math.degrees(x), 90), 4) for x in errors]
    if config.has_real_discs:
        galaxies |= {"shapes": "catalogue", "angle_error_deg": "measure", "round_angle_error_deg": "measure"}
        galaxies.pop("angle_outlier_fraction", None)
    catalogue = {"path": path.name, "frame": frame, "compare_theory": True, "own_nz": True}
    settings = config.monte_carlo
    sections = {
        "catalogue": catalogue
        | {"columns": {role: role for role in ("ra", "dec", "weight", "e1", "e2", *roles)}},
        "sky": sky,
        "galaxies": galaxies,
        "derotation": given.get("derotation", {}),
        "theory": given.get("theory", {}),
        "spectra": {"edges": survey.edges.tolist(), "pixel_window": False},
        "monte_carlo": {key: getattr(settings, key) for key in ("estimators", "realisations", "self_pairs")},
        "fit": given.get("fit", {}),
    }
    lines = [
        "# Analyses the galaxies of a mock as a catalogue. Written by radiowl sources.",
        f"seed = {config.seed}",
    ]
    for section, values in sections.items():
        keys = {key: x for key, x in flattened(values).items() if x is not None}
        lines += ["", f"[{section}]"] * bool(keys)
        lines += [f"{key} = {json.dumps(x, ensure_ascii=False)}" for key, x in keys.items()]
    return "\n".join(lines) + "\n"
