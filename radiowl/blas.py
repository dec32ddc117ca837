"""BLAS's float32 matrix product, for compiled loops.

numba's own `np.dot` needs contiguous matrices and cannot add to its result.
"""

import numba
import numpy as np
from llvmlite import binding
from numba.extending import get_cython_function_address

from .arrays import Real
from .jit import inlined, stack_memory

#: Up to this many multiplications, OpenBLAS takes a product as it stands, with no copies.
SMALL_PRODUCT = 10**6

# Code that numba has cached finds the function by this name.
binding.add_symbol("radiowl_sgemm", get_cython_function_address("scipy.linalg.cython_blas", "sgemm"))
_sgemm = numba.types.ExternalFunction("radiowl_sgemm", numba.types.void(*[numba.types.uintp] * 13))


@inlined
def add_product(a: Real, b: Real, out: Real, keep: float, turn_a: bool = False, turn_b: bool = False) -> None:
    """out = keep × out + a @ b, with a or b transposed if asked. Each row must be contiguous."""
    words = numba.carray(stack_memory(40), 10, np.int32)
    # BLAS counts by columns, so it is given the transpose of the whole equation.
    words[0], words[1] = 84 if turn_b else 78, 84 if turn_a else 78  # T or N
    words[2], words[3], words[4] = out.shape[1], out.shape[0], a.shape[0] if turn_a else a.shape[1]
    words[5], words[6], words[7] = b.strides[0] // 4, a.strides[0] // 4, out.strides[0] // 4
    words[8], words[9] = np.float32(1).view(np.int32), np.float32(keep).view(np.int32)
    at, size = words.ctypes.data, np.uintp(4)
    _sgemm(
        at, at + size, at + size * np.uintp(2), at + size * np.uintp(3), at + size * np.uintp(4),
        at + size * np.uintp(8), b.ctypes.data, at + size * np.uintp(5), a.ctypes.data,
        at + size * np.uintp(6), at + size * np.uintp(9), out.ctypes.data, at + size * np.uintp(7),
    )  # fmt: skip
