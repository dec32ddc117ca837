"""Catalogues with known lenses, or with a Gaussian shear and columns to split it by, made without radiowl."""

import numpy as np
import pandas as pd
from astropy import units
from astropy.coordinates import SkyCoord
from scipy.spatial import KDTree
from scipy.special import j1

from radiowl.workflow import load_config

from .real_discs import Population, radio_discs
from .turned_discs import STOKES

#: Across RA = 0 and far south, so that north turns across the field.
CENTRE = SkyCoord(0.3, -60, unit="deg")
EDGES = [0.5, 2, 5]


def scattered(rng, count, side_deg, centre=CENTRE):
    """Even over a square, and their offsets north and west in it, in degrees."""
    north, west = rng.uniform(-side_deg / 2, side_deg / 2, (2, count))
    angle, distance = np.arctan2(-west, north) * units.rad, np.hypot(north, west) * units.deg
    return centre.directional_offset_by(angle, distance), north, west


def pairs_of(lenses, sources, arcmin):
    """Each pair's lens, source and distance, and the tangential direction in the frame north-west."""
    trees = (KDTree(x.cartesian.xyz.value.T) for x in (lenses, sources))
    found = next(trees).sparse_distance_matrix(next(trees), np.radians(arcmin / 60), output_type="ndarray")
    lens, source = lenses[found["i"]], sources[found["j"]]
    tangential = -np.exp(-2j * source.position_angle(lens).rad)
    return found["i"], found["j"], source.separation(lens).arcmin, tangential


def halo_profile(arcmin):
    return 1 / (arcmin + 1)


def haloes(seed, count, lenses, side_deg, shear=0.15, ia=-0.06, peak_fraction=0.1):
    """Discs round lenses, and those lenses. Both fields are tangential: an amplitude times `halo_profile`.

    The sources at z = 1.2 feel the shear, and those near 0.4 have the IA. With no IA, all feel the shear.
    """
    rng = np.random.default_rng([seed, 7])
    sources, centres = (scattered(rng, x, side_deg)[0] for x in (count, lenses))
    _, source, arcmin, tangential = pairs_of(centres, sources, 6)
    field, z = np.zeros(count, complex), rng.choice([0.4, 0.43, 1.2, 1.2], count)
    np.add.at(field, source, halo_profile(arcmin) * tangential)
    true_shear, true_ia = shear * field * ((z > 1) | (ia == 0)), ia * field * (z < 1)
    seen = Population(seed, count, kind=radio_discs(peak_fraction)).observe(true_shear, true_ia)
    columns = {"ra": sources.ra.deg, "dec": sources.dec.deg, "e1": seen.e.real, "e2": seen.e.imag, "zs": z}
    columns |= {"Q": -seen.stokes.real, "U": seen.stokes.imag, "I": seen.told["total_snr"], "noise": 1.0}
    columns |= {"e_error": seen.told["shape_error"], "g1": true_shear.real, "g2": true_shear.imag}
    # A disc is turned by a sine of its angle from the field, so the mean shape is a Bessel function of that.
    modulus, sizes = radio_discs()(rng, 100_000)[0], np.linspace(0, abs(true_ia).max() + 1e-3, 30)
    means = np.mean(modulus * j1(2 * np.outer(sizes, modulus) / np.mean(modulus**2)), axis=1)
    true_ia = np.interp(abs(true_ia), sizes, means) * np.exp(1j * np.angle(true_ia))
    columns |= {"ia1": true_ia.real, "ia2": true_ia.imag}
    return pd.DataFrame(columns), pd.DataFrame({"ra": centres.ra.deg, "dec": centres.dec.deg, "z": 0.41})


def by_hand(sources, lenses, values, edges=EDGES, response=None, weight=None, is_chosen=None):
    """Each annulus's tangential + i × cross component, in the frame north-west, and its number of pairs."""
    lens, source, arcmin, tangential = pairs_of(
        *(SkyCoord(x["ra"].values, x["dec"].values, unit="deg") for x in (lenses, sources)), edges[-1]
    )
    annulus, ones = np.searchsorted(edges, arcmin, side="right") - 1, np.ones(len(sources))
    inside = (annulus == np.arange(len(edges) - 1)[:, None]) & (
        is_chosen(lens, source) if is_chosen else True
    )
    weighted = inside * (weight(lens, source) if weight else 1.0)
    total = weighted @ (np.asarray(values)[source] * tangential.conj())
    return total / (weighted @ (ones if response is None else np.asarray(response))[source]), inside.sum(
        axis=1
    )


def suite_of(folder, table, changes=None, estimators=("standard",)):
    table.to_parquet(path := folder / "sources.parquet")
    columns = STOKES | {"shape_error": "e_error"} if "adaptive" in estimators else {}
    settings = {
        "catalogue": {"path": str(path), "frame": "north-west", "columns": columns},
        "sky": {"geometry": "flat", "cell_arcmin": 2},
        "monte_carlo": {"estimators": list(estimators), "realisations": 0},
    }
    return load_config(settings, changes or {})


def lensed_shapes(seed, count, side_deg=5, amplitude=3e-9, sigma=0.25):
    """Shapes under a Gaussian shear with C = amplitude × (ℓ/100)^−1.2, which comes from a far wider sky.

    `size` is each source's own, `beam` rises to the north, and `tile` is constant in each of 16 tiles.
    """
    rng, cells, width = np.random.default_rng([seed, 8]), 768, np.radians(4 * side_deg)
    k = 2 * np.pi * np.fft.fftfreq(cells, width / cells)
    ell, spin = np.hypot(k, k[:, None]), np.exp(2j * np.arctan2(k, k[:, None]))
    root = np.sqrt(amplitude * (np.where(ell > 0, ell, np.inf) / 100) ** -1.2) * cells / width
    shear = np.fft.ifft2(np.fft.fft2(rng.standard_normal((cells, cells))) * root * spin)
    places, north, west = scattered(rng, count, side_deg, SkyCoord(150, 0, unit="deg"))
    e = shear[tuple((np.radians([north, west]) / width * cells + cells / 2).astype(int))]
    e = e + sigma * rng.standard_normal(2 * count).view(complex)
    tile = rng.random((4, 4))[tuple((4 * (np.array([north, west]) / side_deg + 0.5)).astype(int))]
    columns = {"ra": places.ra.deg, "dec": places.dec.deg, "e1": e.real, "e2": e.imag}
    return pd.DataFrame(
        columns | {"size": rng.uniform(1, 3, count), "beam": 6 + north / side_deg, "tile": tile}
    )
