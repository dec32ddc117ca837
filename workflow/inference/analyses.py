"""One estimator's EE band powers, cut down to what an analysis uses, with their weights."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy.linalg import solve_triangular

from radiowl.arrays import Boolean, Integer, Real
from radiowl.errors import InputError
from radiowl.statistics.gaussian_form import ONE_FOOTPRINT, GaussianForm
from radiowl.statistics.noisy_covariance import excess_from_signal, with_other_total
from radiowl.theory.field_table import FieldTable
from radiowl.theory.matrices import nearest_positive, to_matrices, to_pairs

from ..settings.analysis_sections import Fit

AnalysisName: TypeAlias = Literal["shear", "joint"]
ANALYSES: tuple[AnalysisName, ...] = ("shear", "joint")


def range_of(edges: Integer) -> Real:
    """`Measurement.ell_range`, for bands that all pairs share."""
    return np.array([edges[:-1], edges[1:] - 1], float)[:, None]


@dataclass(frozen=True, eq=False)
class Measurement:
    """One estimator's EE band powers, over all pairs of G1…Gn, I1…In.

    Pairs that the estimator lacks are NaN, or are never looked at.
    """

    estimator: str
    #: Whether the estimator measures the IA. If not, its shear holds the IA too.
    has_ia: bool
    #: Each band power's lowest and highest multipole: (2, pair or 1, band). NaN where a pair lacks that band.
    ell_range: Real
    cl: Real  # (pair, band)
    #: The weights of the model's nodes: (pair or 1, band, node).
    windows: Real
    #: (band, pair, pair) where bands are independent. Else it runs twice over the band powers that there are.
    covariance: Real
    #: For shear spectra that come with no IA spectra: whether polarisation gave them.
    is_cleaned: bool = False
    #: For a catalogue, the noise and the signal plus noise that its covariance holds: (2, pair, band).
    own_power: Real | None = None
    #: How the bins' footprints shape that covariance.
    form: GaussianForm = ONE_FOOTPRINT

    @property
    def fields(self) -> FieldTable:
        return FieldTable.of_pairs(len(self.cl))

    @property
    def bins(self) -> int:
        return len(self.fields.bins)

    @property
    def uses_polarisation(self) -> bool:
        return self.has_ia or self.is_cleaned

    def band_powers(self, spectra: Real) -> Real:
        """Apply the windows to spectra (…, node, field, field), which gives (…, pair, band)."""
        return np.asarray((self.windows @ to_pairs(spectra)[..., None])[..., 0])

    def as_seen(self, band_powers: Real) -> Real:
        """What an unbiased estimator of this kind makes of the true fields' band powers (…, pair, band)."""
        if self.has_ia:
            return band_powers
        total = self.fields.within_bins(np.array([[[1, 1], [0, 0]]] * self.bins))
        return to_pairs(total @ to_matrices(band_powers) @ total.T)


class Selection:
    """Some pairs and bands of a measurement."""

    def __init__(self, measurement: Measurement, pairs: Boolean, settings: Fit) -> None:
        lowest, highest = np.broadcast_to(measurement.ell_range, (2, *measurement.cl.shape))
        used = pairs[:, None] & (lowest >= settings.lmin) & (highest <= (settings.lmax or np.inf))
        used &= ~np.isnan(measurement.cl)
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
            blocks = measurement.covariance[np.ix_(used.any(axis=0), pairs, pairs)]
        else:
            present = ~np.isnan(lowest)
            places = (np.cumsum(present).reshape(present.shape) - 1)[self._pairs, self._bands]
            blocks = measurement.covariance.reshape(present.sum(), -1)[np.ix_(places, places)][None]
        try:
            self._roots = np.linalg.cholesky(blocks)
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
        blocks = band_powers[..., self._pairs, self._bands].reshape(-1, *self._roots.shape[:2])
        white = [
            solve_triangular(root, blocks[:, k].T, lower=True, check_finite=False).T
            for k, root in enumerate(self._roots)
        ]
        return np.concatenate(white, axis=1).reshape(*band_powers.shape[:-2], -1)


class Analysis(Selection):
    """`shear` fits the G pairs with no IA in the model. `joint` fits every pair, with the IA free."""

    def __init__(self, measurement: Measurement, name: AnalysisName, settings: Fit) -> None:
        shear = measurement.fields.shear_pairs
        self._wanted = np.ones_like(shear) if name == "joint" and measurement.has_ia else shear
        super().__init__(measurement, self._wanted, settings)
        self.measurement, self.name, self._settings = measurement, name, settings
        self.free = settings.joint_parameters if name == "joint" else settings.parameters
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

    def shrunk(self, white: Real) -> Real:
        """Take data that `plain` has whitened, and whiten them for the nuisances too."""
        return np.asarray(white - (white @ self._directions.T * self._shrinkage) @ self._directions)

    def whiten(self, band_powers: Real) -> Real:
        return self.shrunk(super().whiten(band_powers))

    def _band_powers(self, spectra: Real) -> Real:
        band_powers = self.measurement.band_powers(spectra)
        return self.measurement.as_seen(band_powers) if self.name == "joint" else band_powers

    def predict(self, spectra: Real) -> Real:
        """The whitened data that a model's spectra give, or their slopes."""
        return self.whiten(self._band_powers(spectra))

    def _totals(self, spectra: Real) -> tuple[Real, Real, GaussianForm]:
        """The signal plus noise of its pairs: as a catalogue's covariance has it, and with these spectra."""
        assert self.measurement.own_power is not None
        pairs, form = self._used.any(axis=1), self.measurement.form.among(self._wanted)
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
        measurement, pairs = self.measurement, self._used.any(axis=1)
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

    return of(shear), of(~shear) if measurement.has_ia else np.nan
