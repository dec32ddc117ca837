"""The spectra and the covariance that a suite's run would find, with no realisations.

Cells are independent, so noise is white. A cell of n galaxies has weight n and a noise variance of σ²/n. So
if S is the signal and N = σ² Ω/<n> the noise, with n taken relative to its mean, the Gaussian covariance of a
band is that of S² <n⁴> + 2 S N <n³> + N² <n²>, over <n²>² and the number of modes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from radiowl.arrays import Real
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.faraday.moved_power import MovedPower
from radiowl.galaxies.model import draw_counts
from radiowl.sky.geometry import Geometry
from radiowl.statistics.coupling import Coupling
from radiowl.statistics.covariance import band_variance
from radiowl.theory.field_table import FieldTable
from radiowl.theory.matrices import to_pairs

from ..notes import Notes
from ..readers.maps.footprint import band_edges, make_grid, select_cells
from ..settings.config import Config
from ..surveys.galaxy_settings import BinGalaxies, galaxies_by_bin
from ..surveys.preflight import NarrowBandsError, check_decoupling
from ..surveys.simulated.drawn_counts import ARCMIN2
from ..surveys.simulated.simulated_galaxies import SimulatedGalaxies
from .analyses import Measurement, range_of
from .spectra_model import on_nodes


@dataclass(frozen=True, eq=False)
class ExpectedFootprint:
    """The cells with their expected numbers of galaxies, which serve every bin."""

    geometry: Geometry
    #: The mask's value in each cell.
    depth: Real
    coupling: Coupling

    @classmethod
    def of(cls, config: Config, notes: Notes) -> Self:
        grid = make_grid(config.sky, notes)
        edges = band_edges(config, grid)
        pixel, depth = select_cells(config.sky, grid, notes)
        geometry, depth = grid.on(pixel, edges), np.ones(len(pixel), np.float32) if depth is None else depth
        transformed = geometry.correlate(depth / depth.mean())
        coupling = Coupling(geometry.coupling(transformed, transformed, 0), edges, slice(None))
        try:
            check_decoupling(config, edges, [coupling])
        except NarrowBandsError as error:
            if error.width is None or not config.spectra.has_default_bands:
                raise
            return cls.of(config.with_band_width(error.width), notes)
        return cls(geometry, depth, coupling)

    @property
    def lmax(self) -> int:
        return int(self.geometry.edges[-1]) - 1

    @cached_property
    def windows(self) -> Real:
        return on_nodes(self.coupling.windows()[:1])

    @cached_property
    def _depths(self) -> tuple[Real, Real]:
        """A histogram of the mask's values."""
        values, cells = np.unique(self.depth, return_counts=True)
        return values.astype(float), cells / len(self.depth)

    @cached_property
    def moments(self) -> Real:
        """<n²>, <n³> and <n⁴>."""
        depth, share = self._depths
        return np.array([share @ (depth / (share @ depth)) ** power for power in (2, 3, 4)])

    def mean_counts(self, part: BinGalaxies) -> tuple[float, float]:
        """The mean number of galaxies with an angle in a cell, and that of all galaxies."""
        depth, share = self._depths
        expected = depth * self.geometry.cell_area / ARCMIN2 * part.density_arcmin2
        counts = expected * part.share_with_angle, expected
        if part.counts == "fixed":
            counts = draw_counts(expected, part.share_with_angle, poisson=False, seed=0, bin_index=0)
        return float(share @ counts[0]), float(share @ counts[1])

    def white_power(self, count: float, poisson: bool) -> Real:
        """The band powers of unit noise in each galaxy, once they are decoupled.

        Poisson weights couple every multipole to every other, and undoing that lowers white noise.
        """
        geometry, coupling = self.geometry, self.coupling
        level = len(self.depth) / count * geometry.cell_area**2 / geometry.whole_area
        if poisson:
            response = coupling.response.copy()
            response[0, :, 2:] += level * (2 * np.arange(2, self.lmax + 1) + 1) / (4 * np.pi)
            coupling = replace(coupling, response=response)
        return np.asarray(
            coupling.decouple(level * np.outer([1, 0, 0, 1], np.ones(len(geometry.edges) - 1)))[0]
        )


class Expected(NamedTuple):
    measurement: Measurement
    #: What `run` would subtract: (pair, band).
    noise: Real
    #: The EE and BB that any Faraday turn adds to the shear's own spectra, over their true EE: (2, band).
    turn_shares: Real


def _over_fields(matrices: Real) -> Real:
    """From a 2 × 2 matrix for each bin, (bin, …, 2, 2), to one over G1…Gn, I1…In."""
    return FieldTable.of(len(matrices)).within_bins(np.nan_to_num(matrices))


def expected_spectra(
    config: Config,
    name: str,
    footprint: ExpectedFootprint,
    galaxies: SimulatedGalaxies,
    spectra: Real,
    moved: MovedPower | None,
) -> Expected:
    """What a run would measure with one estimator. `spectra` are the true ones, on the model's nodes."""
    settings = galaxies_by_bin(config, len(galaxies.truth))
    counts = np.array(
        [footprint.mean_counts(part)[1 if ESTIMATORS[name].uses_all_galaxies else 0] for part in settings]
    )
    poisson = np.array([part.counts == "poisson" for part in settings])
    response, total = (np.nan_to_num(x) for x in zip(*galaxies.linear(name), strict=True))
    noise = total - np.nan_to_num(galaxies.own_signal(name))
    # Random weights scatter the signal too.
    scatter = np.where(poisson[:, None, None], total, noise)

    subtracted = noise
    if name in config.monte_carlo.iterate:  # Iterating removes the bias, and widens the errors to match.
        if ESTIMATORS[name].has_ia:
            undo = np.linalg.inv(response)
            response, scatter = undo @ response, undo @ scatter @ undo.mT
    elif not config.has_inexact_models:  # The zero-signal ensemble lacks what the signal adds to the noise.
        subtracted = np.nan_to_num([x.covariance for x in galaxies.linear(name, lensed=False)])

    white = np.array([footprint.white_power(*one_bin) for one_bin in zip(counts, poisson, strict=True)])

    def as_power(covariance: Real) -> Real:
        return to_pairs(_over_fields(white[:, :, None, None] * covariance[:, None]))

    mixing = _over_fields(response)
    signal = mixing @ np.tensordot(footprint.windows[0], spectra, 1) @ mixing.T
    turn_shares = np.zeros((2, len(signal)))
    if moved and ESTIMATORS[name].uses_angles:
        added = moved.added(galaxies.turned(name))
        turn_shares = moved.shares(added)
        if name not in config.monte_carlo.iterate:
            signal = signal + added[0]
    level = _over_fields(scatter * footprint.geometry.cell_area / counts[:, None, None])
    cl = to_pairs(signal) + as_power(noise - subtracted)
    covariance = _gaussian_covariance(footprint, signal, level)
    measurement = Measurement(
        name, ESTIMATORS[name].has_ia, range_of(footprint.geometry.edges), cl, footprint.windows, covariance
    )
    return Expected(measurement, as_power(subtracted), turn_shares)


def _gaussian_covariance(footprint: ExpectedFootprint, signal: Real, noise: Real) -> Real:
    """The Gaussian covariance (band, pair, pair), from matrices over the fields."""
    i, j = np.triu_indices(noise.shape[-1])

    def paired(a: Real, b: Real) -> Real:
        """A_ik B_jl + A_il B_jk"""
        return np.asarray(
            a[..., i[:, None], i] * b[..., j[:, None], j] + a[..., i[:, None], j] * b[..., j[:, None], i]
        )

    second, third, fourth = footprint.moments
    total = (
        fourth * paired(signal, signal)
        + third * (paired(signal, noise) + paired(noise, signal))
        + second * paired(noise, noise)
    )
    sky_fraction = len(footprint.depth) * footprint.geometry.cell_area / (4 * np.pi)
    return np.asarray(
        total * (band_variance(footprint.geometry.edges) / (second**2 * sky_fraction))[:, None, None]
    )
