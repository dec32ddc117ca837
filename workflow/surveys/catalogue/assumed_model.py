"""What the estimators are to assume of a catalogue's galaxies, once those have been measured and checked."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from radiowl.catalogues.binning import MODULUS_CENTRES
from radiowl.catalogues.patches import make_patches
from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS, needed_sums
from radiowl.estimators.weights import Weights, choose_weights
from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.moments import Profile
from radiowl.galaxies.own_errors import OwnErrors
from radiowl.galaxies.sample import GalaxySample

from ...notes import Notes
from ...readers.catalogues.corrections import CONVERTED_ERROR
from ..galaxy_settings import BinGalaxies, about_bin, galaxy_model
from .angle_checks import AngleCheck, turning_concern
from .census import Findings
from .patch_checks import PatchCheck


class CatalogueGalaxies(NamedTuple):
    models: list[GalaxyModel]
    weights: list[Weights]
    #: The store's /proxy, if any source has an angle.
    proxy: xr.Dataset | None


def describe_galaxies(
    found: Findings, settings: list[BinGalaxies], training: list[GalaxySample], notes: Notes
) -> CatalogueGalaxies:
    estimators, bins = found.config.monte_carlo.estimators, len(settings)
    patch = make_patches(found.keys, found.populations["angle"].count.sum() / bins)
    models, weights, checks = [], [], {}
    for index, part in enumerate(settings):
        where, model = about_bin(index, bins), _told_model(found, index, part, notes)
        shapes = found.shapes[index]
        if shapes is None:
            if part.to_measure or any(ESTIMATORS[name].has_weights for name in estimators):
                raise InputError(
                    f'{where}No source has an angle, which "measure", adaptive, robust and optimal all need. '
                    "Change the bins, or do without those."
                )
            models.append(model)
            weights.append(Weights())
            continue
        try:
            angles = AngleCheck.of(found, index, part, model)
        except InputError as error:
            raise InputError(f"{where}{error}") from None
        patches = PatchCheck.of(found, index, patch, model)
        for message in _concerns(angles, patches, found, index):
            notes.warn(where + message)
        checks[index + 1] = angles.dataset().merge(patches.dataset())

        model = angles.fit.model
        if part.shapes == "catalogue":
            model = model.with_measured_shapes(shapes)
        weights.append(_weights(found, index, model, angles, training))
        if part.to_measure and not model.is_the_papers:  # The fit holds with the blur that it found.
            model = model.with_more_lensing(angles.untold_lensing)
        models.append(model)
    if not checks:
        return CatalogueGalaxies(models, weights, None)
    proxy = xr.concat(list(checks.values()), xr.DataArray(list(checks), dims="bin"), data_vars="all")
    proxy = proxy.reindex(bin=np.arange(bins) + 1).assign(patch_of_cell=("cell", patch.astype(np.int32)))
    return CatalogueGalaxies(models, weights, proxy)


def _concerns(angles: AngleCheck, patches: PatchCheck, found: Findings, index: int) -> list[str]:
    """The warnings about one bin's angles, without those that only follow from another."""
    estimators, statistics = found.config.monte_carlo.estimators, angles.statistics
    concerns = []
    if statistics.measured[0] > 3 * statistics.error[0]:
        concerns = list(patches.concerns(found.sources, estimators))
        if patches.is_turned and abs(patches.rotation.mean) > 1:  # That weakens the alignment too.
            return concerns
        shapes, count = found.shapes[index], found.populations["angle"].count[index].sum()
        if shapes and (turning := turning_concern(shapes, count, estimators)):
            concerns.append(turning)
    first = angles.concern(estimators, found.sources.cure_for_crossed_angles)
    return [first, *concerns] if first else concerns


def _told_model(found: Findings, index: int, part: BinGalaxies, notes: Notes) -> GalaxyModel:
    model, errors = galaxy_model(part), found.census.errors[index]
    if "shape_error" in found.sources.columns[0] and model.shape_error:
        notes.warn("Beside catalogue.columns.shape_error, galaxies.shape_error has no effect. Remove it.")
        model = replace(model, shape_error=0.0)
    if found.sources.converts_distortions:  # The setting is the error of the files' shapes.
        model = replace(model, shape_error=model.shape_error * CONVERTED_ERROR)
    if (response := found.sources.corrections.response) is not None:
        model = replace(model, shape_error=model.shape_error / float(response[index, 1]))
    return replace(model, own_errors=OwnErrors.of(errors)) if errors.any() else model


def _weights(
    found: Findings, index: int, model: GalaxyModel, angles: AngleCheck, training: list[GalaxySample]
) -> Weights:
    census, sums = found.census, needed_sums(found.config.monte_carlo.estimators)
    profile = Profile(MODULUS_CENTRES, census.histogram[index], *census.alignment[index, :, :2].T)
    return choose_weights(sums, model, lambda: profile, lambda: training[index], angles.fit.extra_blur)
