"""`Sources` as users see them: the variables of the table that `sources` returns and their functions get."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from radiowl.catalogues.binning import Sources

#: Some sources' variables, by name.
Chunk: TypeAlias = dict[str, NDArray[Any]]
#: The type of each variable that every source has.
ALWAYS = {"ra": "f8", "dec": "f8", "bin": "i4", "weight": "f8", "e": "c8", "p": "c8"}
#: Those that a source has only where they are known.
_FURTHER = ("z", "shape_error", "polarised_snr", "total_snr", "row", "true_shear", "true_ia", "true_rm")
#: Those that a systematic may change.
MEASURED = ("e", "p", "shape_error", "polarised_snr", "total_snr")


def as_chunk(sources: Sources) -> Chunk:
    """The variables of these sources. They may share their memory with `sources`."""
    chunk = {name: x for name in (*ALWAYS, *_FURTHER) if (x := getattr(sources, name)) is not None}
    chunk["bin"] = sources.bin + 1
    if not (has_angle := sources.p != 0).all():
        chunk["p"] = np.where(has_angle, sources.p, np.complex64(complex(np.nan, np.nan)))
    if sources.turn is not None:
        chunk["turn_deg"] = np.degrees(sources.turn)
    if sources.shared_shape_error is not None:
        chunk["shape_error"] = np.hypot(chunk["shape_error"], sources.shared_shape_error)
    return {name: np.asarray(x, ALWAYS.get(name)) for name, x in chunk.items()}


def with_changes(sources: Sources, changes: Chunk) -> Sources:
    """The sources with new values of some `MEASURED` variables. One that had no angle still has none."""
    if "p" in changes and not (has_angle := sources.p != 0).all():
        changes = changes | {"p": np.where(has_angle, changes["p"], np.complex64(0))}
    if "shape_error" in changes and sources.shared_shape_error is not None:
        own = np.sqrt(np.maximum(changes["shape_error"] ** 2 - sources.shared_shape_error**2, 0))
        changes = changes | {"shape_error": own}
    return sources._replace(**changes)
