"""A catalogue's sources one by one, as the estimators see them."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from radiowl.catalogues.binning import Sources
from radiowl.errors import InputError
from radiowl.estimators.weights import Weights
from radiowl.sky.geometry import Geometry

from ...failures import RunError
from ...functions.chunks import Chunk
from ...readers.catalogues.sources import CARRIED, Part, SourceFiles
from ..observation import Compute
from ..responses import Responses
from ..source_lists import BinSky, ListedPiece
from ..survey import Survey
from .folding import fold

#: The roles of the columns from which each of these is known.
_KNOWN_FROM = {
    "z": {"z"},
    "shape_error": {"shape_error"},
    "polarised_snr": {"stokes_error", "stokes_q"},
    "total_snr": {"stokes_error", "stokes_i"},
}
#: From here up, float64 cannot tell one whole number from the next.
_LARGEST_EXACT = 2.0**53


@dataclass(frozen=True, eq=False)
class FileSources:
    """Implements `SourceList`. The sources are in the order of the files' rows."""

    files: SourceFiles
    carried: Sequence[str]
    pieces: list[ListedPiece]
    weights: list[Weights]
    responses: list[dict[str, float]]

    @classmethod
    def of(
        cls, survey: Survey, files: SourceFiles, carried: Sequence[str], measured: Responses, compute: Compute
    ) -> Self:
        files = files.carrying(carried)
        rows, usable = zip(
            *fold(replace(files, systematic=None), compute, _count, operator.add, survey.geometry),
            strict=True,
        )
        pieces = [
            ListedPiece(size, None, part) for part, size in zip(files.parts, usable, strict=True) if size
        ]
        responses = [{name: x[index].value for name, x in measured.items()} for index in range(files.bins)]
        return cls(files.numbered(list(rows)), carried, pieces, survey.weights, responses)

    @property
    def _known(self) -> list[str]:
        return [
            name for name, roles in _KNOWN_FROM.items() if all(roles <= set(x) for x in self.files.columns)
        ]

    @property
    def variables(self) -> dict[str, str]:
        turn = {"turn_deg": "f4"} if self.files.turns else {}
        return dict.fromkeys(self._known, "f8") | turn | {"row": "i8"} | dict.fromkeys(self.carried, "f8")

    def read(self, survey: Survey, piece: ListedPiece, sky: BinSky | None) -> tuple[Sources, Chunk]:
        batches, carried = [], []
        for rows, kept, sources in self.files.read_rows(piece.place, survey.geometry, None):
            batches.append(sources)
            carried.append({name: rows[CARRIED + name][kept] for name in self.carried})
        if sum(len(sources.e) for sources in batches) != piece.size:
            raise RunError("The catalogue changed while its sources were read. Ask for them again.")
        return Sources.joined(batches), {
            name: np.concatenate([x[name] for x in carried]) for name in self.carried
        }


def _count(files: SourceFiles, parts: list[Part], footprint: Geometry) -> list[tuple[int, int]]:
    """Each part's rows and usable sources. This also checks the columns that are carried along."""
    counts = []
    for part in parts:
        every = usable = 0
        for rows, kept, _ in files.read_rows(part, footprint, None):
            every, usable = every + len(rows["ra"]), usable + len(kept)
            for role in (role for role in rows if role.startswith(CARRIED)):
                size = np.abs(rows[role][kept])
                if np.any((size >= _LARGEST_EXACT) & (size < 2.0**64)):
                    raise InputError(
                        f"{files.tables[part[0]].path}: {role.removeprefix(CARRIED)} has numbers that are "
                        "too long to carry along exactly. Look it up in that file afterwards, by each "
                        "source's row."
                    )
        counts.append((every, usable))
    return counts
