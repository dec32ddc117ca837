"""The `Sampler` whose galaxies the kernel draws from each bin's model."""

from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Self

import numpy as np

from radiowl.arrays import Complex, Real
from radiowl.draws import Key, Purpose
from radiowl.estimators.sums import Finish, Sample, Sums, kernel_rows, response_row, sums_named, with_finish
from radiowl.faraday.measuring import TurnSums
from radiowl.galaxies.kernel import FIVE_MEANS, Draws, Sky, observe_skies
from radiowl.galaxies.kernel_steps import TURN_MEANS
from radiowl.galaxies.model import GalaxyModel
from radiowl.teams import runs_of

from .mock_turns import MockTurns
from .populations import SUFFIXES
from .sampler import Block, SamplingCost
from .source_lists import BinSky
from .survey import Survey

#: For one of the paper's galaxies.
_GALAXY_SECONDS = 4.5e-9
#: In units of that: a galaxy with errors, and what weights, learned weights and radio sources add to it.
_ERRORS_COST, _WEIGHTS_COST, _TRAINED_COST, _RADIO_COST = 3, 1.5, 2.2, 2.2
#: What a twin adds, since it shares the draws.
_TWIN_COST = 0.4
#: For each cell: to draw a screen, and to measure the turn from the cells' sums.
_SCREEN_SECONDS, _MEASURING_SECONDS = 3e-7, 5e-7
#: For each cell: the screen and the measurement, and each bin's true fields, which wait for that.
_TURN_BYTES, _MEASURING_BYTES, _FIELD_BYTES = 60, 180, 16


@dataclass(frozen=True, eq=False)
class ModelGalaxies:
    """Implements `Sampler`: the kernel draws each galaxy from its bin's model."""

    models: list[GalaxyModel]
    turns: MockTurns | None = None
    #: For each twin, each bin's unresolved shear. With twins, each key comes once for each sky in a row.
    of_twins: tuple[list[float], ...] = ()

    feels_signal: ClassVar[bool] = True
    stays_in_driver: ClassVar[bool] = False

    def seen_also_as(self, twins: list["ModelGalaxies"]) -> Self:
        """The same draws, observed once more as each of these samplers.

        They may differ in the unresolved shear.
        """
        return replace(self, of_twins=tuple([x.unresolved_shear for x in twin.models] for twin in twins))

    def rows(self, sums: Sums) -> int:
        return len(kernel_rows(sums))

    def begin(self, survey: Survey, keys: list[Key], sums: Sums) -> list[Key]:
        return keys

    def turn_sums(self, survey: Survey, key: Key, index: int, sky: BinSky) -> TurnSums:
        """What one bin's galaxies add to the measurement of the turn. `means` then draws them again."""
        count, model = survey.populations["angle"].count[index], self.models[index]
        turn = None if sky.turns is None else sky.turns[0]
        draws = Draws(key, index, int(Purpose.POLARISED), survey.geometry.pixel, count, turn)
        out = np.empty((1, len(TURN_MEANS), survey.cells), np.complex64)
        observe_skies(draws, model, sky.fields, [Sky(1, model.unresolved_shear)], None, TURN_MEANS, out)
        out *= count
        return TurnSums(out[0, 0], out[0, 1], out[0, 2].real)

    def means(self, survey: Survey, batch_state: list[Key], block: Block) -> Complex:
        place, angle, everything = (block.bin_index, block.cells), *(survey.populations[x] for x in SUFFIXES)
        means = self._draw(survey, batch_state, block, angle.drawn[place], Purpose.POLARISED)
        over_all = {name: row for name, row in block.sums.items() if row.sample == "all"}
        if survey.counts.all_polarised or not over_all:
            return means

        def mean_shape(count: Real) -> Complex:
            """The mean e of so many galaxies without an angle, over (realisation, 1, cell)."""
            return self._draw(
                survey, batch_state, block._replace(sums=sums_named(["e"])), count, Purpose.UNPOLARISED
            )

        @cache
        def from_the_others() -> Complex:
            """What the galaxies without an angle add to the mean e of all."""
            return (1 - share) * mean_shape(everything.part(*place).without(angle.part(*place)).drawn)

        share = np.asarray(
            angle.weight[place] / np.where((x := everything.weight[place]) > 0, x, 1), np.float32
        )
        # Unequal weights do not split into two whole samples. So a sum that needs no angles draws a sample of
        # its own, unless a shear from the others is to be taken from it to give the IA.
        draws_apart = everything.weight2 is not None and not with_finish(Finish.RESPONSE, over_all)
        for name, row in over_all.items():
            own, factor = means[:, block.rows_of(name)], row.without_angle(survey.weights[block.bin_index])
            if draws_apart and not row.uses_angles:
                own[:] = np.float32(factor) * mean_shape(everything.drawn[place])
                continue
            own *= share
            if factor:
                own += np.float32(factor) * from_the_others()
        return means

    def finish(self, survey: Survey, name: str, block: Block, means: Complex) -> Complex:
        own, index = means[:, block.rows_of(name)], block.bin_index
        if block.sums[name].finish is Finish.INFORMATION:
            return survey.neighbourhoods(name, index).unmix(own, block.cells)
        # Each realisation measures the response of its own galaxies with an angle, over the whole bin.
        parts, weight = (
            means[:, kernel_rows(block.sums).index(response_row(name))],
            survey.populations["angle"].weight_map(index),
        )
        responses = [np.sum(weight * x.real, dtype=float) / np.sum(weight, dtype=float) for x in parts]
        shear: Complex = own * np.array(1 / np.array(responses), np.float32)[:, None, None]
        if block.sums[name].sample == "all" and not survey.counts.all_polarised:
            return survey.local_share(name, index).unmix(shear, block.cells)
        return shear

    def cost(self, survey: Survey, estimators: list[str]) -> SamplingCost:
        sample: Sample = "all" if "all" in map(survey.sample_of, estimators) else "angle"
        has_errors = any(
            x.shape_error or x.outlier_fraction or x.observed_angle_error or not x.is_the_papers
            for x in self.models
        )
        galaxies = survey.counts.mean(sample).sum() * (_ERRORS_COST if has_errors else 1)
        angles, sums = survey.counts.mean("angle").sum(), survey.config.sums_for(estimators)
        if radio := self.models[0].radio:  # With a cut, all sources are tried, and lanes wait for each other.
            galaxies += _RADIO_COST * survey.counts.mean("all").sum() * (5 if radio.cut else 1)
        to_draw, is_trained = galaxies, any(row.is_trained for row in sums.values())
        galaxies += angles * (_WEIGHTS_COST * bool(survey.weights[0].only(sums)) + _TRAINED_COST * is_trained)
        galaxies *= 1 + _TWIN_COST * len(self.of_twins)
        held = 14 * max(self.rows(sums) - len(FIVE_MEANS), 0) * survey.cells * (1 + len(self.of_twins))
        seconds = galaxies * _GALAXY_SECONDS
        if self.turns:
            seconds += _SCREEN_SECONDS * bool(self.turns.screen.rms)
            held += survey.cells * _TURN_BYTES
        if self.turns and self.turns.are_measured:
            seconds += _MEASURING_SECONDS + to_draw * _GALAXY_SECONDS
            held += survey.cells * (_MEASURING_BYTES + _FIELD_BYTES * len(self.models))
        return SamplingCost(survey.cells * seconds, held)

    def _skies(self, block: Block) -> list[Sky]:
        """Those under which a realisation's galaxies are observed."""
        index = block.bin_index
        unresolved = [self.models[index].unresolved_shear, *(twin[index] for twin in self.of_twins)]
        return [Sky(*x) for x in zip(block.skies, unresolved, strict=True)]

    def _draw(self, survey: Survey, keys: list[Key], block: Block, count: Real, purpose: Purpose) -> Complex:
        """Draw a block's sums.

        Each realisation is drawn by itself, so that grouping them changes no bit.
        """
        pixel, model = survey.geometry.pixel[block.cells], self.models[block.bin_index]
        rows, weights = kernel_rows(block.sums), survey.weights[block.bin_index].only(block.sums).for_kernel
        out = np.empty((len(keys), len(rows), len(pixel)), np.complex64)
        skies = self._skies(block)
        for k, own in enumerate(runs_of(len(skies), len(keys))):
            turn = None if block.turns is None else np.subtract.reduce(block.turns[k])
            draws = Draws(keys[own.start], block.bin_index, int(purpose), pixel, count, turn)
            observe_skies(draws, model, block.fields[k], skies, weights, rows, out[own])
        return out
