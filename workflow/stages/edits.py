"""Find what a user has changed in `simulate`'s Dataset, and refuse a change that an estimator cannot see.

Selecting, joining and computing change nothing. A lazy variable shows an edit in its graph. One in memory is
compared with `checksums`, which holds a few bits of each variable in each cell, and so survives a selection.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import key_split
from numpy.typing import NDArray

from radiowl.arrays import Integer
from radiowl.errors import InputError
from radiowl.estimators.formulas import Estimator, EstimatorTable
from radiowl.estimators.sums import SUMS, Finish, variables_of, with_finish

from ..surveys.populations import SUFFIXES
from .graphs import each_block
from .labels import FIELDS, MAP_DIMS, TURN_MAPS

_COUNTS = [name + suffix for suffix in SUFFIXES.values() for name in ("count", "weight")]
#: No estimator reads these. All but the fields lack a dimension.
_UNREAD = [*FIELDS, *_COUNTS, *TURN_MAPS]
_WATCHED = [*_UNREAD, *variables_of(SUMS)]
#: `Dataset.where` makes the checksums float64, which must not round them.
_BITS = 53 // len(_WATCHED)
#: The sums that every estimator's own could have been made from, and those of them that hold no shape.
_PLAIN, _OF_ANGLES_ALONE = variables_of(with_finish(Finish.NOTHING, SUMS)), {"p", "p2"}
#: How the names of Dask's steps begin, if they move values and change none. And if they do not even move
#: them.
_MOVES = ("getitem", "shuffle", "vindex", "concatenate", "stack", "broadcast")
_HARMLESS = ("rechunk", "transpose", "copy")
#: How the name of a variable's last step in `simulate` begins.
_AS_SIMULATED = "as-simulated-"


def with_checksums(sky: xr.Dataset) -> xr.Dataset:
    variables = {name: sky.variables[name] for name in _WATCHED if name in sky}
    variables["checksums"] = each_block(_checksums, variables, MAP_DIMS, np.int64)
    marked = {
        name: each_block(_unchanged, {"block": x}, list(map(str, x.dims)), x.dtype, name=_AS_SIMULATED + name)
        for name, x in variables.items()
    }
    return sky.assign(marked)


def _unchanged(block: NDArray[Any]) -> NDArray[Any]:
    return block


def _checksums(**blocks: NDArray[Any]) -> Integer:
    total = np.zeros((), np.int64)
    for name, block in blocks.items():
        total = total | _checksum(block) << _BITS * _WATCHED.index(name)
    return total


def _checksum(values: NDArray[Any]) -> Integer:
    """A few bits of a hash of each value, in single precision."""
    words = np.array(values, np.complex64, order="C", ndmin=1).view(np.uint64)
    mixed = ~(words ^ words >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(64 - _BITS)).view(np.int64).reshape(np.shape(values))


def _steps(variable: xr.Variable, name: str) -> Counter[str] | None:
    """What has been done to a lazy variable since `simulate`. None if its graph does not go back to that."""
    if not variable.chunks or len((graph := variable.data.__dask_graph__()).layers) == 1:
        return None
    steps, pending, goes_back = set(), [variable.data.name], False
    while pending:
        layer = pending.pop()
        if layer.startswith(f"{_AS_SIMULATED}{name}-"):
            goes_back |= bool(graph.dependencies[layer])  # One that was persisted has none.
        elif layer not in steps and not layer.startswith(_AS_SIMULATED):
            steps.add(layer)
            pending += graph.dependencies[layer]
    return Counter(key_split(x) for x in steps if not x.startswith(_HARMLESS)) if goes_back else None


def _shows_an_edit(name: str, steps: Counter[str], usual: Counter[str]) -> bool:
    """Whether a variable's steps are more than the selection that the whole Dataset has been through."""
    moves, usual_moves = (
        Counter({x: n for x, n in own.items() if x.startswith(_MOVES)}) for own in (steps, usual)
    )
    changes, usual_changes = steps - moves, usual - usual_moves
    if changes - usual_changes or (usual_changes and "where" not in usual_changes):
        return True
    # One that lacks a dimension takes other steps.
    return name not in (*_COUNTS, *TURN_MAPS) and moves != usual_moves


def _is_edited(sky: xr.Dataset, name: str) -> bool:
    variable, checksums = sky.variables[name], sky.variables["checksums"]
    steps, usual = _steps(variable, name), _steps(checksums, "checksums")
    if steps is not None and usual is not None:  # Nothing need be computed.
        return _shows_an_edit(name, steps, usual)
    stored = (checksums.fillna(0).astype(np.int64) >> _BITS * _WATCHED.index(name)) & (2**_BITS - 1)
    if variable.chunks:
        now = variable.data.map_blocks(_checksum, meta=np.empty((0,) * variable.ndim, np.int64))
    else:
        now = _checksum(variable.values)
    return bool(((xr.Variable(variable.dims, now) != stored) | checksums.isnull()).any())


def refuse_unseen_edits(sky: xr.Dataset, names: Sequence[str], table: EstimatorTable) -> None:
    if "checksums" not in sky:
        return
    edited = [name for name in _WATCHED if name in sky and _is_edited(sky, name)]
    if blind := {name: x for name in names if (x := _unseen(table[name], edited))}:
        changed = dict.fromkeys(x for unseen in blind.values() for x in unseen)
        raise InputError(
            f"You have changed {', '.join(changed)} in this Dataset, but {' and '.join(blind)} cannot see "
            "that, and would seem immune. Change the sources themselves: pass systematic= to simulate or "
            "run, as in simulate(config, systematic=lambda table: table.assign(e=1.1 * table.e)). Keep any "
            "other result under a name of its own."
        )


def _unseen(estimator: Estimator, edited: list[str]) -> list[str]:
    """The edits that should change an estimator's shear, if it reads none of them."""
    weighted = {name: row for name, row in estimator.sums.items() if row.finish is not Finish.NOTHING}
    if set(edited) & set(variables_of(weighted or estimator.sums)):
        return []
    sums = [x for x in edited if x in _PLAIN]
    if not estimator.uses_angles:  # A turn of the angles changes the products of e and p too.
        sums = [
            x for x in sums if x == "e" or (x not in _OF_ANGLES_ALONE and not _OF_ANGLES_ALONE & set(sums))
        ]
    return [x for x in edited if x in _UNREAD] + sums
