"""One read of a catalogue's files, as a Dask graph."""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import TypeVar, TypeVarTuple

import numpy as np
from dask.delayed import delayed

from ...readers.catalogues.sources import Part, SourceFiles
from ..observation import Compute

#: The files alone set how rows are grouped and added, so the sums do not depend on the threads.
_TASK_ROWS, _MAX_TASKS = 5_000_000, 64

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")


def fold(
    sources: SourceFiles,
    compute: Compute,
    task: Callable[[SourceFiles, list[Part], *Arguments], Result],
    combine: Callable[[Result, Result], Result],
    *arguments: *Arguments,
) -> Result:
    """Run `task` on groups of pieces, and combine the results in the files' order."""
    groups = min(max(round(sources.rows / _TASK_ROWS), 1), _MAX_TASKS, len(sources.parts))
    bounds = np.linspace(0, len(sources.parts), groups + 1).astype(int)
    shared = [delayed(value, traverse=False) for value in (sources, *arguments)]
    results = [delayed(_on_parts)(task, int(a), int(b), *shared) for a, b in pairwise(bounds)]
    combined: Result = compute(reduce(delayed(combine), results))
    return combined


def _on_parts(
    task: Callable[..., Result], start: int, stop: int, sources: SourceFiles, *arguments: object
) -> Result:
    return task(sources, sources.parts[start:stop], *arguments)
