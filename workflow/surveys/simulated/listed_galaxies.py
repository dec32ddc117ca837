"""The `Sampler` that lists a mock's galaxies, so that a user's functions can see each one."""

from dataclasses import dataclass, replace

import numpy as np

from radiowl.arrays import Complex, Integer
from radiowl.catalogues.binning import Sources, add_rows
from radiowl.catalogues.cell_turns import derotated
from radiowl.catalogues.turning import random_turns, without_shared_part
from radiowl.draws import Key
from radiowl.estimators.sums import Finish, Sums, variables_of, with_finish
from radiowl.estimators.turn_terms import COLUMNS, as_turn_sums, turn_terms
from radiowl.estimators.weights import Weights
from radiowl.faraday.measuring import TurnSums
from radiowl.galaxies.model import GalaxyModel
from radiowl.teams import each

from ..model_sampler import ModelGalaxies
from ..sampler import Block, SamplingCost
from ..source_lists import BinSky, ListedPiece
from ..source_terms import terms_of
from ..survey import Survey
from .drawn_sources import draw_piece, pieces_of

#: For each galaxy: to list it, for each function or sum, and for each sum that has weights.
_LISTING_SECONDS, _TERM_SECONDS, _WEIGHING_SECONDS = 8e-8, 2e-8, 1.5e-7
#: What one piece of sources takes, with a user's temporaries.
_PIECE_BYTES = 80e6


@dataclass(frozen=True, eq=False)
class ListedGalaxies(ModelGalaxies):
    """Implements `Sampler`. Each block must be a whole bin, so that no chunking changes what a function gets.

    The kernel still makes radiowl's own sums, unless the galaxies are altered or turned.
    """

    #: Whether each source is turned at random after any systematic, as a real analysis finds its noise.
    is_turned: bool = False

    def _by_kernel(self, survey: Survey, sums: Sums) -> Sums:
        if self.is_turned or survey.config.systematic:
            return {}
        return {name: row for name, row in sums.items() if row.terms}

    def turn_sums(self, survey: Survey, key: Key, index: int, sky: BinSky) -> TurnSums:
        if not survey.config.systematic:
            return super().turn_sums(survey, key, index, sky)
        totals = np.zeros((survey.cells, COLUMNS))
        for piece in pieces_of(survey, index):
            sources, cell = draw_piece(survey, key, self.models[index], piece, sky)
            add_rows(turn_terms(sources.sample(with_lots=False)), cell, totals[piece.place])
        return as_turn_sums(totals)

    def means(self, survey: Survey, batch_state: list[Key], block: Block) -> Complex:
        fused = self._by_kernel(survey, block.sums)
        listed = {name: row for name, row in block.sums.items() if name not in fused}
        if not listed:
            return super().means(survey, batch_state, block)
        index, skies = block.bin_index, self._skies(block)
        means = np.empty((len(batch_state), self.rows(listed), survey.cells), np.complex64)
        for k, key in enumerate(batch_state):
            draw, (multiple, unresolved) = k // len(skies), skies[k % len(skies)]
            model = replace(self.models[index], unresolved_shear=unresolved)
            fields = block.fields[draw] if multiple == 1 else multiple * block.fields[draw]
            sky = BinSky(fields, None if block.turns is None else block.turns[draw])
            self._add_up(survey, key, model, index, sky, listed, means[k])
        if not fused:
            return means
        # Users' sums follow radiowl's own, and responses come last.
        own, split = super().means(survey, batch_state, block._replace(sums=fused)), len(variables_of(fused))
        return np.concatenate([own[:, :split], means, own[:, split:]], axis=1)

    def _add_up(
        self, survey: Survey, key: Key, model: GalaxyModel, index: int, sky: BinSky, sums: Sums, out: Complex
    ) -> None:
        """Write one realisation's means into `out`, over (row, cell)."""
        weights = [x.for_drawn_galaxies(model.radio is not None) for x in survey.weights]
        samples = [row.sample for row in sums.values() for _ in row.variables]
        samples += ["angle"] * len(with_finish(Finish.RESPONSE, sums))
        out[:] = 0

        def add_up(piece: ListedPiece) -> None:
            sources, cell = draw_piece(survey, key, model, piece, sky)
            totals = np.zeros((piece.place.stop - piece.place.start, len(out)), complex)
            terms = self._terms(survey, key, derotated(sources), cell, sums, weights)
            add_rows(terms.view(np.float32), cell, totals.view(float))
            counts = np.array([survey.populations[x].count[index, piece.place] for x in samples])
            out[:, piece.place] = totals.T / np.maximum(counts, 1)

        each(add_up, pieces_of(survey, index))

    def _terms(
        self, survey: Survey, key: Key, sources: Sources, cell: Integer, sums: Sums, weights: list[Weights]
    ) -> Complex:
        """What each source adds to each row of `means`: (source, row)."""
        terms = dict(zip(sums, terms_of(sources, sums, weights, survey.config), strict=True))
        if self.is_turned:
            first, second = random_turns(sources, [key])[0]
            group = 2 * cell + (sources.p == 0)  # Sources with and without an angle have other mean terms.
            for power in {row.power for row in sums.values()}:
                factor = without_shared_part((first + 1j * second) ** power, group)[:, None]
                for name in (name for name, row in sums.items() if row.power == power):
                    terms[name].turning[:] *= factor
        responses = [terms[name].steady for name in with_finish(Finish.RESPONSE, sums)]
        return np.hstack([*(x.turning for x in terms.values()), *responses])

    def cost(self, survey: Survey, estimators: list[str]) -> SamplingCost:
        sums, of_kernel = survey.config.sums_for(estimators), super().cost(survey, estimators)
        listed = [row for name, row in sums.items() if name not in self._by_kernel(survey, sums)]
        if not listed:
            return of_kernel
        seconds = _LISTING_SECONDS + _TERM_SECONDS * (
            len(listed) + bool(survey.config.systematic) + self.is_turned
        )
        seconds += _WEIGHING_SECONDS * sum(row.finish is not Finish.NOTHING for row in listed)
        is_listed_twice = bool(survey.config.systematic and survey.config.derotation.measure)
        galaxies = survey.cells * survey.counts.mean("all").sum() * (1 + len(self.of_twins) + is_listed_twice)
        return SamplingCost(of_kernel.seconds + galaxies * seconds, of_kernel.held_bytes + _PIECE_BYTES)
