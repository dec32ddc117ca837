"""One estimator's EE band powers, cut down to what an analysis uses, with their weights."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from radiowl.arrays import Boolean, Real
from radiowl.errors import InputError
from radiowl.statistics.gaussian_form import GaussianForm
from radiowl.statistics.noisy_covariance import excess_from_signal, with_other_total
from radiowl.theory.field_table import IA, KINDS, PARTNER_KINDS, SHEAR, Kind, kind_of_pair
from radiowl.theory.matrices import nearest_positive

from ..notes import Notes
from ..settings.analysis_sections import Fit
from .measurement import Measurement
from .parameters import BIASES

AnalysisName: TypeAlias = Literal["shear", "joint", "partners", "cross", "combined"]


class Scope(NamedTuple):
    """What an analysis fits."""

    meaning: str
    #: For the title of a panel.
    brief: str
    #: The kinds of field that it uses. Its model has the radio galaxies' IA only if these include it.
    kinds: tuple[Kind, ...]
    #: Whether it uses the pairs of two radio fields.
    has_radio_pairs: bool = True

    @property
    def needs_partners(self) -> bool:
        return bool(set(self.kinds) & set(PARTNER_KINDS))


ANALYSES: dict[AnalysisName, Scope] = {
    "shear": Scope(
        "the shear spectra alone, with no intrinsic alignment (IA) in the model", "IA ignored", (SHEAR,)
    ),
    "joint": Scope("all spectra, with the IA in the model", "IA modelled", KINDS),
    "partners": Scope("the other surveys by themselves", "no radio", PARTNER_KINDS),
    "cross": Scope(
        "the other surveys, and their crosses with the radio survey",
        "no radio × radio",
        KINDS + PARTNER_KINDS,
        False,
    ),
    "combined": Scope("every pair of the radio survey and the others", "every pair", KINDS + PARTNER_KINDS),
}


def usable(measurement: Measurement, settings: Fit) -> Boolean:
    """Which band powers are measured and modelled, within fit.lmin and fit.lmax: (pair, band)."""
    lowest, highest = measurement.ell_range
    is_within = (lowest >= settings.lmin) & (highest <= (settings.lmax or np.inf))
    is_there = measurement.fields.pairs_among(SHEAR, *PARTNER_KINDS)[:, None] | measurement.has_ia
    return np.asarray(is_within & is_there & measurement.is_modelled & ~np.isnan(measurement.cl))


def analyses_of(measurement: Measurement, settings: Fit, notes: Notes) -> list[AnalysisName]:
    """The analyses that a measurement allows."""
    fields, has_bands = measurement.fields, np.any(usable(measurement, settings), axis=1)
    if has_bands.any():
        labels = np.array(fields.pair_labels)[has_bands]
        if idle := [f"D{k}" for k in fields.lenses if not any(pair.endswith(f"-D{k}") for pair in labels)]:
            notes.warn(
                f"No band of {' or '.join(idle)} ends below the multipole of fit.k_max = {settings.k_max:g}, "
                "so those lenses are not fitted. Use narrower bands, or raise fit.k_max if a linear bias "
                "holds that far."
            )
    has_partners = has_bands[fields.pairs_among(*PARTNER_KINDS)].any()
    return [name for name, scope in ANALYSES.items() if has_partners or not scope.needs_partners]


class Selection:
    """Some pairs and bands of a measurement."""

    def __init__(self, measurement: Measurement, pairs: Boolean, settings: Fit) -> None:
        lowest, highest = np.broadcast_to(measurement.ell_range, (2, *measurement.cl.shape))
        used = pairs[:, None] & usable(measurement, settings)
        if not used.any():
            spans = sorted({(a, b) for a, b in zip(lowest.flat, highest.flat, strict=True) if a <= b})
            listed = ", ".join(f"{a:.0f}" if a == b else f"{a:.0f} to {b:.0f}" for a, b in spans[:40])
            raise InputError(
                f"No band lies within fit.lmin = {settings.lmin} and fit.lmax = {settings.lmax or 'none'}. "
                f"The bands are at ℓ = {listed}. Widen that range."
            )
        self._used = used
        self._bands, self._pairs = np.nonzero(used.T)  # Band by band.
        if measurement.covariance.ndim == 3:
            blocks = [
                x[np.ix_(own, own)]
                for x, own in zip(measurement.covariance, used.T, strict=True)
                if own.any()
            ]
        else:
            present = ~np.isnan(lowest)
            places = (np.cumsum(present).reshape(present.shape) - 1)[self._pairs, self._bands]
            blocks = [measurement.covariance.reshape(present.sum(), -1)[np.ix_(places, places)]]
        try:
            self._roots = [cholesky(x.T, lower=True, overwrite_a=True, check_finite=False) for x in blocks]
        except np.linalg.LinAlgError:
            raise InputError(
                f"The covariance of {measurement.estimator} is singular, as it is when some field has "
                "neither signal nor noise. Give the galaxies some errors, or use more realisations."
            ) from None

    @property
    def size(self) -> int:
        return len(self._pairs)

    def whiten(self, band_powers: Real) -> Real:
        """Turn band powers (…, pair, band) into data (…, datum) whose errors are independent and of unit
        size.
        """
        data = band_powers[..., self._pairs, self._bands].reshape(-1, self.size)
        blocks = np.split(data, np.cumsum([len(root) for root in self._roots[:-1]], dtype=int), axis=1)
        white = [
            solve_triangular(root, block.T, lower=True, check_finite=False).T
            for root, block in zip(self._roots, blocks, strict=True)
        ]
        return np.concatenate(white, axis=1).reshape(*band_powers.shape[:-2], -1)


class Analysis(Selection):
    """The pairs that one of `ANALYSES` fits, and the parameters that it leaves free."""

    def __init__(self, measurement: Measurement, name: AnalysisName, settings: Fit) -> None:
        scope, fields = ANALYSES[name], measurement.fields
        #: Every pair of its fields. Its covariance holds the power of them all.
        self._wanted = fields.pairs_among(*(x for x in scope.kinds if x != IA or measurement.has_ia))
        super().__init__(
            measurement, self._wanted & (scope.has_radio_pairs | ~fields.pairs_among(*KINDS)), settings
        )
        self.measurement, self.name, self._settings = measurement, name, settings
        #: Whether its model has the radio galaxies' IA.
        self.models_ia = IA in scope.kinds
        self.free = list(settings.joint_parameters if self.models_ia else settings.parameters)
        if scope.needs_partners:
            self.free += [f"optical_{x}" for x in settings.ia_parameters if fields.optical]
            fitted = {pair.partition("-")[2] for pair in np.array(fields.pair_labels)[self._pairs]}
            self.free += [BIASES[k - 1] for k in fields.lenses if f"D{k}" in fitted]
        #: By group, what one width of each nuisance's prior adds to `plain`'s data: (nuisance, datum).
        self.nuisances: dict[str, Real] = {}
        #: The same analysis with the nuisances known.
        self.plain = self
        self._directions, self._shrinkage = np.zeros((0, self.size)), np.zeros(0)
        self.data = self.whiten(measurement.cl)

    def marginalising(self, nuisances: dict[str, Real]) -> "Analysis":
        """This analysis with Σ t tᵀ added to the covariance, for each row t of these nuisances.

        Along a direction in which they have size s, the whitened errors grow by √(1 + s²).
        """
        if not nuisances:
            return self.plain
        wider = copy(self.plain)
        wider.nuisances = nuisances
        _, sizes, wider._directions = np.linalg.svd(np.vstack(list(nuisances.values())), full_matrices=False)
        wider._shrinkage = 1 - 1 / np.hypot(1, sizes)
        wider.data = wider.shrunk(self.plain.data)
        return wider

    def fixing(self, names: Collection[str]) -> "Analysis":
        """This analysis, with these parameters at their assumed values."""
        fewer = copy(self)
        fewer.free = [name for name in self.free if name not in names]
        return fewer

    def shrunk(self, white: Real) -> Real:
        """Take data that `plain` has whitened, and whiten them for the nuisances too."""
        return np.asarray(white - (white @ self._directions.T * self._shrinkage) @ self._directions)

    def whiten(self, band_powers: Real) -> Real:
        return self.shrunk(super().whiten(band_powers))

    def _band_powers(self, spectra: Real) -> Real:
        band_powers = self.measurement.band_powers(spectra)
        return self.measurement.as_seen(band_powers) if self.models_ia else band_powers

    def predict(self, spectra: Real) -> Real:
        """The whitened data that a model's spectra give, or their slopes."""
        return self.whiten(self._band_powers(spectra))

    @property
    def _with_power(self) -> Boolean:
        return np.asarray(self._wanted & ~np.isnan(self.measurement.cl).all(axis=1))

    def _totals(self, spectra: Real) -> tuple[Real, Real, GaussianForm]:
        """The signal plus noise of its pairs: as a catalogue's covariance has it, and with these spectra."""
        assert self.measurement.own_power is not None
        pairs, form = self._with_power, self.measurement.form.among(self._wanted)
        noise, own = self.measurement.own_power[:, pairs]
        return (
            own,
            noise + form.pairs(nearest_positive(form.matrices(self._band_powers(spectra)[pairs]))),
            form,
        )

    def chi2_inflation(self, spectra: Real) -> float:
        """The χ² per degree of freedom that a catalogue's own signal gives, if these spectra are true."""
        return 1 + float(excess_from_signal(*self._totals(spectra))[self._used.any(axis=0)].mean())

    def with_signal(self, spectra: Real) -> "Analysis":
        """This analysis with these spectra in a catalogue's covariance, in place of its own signal."""
        measurement, pairs = self.measurement, self._with_power
        bands = np.arange(measurement.cl.shape[1])
        block, covariance = np.ix_(pairs, bands, pairs, bands), measurement.covariance.copy()
        covariance[block] = with_other_total(covariance[block], *self._totals(spectra))
        return Analysis(replace(measurement, covariance=covariance), self.name, self._settings)

    def __str__(self) -> str:
        return f"{self.measurement.estimator} ({self.name})"


def signal_to_noise(measurement: Measurement, spectra: Real, settings: Fit) -> tuple[float, float]:
    """The signal to noise of the true spectra's G pairs, and that of their pairs with an I."""
    signal, shear = measurement.band_powers(spectra), measurement.fields.shear_pairs

    def of(pairs: Boolean) -> float:
        return float(np.linalg.norm(Selection(measurement, pairs, settings).whiten(signal)))

    return of(shear), of(measurement.fields.pairs_among(*KINDS) & ~shear) if measurement.has_ia else np.nan


def signal_to_noise_by_kind(measurement: Measurement, spectra: Real, settings: Fit) -> dict[str, float]:
    """That of each kind of pair by itself, such as "GO", in the bands that are fitted.

    It is NaN with none.
    """
    signal, has_bands = measurement.band_powers(spectra), np.any(usable(measurement, settings), axis=1)
    kinds = np.array([kind_of_pair(pair) for pair in measurement.fields.pair_labels])
    return {
        kind: float(np.linalg.norm(Selection(measurement, kinds == kind, settings).whiten(signal)))
        if has_bands[kinds == kind].any()
        else np.nan
        for kind in dict.fromkeys(kinds.tolist())
    }
