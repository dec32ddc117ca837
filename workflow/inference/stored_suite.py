"""A store's spectra and theory, as a fit needs them."""

import math
from dataclasses import replace

import healpy as hp
import numpy as np
import xarray as xr

from radiowl.errors import InputError, suggest
from radiowl.estimators.formulas import with_angles
from radiowl.statistics.gaussian_form import GaussianForm
from radiowl.statistics.noisy_covariance import (
    HARMLESS_EXCESS,
    ROUGH,
    doubt_of_errors,
    enough_for_errors,
    excess_from_realisations,
)
from radiowl.statistics.overlap import overlap_of
from radiowl.theory.field_table import IA, FieldTable, fields_of
from radiowl.theory.matrices import largest_difference, to_matrices
from radiowl.theory.partners import NO_PARTNERS, Partners
from radiowl.theory.redshifts import Redshifts

from ..notes import Notes
from ..readers.partner_models import partner_model
from ..readers.theory_files import SAME_SPECTRA, TrueSpectra
from ..settings.config import Config
from ..settings.loading import with_overrides
from ..settings.monte_carlo_plan import MonteCarloPlan
from ..settings.theory_sections import Theory
from ..storage.identity import COMPLETE
from ..storage.opening import stored_group
from ..storage.stored_settings import has_filled_in_covariance, is_from_first_version, stored_config
from ..surveys.partner_report import stored_redshifts
from ..surveys.simulated.heavy_tails import warn_of_few_mocks
from .analyses import AnalysisName, analyses_of
from .measurement import Measurement, range_of
from .spectra_model import Model, assumed_theory, check_bins, from_nodes, multipole_nodes, on_nodes


class StoredSuite:
    def __init__(self, tree: xr.DataTree, changes: dict[str, object]) -> None:
        self.tree, self.notes, self.tracers = tree, Notes(), list[str]()
        self.config = with_overrides(stored_config(tree.attrs), changes)
        if "spectra" not in tree or "windows" not in tree:
            raise InputError(
                "This store has no spectra. Finish its run, with monte_carlo.realisations above 0."
            )
        if tree.attrs["status"] != COMPLETE:
            self.notes.warn(
                f"This store is {tree.attrs['status']}, so its spectra may still hold some noise bias."
            )
        warn_of_few_mocks(self.config, self.notes)
        self.spectra, self._windows = stored_group(tree, "spectra"), stored_group(tree, "windows")["window"]
        self.estimators: list[str] = self.spectra["estimator"].values.tolist()
        self.has_polarisation = bool(with_angles(self.estimators, self.config.estimator_table))
        self.settings: dict[str, object] = (
            tree.attrs["config"] | {"fit": self.config.fit.model_dump()} | changes
        )
        if self.config.catalogue and has_filled_in_covariance(tree.attrs) and "fit.covariance" not in changes:
            self.notes.warn(
                'radiowl 0.1.0 wrote its default, fit.covariance = "stored", into this store. That biases S8 '
                'low, so this fit uses "model". Set fit.covariance to either to choose for yourself.'
            )
        if not self.config.catalogue:
            self._warn_of_rough_errors()

        truth, lmax = self._stored_theory(), self._windows.sizes["multipole"] - 1
        assumed = assumed_theory(self.config, truth, self.notes)
        check_bins(assumed, stored_group(tree, "survey").sizes["bin"])
        if (partners := self._stored_partners()) is not assumed.partners:
            is_true, assumed = assumed is truth, replace(assumed, partners=partners)
            truth = assumed if is_true else truth and replace(truth, partners=partners)
        self.model = Model(assumed, lmax)
        #: That of the mocks. A catalogue has none.
        self.truth: Model | None = None
        if truth and self.config.catalogue is None:
            self.truth = self.model if assumed is truth else Model(truth, lmax)
            self._check_mocks_theory(self.truth, lmax)

    def _warn_of_rough_errors(self) -> None:
        """Warn if the covariance rests on too few realisations.

        Each pair of each realisation is one sample of a band's variance. One band may set an error.
        """
        settings = self.config.monte_carlo
        key = "mocks" if MonteCarloPlan.of(self.config).has_errors_from_mocks else "realisations"
        pairs = int(self.spectra["cl"].sel(mode="EE").notnull().any("band").sum("pair").min())
        count, bands = getattr(settings, key), self.spectra.sizes["band"]
        if (doubt := doubt_of_errors(count, pairs, bands)) > ROUGH:
            self.notes.warn(
                f"The covariance is measured on only {count} {key}, so the parameters' errors are rough: "
                f"they may be off by about {doubt:.0%}. Run it again with monte_carlo.{key} = "
                f"{enough_for_errors(pairs, bands)} or more."
            )

    def _check_mocks_theory(self, truth: Model, lmax: int) -> None:
        stored = to_matrices(stored_group(self.tree, "theory")["cl"].values)
        ell = np.unique(multipole_nodes(lmax).astype(int).clip(2, lmax))
        fitted = np.tensordot(from_nodes(ell.astype(float), lmax), truth.spectra({}), 1)
        if (error := largest_difference(stored[ell], fitted)) > 3 * SAME_SPECTRA:
            self.notes.warn(
                f"This store's mocks were drawn from spectra that are up to {error:.1%} off the theory, as "
                "pyccl's are for a bin at low z. That shifts its fit. Run it again with --overwrite."
            )

    def _stored_theory(self) -> TrueSpectra | None:
        """The theory from the store alone, so that the input files need not be at hand."""
        config, assumed = self.config, self.config.assumed.theory.model_dump(exclude_none=True)
        if config.theory.spectra_file:
            raise InputError(
                "This store's theory came from a table, theory.spectra_file, so it has no n(z) and no "
                "parameters to fit. Make the store with theory.nz or theory.nz_files."
            )
        if not _has_redshifts(config, assumed):
            raise InputError(
                "This catalogue has no n(z) of its own, and a fit with the default one would be wrong. Give "
                "one table for each bin: --set 'assumed.theory.nz_files=[bin1.txt, bin2.txt]'."
            )
        if "theory" not in self.tree or not config.has_own_redshifts:
            return None
        stored = stored_group(self.tree, "theory")
        redshifts = [Redshifts(stored["z"].values, density) for density in stored["nz"].values]
        ia_table = (stored["ia_z"].values, stored["ia_factor"].values) if "ia_factor" in stored else None
        return TrueSpectra(config.theory, redshifts, ia_table=ia_table)

    def _stored_partners(self) -> Partners:
        """The model of the store's partners. It has none unless the n(z) of each is known."""
        if not self.config.partners:
            return NO_PARTNERS
        redshifts = stored_redshifts(stored_group(self.tree, "partners"))
        for partner in (x for x in self.config.partners if x.kind not in redshifts):
            self.notes.warn(
                f"The suite gives no n(z) for [{partner.section}], so only the radio survey's own spectra "
                f"are fitted. Set {partner.section}.nz_files, and run it again: that keeps the store's "
                "realisations."
            )
            return NO_PARTNERS
        return partner_model(self.config, redshifts)

    def analyses(self, measurement: Measurement) -> list[AnalysisName]:
        return analyses_of(measurement, self.config.fit, self.notes)

    def _widest_lens_mode(self) -> float:
        """Below this multipole, real lenses lack power, since their mean density is taken from themselves."""
        if not (self.config.catalogue and self.config.lenses):
            return 0
        sky, weight = self.config.sky, stored_group(self.tree, "partners")["lens_weight"].values
        cell_area = (
            math.radians(sky.cell_arcmin / 60) ** 2 if sky.geometry == "flat" else math.pi / 3 / sky.nside**2
        )
        return math.pi / math.sqrt(cell_area * np.count_nonzero(weight.any(axis=0)))

    def measurement(self, estimator: str) -> Measurement:
        if estimator not in self.estimators:
            raise InputError(
                f"This store has no estimator {estimator}. {suggest(str(estimator), self.estimators)}"
            )
        spectra = self.spectra.sel(estimator=estimator, mode="EE")
        edges = np.r_[spectra["ell_from"].values, spectra["ell_below"].values[-1]]
        windows = on_nodes(np.nan_to_num(self._windows.sel(estimator=estimator).values))
        own_power = None
        if self.config.catalogue:
            warn_of_catalogue_covariance(self.tree, estimator, self.notes)
            observed, first, scatter = (
                stored_group(self.tree, path)["cl"].sel(estimator=estimator, mode="EE")
                for path in ("realisations/observed", "iterations", "realisations/scatter")
            )
            own_power = np.array([observed[0] - first[0], scatter.mean("realisation")])
        cl, covariance = spectra["cl"].values, spectra["covariance"].values
        form = GaussianForm(spectra["shared_sky"].values if "shared_sky" in spectra else None)
        measurement = Measurement(
            estimator,
            FieldTable.of_pairs(spectra["pair"].values),
            self.config.estimator_table[estimator].has_ia,
            range_of(edges),
            cl,
            windows,
            covariance,
            own_power=own_power,
            form=form,
        )
        if measurement.fields != self.model.theory.fields:
            return measurement.without_partners()
        return measurement.on_linear_scales(
            self.config.fit.k_max * self.model.lens_distances(), self._widest_lens_mode()
        )


def _has_redshifts(config: Config, assumed: dict[str, object]) -> bool:
    """Whether [theory] and [assumed.theory] between them say what the n(z) and its bins are."""
    if config.has_own_redshifts or "nz_files" in assumed:
        return True
    has_nz = bool(assumed["nz"]) or config.theory.nz != Theory().nz
    return has_nz and ("bin_edges" in assumed or config.has_own_bins)


def warn_of_bins_apart(tree: xr.DataTree, estimator: str, notes: Notes) -> None:
    """Warn of the pairs that a catalogue's store lacks, since their bins share too little sky."""
    spectra = stored_group(tree, "spectra").sel(estimator=estimator)
    if "shared_sky" in spectra:
        apart = spectra["pair"].values[np.isnan(np.diagonal(spectra["shared_sky"].values))]
        if bins := [
            " and ".join(x.label.removeprefix("G") for x in both)
            for both in map(fields_of, apart)
            if IA not in (x.kind for x in both)
        ]:
            notes.warn(
                f"The cross-spectra of bins {', '.join(bins)} are left out, since those bins have too little "
                "sky in common."
            )
    elif is_from_first_version(tree.attrs):
        cells = stored_group(tree, "survey")
        keys = hp.ang2pix(2**14, cells["ra"].values, cells["dec"].values, nest=True, lonlat=True)
        weight, count = cells["weight_all"].values, cells["count_all"].values
        if overlap_of(keys, weight, weight**2 / np.maximum(count, 1)):
            raise InputError(
                "This catalogue's bins cover different sky, which radiowl 0.1.0 did not allow for, so this "
                "store's covariance is wrong. Run its suite again: that keeps the store, and mends it."
            )


def warn_of_catalogue_covariance(tree: xr.DataTree, estimator: str, notes: Notes) -> None:
    warn_of_bins_apart(tree, estimator, notes)
    cl = stored_group(tree, "spectra")["cl"].sel(estimator=estimator, mode="EE").dropna("pair", how="all")
    count = tree.attrs["config"]["monte_carlo"]["realisations"]
    if (excess := excess_from_realisations(count, *cl.shape)) > HARMLESS_EXCESS:
        enough = 1 + math.ceil((count - 1) * excess / HARMLESS_EXCESS + 1e-9)
        notes.warn(
            f"With {count} rotations for {cl.sizes['band']} bands, the covariance of {estimator} is noisy "
            f"enough to raise χ² by up to {excess:.0%}. Run it again with monte_carlo.realisations = "
            f"{enough} or more."
        )
