"""Put a user's functions into a suite, in a form that can go to workers."""

import threading
from collections.abc import Callable, Mapping
from functools import cached_property
from types import CellType, FunctionType, ModuleType
from typing import Any, TypeAlias

import cloudpickle
import xarray as xr

from radiowl.errors import InputError

from ..settings.config import Config, require_config
from ..settings.user_functions import UserFunction, name_problem
from .fingerprints import Fingerprint

#: It takes some sources, and returns them altered.
Systematic: TypeAlias = Callable[[xr.Dataset], xr.Dataset]
#: It takes some sources, and returns each one's term of shear, and its term of IA or else None.
UserEstimator: TypeAlias = Callable[[xr.Dataset], tuple[Any, Any]]
#: cloudpickle has one list, for the whole process, of the modules that it sends by value.
_PICKLING = threading.Lock()


def with_functions(
    config: Config, systematic: Systematic | None, estimators: Mapping[str, UserEstimator] | None = None
) -> Config:
    """The suite with a record of each of these functions. Reading the suite's input then tries them."""
    require_config(config)
    if not isinstance(estimators, Mapping | None):
        raise InputError(
            'estimators must map names to your own functions, as in {"clipped": clipped}. List radiowl\'s '
            "own in monte_carlo.estimators."
        )
    estimators = estimators or {}
    for problem in filter(None, map(name_problem, estimators)):
        raise InputError(f"{problem}.")
    if len({name.lower() for name in estimators}) < len(estimators):
        raise InputError("Two of your estimators' names differ only in their letter case. Rename one.")
    records = [_record(name, x, False) for name, x in estimators.items()]
    if systematic is not None:
        records.insert(
            0, _record(str(getattr(systematic, "__name__", type(systematic).__name__)), systematic, True)
        )
    for old in config.user_functions or []:
        if systematic is None if old.is_systematic else old.name not in estimators:
            if old.function is None:
                raise InputError(
                    f"These settings are those of a run with the {old}, which no store or file holds. Pass "
                    "that function again in Python, or set user_functions to none."
                )
            records.append(old)
    return config.model_copy(update={"user_functions": records or None})


def with_systematic(config: Config, systematic: Systematic | None) -> Config:
    """`with_functions`, for the lazy stages that come before any estimator."""
    require_config(config)
    kept = [config.systematic] if config.systematic else None
    if isinstance(systematic, FunctionType):
        systematic = _as_it_is_now(systematic)
    return with_functions(config.model_copy(update={"user_functions": kept}), systematic)


def _as_it_is_now(function: FunctionType) -> FunctionType:
    """A copy whose variables keep their present values, though a user's loop moves on before it is called."""
    names = dict(function.__globals__)

    def kept(cell: CellType) -> CellType:
        try:
            return CellType(cell.cell_contents)
        except ValueError:  # It has no value yet.
            return cell

    def copied(one: FunctionType) -> FunctionType:
        cells = tuple(map(kept, one.__closure__ or ()))
        copy = FunctionType(one.__code__, names, one.__name__, one.__defaults__, cells)
        copy.__kwdefaults__, copy.__dict__ = one.__kwdefaults__, one.__dict__
        return copy

    for name, x in list(names.items()):
        if isinstance(x, FunctionType) and x.__globals__ is function.__globals__:
            names[name] = copied(x)
    return copied(function)


def _record(name: str, function: Callable[[Any], object], is_systematic: bool) -> UserFunction:
    if not callable(function):
        raise InputError(
            f"{'systematic' if is_systematic else f'The estimator {name}'} must be a function that takes a "
            f"table of sources, and not {type(function).__name__}."
        )
    found = Fingerprint(function)
    record = UserFunction(name=name, is_systematic=is_systematic, fingerprint=found.digest)
    return record.holding(_Portable(function, found.modules))


def check_portable(config: Config) -> None:
    """Refuse a function that cannot go to a worker."""
    for record in config.user_functions or []:
        try:
            cloudpickle.dumps(record.function)
        except Exception as error:
            raise InputError(
                f"The {record} cannot be sent to the workers: {error}. Let it use only arrays, numbers and "
                "other functions, or pass threads=N to run on this machine."
            ) from error


class _Portable:
    """A function that takes the user's own modules with it. A worker may lack them, or have older ones."""

    def __init__(self, function: Callable[[Any], object], modules: set[ModuleType]) -> None:
        self._function, self._modules = function, modules

    def __call__(self, table: object) -> object:
        return self._function(table)

    def __reduce__(self) -> tuple[type["_Received"], tuple[bytes]]:
        with _PICKLING:
            added = [
                x for x in self._modules if x.__name__ not in cloudpickle.list_registry_pickle_by_value()
            ]
            try:
                for module in added:
                    cloudpickle.register_pickle_by_value(module)
                return _Received, (cloudpickle.dumps(self._function),)
            finally:
                for module in added:
                    cloudpickle.unregister_pickle_by_value(module)


class _Received:
    """It is unpacked at its first call, so that a library which the worker lacks fails in its name."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    @cached_property
    def _function(self) -> Callable[[Any], object]:
        function: Callable[[Any], object] = cloudpickle.loads(self._packed)
        return function

    def __call__(self, table: object) -> object:
        return self._function(table)

    def __reduce__(self) -> tuple[type["_Received"], tuple[bytes]]:
        return _Received, (self._packed,)
