"""A digest that changes with a function's code, and with the values that the code refers to.

It does not change with comments, docstrings, line numbers or the file's name, so a function that is defined
again in a new process has the same digest. Dask's tokens depend on those, and know a function that can be
imported only by its name. Installed libraries are known by name here too.
"""

import dis
import hashlib
import sys
import sysconfig
from bisect import bisect_left
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
#: These vary with how a function was compiled, and say nothing of what it does.
_PADDING = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "PRECALL"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}


class Fingerprint:
    def __init__(self, function: object) -> None:
        #: The user's own modules that the function draws on.
        self.modules: set[ModuleType] = set()
        self._seen: dict[object, tuple[int, object]] = {}
        self._used_names: set[str] = set()
        digest, pending = hashlib.sha256(), [function]
        while pending:  # Not by recursion, since a user's objects may be nested to any depth.
            value = pending.pop()
            if value is None or isinstance(value, int | float | complex | str | bytes):
                digest.update(value if isinstance(value, bytes) else ascii(value).encode())
                digest.update(b"\0")
            elif (number := self._number_if_seen(value)) is not None:
                pending += ["again", number]
            else:
                pending += reversed([type(value).__name__, *self._parts(value)])
        self.digest = digest.hexdigest()[:32]

    def _number_if_seen(self, value: object) -> int | None:
        """Count a value as seen. A module is looked at afresh once more of its names may be in use."""
        if isinstance(value, tuple):  # Whether two equal ones are one object depends on the compiler.
            return None
        key = id(value), len(self._used_names) * isinstance(value, ModuleType)
        if key in self._seen:
            return self._seen[key][0]
        self._seen[key] = len(self._seen), value  # Holding it keeps its id from being used again.
        return None

    def _is_users(self, module_name: str | None) -> bool:
        module = sys.modules.get(module_name or "")
        if module is None or module_name == "__main__":
            return True
        file = getattr(module, "__file__", None)
        if not file or module.__name__.partition(".")[0] == "radiowl" or file.startswith(_LIBRARY_FOLDERS):
            return False
        if {"site-packages", "dist-packages"} & set(Path(file).parts):
            return False
        self.modules.add(module)
        return True

    def _parts(self, value: object) -> Iterator[object]:
        if isinstance(value, tuple | list):
            yield from (len(value), *value)
        elif isinstance(value, dict):
            yield from value.items()
        elif isinstance(value, set | frozenset):
            yield from sorted(Fingerprint(x).digest for x in value)
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            yield from (str(value.dtype), value.shape, value.tobytes())
        elif isinstance(value, CodeType):
            yield from _instructions(value)
        elif isinstance(value, FunctionType):
            yield from self._of_function(value)
        elif isinstance(value, ModuleType):
            yield value.__name__
            if self._is_users(value.__name__):
                yield {name: x for name, x in vars(value).items() if name in self._used_names}
        elif isinstance(value, type):
            yield value.__qualname__
            if self._is_users(value.__module__):
                yield value.__bases__
                yield {name: x for name, x in vars(value).items() if name[0] != "_" or callable(x)}
        elif isinstance(value, property):
            yield value.fget
        else:
            yield _state_of(value)

    def _of_function(self, function: FunctionType) -> Iterator[object]:
        if self._is_users(function.__globals__.get("__name__")):
            steps = [step for code in _codes_in(function.__code__) for step in dis.get_instructions(code)]
            self._used_names.update(step.argval for step in steps if step.opcode in dis.hasname)
            names = sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
            yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
            yield [function.__globals__[name] for name in names if name in function.__globals__]
        else:
            yield from (function.__module__, function.__qualname__)
        yield [_state_of(cell) for cell in function.__closure__ or ()]


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in (x for x in code.co_consts if isinstance(x, CodeType)):
        yield from _codes_in(inner)


def _instructions(code: CodeType) -> Iterator[object]:
    steps = [x for x in dis.get_instructions(code) if x.opname not in _PADDING]
    offsets = [x.offset for x in steps]
    yield code.co_varnames
    for step in steps:
        yield step.opname.replace("LOAD_METHOD", "LOAD_ATTR")
        yield bisect_left(offsets, step.argval) if step.opcode in _JUMPS else step.argval


def _state_of(value: object) -> object:
    """What a closure's cell or a decorator such as numba's holds, or else what pickle would keep."""
    try:
        for holder in ("cell_contents", "__wrapped__"):
            if holder in dir(value):
                return getattr(value, holder)
        state = value.__reduce_ex__(4)
        return state if isinstance(state, str) else [list(x) if isinstance(x, Iterator) else x for x in state]
    except Exception:  # It is an open file, say, or a lock. The trial's sums stand in for it.
        return None
