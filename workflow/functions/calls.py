"""Call a user's function on some sources, and refuse whatever it returns that radiowl cannot use."""

import hashlib
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from radiowl.arrays import Boolean, Complex
from radiowl.catalogues.binning import Sources
from radiowl.errors import InputError

from ..settings.user_functions import UserFunction
from .chunks import MEASURED, Chunk, as_chunk, with_changes

#: How far from 1 the modulus of p may be.
_UNIT = 1e-3
_WHY_FIXED = {
    "weight": "The weights set the mode coupling, which all realisations share. To test a weighting or a "
    "cut, write it into an estimator, and divide its terms by the mean weight or the share that is kept.",
    "true_shear": "The estimators never read it. Add the further shear to e.",
    "true_rm": "The estimators never read it. Turn p.",
    "true_ia": "The estimators never read it. Change e and p.",
}


def _call(record: UserFunction, chunk: Chunk, seed: int | None) -> object:
    """The function gets copies, which it may change in place, and a seed that no other chunk has."""
    assert record.function is not None
    if seed is None:
        key = chunk["ra"][:64].tobytes() + chunk["dec"][:64].tobytes() + ascii(str(record)).encode()
        seed = int.from_bytes(hashlib.sha256(key).digest()[:8]) >> 1
    table = xr.Dataset({name: ("source", x.copy()) for name, x in chunk.items()}, attrs={"seed": seed})
    try:
        return record.function(table)
    except Exception as error:
        has = f" The table has: {', '.join(chunk)}." * isinstance(error, KeyError | AttributeError)
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(f"The {record} raised {cause}. Its traceback is above.{has}") from error


def _one_for_each(record: UserFunction, what: str, values: object, size: int) -> NDArray[Any]:
    try:
        array = np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iufc":
        raise InputError(f"The {record} returned {what} as {type(values).__name__}, which holds no numbers.")
    if array.shape != (size,):
        raise InputError(
            f"The {record} returned {what} with the shape {array.shape}, for {size:,} sources. Return one "
            "value for each source, in their order."
        )
    return array


def _refuse_strays(record: UserFunction, what: str, is_stray: Boolean, chunk: Chunk, cure: str) -> None:
    if is_stray.any():
        first = {name: x[np.argmax(is_stray)] for name, x in chunk.items()}
        raise InputError(
            f"The {record} returned {what} for {np.count_nonzero(is_stray):,} of {len(is_stray):,} sources. "
            f"The first is at ra = {first['ra']:.5f}, dec = {first['dec']:.5f}, and had e = {first['e']:.3f} "
            f"and p = {first['p']:.3f}. {cure}"
        )


def altered(systematic: UserFunction | None, sources: Sources, seed: int | None = None) -> Sources:
    """The sources after any systematic."""
    if systematic is None or not len(sources.e):
        return sources
    chunk = as_chunk(sources)
    table = _call(systematic, chunk, seed)
    if not isinstance(table, xr.Dataset):
        raise InputError(
            f"The {systematic} returned {type(table).__name__}. Return the whole table, as in "
            "table.assign(e=1.01 * table.e)."
        )
    for name in (name for name in table.data_vars if name not in chunk):
        raise InputError(
            f"The {systematic} added the variable {name}, which no estimator reads. Change one of: "
            f"{', '.join(x for x in MEASURED if x in chunk)}."
        )
    changes = {}
    for name, old in chunk.items():
        if name not in table.variables:
            raise InputError(f"The {systematic} left out {name}. Return the whole table, with table.assign.")
        new = _one_for_each(systematic, name, table.variables[name].data, len(old))
        if not _is_same(new, old):
            changes[name] = _checked_change(systematic, name, new, chunk)
    return with_changes(sources, changes)


def _is_same(new: NDArray[Any], old: NDArray[Any]) -> bool:
    if new.dtype == old.dtype and new.flags.c_contiguous and old.flags.c_contiguous:
        new, old = new.view(new.real.dtype), old.view(old.real.dtype)  # NumPy compares reals far faster.
    differs = new != old
    return not differs.any() or bool(np.isnan(old[differs]).all() and np.isnan(new[differs]).all())


def _checked_change(systematic: UserFunction, name: str, new: NDArray[Any], chunk: Chunk) -> NDArray[Any]:
    old = chunk[name]
    if name not in MEASURED:
        cure = _WHY_FIXED.get(name, "Each source must keep its place, its bin and its order.")
        raise InputError(f"The {systematic} changed {name}, which it may not. {cure}")
    if np.iscomplexobj(new) != np.iscomplexobj(old):
        kind = "complex, with both components" if np.iscomplexobj(old) else "real"
        raise InputError(f"The {systematic} returned {name} as {new.dtype}. It must stay {kind}.")
    with np.errstate(over="ignore"):
        new = new.astype(old.dtype)
    was_known = ~np.isnan(old)
    cure = "Where a source has no angle, p is NaN, and so is anything made from it. Use table.p.fillna(0)."
    cure = cure if name != "p" and np.isnan(chunk["p"]).any() else "Give every source a finite value."
    _refuse_strays(systematic, f"NaN or infinity in {name}", was_known & ~np.isfinite(new), chunk, cure)
    if name == "p":
        cure = "Which sources have an angle is fixed. Leave their p as NaN."
        _refuse_strays(systematic, "a new angle", ~was_known & ~np.isnan(new), chunk, cure)
        cure = "p is only a direction, so return p / abs(p)."
        _refuse_strays(systematic, "a p whose modulus is not 1", abs(np.abs(new) - 1) > _UNIT, chunk, cure)
    elif name != "e" and name != "total_snr":
        _refuse_strays(systematic, f"a negative {name}", new < 0, chunk, "Give 0 or more.")
    return new


def raw_terms(estimator: UserFunction, sources: Sources, seed: int | None = None) -> Complex:
    """The terms of shear, and of any IA, over (source, kind). They may hold NaN."""
    pair, size = _call(estimator, as_chunk(sources), seed), len(sources.e)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(
            f"The {estimator} must return two things: each source's term of shear, and its term of intrinsic "
            "alignment. Write `return shear, None` if it measures no alignment."
        )
    kinds = {"shear": pair[0]} | ({} if pair[1] is None else {"intrinsic alignment": pair[1]})
    terms = np.empty((size, len(kinds)), np.complex64)
    for column, (kind, values) in enumerate(kinds.items()):
        array = _one_for_each(estimator, f"its terms of {kind}", values, size)
        if not np.iscomplexobj(array):
            raise InputError(
                f"The {estimator} returned real terms of {kind}. Return γ₁ + iγ₂, which is complex as e is."
            )
        with np.errstate(over="ignore"):
            terms[:, column] = array
    return terms


def estimator_terms(estimator: UserFunction, sources: Sources, seed: int | None = None) -> Complex:
    """`raw_terms`, checked against the trial's, and with 0 for the sources that are left out."""
    terms = raw_terms(estimator, sources, seed)
    if terms.shape[1] != 1 + estimator.has_ia:
        raise InputError(
            f"The {estimator} returned terms of intrinsic alignment for some sources, and None for others. "
            "Always return them, or never."
        )
    is_missing = ~np.isfinite(terms[:, 0] + terms[:, -1])
    is_stray = is_missing != (sources.p == 0) if estimator.needs_angle else is_missing
    if is_stray.any():
        chunk = as_chunk(sources)
        cure = (
            "Only the sources without an angle may be NaN, and then all of them must be. To leave any other "
            "source out, give it terms of 0, as in .where(keep, 0), and divide the rest by the share that is "
            "kept."
        )
        _refuse_strays(estimator, "NaN or infinity", is_stray & is_missing, chunk, cure)
        _refuse_strays(estimator, "terms without an angle, where others are NaN,", is_stray, chunk, cure)
    if estimator.needs_angle:
        terms[is_missing] = 0
    return terms
