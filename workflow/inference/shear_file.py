"""A SACC file's shear spectra and n(z), as a fit needs them."""

from pathlib import Path

import numpy as np

from radiowl.errors import InputError

from ..notes import Notes
from ..readers.sacc_spectra import ShearSpectra, read_shear_spectra
from ..readers.theory_files import TrueSpectra
from ..settings.config import Config
from ..settings.loading import with_overrides
from ..settings.sections import COSMOLOGY_KEYS, PHOTO_Z_KEYS
from .analyses import Measurement
from .spectra_model import Model, assumed_theory, check_bins, from_nodes


class ShearFile:
    """Its spectra are those of `standard`, and its theory is [theory]'s defaults."""

    truth = None

    def __init__(self, path: str, changes: dict[str, object]) -> None:
        self.notes, self.estimators = Notes(), ["standard"]
        self.config = with_overrides(Config(name=Path(path).stem), changes)
        formula = tuple(f"assumed.theory.{key}" for key in (*PHOTO_Z_KEYS, "nz."))
        has_other_nz = changes.get("assumed.theory.nz_files") is not None
        for key in changes:
            if key.startswith(formula) or (key == "assumed.theory.nz_at" and not has_other_nz):
                raise InputError(
                    f"{key} has no effect on the n(z) of {path}. Put the n(z) that is believed in "
                    "assumed.theory.nz_files."
                )
        spectra = read_shear_spectra(path, self.notes, with_redshifts=not has_other_nz)
        own = TrueSpectra(self.config.theory, spectra.redshifts)
        assumed = assumed_theory(self.config, own, self.notes)
        check_bins(assumed, spectra.bins)
        lmax = int(np.ceil(max(x.window.ell.max() for x in spectra.band_powers)))
        self.model = Model(assumed, lmax)
        self._measurement = _as_measurement(spectra, lmax)
        self.has_polarisation = spectra.is_cleaned

    @property
    def settings(self) -> dict[str, object]:
        """Those that bear on the result."""
        theory = self.model.theory.settings.model_dump()
        used = {
            key: x for key, x in theory.items() if key in COSMOLOGY_KEYS or key.startswith(("ia_", "nz_f"))
        }
        return {"name": self.config.name, "theory": used, "fit": self.config.fit.model_dump()}

    def measurement(self, estimator: str) -> Measurement:
        if estimator != "standard":
            raise InputError(
                f"A SACC file's spectra count as standard's, not {estimator}'s. Name no estimator."
            )
        return self._measurement


def _as_measurement(spectra: ShearSpectra, lmax: int) -> Measurement:
    """Pairs may have bands of their own, or none. A pair's k-th band power is its band k."""
    bins, points = spectra.bins, spectra.band_powers
    first, second = np.triu_indices(2 * bins)
    pair_of = {(int(i), int(j)): pair for pair, (i, j) in enumerate(zip(first, second, strict=True))}
    pairs = np.array([pair_of[x.bins] for x in points])
    bands = np.array([np.sum(pairs[:k] == pair) for k, pair in enumerate(pairs)])

    shape = len(first), bands.max() + 1
    cl, ell_range = np.full(shape, np.nan), np.full((2, *shape), np.nan)
    cl[pairs, bands], ell_range[:, pairs, bands] = (
        [x.value for x in points],
        np.transpose([x.span for x in points]),
    )
    splines: dict[bytes, np.ndarray] = {}  # Windows share their multipoles.
    weights = []
    for ell, weight in (x.window for x in points):
        if (key := ell.tobytes()) not in splines:
            splines[key] = from_nodes(ell, lmax)
        weights.append(weight @ splines[key])
    windows = np.zeros((*shape, len(weights[0])))
    windows[pairs, bands] = weights
    # The IA of two bins is seen through the same windows as their shear.
    of_shear = [pair_of[min(i % bins, j % bins), max(i % bins, j % bins)] for i, j in pair_of]
    order = np.lexsort((bands, pairs))
    covariance = spectra.covariance[np.ix_(order, order)]
    return Measurement("standard", ell_range, cl, windows[of_shear], covariance, spectra.is_cleaned)
