"""A store's spectra and theory, as a fit needs them."""

import numpy as np
import xarray as xr

from radiowl.errors import InputError, suggest
from radiowl.theory.redshifts import Redshifts

from ..notes import Notes
from ..readers.theory_files import TrueSpectra
from ..settings.config import Config
from ..settings.loading import Overrides, checked_overrides, with_overrides
from ..storage.identity import COMPLETE
from ..storage.opening import stored_group
from ..surveys.simulated.heavy_tails import warn_of_few_mocks
from .analyses import Measurement
from .spectra_model import Model, assumed_theory, check_bins, on_nodes

_FIT_KEYS = ("fit.", "assumed.theory.")
_BIN_KEYS = {"nz_files", "bin_edges"}


class StoredSuite:
    def __init__(self, tree: xr.DataTree, overrides: Overrides) -> None:
        if not isinstance(tree, xr.DataTree) or "config" not in tree.attrs:
            raise InputError("Expected a store's tree, from open_suite or run.")
        changes = checked_overrides(overrides)
        if other := [key for key in changes if not key.startswith(_FIT_KEYS)]:
            raise InputError(
                f"{other[0]} is fixed by the store. A fit can change only [fit] and [assumed.theory]."
            )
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

        truth, lmax = self._stored_theory(), self._windows.sizes["multipole"] - 1
        assumed = assumed_theory(self.config, truth, self.notes)
        check_bins(assumed, stored_group(tree, "survey").sizes["bin"])
        self.model = Model(assumed, lmax)
        #: That of the mocks. A catalogue has none.
        self.truth: Model | None = None
        if truth and self.config.catalogue is None:
            self.truth = self.model if assumed is truth else Model(truth, lmax)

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
        return Measurement(estimator, edges, spectra["cl"].values, windows, spectra["covariance"].values)
