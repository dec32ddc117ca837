"""How numba compiles radiowl's loops: serial, without the GIL, and cached on disk."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, register_jitable

from . import compiling

F = TypeVar("F", bound=Callable[..., Any])
#: An intrinsic's signature, and the function that writes its instructions.
Intrinsic: TypeAlias = tuple[Signature, Callable[..., object]]

# Without "nnan" and "ninf", so that a NaN going in is a NaN coming out.
_ARITHMETIC = {"error_model": "numpy", "fastmath": {"contract", "nsz", "arcp", "afn", "reassoc"}}
# Nothing calls these through a pointer, and that wrapper takes time to compile.
_OPTIONS = {"nogil": True, "no_cfunc_wrapper": True, **_ARITHMETIC}


def compiled(function: F) -> F:
    """Compile a loop that Python calls.

    It is never parallel, since numba's own threads abort under Dask's. `radiowl.teams` shares the work.
    """
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Nowhere to write a cache, as in a read-only container.
        return cast(F, numba.njit(**_OPTIONS)(function))


def inlined(function: F) -> F:
    """Compile a helper into its caller: a call in a loop would stop the loop from vectorising.

    Called from Python, it runs as Python. numba's cache does not see edits to a helper in another file, so
    run `make clean` after one.
    """
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


class _Relay(event.Listener):  # type: ignore[misc]
    def __init__(self, begin: Callable[[], None], end: Callable[[], None]) -> None:
        self._begin, self._end = begin, end

    def on_start(self, _: event.Event) -> None:
        self._begin()

    def on_end(self, _: event.Event) -> None:
        self._end()


event.register("numba:compiler_lock", _Relay(compiling.begin_waiting, compiling.end_waiting))
event.register("numba:compile", _Relay(compiling.begin_compiling, compiling.end_compiling))


def _stack_memory(typing_context: Context, size: types.IntegerLiteral) -> Intrinsic:
    """A constant number of bytes on the caller's stack, for `numba.carray`.

    Unlike numba's arrays it starts on a cache line, so that a 512-bit load never straddles two.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        memory = cgutils.alloca_once(builder, cgutils.int8_t, size.literal_value)
        memory.align = 64
        return memory

    return types.voidptr(size), generate


stack_memory = intrinsic(prefer_literal=True)(_stack_memory)


def _prefetch(typing_context: Context, address: types.Integer) -> Intrinsic:
    """Ask for the cache line at an integer address, to write to it soon. It can change no result."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        write, keep, data = (cgutils.int32_t(flag) for flag in (1, 3, 1))
        builder.call(function, [builder.inttoptr(arguments[0], cgutils.voidptr_t), write, keep, data])

    return types.void(types.int64), generate


prefetch = intrinsic(_prefetch)
