"""Write raw.parquet: a million simulated radio galaxies, with the faults of a real pipeline's catalogue."""

import numpy as np
import pandas as pd

from radiowl.workflow import load_config, simulate

COUNT, CELL_ARCMIN = 1_000_000, 1.0
rng = np.random.default_rng(2015)


def gaussian():
    """A complex deviate for each galaxy, with a unit variance in each component."""
    return rng.standard_normal(COUNT) + 1j * rng.standard_normal(COUNT)


# The true shear and intrinsic alignment on a fine grid, 10° on a side. The default cosmology has S8 = 0.746.
grid = {"geometry": "flat", "cell_arcmin": CELL_ARCMIN, "shape": [600, 600], "centre_deg": [150, 0]}
theory = {"nz": {"alpha": 2.0, "beta": 1.25, "z0": 0.778}, "bin_edges": [0, 8]}
sky = simulate(load_config({"seed": 2015, "sky": grid, "theory": theory})).sel(realisation=0, bin=1)
sky = sky[["gamma1", "gamma2", "ia1", "ia2"]].compute()
sky = sky.isel(cell=rng.integers(sky.sizes["cell"], size=COUNT))
ra, dec = (sky[name].values + CELL_ARCMIN / 60 * rng.uniform(-0.5, 0.5, COUNT) for name in ("ra", "dec"))
# radiowl's angles run from north towards west. A radio catalogue's run towards east, which conjugates them.
shear, ia = (sky[f"{name}1"].values - 1j * sky[f"{name}2"].values for name in ("gamma", "ia"))

# Discs, seen from random directions. The alignment turns each one a little, and then lensing shears it.
cos_inclination = rng.random(COUNT)
axis_ratio = np.sqrt(0.04 + 0.96 * cos_inclination**2)
modulus = (1 - axis_ratio) / (1 + axis_ratio)
axis = np.exp(2j * np.pi * rng.random(COUNT))
axis *= np.exp(2j * (ia * axis.conj()).imag * modulus / np.mean(modulus**2))
lensed = (modulus * axis + shear) / (1 + shear.conj() * modulus * axis)

# Fluxes, in units of their noise. The polarisation lies along the unlensed minor axis, give or take 18°.
total = 10 * rng.random(COUNT) ** (-1 / 1.2)
fraction = 0.044 * np.sqrt(1 - cos_inclination**2)
polarised = -total * fraction * axis * np.exp(2j * rng.normal(0, np.radians(18), COUNT)) + gaussian()

# The faults: shapes that are too small, two patterns from the beam, and some fits that failed.
response, shape_error = 0.82 - 2.2 / total, np.hypot(1 / total, 0.02)
in_shapes, in_polarisation = 0.05 * np.exp(2j * np.pi * dec), np.exp(2j * np.pi * ra)
shape = response * (lensed + shape_error * gaussian()) + 0.3 * in_shapes
polarised += 0.003 * total * in_polarisation
flags = np.where(rng.random(COUNT) < 0.1, 4, 0)
shape[flags > 0] = -0.2

columns = {"ra": ra, "dec": dec, "e1": shape.real, "e2": shape.imag, "e_err": response * shape_error}
columns |= {"R": response, "flags": flags, "I": total, "Q": polarised.real, "U": polarised.imag, "rms": 1.0}
columns |= {"psf_e1": in_shapes.real, "psf_e2": in_shapes.imag}
columns |= {"beam_q": in_polarisation.real, "beam_u": in_polarisation.imag}
pd.DataFrame(columns).to_parquet("raw.parquet")
