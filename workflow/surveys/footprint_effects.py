"""What a survey's footprint and cells do to its spectra: mode coupling, the pixel window and overlaps."""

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
from radiowl.teams import each
from radiowl.theory.field_table import OPTICAL, PARTNER_KINDS, FieldTable
from radiowl.theory.matrices import to_pairs

from .partner_cells import PartnerBin, PartnerCells
from .populations import SUFFIXES, Counts


@dataclass(frozen=True, eq=False, repr=False)
class Couplings:
    """The mode coupling of each sample of galaxies. What is computed is kept, and goes to the workers.

    Bins go by their indices in the `FieldTable`, so any partners' come after the radio survey's.
    """

    geometry: Geometry
    counts: Counts
    #: The geometry's bands that are reported. Any others are guard bands.
    reported_bands: slice
    #: A real sky is averaged over each cell. A simulated one is taken at the cell's centre.
    has_pixel_window: bool = False
    #: Whether each galaxy of the noise ensembles brings its own share of the real signal, as turned ones do.
    noise_keeps_self_pairs: bool = False
    partners: PartnerCells | None = None
    _couplings: dict[tuple[Sample, int, int], Coupling] = field(default_factory=dict)
    _overlaps: dict[Sample, Overlap | None] = field(default_factory=dict)

    def fields(self, radio_bins: int) -> FieldTable:
        """The survey's fields. The counts would tell their own number of bins only once they are drawn."""
        return FieldTable.of(
            radio_bins, *(len(self.partners.of_kind(x)) if self.partners else 0 for x in PARTNER_KINDS)
        )

    @property
    def _radio_bins(self) -> int:
        return len(self.counts.populations["all"].weight)

    @property
    def indices(self) -> list[int]:
        """Those of all bins."""
        return list(range(self._radio_bins + (len(self.partners.bins) if self.partners else 0)))

    def _partner(self, index: int) -> PartnerBin | None:
        return (
            self.partners.bins[index - self._radio_bins]
            if self.partners and index >= self._radio_bins
            else None
        )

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
        power = (fields := self.fields(len(by_bin))).within_bins(np.array(by_bin))
        unmeasured = np.isnan(np.diagonal(power[0, 0]))
        power[:, :, unmeasured] = power[:, :, :, unmeasured] = np.nan
        return fields.without_lacking_modes(to_pairs(power))

    def partner_self_pair_power(self, sample: Sample, sums: Complex) -> Real:
        """The same, from Σ w w′ x y* of each two fields, over (field, field). Most of those are 0."""
        geometry, fields = self.geometry, self.fields(self._radio_bins)
        levels = white_modes(sums[fields.pairs], geometry.cell_area, geometry.whole_area)
        levels[:, fields.lacking_modes[-1]] *= 2  # A scalar has no B mode to share its power with.
        power, pair_bins = levels[..., None] * np.ones(len(geometry.edges) - 1), fields.pair_bins
        result = np.zeros_like(power[..., self.reported_bands])
        for pair in np.flatnonzero(levels.any(axis=0)):
            result[:, pair] = self.between(sample, *pair_bins[pair]).decouple(power[:, pair])
        return fields.without_lacking_modes(result)

    def overlap(self, sample: Sample) -> Overlap | None:
        """How the bins' footprints overlap. It is None if they are the same, as a simulation's own are."""
        if sample not in self._overlaps:
            self._overlaps[sample] = self._find_overlap(sample)
        return self._overlaps[sample]

    def _find_overlap(self, sample: Sample) -> Overlap | None:
        population, partners = self.counts.populations[sample], self.partners
        if partners is None or partners.are_as_radio:
            return (
                None
                if population.weight2 is None
                else overlap_of(nested_keys(self.geometry), population.weight, population.weight2)
            )
        weight, squared = (partners.cells.spread(x) for x in (population.weight, population.squared_weight))
        return overlap_of(
            nested_keys(partners.geometry),
            np.vstack([weight, *(x.weight for x in partners.bins)]),
            np.vstack(
                [
                    squared,
                    *(0 * x.weight if x.squared_weight is None else x.squared_weight for x in partners.bins),
                ]
            ),
        )

    def crossed_bins(self, sample: Sample) -> Boolean:
        """Which two bins overlap enough to have a cross-spectrum, after `couple`: (bin, bin)."""
        return np.array(
            [[self.between(sample, i, j).is_measured for j in self.indices] for i in self.indices]
        )

    def gaussian_form(self, sample: Sample) -> GaussianForm:
        """The Gaussian covariance of all pairs of fields. Call `couple` first."""
        overlap, fields = self.overlap(sample), self.fields(self._radio_bins)
        return GaussianForm(overlap.sharing(self.crossed_bins(sample), fields) if overlap else None)

    def between(self, sample: Sample, first: int, second: int) -> Coupling:
        """The coupling between two bins, by index, after `couple`."""
        return self._couplings[sample, first, second]

    def couple(self, sample: Sample, indices: list[int]) -> None:
        """Compute the couplings among these bins, once for each distinct pair of weight maps."""
        if all((sample, i, j) in self._couplings for i in indices for j in indices):
            return
        like = {i: next(j for j in indices if self._are_interchangeable(sample, i, j)) for i in indices}
        distinct = sorted(set(like.values()))
        pairs = [(i, j) for i in distinct for j in distinct if i <= j]
        overlap, windows = self.overlap(sample), {i: self._pixel_window_of(i) for i in distinct}
        self.geometry.modes  # noqa: B018  (built once, before the threads need it)

        def transform(index: int) -> Complex:
            if self.partners and (partner := self._partner(index)):
                return self.partners.geometry.correlate(partner.weight)
            return self.geometry.correlate(self.counts.populations[sample].weight_map(index))

        def respond(pair: tuple[int, int]) -> Coupling:
            i, j = pair
            for other in SUFFIXES if self._partner(i) else ():  # Two partners know nothing of the samples.
                if (other, i, j) in self._couplings:
                    return self._couplings[other, i, j]
            first, second = (x.field.kind.spin if (x := self._partner(index)) else 2 for index in pair)
            response = self.geometry.coupling(
                transformed[i], transformed[j], self._left_out(sample, i, j), (first, second)
            )
            coupling = Coupling(
                response * (windows[i] * windows[j]), self.geometry.edges, self.reported_bands
            )
            if overlap and i != j and (overlap.share[i, j] < LEAST_SHARE or not coupling.invertible):
                return coupling.unmeasured()
            return coupling

        transformed = dict(zip(distinct, each(transform, distinct), strict=True))
        found = dict(zip(pairs, each(respond, pairs), strict=True))
        for i in indices:
            for j in indices:
                self._couplings[sample, i, j] = found[min(like[i], like[j]), max(like[i], like[j])]

    def _left_out(self, sample: Sample, first: int, second: int) -> float:
        """Σ w w′ over the galaxies that are in both these bins, the lower first.

        Rotations count each galaxy's pair with itself as noise, signal and all. So the coupling must leave
        that pair out too, or the signal's variance would be removed twice. A random point's pair with itself
        is no part of the lenses' footprint either.
        """
        population, partners = self.counts.populations[sample], self.partners
        if partner := self._partner(first):
            return (
                float(partner.squared_weight.sum(dtype=float))
                if first == second and partner.squared_weight is not None
                else 0.0
            )
        if (
            partners
            and partners.shared_weight
            and (partner := self._partner(second))
            and partner.field.kind == OPTICAL
        ):
            return float(partners.shared_weight[sample][first, partner.field.bin - 1])
        if first == second and self.noise_keeps_self_pairs and population.weight2 is not None:
            return float(population.weight2[first].sum() / population.scale[first] ** 2)
        return 0.0

    def _are_interchangeable(self, sample: Sample, first: int, second: int) -> bool:
        one, other, weight = (
            self._partner(first),
            self._partner(second),
            self.counts.populations[sample].weight,
        )
        if one or other:
            return bool(one and other and one.weight is other.weight and one.field.kind == other.field.kind)
        return first == second or (
            not self._left_out(sample, first, first) and np.array_equal(weight[first], weight[second])
        )

    def _pixel_window_of(self, index: int) -> Real:
        partner = self._partner(index)
        if not (self.partners and partner and self.has_pixel_window):
            return self.pixel_window
        joint = self.partners.geometry
        return joint.on(joint.pixel[partner.weight > 0], joint.edges).pixel_window(partner.field.kind.spin)
