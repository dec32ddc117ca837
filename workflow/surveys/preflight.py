"""The checks that need a survey's counts and couplings, and so come last before the work."""

from dataclasses import replace

import numpy as np

from radiowl.analytic import galaxies_for_cbb
from radiowl.arrays import Integer
from radiowl.errors import InputError
from radiowl.estimators.neighbourhoods import UNEVEN
from radiowl.statistics.coupling import Coupling

from ..notes import Notes
from ..readers.maps.footprint import cells_for, regular_edges
from ..settings.config import Config
from .galaxy_settings import about_bin
from .survey import Sample, Survey


def check_survey(survey: Survey, notes: Notes, threads: int = 1) -> None:
    """The counts and the couplings that this computes stay with the survey."""
    monte_carlo = survey.config.monte_carlo
    samples: list[Sample] = sorted({survey.sample_of(name) for name in monte_carlo.estimators})
    for sample in samples if monte_carlo.estimators == ["standard"] else sorted({*samples, "angle"}):
        for number, count in zip(survey.bins, survey.populations[sample].count, strict=True):
            if not count.any():
                galaxies = "galaxies with an angle" if sample == "angle" else "galaxies"
                raise InputError(f"Bin {number} has no {galaxies}. {survey.counts.cure_for_empty_bin}.")
    if "cbb" in monte_carlo.estimators:
        _warn_of_sparse_cells(survey, notes)
    if "optimal" in monte_carlo.estimators:
        _warn_of_uneven_information(survey, notes)
    if "adaptive" in monte_carlo.estimators and not (survey.config.catalogue or survey.counts.all_polarised):
        _warn_of_uneven_share(survey, notes)
    _warn_of_inverting_noise(survey, notes)
    if monte_carlo.realisations == 0:
        return
    if survey.has_pixel_window and survey.edges[-1] * survey.geometry.cell_area**0.5 > 1.6:
        notes.warn(
            f"Above ℓ = {1.55 / survey.geometry.cell_area**0.5:.0f}, power from within cells aliases into "
            "the bands, by up to a few percent of a shear spectrum. Use smaller cells, or leave those bands "
            "out."
        )
    indices = list(range(len(survey.bins)))
    for sample in samples:
        survey.couple(sample, indices, threads)
        for coupling in {survey.coupling(sample, i, j) for i in indices for j in indices}:
            check_decoupling(survey.config, survey.edges, coupling)


def check_decoupling(config: Config, reported_edges: Integer, coupling: Coupling) -> None:
    if coupling.invertible:
        return
    key = "spectra.edges" if config.spectra.edges else "spectra.band_width"
    cure = "Use one band or a larger footprint, or make maps only with realisations = 0"
    edges, width = coupling.edges, int(np.diff(reported_edges).min())
    for merged in (2**k for k in range(1, int(np.log2(len(edges))) + 1)):
        starts = regular_edges(0, len(edges) - 2, merged)
        response = np.add.reduceat(coupling.response, starts[:-1], axis=1) / np.diff(starts)[:, None]
        if replace(coupling, response=response, edges=edges[starts]).invertible:
            cure = f"Make them {merged} times as wide: {merged * int(np.diff(reported_edges)[0])} or more"
            break
    raise InputError(
        f"{key}: bands of {width} multipoles are too narrow to decouple on this footprint. {cure}."
    )


def _warn_of_inverting_noise(survey: Survey, notes: Notes) -> None:
    """F₁⁻¹ of a noisy direction overstates the IA by about 1/(N β₂²), unless iterating removes that."""
    wanted = survey.config.monte_carlo.estimators
    names = [name for name in ("fao", "hybrid") if name in wanted and name not in survey.iterated]
    effective = np.min(survey.counts.mean("angle") * [model.beta(2) ** 2 for model in survey.models])
    if names and effective < 100:
        notes.warn(
            f"Cells are sparse for {' and '.join(names)}, whose IA will be biased by 1% or more. Use "
            f"{' and '.join(f'{x}_linear' for x in names)}, or {cells_for(survey.config, effective, 100)}."
        )


def _warn_of_sparse_cells(survey: Survey, notes: Notes) -> None:
    count = survey.populations["angle"].count
    galaxies = count.mean(axis=1, dtype=float)
    required = np.array([galaxies_for_cbb(model) for model in survey.models])
    worst = int(np.argmin(galaxies / required))
    if galaxies[worst] < required[worst]:
        notes.warn(
            f"cbb needs {required[worst]:.1f} galaxies with an angle per cell, and bin {worst + 1} has "
            f"{galaxies[worst]:.1f}. {cells_for(survey.config, galaxies[worst], required[worst])} would do. "
            "cbb_linear has no such limit."
        )


def _warn_of_uneven_information(survey: Survey, notes: Notes) -> None:
    for index in range(len(survey.bins)):
        if (bias := survey.counts.neighbourhoods(survey, index).unevenness) > UNEVEN:
            notes.warn(
                f"{about_bin(index, len(survey.bins))}The polarised share or the errors change faster than "
                f"optimal can follow, which biases its spectra by about {bias:.1%}. Cut any region without "
                "angles with sky.mask. If only the share changes, robust is not affected."
            )


def _warn_of_uneven_share(survey: Survey, notes: Notes) -> None:
    for index in range(len(survey.bins)):
        if (bias := survey.local_share(index).unevenness) > UNEVEN:
            notes.warn(
                f"{about_bin(index, len(survey.bins))}The polarised share changes faster than adaptive can "
                f'follow, which biases its spectra by about {bias:.1%}. Use galaxies.counts = "poisson".'
            )
