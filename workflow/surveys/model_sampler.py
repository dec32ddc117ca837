"""The `Sampler` whose galaxies the kernel draws from each bin's model."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from radiowl.arrays import Complex, Real
from radiowl.draws import Key, Purpose
from radiowl.estimators.contributions import Weights
from radiowl.galaxies import kernel
from radiowl.galaxies.kernel import Draws, observe_skies
from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.sums import FIVE_SUMS

from .sampler import Block, SamplingCost
from .survey import SUFFIXES, Sample, Survey

_GALAXY_SECONDS = 6.5e-9
#: For each galaxy with an angle, in units of that.
_ADAPTIVE_COST, _RADIO_COST = 1.5, 1.5
#: What a twin adds, since it shares the draws.
_TWIN_COST = 0.4
_SCORES = slice(kernel.SHEAR_SCORE, kernel.IA_SCORE + 1)


@dataclass(frozen=True, eq=False)
class ModelGalaxies:
    """Implements `Sampler`: the kernel draws each galaxy from its bin's model."""

    models: list[GalaxyModel]
    #: For each twin, each bin's unresolved shear. With twins, each key comes once for each sky in a row.
    of_twins: tuple[list[float], ...] = ()

    feels_signal: ClassVar[bool] = True
    stays_in_driver: ClassVar[bool] = False

    def seen_also_as(self, twins: list["ModelGalaxies"]) -> "ModelGalaxies":
        """The same draws, observed once more as each of these samplers.

        They may differ in the unresolved shear.
        """
        return ModelGalaxies(self.models, tuple([x.unresolved_shear for x in twin.models] for twin in twins))

    def rows(self, weights: Weights) -> int:
        for_kernel = weights.for_kernel
        return for_kernel.rows if for_kernel else len(FIVE_SUMS)

    def begin(self, survey: Survey, keys: list[Key], weights: list[Weights]) -> list[Key]:
        return keys

    def with_angle(self, survey: Survey, batch_state: list[Key], block: Block) -> Complex:
        count = survey.populations["angle"].drawn[block.bin_index, block.cells]
        return self._draw(survey, batch_state, block, count, Purpose.POLARISED)

    def mean_of_all(
        self, survey: Survey, batch_state: list[Key], block: Block, with_angle: Complex
    ) -> Complex:
        place, everything = (block.bin_index, block.cells), survey.populations["all"]
        count, count_all = survey.populations["angle"].drawn[place], everything.drawn[place]
        if everything.weight2 is not None and block.weights.adaptive:  # Its IA needs the same galaxies.
            share, others = (
                _share_with_angle(survey, block),
                self._mean_without_angle(survey, batch_state, block),
            )
            return np.asarray(share * with_angle[:, 0] + (1 - share) * others)
        if everything.weight2 is not None:  # Unequal weights do not split into two whole samples.
            return self._mean_shape(survey, batch_state, block, count_all)
        others = self._mean_shape(survey, batch_state, block, count_all - count)
        return np.asarray(
            (count * with_angle[:, 0] + (count_all - count) * others) / np.maximum(count_all, 1)
        )

    def robust_shear(
        self, survey: Survey, batch_state: list[Key], block: Block, with_angle: Complex
    ) -> Complex:
        return _over_response(survey, block, with_angle, kernel.ROBUST_PHI, kernel.ROBUST_RESPONSE)

    def adaptive_shear(
        self, survey: Survey, batch_state: list[Key], block: Block, with_angle: Complex
    ) -> Complex:
        shear = _over_response(survey, block, with_angle, kernel.ADAPTIVE_PHI, kernel.ADAPTIVE_RESPONSE)
        if not survey.counts.all_polarised:
            shear *= _share_with_angle(survey, block) * survey.local_share(block.bin_index).inverse_response
        return shear

    def scores(
        self, survey: Survey, batch_state: list[Key], block: Block, with_angle: Complex, e_all: Complex
    ) -> Complex:
        assert block.weights.optimal is not None
        if survey.counts.all_polarised:
            return with_angle[:, _SCORES]
        share = _share_with_angle(survey, block)
        if survey.populations["all"].weight2 is None:
            others = e_all - share * with_angle[:, 0]
        else:  # `e_all` may have been drawn apart from the galaxies with an angle.
            others = (1 - share) * self._mean_without_angle(survey, batch_state, block)
        return np.asarray(
            share * with_angle[:, _SCORES] + others[:, None] / np.float32(block.weights.optimal.variance)
        )

    def cost(self, survey: Survey, estimators: list[str]) -> SamplingCost:
        sample: Sample = "all" if "all" in map(survey.sample_of, estimators) else "angle"
        has_errors = any(
            x.shape_error or x.outlier_fraction or x.observed_angle_error or not x.is_the_papers
            for x in self.models
        )
        galaxies = survey.counts.mean(sample).sum() * (2 if has_errors else 1)
        angles, weights = survey.counts.mean("angle").sum(), survey.weights[0].only(estimators)
        if radio := self.models[0].radio:  # With a cut, all sources are tried, and lanes wait for each other.
            galaxies += _RADIO_COST * survey.counts.mean("all").sum() * (5 if radio.cut else 1)
        galaxies += angles * (bool(weights) + _ADAPTIVE_COST * bool(weights.adaptive))
        galaxies *= 1 + _TWIN_COST * len(self.of_twins)
        held = 14 * (self.rows(weights) - len(FIVE_SUMS)) * survey.cells * (1 + len(self.of_twins))
        return SamplingCost(survey.cells * galaxies * _GALAXY_SECONDS, held)

    def _mean_without_angle(self, survey: Survey, keys: list[Key], block: Block) -> Complex:
        """The mean e of the galaxies without an angle, if their weights are unequal."""
        angle, everything = (survey.populations[x].part(block.bin_index, block.cells) for x in SUFFIXES)
        return self._mean_shape(survey, keys, block, everything.without(angle).drawn)

    def _mean_shape(self, survey: Survey, keys: list[Key], block: Block, count: Real) -> Complex:
        """The mean e of so many galaxies without an angle."""
        return self._draw(survey, keys, block._replace(weights=Weights()), count, Purpose.UNPOLARISED)[:, 0]

    def _draw(self, survey: Survey, keys: list[Key], block: Block, count: Real, purpose: Purpose) -> Complex:
        """Draw a block's sums.

        Each realisation is drawn by itself, so that grouping them changes no bit.
        """
        pixel, model = survey.geometry.pixel[block.cells], self.models[block.bin_index]
        out, weights = (
            np.empty((len(keys), self.rows(block.weights), len(pixel)), np.complex64),
            block.weights.for_kernel,
        )
        unresolved = [model.unresolved_shear, *(twin[block.bin_index] for twin in self.of_twins)]
        for start in range(0, len(keys), len(unresolved)):
            skies = slice(start, start + len(unresolved))
            draws = Draws(keys[start], block.bin_index, int(purpose), pixel, count)
            observe_skies(draws, model, block.fields[skies], unresolved, weights, out[skies])
        return out


def _share_with_angle(survey: Survey, block: Block) -> Real:
    """The share of each cell's weight that has an angle."""
    angle, everything = (survey.populations[x].weight[block.bin_index, block.cells] for x in SUFFIXES)
    return np.asarray(angle / np.where(everything > 0, everything, 1), np.float32)


def _over_response(survey: Survey, block: Block, with_angle: Complex, phi: int, part: int) -> Complex:
    """One row of the sums, over the whole bin's mean of another."""
    weight = survey.weight_map("angle", block.bin_index)
    shear = np.empty_like(with_angle[:, phi])
    for sums, out in zip(with_angle, shear, strict=True):
        response = np.sum(weight * sums[part].real, dtype=float) / np.sum(weight, dtype=float)
        out[:] = sums[phi] * np.float32(1 / response)
    return shear
