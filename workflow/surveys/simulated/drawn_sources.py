"""The galaxies of one mock, one by one."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from radiowl.arrays import Real
from radiowl.catalogues.binning import Sources
from radiowl.draws import Key, Purpose
from radiowl.estimators.sums import SUMS
from radiowl.estimators.weights import Weights
from radiowl.galaxies.kernel import Draws
from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.one_at_a_time import draw_galaxies
from radiowl.galaxies.sample import joined
from radiowl.sky.places import random_places

from ..responses import Responses
from ..source_lists import ListedPiece
from ..survey import Survey

#: About so many galaxies are drawn at a time.
_PIECE = 2**18


@dataclass(frozen=True, eq=False)
class DrawnSources:
    """Implements `SourceList`. In each piece, the galaxies that have an angle come first."""

    key: Key
    models: list[GalaxyModel]
    pieces: list[ListedPiece]
    weights: list[Weights]
    responses: list[dict[str, float]]

    @classmethod
    def of(cls, survey: Survey, key: Key, models: list[GalaxyModel], expected: Responses) -> Self:
        pieces, responses = [], []
        for index, count in enumerate(survey.populations["all"].count):
            before = np.cumsum(np.r_[0, count], dtype=np.int64)
            bounds = np.r_[np.flatnonzero(np.diff(before[:-1] // _PIECE, prepend=-1)), len(count)].tolist()
            pieces += [
                ListedPiece(int(before[b] - before[a]), index, slice(a, b)) for a, b in pairwise(bounds)
            ]
            # A simulation's expected response is that of the galaxies with an angle.
            share = survey.populations["angle"].count[index].sum(dtype=float) / max(before[-1], 1)
            responses.append(
                {
                    name: x[index].value * (share if SUMS[name].sample == "all" else 1)
                    for name, x in expected.items()
                }
            )
        weights = [x.for_drawn_galaxies(models[0].radio is not None) for x in survey.weights]
        return cls(key, models, [piece for piece in pieces if piece.size], weights, responses)

    @property
    def variables(self) -> dict[str, str]:
        measured = ("shape_error", "polarised_snr", "total_snr") if self.models[0].radio else ()
        return dict.fromkeys(measured, "f4") | {"true_shear": "c8", "true_ia": "c8"}

    def read(
        self, survey: Survey, piece: ListedPiece, fields: Real | None
    ) -> tuple[Sources, dict[str, NDArray[Any]]]:
        index, cells = piece.bin_index, piece.place
        assert index is not None
        assert fields is not None
        model, pixel, fields = self.models[index], survey.geometry.pixel[cells], fields[:, cells]
        angles, everything = (
            survey.populations[x].count[index, cells].astype(np.int64) for x in ("angle", "all")
        )
        samples, cell, number = [], [], []
        for purpose, first, stop in (
            (Purpose.POLARISED, 0 * angles, angles),
            (Purpose.UNPOLARISED, angles, everything),
        ):
            if (count := stop - first).any():
                samples.append(
                    draw_galaxies(Draws(self.key, index, int(purpose), pixel, count), model, fields)
                )
                cell.append(np.repeat(np.arange(len(count)), count))
                number.append(np.arange(count.sum()) + (stop - np.cumsum(count))[cell[-1]])
        galaxies, own = joined(samples), np.concatenate(cell)
        ra, dec = random_places(survey.geometry, pixel[own], np.concatenate(number), self.key, index)
        known = galaxies.angle_error, galaxies.shape_error, galaxies.polarised_snr, galaxies.total_snr
        bins = np.full(len(own), index)
        sources = Sources(ra, dec, pixel[own], bins, galaxies.e, galaxies.p, galaxies.weight, *known)
        variables = {
            "true_shear": (fields[0] + 1j * fields[1])[own],
            "true_ia": (fields[2] + 1j * fields[3])[own],
        }
        if galaxies.shape_error is not None:
            variables |= {name: getattr(galaxies, name) for name in ("polarised_snr", "total_snr")}
            variables["shape_error"] = np.hypot(galaxies.shape_error, np.float32(model.shape_error))
        return sources, variables
