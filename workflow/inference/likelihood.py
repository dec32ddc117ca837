"""A store's likelihood as a plain function, for any sampler."""

import math

import numpy as np
import xarray as xr

from radiowl.errors import InputError, suggest

from ..settings.loading import Overrides
from .analyses import ANALYSES, Analysis, AnalysisName
from .parameters import PARAMETERS
from .stored_suite import StoredSuite


class Likelihood:
    """ln L = −χ²/2 of one estimator's EE spectra. It holds no prior: that is the sampler's.

    Call it with any of omega_m, S8 or sigma_8, omega_b, h, n_s, w0, wa, ia_amplitude and ia_eta. The rest
    keep their assumed values. A point outside the range of the [theory] settings gives −inf.

    Args:
        tree: From `open_suite` or `run`.
        estimator: Required if the store has more than one.
        analysis: "shear" for the G pairs with no IA in the model, or "joint" for every pair.
        overrides: Changes to the store's [fit], whose lmin and lmax apply, and to its [assumed.theory].
    """

    def __init__(
        self,
        tree: xr.DataTree,
        estimator: str | None = None,
        analysis: AnalysisName = "joint",
        overrides: Overrides = (),
    ) -> None:
        if analysis not in ANALYSES:
            raise InputError(f"analysis = {analysis!r} must be 'shear' or 'joint'.")
        suite = StoredSuite(tree, overrides)
        if estimator is None and len(suite.estimators) > 1:
            raise InputError(f"Name one of this store's estimators: {', '.join(suite.estimators)}.")
        self._model = suite.model
        self._analysis = Analysis(
            suite.measurement(estimator or suite.estimators[0]), analysis, suite.config.fit
        )

    def __call__(self, **values: float) -> float:
        for name in values:
            if name not in PARAMETERS:
                raise InputError(f"{name} is not a parameter. {suggest(name, PARAMETERS)}")
        if "S8" in values and "sigma_8" in values:
            raise InputError("S8 and sigma_8 set the same amplitude. Give one.")
        spectra = self._model.possible_spectra({name: float(value) for name, value in values.items()})
        if spectra is None:
            return -math.inf
        return float(-np.sum((self._analysis.data - self._analysis.predict(spectra)) ** 2) / 2)
