"""The galaxies of one mock, one by one."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from radiowl.arrays import Integer, Real
from radiowl.catalogues.binning import Sources
from radiowl.draws import Key, Purpose
from radiowl.estimators.sums import SUMS
from radiowl.estimators.weights import Weights
from radiowl.galaxies.kernel import Draws
from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.one_at_a_time import draw_galaxies
from radiowl.galaxies.sample import joined
from radiowl.sky.geometry import Geometry
from radiowl.sky.places import random_places

from ...functions.calls import altered
from ...functions.chunks import Chunk
from ...settings.faraday_sections import Faraday
from ..responses import Responses
from ..source_lists import BinSky, ListedPiece
from ..survey import Survey

#: About so many galaxies are drawn at a time.
_PIECE = 2**17


@dataclass(frozen=True, eq=False)
class DrawnSources:
    """Implements `SourceList`. In each piece, the galaxies that have an angle come first."""

    key: Key
    models: list[GalaxyModel]
    pieces: list[ListedPiece]
    weights: list[Weights]
    responses: list[dict[str, float]]
    variables: dict[str, str]

    @classmethod
    def of(cls, survey: Survey, key: Key, models: list[GalaxyModel], expected: Responses) -> Self:
        pieces, responses = [], []
        for index, count in enumerate(survey.populations["all"].count):
            pieces += pieces_of(survey, index)
            # A simulation's expected response is that of the galaxies with an angle.
            share = survey.populations["angle"].count[index].sum(dtype=float) / max(count.sum(dtype=float), 1)
            responses.append(
                {
                    name: x[index].value * (share if SUMS[name].sample == "all" else 1)
                    for name, x in expected.items()
                }
            )
        weights = [x.for_drawn_galaxies(models[0].radio is not None) for x in survey.weights]
        measured = ["shape_error", "polarised_snr", "total_snr"] * bool(models[0].radio)
        measured += ["turn_deg"] * survey.config.derotation.measure
        true = {"true_shear": "c8", "true_ia": "c8"} | ({"true_rm": "f4"} if survey.config.faraday else {})
        return cls(key, models, pieces, weights, responses, dict.fromkeys(measured, "f4") | true)

    def read(self, survey: Survey, piece: ListedPiece, sky: BinSky | None) -> tuple[Sources, Chunk]:
        assert piece.bin_index is not None
        assert sky is not None
        return draw_piece(survey, self.key, self.models[piece.bin_index], piece, sky)[0], {}


def pieces_of(survey: Survey, index: int) -> list[ListedPiece]:
    """One bin's cells, in runs that each hold about `_PIECE` galaxies."""
    count = survey.populations["all"].count[index]
    before = np.cumsum(np.r_[0, count], dtype=np.int64)
    bounds = np.r_[np.flatnonzero(np.diff(before[:-1] // _PIECE, prepend=-1)), len(count)].tolist()
    pieces = [ListedPiece(int(before[b] - before[a]), index, slice(a, b)) for a, b in pairwise(bounds)]
    return [piece for piece in pieces if piece.size]


def draw_piece(
    survey: Survey, key: Key, model: GalaxyModel, piece: ListedPiece, sky: BinSky
) -> tuple[Sources, Integer]:
    """`draw_sources` for one piece, after any systematic. Any measured turn is still in their `p`."""
    index, cells = piece.bin_index, piece.place
    assert index is not None
    counts = [survey.populations[x].count[index, cells] for x in ("angle", "all")]
    pixel = survey.geometry.pixel[cells]
    own = BinSky(sky.fields[:, cells], None if sky.turns is None else sky.turns[:, cells])
    sources, cell = draw_sources(
        survey.geometry, key, model, index, pixel, counts, own, survey.config.faraday
    )
    sources = altered(survey.config.systematic, sources)
    if own.turns is not None and len(own.turns) > 1:
        sources = sources._replace(turn=own.turns[1][cell])
    return sources, cell


def draw_sources(
    geometry: Geometry,
    key: Key,
    model: GalaxyModel,
    index: int,
    pixel: Integer,
    counts: list[Real],
    sky: BinSky,
    faraday: Faraday | None,
) -> tuple[Sources, Integer]:
    """One bin's galaxies in some pixels, and the place of each one's pixel among those.

    `counts` are each pixel's number of galaxies with an angle, and its number of all galaxies.
    """
    angles, everything = (x.astype(np.int64) for x in counts)
    fields, turn = sky.fields, None if sky.turns is None else sky.turns[0]
    samples, cell, number = [], [], []
    for purpose, first, stop in ((Purpose.POLARISED, 0, angles), (Purpose.UNPOLARISED, angles, everything)):
        if (count := stop - first).any():
            samples.append(draw_galaxies(Draws(key, index, int(purpose), pixel, count, turn), model, fields))
            cell.append(np.repeat(np.arange(len(count)), count))
            number.append(np.arange(count.sum()) + (stop - np.cumsum(count))[cell[-1]])
    galaxies, own = joined(samples), np.concatenate(cell)
    ra, dec = random_places(geometry, pixel, own, np.concatenate(number), key, index)
    known = galaxies.angle_error, galaxies.shape_error, galaxies.polarised_snr, galaxies.total_snr
    sources = Sources(
        *(ra, dec, pixel[own], np.full(len(own), index), galaxies.e, galaxies.p, galaxies.weight, *known),
        true_shear=(fields[0] + 1j * fields[1])[own],
        true_ia=(fields[2] + 1j * fields[3])[own],
        shared_shape_error=np.full(len(own), model.shape_error, np.float32) if model.radio else None,
        direction_error=galaxies.direction_error,
    )
    if faraday:
        turns = [x for x in (galaxies.own_turn, turn if turn is None else turn[own]) if x is not None]
        sources = sources._replace(true_rm=sum(turns, np.zeros(len(own), np.float32)) / faraday.turn_per_rm)
    return sources, own
