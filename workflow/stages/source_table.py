"""`sources`: a simulation's galaxies or a catalogue's, as one lazy table."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Self, TypeAlias, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute, tokenize
from dask.delayed import Delayed, delayed

from radiowl.arrays import Boolean, Real
from radiowl.catalogues.cell_turns import derotated
from radiowl.draws import Stream
from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS, STANDARD
from radiowl.estimators.source_shears import require_source_terms, source_shears
from radiowl.sky.flat import Flat
from radiowl.sky.geometry import Geometry

from ..functions.attaching import Systematic, with_systematic
from ..functions.chunks import ALWAYS, Chunk, as_chunk
from ..notes import Notes
from ..settings.config import Config, with_further_estimators
from ..settings.partner_sections import PARTNER_SECTIONS
from ..surveys.observation import Compute, Observation
from ..surveys.preparation import prepare
from ..surveys.source_lists import BinSky, ListedPiece, SourceList
from ..surveys.survey import Survey
from ..variables import SOURCES, Variable, described
from .faraday_turns import lazy_turns
from .graphs import chunked, node, survey_node
from .simulate import lazy_signal, true_fields

#: No column of a user's has this name.
PIXEL = "pixel of the source's cell"
_Result = TypeVar("_Result")
_Choice: TypeAlias = Callable[[Real, Real], Boolean]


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


def term_names(estimator: str) -> tuple[str, str]:
    """The variables that hold each source's shear and response, in a table that has several estimators."""
    return f"shear of {estimator}", f"response of {estimator}"


def from_own_north(chunk: Chunk, geometry: Geometry) -> Chunk:
    """A chunk whose angles start from each source's own north. A flat field's start from its centre's."""
    if not isinstance(geometry, Flat):
        return chunk
    turn = geometry.locate(chunk["ra"], chunk["dec"])[1].conj()
    return {name: (x * turn).astype(np.complex64) if np.iscomplexobj(x) else x for name, x in chunk.items()}


@dataclass(frozen=True, eq=False)
class SourceTable:
    observation: Observation
    listed: SourceList
    realisation: int
    #: For each estimator, the names of its shear and of its response.
    estimators: dict[str, tuple[str, str]]

    @classmethod
    def of(
        cls,
        config: Config,
        realisation: int,
        estimator: str | None,
        columns: Sequence[str],
        systematic: Systematic | None = None,
        compute: Compute = Delayed.compute,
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
        observation = prepare(config, compute)
        has_angles = observation.survey.populations["angle"].count.any()
        if estimator and ESTIMATORS[estimator].uses_angles and not has_angles:
            raise InputError(f"No source has a proxy angle, which {estimator} needs. Use standard.")
        listed = observation.source_list(realisation, columns, compute)
        if not listed.pieces:
            raise InputError(f"This survey has no galaxies. {observation.survey.counts.cure_for_empty_bin}.")
        return cls(observation, listed, realisation, {estimator: ("shear", "response")} if estimator else {})

    @classmethod
    def for_subsets(
        cls,
        config: Config,
        realisation: int,
        columns: Sequence[str],
        systematic: Systematic | None,
        compute: Compute,
        notes: Notes,
    ) -> Self:
        """With each of the suite's estimators that gives a source a shear of its own. No spectra are made."""
        settings = config.monte_carlo.model_copy(update={"realisations": 0})
        config = config.model_copy(update=dict.fromkeys(PARTNER_SECTIONS) | {"monte_carlo": settings})
        table = cls.of(config, realisation, None, columns, systematic, compute)
        listed = table.observation.survey.config.monte_carlo.estimators
        if others := [name for name in listed if not ESTIMATORS[name].has_source_terms]:
            notes.warn(
                f"These estimators give a source no shear of its own, and are left out: {', '.join(others)}. "
                "adaptive, robust and the linear ones do, if monte_carlo.estimators lists them."
            )
        return table.with_estimators([name for name in listed if name not in others] or [STANDARD])

    def with_estimators(self, names: list[str]) -> Self:
        return replace(self, estimators={name: term_names(name) for name in names})

    @property
    def variables(self) -> dict[str, str]:
        """The name and the type of each."""
        terms = {
            name: x for names in self.estimators.values() for name, x in zip(names, ("c8", "f4"), strict=True)
        }
        return ALWAYS | dict(self.listed.variables) | terms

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
        return self.each(lambda chunk: {name: chunk[name] for name in self.variables}, threads=None)

    def each(
        self, function: Callable[[Chunk], _Result], threads: int | None, keep: _Choice | None = None
    ) -> Iterator[_Result]:
        """Yield a function's result for each piece in turn. It also gets each source's `PIXEL`.

        `keep` chooses sources by their RA and Dec, before any estimator works on them. With no number of
        `threads`, every core works on a mock's true fields, and then one piece is read at a time.
        """
        skies, variables = compute(*self._skies(), num_workers=threads), self.variables | {PIXEL: "i8"}
        threads = threads or 1

        def result(piece: ListedPiece) -> _Result:
            own = None if piece.bin_index is None else skies[piece.bin_index]
            survey = self.observation.survey
            return function(_read(survey, self.listed, piece, own, self.estimators, variables, keep))

        with ThreadPoolExecutor(threads) as pool:
            running = deque[Future[_Result]]()
            for piece in self.listed.pieces:
                running.append(pool.submit(result, piece))
                if len(running) == 2 * threads - 1:
                    yield running.popleft().result()
            yield from (x.result() for x in running)

    def lazy(self) -> xr.Dataset:
        survey, variables = self.observation.survey, self.variables
        token = tokenize(survey.token, self.realisation, self.estimators, variables)
        shared = survey_node(survey), node(self.listed, f"source-list-{token}")
        skies = self._skies()
        parts: dict[str, list[da.Array]] = {name: [] for name in variables}
        for number, piece in enumerate(self.listed.pieces):
            own = None if piece.bin_index is None else skies[piece.bin_index]
            arguments = (
                node(piece, f"piece-{token}-{number}"),
                own,
                node(self.estimators, f"estimators-{token}"),
                variables,
            )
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
    estimators: dict[str, tuple[str, str]],
    variables: dict[str, str],
    keep: _Choice | None = None,
) -> Chunk:
    found, carried = listed.read(survey, piece, sky)
    if keep:
        found = found.where(is_kept := keep(found.ra, found.dec))
        carried = {name: x[is_kept] for name, x in carried.items()}
    chunk = as_chunk(found) | carried | {PIXEL: found.pixel}
    found = derotated(found) if estimators else found
    for estimator, names in estimators.items():
        shear, response = np.empty(len(found.e), np.complex64), np.empty(len(found.e), np.float32)
        for index in np.flatnonzero(np.bincount(found.bin)):
            galaxies = found.where(inside := found.bin == index).sample(ESTIMATORS[estimator].is_trained)
            of_bin = survey.models[index], listed.weights[index], listed.responses[index]
            shear[inside], response[inside] = source_shears(estimator, galaxies, *of_bin)
        chunk.update(zip(names, (shear, response), strict=True))
    return {name: np.asarray(chunk[name], dtype) for name, dtype in variables.items()}
