"""Read and check all of a suite's input, before any simulation."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import dask.base
import numpy as np

from radiowl.analytic import required_galaxies
from radiowl.arrays import Complex, Real
from radiowl.coupling import Coupling
from radiowl.errors import InputError
from radiowl.galaxies import GalaxyModel
from radiowl.shapes import Shapes, rayleigh_shapes

from .catalogue.census import take_census
from .catalogue.proxy import check_angles
from .catalogue.sources import SourceFiles, expand_paths
from .config import Config, by_bin
from .errors import Notes
from .footprint import band_edges, cells_for, make_grid, regular_edges, select_cells, with_guard_bands
from .inputs import TrueSpectra, read_shapes, read_theory
from .survey import Sample, Survey
from .tables import reading


@dataclass(frozen=True)
class Prepared:
    survey: Survey
    theory: TrueSpectra | None
    notes: Notes
    #: A catalogue's cell sums (sum, bin, cell), what became of its rows, and the check of its angles.
    observed: Complex | None = None
    rows: dict[str, Any] = field(default_factory=dict)
    proxy: dict[str, Real] = field(default_factory=dict)


def require_config(config: object) -> None:
    if not isinstance(config, Config):
        raise InputError(f"Expected a Config, not {type(config).__name__}. Make one with load_config.")


def prepare(config: Config, compute: Callable[..., Any] = dask.base.compute) -> Prepared:
    """`compute` runs the graphs that read a catalogue."""
    require_config(config)
    notes, hashes = Notes(), hash_inputs(config)
    if config.catalogue:
        return _prepare_catalogue(config, hashes, notes, compute)
    theory = read_theory(config, notes)
    models = [_model(part) for part in by_bin(config.galaxies, theory.bins)]
    grid = make_grid(config.sky, notes)
    edges = band_edges(config, grid)
    theory.check_range(edges[0], edges[-1] - 1)
    pixel, depth = select_cells(config.sky, grid)
    survey = Survey(config, grid.on(pixel, edges), slice(0, len(edges) - 1), models, hashes, depth)
    if (most := survey.mean_counts("all").max()) > 1e7:
        raise InputError(
            f"galaxies.density_arcmin2 puts {most:.2g} galaxies in a cell, and the limit is 10⁷. Lower it."
        )
    return Prepared(survey, theory, notes)


def _prepare_catalogue(
    config: Config, hashes: dict[str, list[str]], notes: Notes, compute: Callable[..., Any]
) -> Prepared:
    sources = SourceFiles.open(config, notes)
    theory = read_theory(config, notes) if sources.settings.compare_theory else None
    found = take_census(config, sources, notes, compute)
    config = found.config
    if theory and theory.bins != found.sources.bins:
        raise InputError(
            f"[theory] has {theory.bins} bins, and the catalogue has {found.sources.bins}. Make them match, "
            "map catalogue.columns.z, or set catalogue.compare_theory = false."
        )
    parts = by_bin(config.galaxies, found.sources.bins)
    proxy = check_angles(found, parts, notes)
    models = [_model(part, shapes) for part, shapes in zip(parts, found.shapes, strict=True)]
    edges, kept = with_guard_bands(band_edges(config, found.grid), found.grid)
    if theory:
        theory.check_range(edges[kept.start], edges[-1] - 1)
    geometry = found.grid.on(found.pixel, edges)
    survey = Survey(config, geometry, kept, models, hashes, None, found.sources, found.populations)
    return Prepared(survey, theory, notes, found.sums, found.rows, proxy)


def _model(part: dict[str, Any], measured: Shapes | None = None) -> GalaxyModel:
    if part["shapes"] == "catalogue" and measured:
        shapes = measured.deblurred(part["shape_error"])
    elif part["shapes"] in ("rayleigh", "catalogue"):
        shapes, measured = rayleigh_shapes(part["sigma_e"], part["e_max"]), None
    else:
        shapes, measured = read_shapes(part["shapes"]), None
    return GalaxyModel(
        shapes=shapes,
        angle_error=float(np.radians(part["angle_error_deg"])),
        outlier_fraction=part["angle_outlier_fraction"],
        shape_error=part["shape_error"],
        observed_angle_error=float(np.radians(part["observed_angle_error_deg"])),
        lensing=part["lensing"],
        measured_shapes=measured,
    )


def input_files(config: Config) -> dict[str, list[str]]:
    shapes = config.galaxies.shapes
    files: dict[str, Sequence[str | None]] = {
        "sky.mask": [config.sky.mask],
        "galaxies.shapes": shapes if isinstance(shapes, list) else [shapes],
        "theory.nz_files": config.theory.nz_files or [],
        "theory.spectra_file": [config.theory.spectra_file],
        "catalogue.path": expand_paths(config.catalogue.path) if config.catalogue else [],
    }
    return {key: [path for path in paths if path] for key, paths in files.items()}


def hash_inputs(config: Config) -> dict[str, list[str]]:
    def digest(path: str) -> str:
        if path in ("rayleigh", "catalogue"):
            return path
        with reading(path), Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    return {key: [digest(path) for path in paths] for key, paths in input_files(config).items() if paths}


def check_survey(prepared: Prepared, threads: int = 1) -> None:
    """The checks that need the counts and the couplings, which stay with the survey."""
    survey, monte_carlo = prepared.survey, prepared.survey.config.monte_carlo
    samples: list[Sample] = sorted({survey.sample_of(name) for name in monte_carlo.estimators})
    for sample in samples:
        for number, count in zip(survey.bins, survey.populations[sample].count, strict=True):
            if not count.any():
                cure = (
                    "Change the bins"
                    if survey.counted
                    else "Raise galaxies.density_arcmin2 or use larger cells"
                )
                raise InputError(
                    f"Bin {number} has no galaxies{' with an angle' * (sample == 'angle')}. {cure}."
                )
    if "cbb" in monte_carlo.estimators:
        _warn_of_sparse_cells(survey, prepared.notes)
    _warn_of_inverting_noise(survey, prepared.notes)
    if monte_carlo.realisations == 0:
        return
    if survey.counted and survey.edges[-1] * survey.geometry.cell_area**0.5 > 1.6:
        prepared.notes.warn(
            f"Above ℓ = {1.55 / survey.geometry.cell_area**0.5:.0f}, power from within cells aliases into "
            "the bands, by up to a few percent of a shear spectrum. Use smaller cells, or leave those bands "
            "out."
        )
    indices = list(range(len(survey.bins)))
    for sample in samples:
        survey.couple(sample, indices, threads)
        for coupling in {survey.coupling(sample, i, j) for i in indices for j in indices}:
            check_decoupling(survey, coupling)


def check_decoupling(survey: Survey, coupling: Coupling) -> None:
    if coupling.invertible:
        return
    key = "spectra.edges" if survey.config.spectra.edges else "spectra.band_width"
    cure = "Use one band or a larger footprint" + ", or make maps only with realisations = 0" * bool(
        survey.counted
    )
    edges, width = coupling.edges, int(np.diff(survey.edges).min())
    for merged in (2**k for k in range(1, int(np.log2(len(edges))) + 1)):
        starts = regular_edges(0, len(edges) - 2, merged)
        response = np.add.reduceat(coupling.response, starts[:-1], axis=1) / np.diff(starts)[:, None]
        if replace(coupling, response=response, edges=edges[starts]).invertible:
            cure = f"Make them {merged} times as wide: {merged * int(np.diff(survey.edges)[0])} or more"
            break
    raise InputError(
        f"{key}: bands of {width} multipoles are too narrow to decouple on this footprint. {cure}."
    )


def _warn_of_inverting_noise(survey: Survey, notes: Notes) -> None:
    """F₁⁻¹ of a noisy direction overstates the IA by about 1/(N β₂²), unless iterating removes that."""
    settings = survey.config.monte_carlo
    names = [
        x
        for x in ("fao", "hybrid")
        if x in settings.estimators and (survey.rotates or x not in settings.iterate)
    ]
    effective = np.min(survey.mean_counts("angle") * [model.beta(2) ** 2 for model in survey.models])
    if names and effective < 100:
        notes.warn(
            f"Cells are sparse for {' and '.join(names)}, whose IA will be biased by 1% or more. Use "
            f"{' and '.join(f'{x}_linear' for x in names)}, or {cells_for(survey.config, effective, 100)}."
        )


def _warn_of_sparse_cells(survey: Survey, notes: Notes) -> None:
    count = survey.populations["angle"].count
    galaxies = count.mean(axis=1, dtype=float)
    required = np.array(
        [required_galaxies(m.angle_error, angle_outlier_fraction=m.outlier_fraction) for m in survey.models]
    )
    worst = int(np.argmin(galaxies / required))
    if galaxies[worst] < required[worst]:
        notes.warn(
            f"cbb needs {required[worst]:.1f} galaxies with an angle per cell, and bin {worst + 1} has "
            f"{galaxies[worst]:.1f}. {cells_for(survey.config, galaxies[worst], required[worst])} would do. "
            "cbb_linear has no such limit."
        )
