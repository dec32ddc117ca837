"""A store's spectra and theory, as a fit needs them."""

import math

import numpy as np
import xarray as xr

from radiowl.errors import InputError, suggest
from radiowl.statistics.harshness import HARMLESS_EXCESS, excess_from_realisations
from radiowl.theory.matrices import largest_difference, to_matrices
from radiowl.theory.redshifts import Redshifts

from ..notes import Notes
from ..readers.theory_files import SAME_SPECTRA, TrueSpectra
from ..settings.config import Config
from ..settings.loading import with_overrides
from ..storage.identity import COMPLETE
from ..storage.opening import stored_group
from ..surveys.simulated.heavy_tails import warn_of_few_mocks
from .analyses import Measurement, range_of
from .spectra_model import Model, assumed_theory, check_bins, from_nodes, multipole_nodes, on_nodes

_BIN_KEYS = {"nz_files", "bin_edges"}


class StoredSuite:
    def __init__(self, tree: xr.DataTree, changes: dict[str, object]) -> None:
        self.tree, self.notes = tree, Notes()
        self.config = with_overrides(Config.model_validate(tree.attrs["config"]), changes)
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
        self.has_polarisation = self.estimators != ["standard"]
        self.settings: dict[str, object] = tree.attrs["config"] | changes

        truth, lmax = self._stored_theory(), self._windows.sizes["multipole"] - 1
        assumed = assumed_theory(self.config, truth, self.notes)
        check_bins(assumed, stored_group(tree, "survey").sizes["bin"])
        self.model = Model(assumed, lmax)
        #: That of the mocks. A catalogue has none.
        self.truth: Model | None = None
        if truth and self.config.catalogue is None:
            self.truth = self.model if assumed is truth else Model(truth, lmax)
            self._check_mocks_theory(self.truth, lmax)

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
        """From the store alone, so that the input files need not be at hand."""
        config, assumed = self.config, self.config.assumed.theory.model_dump(exclude_none=True)
        if config.theory.spectra_file:
            raise InputError(
                "This store's theory came from a table, theory.spectra_file, so it has no n(z) and no "
                "parameters to fit. Make the store with theory.nz or theory.nz_files."
            )
        believed = config.theory.model_copy(update={key: assumed[key] for key in assumed.keys() & _BIN_KEYS})
        believed = believed.model_copy(update={"nz": believed.nz.model_copy(update=assumed["nz"])})
        if not config.model_copy(update={"theory": believed}).has_own_redshifts:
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

    def measurement(self, estimator: str) -> Measurement:
        if estimator not in self.estimators:
            raise InputError(
                f"This store has no estimator {estimator}. {suggest(str(estimator), self.estimators)}"
            )
        spectra = self.spectra.sel(estimator=estimator, mode="EE")
        edges = np.r_[spectra["ell_from"].values, spectra["ell_below"].values[-1]]
        windows = on_nodes(self._windows.sel(estimator=estimator).values)
        own_power = None
        if self.config.catalogue:
            warn_of_few_rotations(self.tree, estimator, self.notes)
            observed, first, scatter = (
                stored_group(self.tree, path)["cl"].sel(estimator=estimator, mode="EE")
                for path in ("realisations/observed", "iterations", "realisations/scatter")
            )
            own_power = np.array([observed[0] - first[0], scatter.mean("realisation")])
        cl, covariance = spectra["cl"].values, spectra["covariance"].values
        return Measurement(estimator, range_of(edges), cl, windows, covariance, own_power=own_power)


def warn_of_few_rotations(tree: xr.DataTree, estimator: str, notes: Notes) -> None:
    """For a catalogue's store."""
    cl = stored_group(tree, "spectra")["cl"].sel(estimator=estimator, mode="EE").dropna("pair", how="all")
    count = tree.attrs["config"]["monte_carlo"]["realisations"]
    if (excess := excess_from_realisations(count, *cl.shape)) > HARMLESS_EXCESS:
        enough = 1 + math.ceil((count - 1) * excess / HARMLESS_EXCESS + 1e-9)
        notes.warn(
            f"With {count} rotations for {cl.sizes['band']} bands, the covariance of {estimator} is noisy "
            f"enough to raise χ² by up to {excess:.0%}. Run it again with monte_carlo.realisations = "
            f"{enough} or more."
        )
