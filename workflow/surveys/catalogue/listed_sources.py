"""A catalogue's sources one by one, as the estimators see them."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from radiowl.arrays import Real
from radiowl.catalogues.binning import Sources
from radiowl.errors import InputError
from radiowl.estimators.weights import Weights
from radiowl.sky.geometry import Geometry

from ...failures import RunError
from ...readers.catalogues.sources import CARRIED, Part, SourceFiles
from ..observation import Compute
from ..responses import Responses
from ..source_lists import ListedPiece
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
        files, pieces, first_row = files.carrying(carried), [], 0
        counts = fold(files, compute, _count, operator.add, survey.geometry)
        for part, (rows, usable) in zip(files.parts, counts, strict=True):
            pieces += [ListedPiece(usable, None, (part, first_row))] if usable else []
            first_row += rows
        responses = [{name: x[index].value for name, x in measured.items()} for index in range(files.bins)]
        return cls(files, carried, pieces, survey.weights, responses)

    @property
    def _known(self) -> list[str]:
        return [
            name for name, roles in _KNOWN_FROM.items() if all(roles <= set(x) for x in self.files.columns)
        ]

    @property
    def variables(self) -> dict[str, str]:
        return dict.fromkeys(self._known, "f8") | {"row": "i8"} | dict.fromkeys(self.carried, "f8")

    def read(
        self, survey: Survey, piece: ListedPiece, fields: Real | None
    ) -> tuple[Sources, dict[str, NDArray[Any]]]:
        (part, first_row), batches, variables = piece.place, [], []
        for rows, kept, sources in self.files.read_rows(part, survey.geometry, None):
            own = {name: rows[name][kept] if name == "z" else getattr(sources, name) for name in self._known}
            variables.append(
                own | {"row": first_row + kept} | {x: rows[CARRIED + x][kept] for x in self.carried}
            )
            batches.append(sources)
            first_row += len(rows["ra"])
        if sum(len(sources.e) for sources in batches) != piece.size:
            raise RunError("The catalogue changed while its sources were read. Ask for them again.")
        whole = Sources._make(None if x[0] is None else np.concatenate(x) for x in zip(*batches, strict=True))
        return whole, {name: np.concatenate([x[name] for x in variables]) for name in variables[0]}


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
