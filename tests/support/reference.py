"""The galaxy kernel in plain float64 NumPy, on the same draws."""

import numpy as np

LOW = np.uint64(0xFFFFFFFF)


def philox(c0, c1, c2, c3, seed):
    c = [np.asarray(word, np.uint64) for word in np.broadcast_arrays(c0, c1, c2, c3)]
    key = [seed & 0xFFFFFFFF, seed >> 32]
    for _ in range(10):
        a, b = c[0] * np.uint64(0xD2511F53), c[2] * np.uint64(0xCD9E8D57)
        c = [(b >> 32) ^ c[1] ^ np.uint64(key[0]), b & LOW, (a >> 32) ^ c[3] ^ np.uint64(key[1]), a & LOW]
        key = [(key[0] + 0x9E3779B9) & 0xFFFFFFFF, (key[1] + 0xBB67AE85) & 0xFFFFFFFF]
    return c


def uniform(word):
    return ((word >> 9) + 0.5) / 2**23


def direction(word):
    return np.exp(2j * np.pi * ((word & 0xFFFF) - 32767.5) / 2**16)


def gaussian(radius_word, angle_word):
    return np.sqrt(-2 * np.log(uniform(radius_word))) * direction(angle_word)


def interleave(a, b):
    return np.stack([a, b], axis=-1).reshape(len(a), -1)


def cell_sums(
    shear,
    ia,
    count,
    pixel,
    *,
    seed,
    stream=0,
    realisation=0,
    bin_index=0,
    sigma_e=0.3 / 2**0.5,
    e_max=1.0,
    angle_error=0.0,
    outlier_fraction=0.0,
    shape_error=0.0,
    observed_angle_error=0.0,
    lensing="exact",
    round_angle_error=None,
    round_scale=0.15,
    unresolved_shear=0.0,
    return_galaxies=False,
):
    """Return the means of e, p, p², e* p² and o, with shape (5, cell)."""
    pairs = np.arange(np.ceil(count.max() / 2), dtype=int)

    def words(purpose):
        return philox(pixel[:, None], pairs, realisation, stream << 24 | purpose << 16 | bin_index, seed)

    w = words(0)
    floor = np.exp(-(e_max**2) / (2 * sigma_e**2))
    radius = sigma_e * np.sqrt(-2 * np.log(floor + (1 - floor) * uniform(interleave(w[0], w[1]))))
    intrinsic = ia[:, None] + radius * direction(interleave(w[3], w[3] >> 16))
    normal = gaussian(w[2], (w[0] & 255) | (w[1] << 8))
    if round_angle_error is not None:
        angle_error = angle_error + (round_angle_error - angle_error) * np.exp(-abs(intrinsic) / round_scale)
    proxy_error, observed_error = angle_error * interleave(normal.real, normal.imag), 0.0

    shear = shear[:, None]
    if unresolved_shear:
        w = words(1)
        size = np.sqrt(-2 * np.log(((interleave(w[1], w[3]) >> 16) + 0.5) / 2**16))
        shear = shear + unresolved_shear * size * np.exp(
            2j * np.pi * ((interleave(w[0], w[2]) & 511) - 255.5) / 512
        )
    e = intrinsic + shear
    if lensing == "exact":
        e /= 1 + shear.conj() * intrinsic
    if shape_error:
        w = words(1)
        e += shape_error * interleave(gaussian(w[0], w[1]), gaussian(w[2], w[3]))
    if outlier_fraction or observed_angle_error:
        w = words(2)
        normal, chance = gaussian(w[0], w[1]), uniform(interleave(w[2], w[3]))
        observed_error = observed_angle_error * interleave(normal.real, normal.imag)
        if outlier_fraction:
            proxy_error = np.where(
                chance < outlier_fraction, np.pi * (chance / outlier_fraction - 0.5), proxy_error
            )

    p = intrinsic / np.abs(intrinsic) * np.exp(2j * proxy_error)
    o = e / np.abs(e) * np.exp(2j * observed_error)
    weight = np.clip(count[:, None] - np.arange(2 * len(pairs)), 0, 1) / np.maximum(count[:, None], 1e-30)
    if return_galaxies:
        return e, p, weight
    p2 = p * p
    return np.array([np.sum(weight * x, axis=1) for x in (e, p, p2, e.conj() * p2, o)])
