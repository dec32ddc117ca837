"""From a map of any resolution to the shear in a footprint's cells.

A map has one component, the convergence, or two, the shear. NaN marks where it has no data. Its values are
taken as those at its pixels' centres. The result keeps the multipoles up to the last band's end, as a
simulated field does, with any B modes that a shear map has.
"""

import math

import ducc0
import numpy as np

from ..arrays import Complex, Real
from ..transforms.rings import ring_table
from .flat import Flat
from .geometry import Geometry
from .surroundings import multipoles_and_orders, shear_over_convergence


def _filled(values: Real) -> Real:
    """Fill the gaps of a convergence map with its mean, since a uniform sheet shears nothing."""
    known = np.isfinite(values)
    mean = float(values.mean(where=known, dtype=float)) if len(values) == 1 else 0.0
    return np.asarray(np.where(known, values - mean, 0), np.float32)


def _harmonics(values: Real, lmax: int) -> Complex:
    nside = round(math.sqrt(values.shape[1] / 12))
    layout = {**ring_table(nside), "lmax": lmax, "spin": 0 if len(values) == 1 else 2}
    area = 4 * np.pi / values.shape[1]
    alm = ducc0.sht.adjoint_synthesis(map=values, **layout) * area
    if lmax > nside:  # HEALPix has no exact quadrature. On a fine map, the error is too small to mend.
        missed = values - ducc0.sht.synthesis(alm=alm, **layout)
        alm += ducc0.sht.adjoint_synthesis(map=missed, **layout) * area
    return np.asarray(alm)


def shear_from_sphere(values: Real, geometry: Geometry, out: Real) -> None:
    """Write the shear of a HEALPix map at the cells.

    `values` is (component, RING pixel), and `out` (component, cell).
    """
    lmax = int(geometry.edges[-1]) - 1
    alm = _harmonics(_filled(values), lmax)
    if len(values) == 1:
        e_mode = (
            alm[0] * shear_over_convergence(lmax).astype(np.float32)[multipoles_and_orders(lmax, lmax)[0]]
        )
        alm = np.stack([e_mode, np.zeros_like(e_mode)])
    geometry.from_harmonics(alm, out)


def shear_from_image(values: Real, pixel: float, field: Flat, out: Real) -> None:
    """Write the shear of an image at the cells.

    `values` is (component, north, west), centred on the field. `pixel` is a side, in radians.
    """
    around = field.surroundings(1)
    box = np.array(around.box) * field.cell
    spare = np.floor((box / pixel - values.shape[1:]) / 2 + 1e-3).astype(int)  # pixels on each side
    inside = [slice(max(-n, 0), size + min(n, 0)) for n, size in zip(spare, values.shape[1:], strict=True)]
    values = _filled(values[:, inside[0], inside[1]])
    if len(values) == 1:
        image = values[0].astype(np.complex64)
    else:  # Mirrored outwards, since a sharp edge would ring.
        image = np.pad(values[0] + 1j * values[1], [(max(n, 0),) * 2 for n in spare], "symmetric")

    # The transform counts pixels from the image's middle one, and the field's waves from its first cell.
    middle = (0.5 - np.array(image.shape) % 2 / 2) * pixel + (np.array(field.shape) - 1) / 2 * field.cell
    k = 2 * np.pi * np.transpose(around.waves) / box

    def coefficients(k: Real) -> Complex:
        sums = ducc0.nufft.u2nu(grid=image, coord=k * pixel, forward=True, epsilon=1e-5)
        return np.asarray(sums * np.exp(-1j * (k @ middle)) * pixel**2 / field.whole_area**0.5, np.complex64)

    if len(values) == 1:
        field.synthesise(coefficients(k), out)
    else:
        field.sum_waves(coefficients(k), coefficients(-k), out)
        mean = image.sum(dtype=complex) * pixel**2 / field.whole_area
        out += np.array([[mean.real], [mean.imag]], np.float32)
