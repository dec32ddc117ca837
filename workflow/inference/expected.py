"""The spectra and the covariance that a suite's run would find, with no realisations.

Cells are independent, so noise is white. A cell of n galaxies has weight n and a noise variance of σ²/n. So
the noise power is N = σ² Ω/<n>, where Ω is a cell's area.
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
from radiowl.theory.field_table import SHEAR, FieldTable
from radiowl.theory.matrices import to_pairs

from ..notes import Notes
from ..readers.maps.footprint import band_edges, make_grid, select_cells
from ..settings.config import Config
from ..surveys.galaxy_settings import BinGalaxies, galaxies_by_bin
from ..surveys.preflight import NarrowBandsError, check_decoupling
from ..surveys.simulated.drawn_counts import ARCMIN2
from ..surveys.simulated.simulated_galaxies import SimulatedGalaxies
from ..surveys.simulated.simulated_partners import PartnerFootprints, counts_and_variances
from .expected_overlap import ExpectedOverlap
from .measurement import Measurement, range_of
from .spectra_model import on_nodes


@dataclass(frozen=True, eq=False)
class ExpectedFootprint:
    """The cells with their expected numbers of galaxies, which serve every bin."""

    geometry: Geometry
    #: The mask's value in each cell.
    depth: Real
    overlap: ExpectedOverlap

    @classmethod
    def of(cls, config: Config, notes: Notes) -> Self:
        grid = make_grid(config.sky, notes)
        edges = band_edges(config, grid)
        pixel, depth = select_cells(config.sky, grid, notes)
        geometry, depth = grid.on(pixel, edges), np.ones(len(pixel), np.float32) if depth is None else depth
        partners = PartnerFootprints.of(config, geometry, depth, notes)
        overlap = ExpectedOverlap.of(partners.cells.geometry, {SHEAR: partners.radio_depth} | partners.depths)
        try:
            check_decoupling(config, edges, overlap.couplings.values())
        except NarrowBandsError as error:
            if error.width is None or not config.spectra.has_default_bands:
                raise
            return cls.of(config.with_band_width(error.width), notes)
        return cls(geometry, depth, overlap)

    @property
    def coupling(self) -> Coupling:
        """That of the radio survey with itself."""
        return self.overlap.couplings[0, 0]

    @property
    def lmax(self) -> int:
        return int(self.geometry.edges[-1]) - 1

    @cached_property
    def _windows(self) -> dict[tuple[int, int], Real]:
        return {pair: on_nodes(x.windows()[0]) for pair, x in self.overlap.couplings.items()}

    def windows(self, fields: FieldTable) -> Real:
        """The weights of the model's nodes:

        (pair or 1, band, node). They are NaN for surveys that are apart.
        """
        if not fields.has_partners:
            return self._windows[0, 0][None]
        survey = self.overlap.surveys_of(fields)
        return np.array([self._windows[survey[i], survey[j]] for i, j in zip(*fields.pairs, strict=True)])

    @cached_property
    def _depths(self) -> tuple[Real, Real]:
        """A histogram of the mask's values."""
        values, cells = np.unique(self.depth, return_counts=True)
        return values.astype(float), cells / len(self.depth)

    def mean_counts(self, part: BinGalaxies) -> tuple[float, float]:
        """The mean number of galaxies with an angle in a cell, and that of all galaxies."""
        depth, share = self._depths
        expected = depth * self.geometry.cell_area / ARCMIN2 * part.density_arcmin2
        counts = expected * part.share_with_angle, expected
        if part.counts == "fixed":
            counts = draw_counts(expected, part.share_with_angle, poisson=False, seed=0, bin_index=0)
        return float(share @ counts[0]), float(share @ counts[1])

    def white_power(self, count: float, poisson: bool, survey: int = 0) -> Real:
        """The band powers of unit noise in each galaxy, once they are decoupled.

        Poisson weights couple every multipole to every other, and undoing that lowers white noise.
        """
        geometry, coupling = self.geometry, self.overlap.couplings[survey, survey]
        level = self.overlap.cells[survey] / count * geometry.cell_area**2 / geometry.whole_area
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

    fields, windows = galaxies.theory.fields, footprint.windows(galaxies.theory.fields)

    def over_fields(matrices: Real, of_partners: float = 0) -> Real:
        return fields.within_bins(np.nan_to_num(matrices), of_partners)

    def as_power(covariance: Real) -> Real:
        return to_pairs(over_fields(white[:, :, None, None] * covariance[:, None]))

    mixing = over_fields(response, of_partners=1)
    true, (added, of_partners) = mixing @ spectra @ mixing.T, np.zeros((2, windows.shape[1], *mixing.shape))
    turn_shares = np.zeros((2, windows.shape[1]))
    if moved and ESTIMATORS[name].uses_angles:
        by_turn = moved.added(galaxies.turned(name))
        turn_shares = moved.shares(by_turn)
        if name not in config.monte_carlo.iterate:
            added = by_turn[0]
    level = over_fields(scatter * footprint.geometry.cell_area / counts[:, None, None])
    for field, (count, variance) in counts_and_variances(
        config, fields, footprint.geometry.cell_area
    ).items():
        place, survey = list(fields).index(field), footprint.overlap.kinds.index(field.kind)
        count *= footprint.overlap.mean_depths[survey]
        level[place, place] = variance * footprint.geometry.cell_area / count
        of_partners[:, place, place] = variance * footprint.white_power(count, False, survey)
    cl = (windows @ to_pairs(true)[..., None])[..., 0] + to_pairs(added) + as_power(noise - subtracted)
    covariance = footprint.overlap.covariance(fields, np.tensordot(windows[0], true, 1) + added, level)
    ell_range = range_of(footprint.geometry.edges)
    measurement = Measurement(
        name, fields, ESTIMATORS[name].has_ia, ell_range, cl, np.nan_to_num(windows), covariance
    )
    return Expected(measurement, as_power(subtracted) + to_pairs(of_partners), turn_shares)
