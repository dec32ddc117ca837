"""`sources`: a simulation's galaxies or a catalogue's, as one lazy table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute, tokenize
from dask.delayed import Delayed, delayed

from radiowl.catalogues.cell_turns import derotated
from radiowl.draws import Stream
from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.estimators.source_shears import require_source_terms, source_shears

from ..functions.attaching import Systematic, with_systematic
from ..functions.chunks import ALWAYS, Chunk, as_chunk
from ..settings.config import Config, with_further_estimators
from ..surveys.observation import Observation
from ..surveys.preparation import prepare
from ..surveys.source_lists import BinSky, ListedPiece, SourceList
from ..surveys.survey import Survey
from ..variables import SOURCES, Variable, described
from .faraday_turns import lazy_turns
from .graphs import chunked, node, survey_node
from .simulate import lazy_signal, true_fields


def sources(
    config: Config,
    *,
    realisation: int = 0,
    estimator: str | None = None,
    columns: Sequence[str] = (),
    systematic: Systematic | None = None,
) -> xr.Dataset:
    """List a mock's galaxies or a catalogue's sources, one by one.

    A mock's are the very galaxies that `simulate` and `run` add up, each at a random place in its cell. A
    catalogue's are as the estimators see them: selected, calibrated, and with any templates taken out.
    Nothing is drawn until you ask for it, but a catalogue is read at once, to check and to count it.

    Args:
        config: The suite, from `load_config`.
        realisation: Which mock.
        estimator: Add each source's `shear` and `response`, from `standard`, `adaptive`, `robust` or one of
            the linear estimators. The shear of any subset is then Σ weight × shear / Σ weight × response,
            as long as the subset is not chosen by `e` or `p`. The linear estimators' response holds only
            for a subset that is like the whole.
        columns: Columns of numbers in a catalogue's files, to carry along.
        systematic: A function that alters the sources, as `run` takes one.

    Returns:
        A lazy Dataset over `source`. Its complex variables are in the frame of the maps. It holds

        - `ra` and `dec` in degrees, `bin`, `weight` and the ellipticity `e`;
        - `p`, the direction exp(2iα) of the proxy angle, which is NaN for a source that has none;
        - `z`, `shape_error`, `polarised_snr` and `total_snr`, where they are known;
        - with `derotation.measure`, the measured `turn_deg`. It is still in `p`, and the estimators take it
          out by multiplying `p` by exp(2i × turn). A known rotation measure is already out of `p`;
        - for a mock, `true_shear` and `true_ia`, and with [faraday] its `true_rm`;
        - for a catalogue, `row`: the source's place among all rows of the files, counted from 0.

    Example:
        >>> from radiowl.workflow import load_config, sources
        >>> table = sources(load_config("quickstart"), estimator="cbb_linear")
        >>> print(*table.data_vars)
        ra dec bin weight e p true_shear true_ia shear response
    """
    return SourceTable.of(config, realisation, estimator, columns, systematic).lazy()


@dataclass(frozen=True, eq=False)
class SourceTable:
    observation: Observation
    listed: SourceList
    realisation: int
    estimator: str | None

    @classmethod
    def of(
        cls,
        config: Config,
        realisation: int,
        estimator: str | None,
        columns: Sequence[str],
        systematic: Systematic | None = None,
    ) -> Self:
        config = with_systematic(config, systematic)
        columns = list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
        for name in (name for name in columns if name in SOURCES or name == "source"):
            raise InputError(
                f"The table of sources has a {name} of its own. Name the file's column by its number, "
                "as in 'column 3'."
            )
        if estimator is not None:
            require_source_terms(estimator)
            if ESTIMATORS[estimator].uses_angles:  # Its weights and its calibration follow the suite's list.
                config = with_further_estimators(config, [estimator])
        observation = prepare(config)
        has_angles = observation.survey.populations["angle"].count.any()
        if estimator and ESTIMATORS[estimator].uses_angles and not has_angles:
            raise InputError(f"No source has a proxy angle, which {estimator} needs. Use standard.")
        listed = observation.source_list(realisation, columns, Delayed.compute)
        if not listed.pieces:
            raise InputError(f"This survey has no galaxies. {observation.survey.counts.cure_for_empty_bin}.")
        return cls(observation, listed, realisation, estimator)

    @property
    def variables(self) -> dict[str, str]:
        """The name and the type of each."""
        return (
            ALWAYS
            | dict(self.listed.variables)
            | ({"shear": "c8", "response": "f4"} if self.estimator else {})
        )

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.listed.pieces)

    def _skies(self) -> list[Delayed]:
        """For each bin of a mock, a node that holds its `BinSky`."""
        if (signal := lazy_signal(self.observation)) is None:
            return []
        survey, numbers = self.observation.survey, chunked("realisation", [self.realisation], 1)
        fields = true_fields(survey, signal, Stream.MOCKS, numbers)
        turns = lazy_turns(survey, self.observation.sampler, Stream.MOCKS, numbers, fields)
        of_all = turns.for_galaxies.data[0] if turns else None
        return [delayed(BinSky, pure=True)(of_bin, of_all) for of_bin in fields.data[0]]

    def chunks(self) -> Iterator[Chunk]:
        """Yield the sources a piece at a time, so that the memory does not grow with their number."""
        skies = compute(*self._skies())
        for piece in self.listed.pieces:
            own = None if piece.bin_index is None else skies[piece.bin_index]
            yield _read(self.observation.survey, self.listed, piece, own, self.estimator, self.variables)

    def lazy(self) -> xr.Dataset:
        survey, variables = self.observation.survey, self.variables
        token = tokenize(survey.token, self.realisation, self.estimator, variables)
        shared = survey_node(survey), node(self.listed, f"source-list-{token}")
        skies = self._skies()
        parts: dict[str, list[da.Array]] = {name: [] for name in variables}
        for number, piece in enumerate(self.listed.pieces):
            own = None if piece.bin_index is None else skies[piece.bin_index]
            arguments = node(piece, f"piece-{token}-{number}"), own, self.estimator, variables
            chunk = delayed(_read)(*shared, *arguments, dask_key_name=f"sources-{token}-{number}")
            for name, dtype in variables.items():
                parts[name].append(da.from_delayed(chunk[name], (piece.size,), dtype))
        carried = {
            name: Variable(f"the catalogue's column {name}") for name in variables if name not in SOURCES
        }
        return described(
            xr.Dataset({name: ("source", da.concatenate(x)) for name, x in parts.items()}), SOURCES | carried
        )


def _read(
    survey: Survey,
    listed: SourceList,
    piece: ListedPiece,
    sky: BinSky | None,
    estimator: str | None,
    variables: dict[str, str],
) -> Chunk:
    found, carried = listed.read(survey, piece, sky)
    chunk = as_chunk(found) | carried
    if estimator:
        found = derotated(found)
        shear = chunk["shear"] = np.empty(piece.size, np.complex64)
        response = chunk["response"] = np.empty(piece.size, np.float32)
        for index in np.flatnonzero(np.bincount(found.bin)):
            galaxies = found.where(inside := found.bin == index).sample(ESTIMATORS[estimator].is_trained)
            of_bin = survey.models[index], listed.weights[index], listed.responses[index]
            shear[inside], response[inside] = source_shears(estimator, galaxies, *of_bin)
    return {name: np.asarray(chunk[name], dtype) for name, dtype in variables.items()}
