"""The Legendre sums of many maps: each block of harmonics is made once, and applied by a matrix product.

They run between `orders` and "spin sums", a few orders m at a time. Spin sums are the a_ℓm of spin ∓2 before
any scaling, over (m, spin, column, ℓ). `belt` does the latitudes near the equator, and `caps` the others.
"""
