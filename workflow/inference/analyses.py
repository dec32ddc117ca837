"""One estimator's EE band powers, cut down to what an analysis uses, with their weights."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.linalg import solve_triangular

from radiowl.arrays import Boolean, Integer, Real
from radiowl.errors import InputError
from radiowl.theory.matrices import to_matrices, to_pairs

from ..settings.beliefs import Fit

AnalysisName: TypeAlias = Literal["shear", "joint"]
ANALYSES: tuple[AnalysisName, ...] = ("shear", "joint")


@dataclass(frozen=True, eq=False)
class Measurement:
    """Over all pairs of G1…Gn, I1…In. Those that the estimator lacks are NaN, or are never looked at."""

    estimator: str
    edges: Integer
    cl: Real  # (pair, band)
    #: The weights of the model's nodes: (pair or 1, band, node).
    windows: Real
    #: (pair, band, pair, band), or (band, pair, pair) where bands are independent.
    covariance: Real

    @property
    def bins(self) -> int:
        return int(np.sqrt(2 * len(self.cl))) // 2

    @property
    def has_ia(self) -> bool:
        return self.estimator != "standard"

    def band_powers(self, spectra: Real) -> Real:
        """From (…, node, field, field) to (…, pair, band)."""
        return np.asarray((self.windows @ to_pairs(spectra)[..., None])[..., 0])

    def as_seen(self, band_powers: Real) -> Real:
        """What an unbiased estimator of this kind makes of the true fields' band powers (…, pair, band)."""
        if self.has_ia:
            return band_powers
        total = np.kron([[1, 1], [0, 0]], np.eye(self.bins))
        return to_pairs(total @ to_matrices(band_powers) @ total.T)

    def shear_pairs(self) -> Boolean:
        return np.asarray(np.triu_indices(2 * self.bins)[1] < self.bins)


class Selection:
    """Some pairs and bands of a measurement."""

    def __init__(self, measurement: Measurement, pairs: Boolean, settings: Fit) -> None:
        edges = measurement.edges
        self._pairs = np.flatnonzero(pairs)
        self._bands = np.flatnonzero(
            (edges[:-1] >= settings.lmin) & (edges[1:] - 1 <= (settings.lmax or np.inf))
        )
        if not len(self._bands):
            raise InputError(
                f"No band lies within fit.lmin = {settings.lmin} and fit.lmax = {settings.lmax or 'none'}. "
                f"The bands' edges are {', '.join(map(str, edges))}. Widen that range."
            )
        if measurement.covariance.ndim == 3:
            blocks = measurement.covariance[np.ix_(self._bands, self._pairs, self._pairs)]
        else:
            chosen = measurement.covariance[np.ix_(self._pairs, self._bands, self._pairs, self._bands)]
            blocks = chosen.transpose(1, 0, 3, 2).reshape(1, self.size, self.size)
        try:
            self._roots = np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:
            raise InputError(
                f"The covariance of {measurement.estimator} is singular, as it is when some field has "
                "neither signal nor noise. Give the galaxies some errors, or use more realisations."
            ) from None

    @property
    def size(self) -> int:
        return len(self._pairs) * len(self._bands)

    def whiten(self, band_powers: Real) -> Real:
        """From (…, pair, band) to (…, datum), whose errors are independent and of unit size."""
        chosen = np.swapaxes(band_powers[..., self._pairs, :][..., self._bands], -1, -2)
        blocks = chosen.reshape(-1, *self._roots.shape[:2])
        white = [
            solve_triangular(root, blocks[:, k].T, lower=True, check_finite=False).T
            for k, root in enumerate(self._roots)
        ]
        return np.concatenate(white, axis=1).reshape(*band_powers.shape[:-2], -1)


class Analysis(Selection):
    """`shear` fits the G pairs with no IA in the model. `joint` fits every pair, with the IA free."""

    def __init__(self, measurement: Measurement, name: AnalysisName, settings: Fit) -> None:
        shear = measurement.shear_pairs()
        super().__init__(
            measurement, np.ones_like(shear) if name == "joint" and measurement.has_ia else shear, settings
        )
        self.measurement, self.name = measurement, name
        self.free = settings.parameters + (settings.ia_parameters if name == "joint" else [])
        self.data = self.whiten(measurement.cl)

    def predict(self, spectra: Real) -> Real:
        """Whitened, from a model's spectra or their slopes."""
        band_powers = self.measurement.band_powers(spectra)
        return self.whiten(self.measurement.as_seen(band_powers) if self.name == "joint" else band_powers)

    def __str__(self) -> str:
        return f"{self.measurement.estimator} ({self.name})"


def signal_to_noise(measurement: Measurement, spectra: Real, settings: Fit) -> tuple[float, float]:
    """Of the true spectra's G pairs, and of their pairs with an I."""
    signal, shear = measurement.band_powers(spectra), measurement.shear_pairs()

    def of(pairs: Boolean) -> float:
        return float(np.linalg.norm(Selection(measurement, pairs, settings).whiten(signal)))

    return of(shear), of(~shear) if measurement.has_ia else np.nan
