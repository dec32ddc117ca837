"""The store's summary groups, as Datasets. `workflow.variables` says what each variable is."""

from collections.abc import Mapping
from functools import cache

import numpy as np
import xarray as xr

from radiowl.arrays import Real
from radiowl.statistics.coupling import Coupling
from radiowl.theory.matrices import to_pairs
from radiowl.theory.redshifts import on_one_grid

from ..readers.theory_files import TrueSpectra
from ..stages.labels import band_coordinates
from ..surveys.populations import SUFFIXES
from ..surveys.survey import Survey
from .biases import Bias, Biases
from .realisations import Records
from .tracks import Track

_BANDS = ("estimator", "mode", "pair", "band")


def survey_group(survey: Survey) -> xr.Dataset:
    ra, dec = survey.geometry.positions()
    variables: dict[str, object] = {
        "pixel": ("cell", survey.geometry.pixel),
        "ra": ("cell", ra),
        "dec": ("cell", dec),
    }
    for sample, population in survey.populations.items():
        suffix = SUFFIXES[sample]
        variables[f"count{suffix}"] = (("bin", "cell"), population.count.astype(np.int32))
        variables[f"weight{suffix}"] = (("bin", "cell"), population.weight.astype(float))
    return xr.Dataset(variables, {"bin": survey.bins})


def theory_of(survey: Survey, theory: TrueSpectra) -> Real:
    """The spectra of all the survey's fields. Real partners have NaN, unless the suite gives their n(z)."""
    cl, missing = theory.compute(survey.lmax), len(survey.fields) - len(theory.fields)
    return np.pad(cl, [(0, 0), (0, missing), (0, missing)], constant_values=np.nan) if missing else cl


def theory_group(survey: Survey, cl: Real, theory: TrueSpectra) -> xr.Dataset:
    group = xr.Dataset(
        {"cl": (("pair", "multipole"), to_pairs(cl))},
        {"pair": np.array(survey.fields.pair_labels, object), "multipole": np.arange(len(cl))},
    )
    if theory.ia_table:
        group = group.assign(ia_factor=("ia_z", theory.ia_table[1])).assign_coords(ia_z=theory.ia_table[0])
    redshifts = theory.redshifts
    if not redshifts:
        return group
    z, nz = on_one_grid(redshifts)
    return group.assign(nz=(("bin", "z"), nz)).assign_coords(z=z, bin=survey.bins)


def _labelled(survey: Survey, variables: Mapping[str, object], unused: tuple[str, ...] = ()) -> xr.Dataset:
    names = np.array(survey.config.estimators, object)
    return xr.Dataset(variables, band_coordinates(survey)).assign_coords(estimator=names).drop_vars(unused)


def iterations_group(survey: Survey, tracks: list[Track]) -> xr.Dataset:
    depth = max(len(track.history) for track in tracks)
    cl = np.full((depth, len(tracks), *tracks[0].cl.shape), np.nan)
    step = np.full((depth, len(tracks)), np.nan)
    for k, track in enumerate(tracks):
        cl[: len(track.history), k], step[1 : len(track.history), k] = track.history, track.steps
    variables = {
        "cl": (("iteration", *_BANDS), cl),
        "step": (("iteration", "estimator"), step),
        "converged": ("estimator", [track.verdict == "converged" for track in tracks]),
        "iterated": ("estimator", [track.iterated for track in tracks]),
    }
    return _labelled(survey, variables).assign_coords(iteration=np.arange(depth))


def band_windows(survey: Survey) -> dict[str, list[Real]]:
    """For each estimator and pair, the weights of C_ℓ^EE in the EE and BB band powers: (2, band, ℓ)."""
    pairs, windows_of = survey.fields.pair_bins, cache(Coupling.windows)
    return {
        name: [windows_of(survey.couplings.between(survey.sample_of(name), i, j)) for i, j in pairs]
        for name in survey.config.estimators
    }


def windows_group(survey: Survey, windows: dict[str, list[Real]]) -> xr.Dataset:
    both = np.array(list(windows.values()), np.float32)
    dims = ("estimator", "pair", "band", "multipole")
    group = _labelled(survey, {"window": (dims, both[:, :, 0]), "leakage": (dims, both[:, :, 1])}, ("mode",))
    return group.assign(pixel_window=("multipole", survey.couplings.pixel_window)).assign_coords(
        multipole=np.arange(survey.lmax + 1)
    )


def expected_bands(survey: Survey, windows: list[Real], theory: Real) -> Real:
    """The theory's band powers through one estimator's windows, over (mode, pair, band)."""
    ee, bb = np.stack([window @ cl for window, cl in zip(windows, to_pairs(theory), strict=True)], axis=1)
    return survey.fields.without_lacking_modes(np.array([ee, np.zeros_like(ee), np.zeros_like(ee), bb]))


def spectra_group(
    survey: Survey,
    tracks: list[Track],
    expected: list[Real] | None,
    biases: list[Biases],
    scatter: Records | None,
) -> xr.Dataset:
    """`expected` are the `expected_bands`, if there is a theory. Only a simulation has `biases`."""
    estimators, (modes, pairs, bands) = len(tracks), tracks[0].cl.shape
    error, unknown = np.full((2, estimators, modes, pairs, bands), np.nan)
    covariance = np.empty((estimators, pairs, bands, pairs, bands))
    for k, track in enumerate(tracks):
        error[k], covariance[k] = track.errors(scatter)
    truth = np.array([x.observations.mean(x.name).truth for x in tracks]) if biases else unknown
    variables = {
        "cl": (_BANDS, np.array([track.cl for track in tracks])),
        "noise": (_BANDS, np.array([track.observed - track.cl for track in tracks])),
        "error": (_BANDS, error),
        "theory": (_BANDS, np.array(expected) if expected else unknown),
        "truth": (_BANDS, truth),
        "covariance": (("estimator", "pair", "band", "pair2", "band2"), covariance),
        **_biases("bias", [x.best for x in biases], (estimators, pairs)),
        "unstable_cells": ("estimator", [track.observations.mean(track.name).unstable for track in tracks]),
    }
    if any(track.form.sharing is not None for track in tracks):
        sharing = [np.ones((pairs, pairs)) if x.form.sharing is None else x.form.sharing for x in tracks]
        variables["shared_sky"] = ("estimator", "pair", "pair2"), np.array(sharing)
    if quiet := [x.from_twins.measured for x in biases if x.from_twins]:
        variables |= _biases("plain_bias", [x.plain for x in biases], (estimators, pairs))
        variables["twinned_cl"] = _BANDS, np.array([x.cl for x in quiet])
        undone = [
            track.residual_ia if x.noise else x.residual_ia for track, x in zip(tracks, quiet, strict=True)
        ]
        variables["twinned_leak"] = ("estimator", "bin"), np.array(undone)
        variables["bin"] = survey.bins
    if biases and survey.config.monte_carlo.precision:
        variables["precision"] = (
            ("estimator", "pair"),
            np.array([x.best.error / x.survey_error for x in biases]),
        )
    group = _labelled(survey, variables)
    return group.assign_coords(pair2=group["pair"].values, band2=group["band"].values)


def _biases(name: str, biases: list[Bias], shape: tuple[int, int]) -> dict[str, object]:
    values, errors = np.stack([x[:2] for x in biases], axis=1) if biases else np.full((2, *shape), np.nan)
    return {name: (("estimator", "pair"), values), f"{name}_error": (("estimator", "pair"), errors)}
