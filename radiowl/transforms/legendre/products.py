"""The two matrix products of the Legendre sums, in float32.

They are too small for BLAS, which spends as long on copying them as on multiplying. And here each result is
summed in one fixed order, so no bit of it depends on the other rows. Their arrays must be `padded`.
"""

import numpy as np

from ...arrays import Real
from ...jit import inlined
from ...vectors import WIDTH, add_to, filled, load, store_sums


def whole_rows(count: int) -> int:
    """How many rows an array needs, since rows are taken three or four at a time."""
    return -(-count // 12) * 12


@inlined
def dot_products(a: Real, rows: int, b: Real, start: int, stop: int, out: Real) -> None:
    """out[i, j] = Σ a[i, k] b[j, k] for i < rows, over the vectors that hold start ≤ k < stop.

    Twelve sums and four terms fill the registers of AVX2.
    """
    for i in range(0, rows, 3):
        for j in range(0, len(b), 4):
            x0 = x1 = x2 = x3 = y0 = y1 = y2 = y3 = z0 = z1 = z2 = z3 = filled(np.float32(0))
            for k in range(start - start % WIDTH, stop, WIDTH):
                x, y, z = load(a, (i, k)), load(a, (i + 1, k)), load(a, (i + 2, k))
                v = load(b, (j, k))
                x0, y0, z0 = x0 + x * v, y0 + y * v, z0 + z * v
                v = load(b, (j + 1, k))
                x1, y1, z1 = x1 + x * v, y1 + y * v, z1 + z * v
                v = load(b, (j + 2, k))
                x2, y2, z2 = x2 + x * v, y2 + y * v, z2 + z * v
                v = load(b, (j + 3, k))
                x3, y3, z3 = x3 + x * v, y3 + y * v, z3 + z * v
            store_sums(out, (i, j), (x0, x1, x2, x3))
            store_sums(out, (i + 1, j), (y0, y1, y2, y3))
            store_sums(out, (i + 2, j), (z0, z1, z2, z3))


@inlined
def add_multiples(a: Real, rows: int, b: Real, start: int, stop: int, out: Real) -> None:
    """out[i, k] += Σ a[i, j] b[j, k] for i < rows, over the pairs of vectors that hold start ≤ k < stop."""
    for k in range(start - start % (2 * WIDTH), stop, 2 * WIDTH):
        for i in range(0, rows, 4):
            x0 = x1 = x2 = x3 = y0 = y1 = y2 = y3 = filled(np.float32(0))
            for j in range(len(b)):
                x, y = load(b, (j, k)), load(b, (j, k + WIDTH))
                v0, v1, v2, v3 = (
                    filled(a[i, j]),
                    filled(a[i + 1, j]),
                    filled(a[i + 2, j]),
                    filled(a[i + 3, j]),
                )
                x0, x1, x2, x3 = x0 + x * v0, x1 + x * v1, x2 + x * v2, x3 + x * v3
                y0, y1, y2, y3 = y0 + y * v0, y1 + y * v1, y2 + y * v2, y3 + y * v3
            near, far = (x0, x1, x2, x3), (y0, y1, y2, y3)
            for row in range(4):
                add_to(out, (i + row, k), near[row])
                add_to(out, (i + row, k + WIDTH), far[row])
