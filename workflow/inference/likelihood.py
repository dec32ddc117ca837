"""The likelihood of a store or a SACC file as a plain function, for any sampler."""

import math
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from radiowl.errors import InputError, RadiowlWarning, suggest
from radiowl.theory.cosmology import NoSolutionError

from ..settings.loading import Overrides
from .analyses import ANALYSES, Analysis, AnalysisName
from .fit import Source, open_spectra
from .nuisances import check_nuisances, prior_widths
from .parameters import broken_limit
from .solving import best_fit, warn_of_idle_choices, warn_of_troubles


class Likelihood:
    """The log-likelihood of one estimator's EE spectra, ln L = −χ²/2, as a function for any sampler.

    Call it with any of `omega_m`, `S8` or `sigma_8`, `omega_b`, `h`, `n_s`, `w0`, `wa`, `baryon_log_mass`,
    `ia_amplitude` and `ia_eta`. With partners, it also takes `optical_ia_amplitude` and `optical_ia_eta`, and
    the lenses' `bias_1`, `bias_2`, …. It returns ln L as a float. Parameters that you leave out keep their
    assumed values. It holds no prior on them, since that is the sampler's job. A point outside the ranges of
    the [theory] settings, or one at which CAMB fails, gives −inf, with a warning the first time.

    It marginalises over [fit.calibration] and over any free intrinsic alignment (IA) by itself. Their effect
    on the spectra is taken at the best fit, which it finds first. For a catalogue, the signal in the
    covariance is also that of the best fit.

    Args:
        tree: A store, from `open_suite` or `run`. Or the path of a store or of a SACC file.
        estimator: Whose spectra to use. It is required if the store has more than one.
        analysis: "shear" for the shear spectra with no IA in the model, or "joint" for all the radio
            spectra. With partners, also "partners", "cross" or "combined", as for `fit`.
        overrides: Changes to the store's [fit], whose `lmin` and `lmax` apply, and to its [assumed.theory].

    Attributes:
        assumed: The value of each parameter that a call leaves out.
        tracers: For a SACC file, the name of each bin's tracer. It is empty for a store.

    Example:
        >>> from radiowl.workflow import Likelihood
        >>> log_like = Likelihood("quickstart.zarr", "cbb")  # from: radiowl run quickstart
        >>> log_like(S8=0.746) > log_like(S8=0.8)
        True
    """

    def __init__(
        self,
        tree: Source,
        estimator: str | None = None,
        analysis: AnalysisName = "joint",
        overrides: Overrides = (),
    ) -> None:
        if analysis not in ANALYSES:
            raise InputError(f"analysis = {analysis!r} is not known. {suggest(str(analysis), ANALYSES)}")
        spectra = open_spectra(tree, overrides)
        if estimator is None and len(spectra.estimators) > 1:
            raise InputError(f"Name one of this store's estimators: {', '.join(spectra.estimators)}.")
        self._model = model = spectra.model
        self.assumed = model.values | {"neutrino_mass": model.theory.settings.neutrino_mass}
        self.tracers = spectra.tracers
        measurement, settings = spectra.measurement(estimator or spectra.estimators[0]), spectra.config.fit
        if analysis not in (names := spectra.analyses(measurement)):
            raise InputError(
                f"These spectra have no analysis {analysis!r}, which needs partners. Choose from: "
                f"{', '.join(names)}."
            )
        self._analysis = Analysis(measurement, analysis, settings)
        warn_of_idle_choices(spectra.config, spectra.notes, is_file=bool(spectra.tracers))
        if (
            settings.ia_model == "free"
            or prior_widths(settings, measurement.fields)
            or spectra.config.catalogue
        ):
            check_nuisances(model, settings, spectra.has_polarisation, spectra.notes)
            with threadpool_limits(1):
                start = model.start_near(spectra.truth)
                solution = best_fit(self._analysis, model, settings, start, spectra.notes)
            self._analysis = solution.analysis
            warn_of_troubles([solution], spectra.notes)
        self._warned_of: set[str | None] = set()

    def __call__(self, **values: float) -> float:
        for name in values:
            if name not in self._model.values:
                raise InputError(f"{name} is not a parameter. {suggest(name, self._model.values)}")
        if "S8" in values and "sigma_8" in values:
            raise InputError("S8 and sigma_8 set the same amplitude. Give one.")
        values = {name: float(value) for name, value in values.items()}
        try:
            spectra = self._model.checked_spectra(values)
        except NoSolutionError as error:
            if (kind := broken_limit(self._model.theory.settings, values)) not in self._warned_of:
                self._warned_of.add(kind)
                point = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
                message = f"ln L is taken as −∞ at {point}, which cuts any prior that reaches there: {error}"
                warnings.warn(message, RadiowlWarning, stacklevel=2)
            return -math.inf
        return float(-np.sum((self._analysis.data - self._analysis.predict(spectra)) ** 2) / 2)
