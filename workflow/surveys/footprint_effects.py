"""What a survey's footprint and cells do to its spectra: mode coupling, the pixel window and overlaps."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from radiowl.arrays import Boolean, Complex, Real
from radiowl.estimators.sums import Sample
from radiowl.sky.geometry import Geometry, nested_keys
from radiowl.statistics.coupling import Coupling
from radiowl.statistics.gaussian_form import GaussianForm
from radiowl.statistics.overlap import LEAST_SHARE, Overlap, overlap_of
from radiowl.statistics.self_pairs import white_modes
from radiowl.theory.field_table import FieldTable
from radiowl.theory.matrices import to_pairs

from .populations import Counts


@dataclass(frozen=True, eq=False, repr=False)
class Couplings:
    """The mode coupling of each sample of galaxies. What is computed is kept, and goes to the workers."""

    geometry: Geometry
    counts: Counts
    #: The geometry's bands that are reported. Any others are guard bands.
    reported_bands: slice
    #: A real sky is averaged over each cell. A simulated one is taken at the cell's centre.
    has_pixel_window: bool = False
    #: Whether each galaxy of the noise ensembles brings its own share of the real signal, as turned ones do.
    noise_keeps_self_pairs: bool = False
    _couplings: dict[tuple[Sample, int, int], Coupling] = field(default_factory=dict)
    _overlaps: dict[Sample, Overlap | None] = field(default_factory=dict)

    @cached_property
    def pixel_window(self) -> Real:
        return (
            self.geometry.pixel_window() if self.has_pixel_window else np.ones(int(self.geometry.edges[-1]))
        )

    def white_power(self, sample: Sample, covariance: Real) -> Real:
        """The band powers (mode, pair, band) of galaxies that are independent, after `couple`.

        `covariance` is that of one component of one galaxy's shear and IA: (bin, 2, 2).
        """
        population = self.counts.populations[sample]
        squares = population.squared_weight.sum(axis=1, dtype=float) / population.scale**2
        return self.self_pair_power(sample, 2 * squares[:, None, None] * covariance + 0j)

    def self_pair_power(self, sample: Sample, sums: Complex) -> Real:
        """The band powers (mode, pair, band) of each bin's `self_pairs` (bin, 2, 2), after `couple`."""
        geometry = self.geometry
        levels = white_modes(sums, geometry.cell_area, geometry.whole_area)
        pseudo = np.moveaxis(levels, 1, 0)[..., None] * np.ones(len(geometry.edges) - 1)
        by_bin = [np.moveaxis(self.between(sample, i, i).decouple(x), -1, 1) for i, x in enumerate(pseudo)]
        power = FieldTable.of(len(by_bin)).within_bins(np.array(by_bin))
        unmeasured = np.isnan(np.diagonal(power[0, 0]))
        power[:, :, unmeasured] = power[:, :, :, unmeasured] = np.nan
        return to_pairs(power)

    def overlap(self, sample: Sample) -> Overlap | None:
        """How the bins' footprints overlap, or None if they are the same, as a simulation's always are."""
        if sample not in self._overlaps:
            weight, weight2 = self.counts.populations[sample].weight, self.counts.populations[sample].weight2
            self._overlaps[sample] = (
                None if weight2 is None else overlap_of(nested_keys(self.geometry), weight, weight2)
            )
        return self._overlaps[sample]

    def crossed_bins(self, sample: Sample) -> Boolean:
        """Which two bins overlap enough to have a cross-spectrum, after `couple`: (bin, bin)."""
        indices = range(len(self.counts.populations[sample].weight))
        return np.array([[self.between(sample, i, j).is_measured for j in indices] for i in indices])

    def gaussian_form(self, sample: Sample) -> GaussianForm:
        """The Gaussian covariance of all pairs of fields. Call `couple` first."""
        overlap = self.overlap(sample)
        return GaussianForm(overlap.sharing(self.crossed_bins(sample)) if overlap else None)

    def between(self, sample: Sample, first: int, second: int) -> Coupling:
        """The coupling between two bins, by index, after `couple`."""
        return self._couplings[sample, first, second]

    def couple(self, sample: Sample, indices: list[int], threads: int = 1) -> None:
        """Compute the couplings among these bins, once for each distinct pair of weight maps."""
        if all((sample, i, j) in self._couplings for i in indices for j in indices):
            return
        population = self.counts.populations[sample]
        # Rotations count each galaxy's pair with itself as noise, signal and all. So the coupling
        # must leave that pair out too, or the signal's variance would be removed twice.
        self_pairs = np.zeros(len(population.weight))
        if self.noise_keeps_self_pairs and population.weight2 is not None:
            self_pairs = population.weight2.sum(axis=1) / population.scale**2

        def interchangeable(i: int, j: int) -> bool:
            return i == j or (
                not self_pairs[i] and np.array_equal(population.weight[i], population.weight[j])
            )

        like = {i: next(j for j in indices if interchangeable(i, j)) for i in indices}
        distinct = sorted(set(like.values()))
        pairs = [(i, j) for i in distinct for j in distinct if i <= j]
        window, overlap = self.pixel_window**2, self.overlap(sample)
        self.geometry.modes  # noqa: B018  (built once, before the threads need it)

        def respond(pair: tuple[int, int]) -> Coupling:
            i, j = pair
            left_out = float(self_pairs[i]) if i == j else 0.0
            response = self.geometry.coupling(transformed[i], transformed[j], left_out)
            coupling = Coupling(response * window, self.geometry.edges, self.reported_bands)
            if overlap and i != j and (overlap.share[i, j] < LEAST_SHARE or not coupling.invertible):
                return coupling.unmeasured()
            return coupling

        with ThreadPoolExecutor(threads) as pool:
            maps = pool.map(lambda i: self.geometry.correlate(population.weight_map(i)), distinct)
            transformed = dict(zip(distinct, maps, strict=True))
            found = dict(zip(pairs, pool.map(respond, pairs), strict=True))
        for i in indices:
            for j in indices:
                self._couplings[sample, i, j] = found[min(like[i], like[j]), max(like[i], like[j])]
