"""Write field.parquet and clusters.csv: simulated radio galaxies around and behind sixteen known clusters."""

import numpy as np
import pandas as pd

COUNT, CLUSTERS, SIDE_ARCMIN, CLUSTER_Z = 200_000, 16, 90, 0.4
rng = np.random.default_rng(1993)


def gaussian():
    """A complex deviate for each galaxy, with a unit variance in each component."""
    return rng.standard_normal(COUNT) + 1j * rng.standard_normal(COUNT)


def scattered(count, side):
    """Offsets in arcminutes from the field's centre, as north + i × east."""
    return rng.uniform(-side / 2, side / 2, (count, 2)) @ [1, 1j]


def positions(offsets):
    return {"ra": 150 + offsets.imag / 60, "dec": offsets.real / 60}


# Three galaxies in ten are at the clusters' redshift. The others lie behind.
galaxies, clusters = scattered(COUNT, SIDE_ARCMIN), scattered(CLUSTERS, SIDE_ARCMIN - 16)
is_behind = rng.random(COUNT) > 0.3
z = np.where(is_behind, rng.uniform(0.8, 1.6, COUNT), rng.normal(CLUSTER_Z, 0.02, COUNT))

# Each cluster shears the galaxies behind it tangentially, and turns its own neighbours towards its centre.
shear, ia = 0, 0
for centre in clusters:
    offset = galaxies - centre
    radius, tangential = abs(offset), -offset / offset.conj()
    shear += is_behind * tangential * 1.1 * radius**2 / (radius**2 + 3) ** 2
    ia -= ~is_behind * tangential * 0.07 * np.exp(-radius / 3)

# Discs, seen from random directions. The alignment turns each one a little, and then lensing shears it.
cos_inclination = rng.random(COUNT)
axis_ratio = np.sqrt(0.04 + 0.96 * cos_inclination**2)
modulus = (1 - axis_ratio) / (1 + axis_ratio)
axis = np.exp(2j * np.pi * rng.random(COUNT))
axis *= np.exp(2j * (ia * axis.conj()).imag * modulus / np.mean(modulus**2))
shape = (modulus * axis + shear) / (1 + shear.conj() * modulus * axis) + 0.03 * gaussian()

# Fluxes, in units of their noise. The polarisation lies along the unlensed minor axis, give or take 18°.
total = 20 * rng.random(COUNT) ** (-1 / 1.2)
fraction = 0.044 * np.sqrt(1 - cos_inclination**2)
polarised = -total * fraction * axis * np.exp(2j * rng.normal(0, np.radians(18), COUNT)) + gaussian()

# One fault, for the null tests to find: the beam's shape is left in the smallest galaxies.
size = rng.uniform(0.5, 2, COUNT)
shape += 0.006 / size**2

columns = positions(galaxies) | {"z": z, "e1": shape.real, "e2": shape.imag, "size": size}
columns |= {"I": total, "Q": polarised.real, "U": polarised.imag, "rms": 1.0}
pd.DataFrame(columns).to_parquet("field.parquet")
pd.DataFrame(positions(clusters) | {"z": CLUSTER_Z}).to_csv("clusters.csv", index=False)
