"""The processor's vectors, as values in compiled code.

A matrix product runs at the processor's peak only if its partial sums stay in registers, and the compiler
does not find that by itself. A vector is `WIDTH` neighbours along an array's last axis, which must be
contiguous. Nothing checks that they lie within the array, so arrays are made by `padded`.

`+`, `-` and `*` work lane by lane. The compiler may fuse a product with a sum, but not reorder sums.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .arrays import Real
from .jit import Intrinsic

_FEATURES = get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
#: As many float32 as a register holds.
WIDTH = 16 if "+avx512f" in _FEATURES else 8
Vector: TypeAlias = Any  # inside compiled code
_Arguments: TypeAlias = Sequence[ir.Value]


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


register_model(_VectorType)(_VectorModel)


def padded(shape: tuple[int, ...], dtype: str) -> Real:
    """Zeros whose rows start on a cache line, and have room for two more vectors.

    A row is an odd number of lines long, so that neighbouring rows do not evict each other from the cache.
    """
    line = 64 // np.dtype(dtype).itemsize
    shape = (*shape[:-1], (math.ceil((shape[-1] + 2 * WIDTH) / line) | 1) * line)
    memory = np.zeros(math.prod(shape) + line, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + math.prod(shape)].reshape(shape)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
) -> ir.Value:
    """The address of an element. The first argument is the array, and the second is a tuple of indices."""
    kind, of_index = signature.args[:2]
    index = [
        context.cast(builder, value, own, types.intp)
        for value, own in zip(cgutils.unpack_tuple(builder, arguments[1]), of_index, strict=True)
    ]
    return cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, arguments[0]), index
    )


def _lanes(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: Sequence[int]) -> ir.Value:
    """Choose these lanes of two vectors, counted through both."""
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    )


def _load(typing_context: Context, array: types.Array, index: types.BaseTuple) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
    ) -> ir.Value:
        pointer = context.get_value_type(signature.return_type).as_pointer()
        return builder.load(
            builder.bitcast(_address(context, builder, signature, arguments), pointer), align=4
        )

    return _VectorType(array.dtype)(array, index), generate


def _store(
    typing_context: Context, array: types.Array, index: types.BaseTuple, vector: _VectorType
) -> Intrinsic:
    """Store a vector. A float64 vector is rounded to fit a float32 array."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
    ) -> None:
        kind = context.get_value_type(_VectorType(array.dtype))
        value = arguments[2] if array.dtype == vector.dtype else builder.fptrunc(arguments[2], kind)
        builder.store(
            value,
            builder.bitcast(_address(context, builder, signature, arguments), kind.as_pointer()),
            align=4,
        )

    return types.void(array, index, vector), generate


def _add_to(
    typing_context: Context, array: types.Array, index: types.BaseTuple, vector: _VectorType
) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
    ) -> None:
        address = builder.bitcast(
            _address(context, builder, signature, arguments), arguments[2].type.as_pointer()
        )
        total = builder.fadd(builder.load(address, align=4), arguments[2], flags=("contract",))
        builder.store(total, address, align=4)

    return types.void(array, index, vector), generate


def _store_sums(
    typing_context: Context, array: types.Array, index: types.BaseTuple, four: types.UniTuple
) -> Intrinsic:
    """Write the sum of each of four vectors, as four neighbours."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
    ) -> None:
        def interleaved(first: ir.Value, second: ir.Value, lanes: tuple[int, ...]) -> ir.Value:
            """Within each four lanes, which the processor shuffles fastest. Those from 4 are the second's."""
            chosen = [start + k % 4 + WIDTH * (k // 4) for start in range(0, WIDTH, 4) for k in lanes]
            return _lanes(builder, first, second, chosen)

        a, b, c, d = cgutils.unpack_tuple(builder, arguments[2])
        ab, cd = (
            builder.fadd(interleaved(*x, (0, 4, 1, 5)), interleaved(*x, (2, 6, 3, 7)))
            for x in ((a, b), (c, d))
        )
        total = builder.fadd(interleaved(ab, cd, (0, 1, 4, 5)), interleaved(ab, cd, (2, 3, 6, 7)))
        while (size := total.type.count) > 4:
            halves = (list(range(start, start + size // 2)) for start in (0, size // 2))
            total = builder.fadd(*(_lanes(builder, total, total, half) for half in halves))
        address = builder.bitcast(_address(context, builder, signature, arguments), total.type.as_pointer())
        builder.store(total, address, align=4)

    return types.void(array, index, four), generate


def _filled(typing_context: Context, number: types.Float) -> Intrinsic:
    """A vector with this number in every lane."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
    ) -> ir.Value:
        empty = ir.Constant(context.get_value_type(signature.return_type), None)
        return _lanes(
            builder, builder.insert_element(empty, arguments[0], cgutils.int32_t(0)), empty, [0] * WIDTH
        )

    return _VectorType(number)(number), generate


def _define(operations: Sequence[Callable[..., object]], instruction: str) -> None:
    def result(first: types.Type, second: types.Type) -> types.Type | None:
        return first if isinstance(first, _VectorType) and first == second else None

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
    ) -> ir.Value:
        return getattr(builder, instruction)(*arguments, flags=("contract",))

    for operation in operations:
        type_callable(operation)(lambda context: result)
        lower_builtin(operation, _VectorType, _VectorType)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub,), "fsub")
_define((operator.mul,), "fmul")
load, store, add_to, store_sums, filled = map(intrinsic, (_load, _store, _add_to, _store_sums, _filled))
