"""Small catalogues on a Gaussian shear field, drawn from pyccl's spectra with no code of radiowl's."""

from functools import cache

import numpy as np
import pandas as pd
import pyccl
from scipy.ndimage import map_coordinates

from .suites import run_suite

S8 = 0.798 * (0.262 / 0.3) ** 0.5
Z = np.linspace(0.01, 4, 200)
NZ = Z**2 * np.exp(-((Z / 0.75) ** 1.5))
SIDE, _BOX, _GRID = np.radians(4.5), np.radians(10), 512
SETTINGS = {
    "catalogue.frame": "north-east",
    "sky": {"geometry": "flat", "cell_arcmin": 3.5},
    "spectra.lmax": 1500,
    "monte_carlo": {"estimators": ["standard"], "iterate": [], "realisations": 60, "self_pairs": True},
    "fit": {"parameters": ["S8"], "ia_parameters": []},
}


@cache
def _filters():
    """For white noise on the grid: those of the shear, and of an IA of amplitude 1."""
    universe = pyccl.Cosmology(
        Omega_c=0.2177, Omega_b=0.0443, h=0.714, sigma8=0.798, n_s=0.962, transfer_function="eisenstein_hu"
    )
    lensing = pyccl.WeakLensingTracer(universe, dndz=(Z, NZ))
    aligned = pyccl.WeakLensingTracer(universe, dndz=(Z, NZ), has_shear=False, ia_bias=(Z, np.ones_like(Z)))
    axis, nodes = 2 * np.pi * np.fft.fftfreq(_GRID, _BOX / _GRID), np.geomspace(20, 15_000, 100)
    wave = axis[:, None] + 1j * axis
    ell = np.maximum(abs(wave), 1)
    gg, gi, ii = (
        np.interp(np.log(ell), np.log(nodes), nodes * pyccl.angular_cl(universe, a, b, nodes)) / ell
        for a, b in ((lensing, lensing), (lensing, aligned), (aligned, aligned))
    )
    spin = (wave / ell) ** 2 * _GRID / _BOX
    return spin * gg**0.5, spin * gi / gg**0.5, spin * (ii - gi**2 / gg) ** 0.5


def sources(seed, count=50_000, noise=0.1, ia_amplitude=0.0):
    """`east` runs from 0 to 1 across the field. The angles are the intrinsic shapes', to 10°."""
    rng, (own, shared, apart) = np.random.default_rng(seed), _filters()
    first, second = np.fft.fft2(rng.standard_normal((2, _GRID, _GRID)))
    north, east = rng.uniform(-SIDE / 2, SIDE / 2, (2, count))

    def at_sources(modes):
        return map_coordinates(np.fft.ifft2(modes), (np.array([north, east]) / _BOX + 0.5) * _GRID)

    intrinsic = noise * rng.standard_normal(2 * count).view(complex)
    if ia_amplitude:
        intrinsic += ia_amplitude * at_sources(shared * first + apart * second)
    shear = at_sources(own * first)
    e = (intrinsic + shear) / (1 + np.conj(shear) * intrinsic)
    columns = {
        "ra": 40 + np.degrees(np.arctan(east)),
        "dec": np.degrees(np.arctan2(north, np.hypot(1, east))),
    }
    angle = np.degrees(np.angle(intrinsic)) / 2 + rng.normal(0, 10, count)
    return pd.DataFrame(columns | {"e1": e.real, "e2": e.imag, "alpha": angle, "east": east / SIDE + 0.5})


def in_two_bins(table, overlap):
    """Bin 0 is to the west and bin 1 to the east. `overlap` is the share of each that lies in the other."""
    width = 1 / (2 - overlap)
    is_shared = (table["east"] > 1 - width) & (table["east"] < width)
    table = table.assign(tomo=np.where(is_shared, np.arange(len(table)) % 2, table["east"] > 0.5))
    return table[is_shared | (np.arange(len(table)) % 2 == 0)]  # Each bin is equally deep throughout.


def analysed(folder, table, changes=None):
    """The store of a suite that gives every bin the true n(z)."""
    folder.mkdir(exist_ok=True)
    table.to_parquet(folder / "sources.parquet")
    bins = table["tomo"].nunique() if "tomo" in table else 1
    np.savetxt(folder / "nz.txt", np.c_[Z, NZ])
    files = {"catalogue.path": folder / "sources.parquet", "theory.nz_files": [folder / "nz.txt"] * bins}
    files |= {"catalogue.columns.bin": "tomo"} if bins > 1 else {}
    return run_suite("catalogue", folder / "suite.zarr", SETTINGS | files | (changes or {}), overwrite=True)
