"""The checks that need a survey's counts and couplings, and so come last before the work."""

from collections.abc import Iterable

import numpy as np

from radiowl.arrays import Integer
from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS, with_angles
from radiowl.estimators.neighbourhoods import UNEVEN
from radiowl.estimators.sums import Finish, Sample, with_finish
from radiowl.statistics.coupling import Coupling

from ..notes import Notes
from ..readers.maps.footprint import cells_for, regular_edges
from ..settings.config import Config
from .galaxy_settings import about_bin
from .survey import Survey


def check_survey(survey: Survey, notes: Notes) -> None:
    """Refuse or warn of a survey that its estimators or bands do not suit.

    The counts and the couplings that this computes stay with the survey.
    """
    monte_carlo, names = survey.config.monte_carlo, survey.config.estimators
    samples: list[Sample] = sorted({survey.sample_of(name) for name in names})
    for sample in sorted({*samples, "angle"}) if with_angles(names, survey.estimator_table) else samples:
        for number, count in zip(survey.bins, survey.populations[sample].count, strict=True):
            if not count.any():
                galaxies = "galaxies with an angle" if sample == "angle" else "galaxies"
                raise InputError(f"Bin {number} has no {galaxies}. {survey.counts.cure_for_empty_bin}.")
    for name in monte_carlo.estimators:
        _warn_of_sparse_cells(survey, name, notes)
    over_all = {name: row for name, row in survey.config.sums_for(names).items() if row.sample == "all"}
    for name in with_finish(Finish.INFORMATION, over_all):
        _warn_of_uneven_information(survey, name, notes)
    if not (survey.config.catalogue or survey.counts.all_polarised):
        for name in with_finish(Finish.RESPONSE, over_all):
            _warn_of_uneven_share(survey, name, notes)
    _warn_of_inverting_noise(survey, notes)
    if monte_carlo.realisations == 0:
        return
    if survey.couplings.has_pixel_window and survey.edges[-1] * survey.geometry.cell_area**0.5 > 1.6:
        notes.warn(
            f"Above ℓ = {1.55 / survey.geometry.cell_area**0.5:.0f}, power from within cells aliases into "
            "the bands, by up to a few percent of a shear spectrum. Use smaller cells, or leave those bands "
            "out."
        )
    check_bands(survey)
    for sample in samples:
        _warn_of_bins_apart(survey, sample, notes)


class NarrowBandsError(InputError):
    """The mode coupling cannot be undone. `width` is that of bands that would do, if there is one."""

    width: int | None = None


def check_bands(survey: Survey) -> None:
    indices, couplings = survey.couplings.indices, set()
    for sample in {survey.sample_of(name) for name in survey.config.estimators}:
        survey.couplings.couple(sample, indices)
        couplings |= {survey.couplings.between(sample, i, j) for i in indices for j in indices}
    try:
        check_decoupling(survey.config, survey.edges, couplings)
    except NarrowBandsError:
        _refuse_heavy_rows(survey)
        raise


def _refuse_heavy_rows(survey: Survey) -> None:
    """Refuse a catalogue in which a few sources hold nearly all the weight.

    They are then the whole footprint, which no bands would suit.
    """
    galaxies, catalogue = survey.populations["all"], survey.config.catalogue
    if catalogue and galaxies.weight2 is not None:
        effective = galaxies.weight.sum(axis=1) ** 2 / galaxies.weight2.sum(axis=1)
        if np.any(effective < 0.01 * galaxies.count.sum(axis=1)):
            raise NarrowBandsError(
                f"A few rows hold nearly all of {catalogue.columns.weight}, the weight, so no spectra can be "
                "measured. Cut those rows with [catalogue.select], or cap the weights in the file."
            )


def check_decoupling(config: Config, reported_edges: Integer, couplings: Iterable[Coupling]) -> None:
    failing = [x for x in couplings if x.is_measured and not x.invertible]
    if not failing:
        return
    key = "spectra.edges" if config.spectra.edges else "spectra.band_width"
    cure, wider = "Use one band or a larger footprint, or make maps only with realisations = 0", None
    edges, width = failing[0].edges, int(np.diff(reported_edges).min())
    for merged in (2**k for k in range(1, int(np.log2(len(edges))) + 1)):
        if all(x.merged(regular_edges(0, len(edges) - 2, merged)).invertible for x in failing):
            wider = merged * int(np.diff(reported_edges)[0])
            cure = f"Make them {merged} times as wide: {wider} or more"
            break
    error = NarrowBandsError(
        f"{key}: bands of {width} multipoles are too narrow to decouple on this footprint. {cure}."
    )
    error.width = wider
    raise error


def _warn_of_bins_apart(survey: Survey, sample: Sample, notes: Notes) -> None:
    if overlap := survey.couplings.overlap(sample):
        apart = np.transpose(np.nonzero(np.triu(~survey.couplings.crossed_bins(sample))))
        names = survey.fields.bin_labels
        if listed := ", ".join(f"{names[i]} and {names[j]} ({overlap.share[i, j]:.0%})" for i, j in apart):
            galaxies = "" if sample == "all" or survey.counts.all_polarised else " for galaxies with an angle"
            notes.warn(
                f"Bins {listed} have too little sky in common{galaxies} to measure their cross-spectra in "
                "these bands. Those spectra are NaN, and fits and exports leave them out."
            )


def _warn_of_inverting_noise(survey: Survey, notes: Notes) -> None:
    """Warn of cells that are too sparse for `fao` and `hybrid`.

    F₁⁻¹ of a noisy direction overstates the IA by about 1/(N β₂²), unless iterating removes that.
    """
    wanted = survey.config.monte_carlo.estimators
    names = [
        name for name in wanted if ESTIMATORS[name].inverts_directions and name not in survey.plan.iterated
    ]
    effective = np.min(survey.counts.mean("angle") * [model.beta(2) ** 2 for model in survey.models])
    if names and effective < 100:
        notes.warn(
            f"Cells are sparse for {' and '.join(names)}, whose IA will be biased by 1% or more. Use "
            f"{' and '.join(f'{x}_linear' for x in names)}, or {cells_for(survey.config, effective, 100)}."
        )


def _warn_of_sparse_cells(survey: Survey, name: str, notes: Notes) -> None:
    if (fewest := ESTIMATORS[name].fewest_galaxies) is None:
        return
    count = survey.populations["angle"].count
    galaxies = count.mean(axis=1, dtype=float)
    required = np.array([fewest(model) for model in survey.models])
    worst = int(np.argmin(galaxies / required))
    if galaxies[worst] < required[worst]:
        notes.warn(
            f"{name} needs {required[worst]:.1f} galaxies with an angle per cell, and bin {worst + 1} has "
            f"{galaxies[worst]:.1f}. {cells_for(survey.config, galaxies[worst], required[worst])} would do. "
            f"{name}_linear has no such limit."
        )


def _warn_of_uneven_information(survey: Survey, name: str, notes: Notes) -> None:
    for index in range(len(survey.bins)):
        if (bias := survey.neighbourhoods(name, index).unevenness) > UNEVEN:
            notes.warn(
                f"{about_bin(index, len(survey.bins))}The polarised share or the errors change faster than "
                f"{name} can follow, which biases its spectra by about {bias:.1%}. Cut any region without "
                "angles with sky.mask. If only the share changes, robust is not affected."
            )


def _warn_of_uneven_share(survey: Survey, name: str, notes: Notes) -> None:
    for index in range(len(survey.bins)):
        if (bias := survey.local_share(name, index).unevenness) > UNEVEN:
            notes.warn(
                f"{about_bin(index, len(survey.bins))}The polarised share changes faster than {name} can "
                f'follow, which biases its spectra by about {bias:.1%}. Use galaxies.counts = "poisson".'
            )
