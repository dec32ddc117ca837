"""A lensed catalogue that shares no code with radiowl: random positions on a patch across RA = 0."""

import ducc0
import healpy as hp
import numpy as np

RA, DEC = (-18, 18), (-76, -64)


def in_patch(ra, dec):
    return (np.abs((ra + 180) % 360 - 180) < RA[1]) & (dec > DEC[0]) & (dec < DEC[1])


def sky(rng, lmax, amplitude):
    """E-mode a_lm of shear and of IA, with C_ℓ ∝ (ℓ + 50)^−1.5 and a correlation of −0.3."""
    ell, m = hp.Alm.getlm(lmax)
    unit = rng.normal(size=(2, len(ell))) + 1j * rng.normal(size=(2, len(ell))) * (m > 0)
    unit *= np.sqrt(amplitude * (ell > 1) / (ell + 50) ** 1.5 / np.where(m > 0, 2, 1))
    return unit[0], 0.6 * (-0.3 * unit[0] + np.sqrt(0.91) * unit[1])


def field_at(alm, ra, dec):
    """γ₁ + iγ₂ at exact positions, with angles from north towards west."""
    place = np.radians(np.stack([90 - dec, ra % 360], axis=1))
    q, u = ducc0.sht.synthesis_general(
        alm=np.array([alm, 0 * alm], np.complex64),
        spin=2,
        lmax=hp.Alm.getlmax(len(alm)),
        loc=place,
        epsilon=1e-4,
    )
    return q + 1j * u


def positions(rng, count):
    return rng.uniform(*RA, count) % 360, np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(DEC)), count)))


def galaxies(rng, ra, dec, shear=0.0, ia=0.0, *, modulus=None, angle_error=10, outliers=0, shape_error=0):
    """Columns in the IAU's north-east frame, from fields in HEALPix's."""
    count = len(ra)
    if modulus is None:
        modulus = np.minimum(rng.rayleigh(0.3 / np.sqrt(2), count), 0.99)
    intrinsic = ia + modulus * np.exp(2j * np.pi * rng.random(count))
    e = (intrinsic + shear) / (1 + np.conj(shear) * intrinsic)
    e += shape_error * (rng.normal(size=count) + 1j * rng.normal(size=count))
    error = np.where(
        rng.random(count) < outliers, rng.uniform(0, 180, count), rng.normal(0, angle_error, count)
    )
    chi = -np.degrees(np.angle(intrinsic)) / 2
    return {
        "ra": ra,
        "dec": dec,
        "e1": e.real,
        "e2": -e.imag,
        "pol_angle": (chi + 90 + error) % 180,
        "w": rng.uniform(0.2, 2, count),
    }


def small(count=400, seed=0, **options):
    """A square degree, for tests of reading."""
    rng = np.random.default_rng(seed)
    return galaxies(rng, rng.uniform(150, 151, count), rng.uniform(2, 3, count), **options)


def worse_when_round(modulus):
    """8° to 48°."""
    return 8 + 40 * np.exp(-modulus / 0.15)


#: Kinds of galaxy, as options of `observe`.
KINDS = {
    "20° for all": {"angle_error": lambda modulus: 20},
    "8° to 48°": {},
    "inclined discs": {"discs": True, "outliers": 0.1, "shape_error": 0.1},
    "selected on shape": {"polarised": lambda modulus: np.minimum(0.1 + 1.5 * modulus, 1)},
}


def observe(
    seed,
    count,
    shear=0j,
    ia=0j,
    *,
    angle_error=worse_when_round,
    own_angle_error=0,
    outliers=0,
    shape_error=0.05,
    unresolved=0,
    discs=False,
    polarised=lambda modulus: 1,
):
    """e, and the proxy angle in radians or NaN. One seed gives the same galaxies whatever the signal."""
    rng = np.random.default_rng(seed)

    def gaussian():
        return rng.standard_normal(2 * count).view(complex)

    if discs:
        axis_ratio = np.sqrt(0.04 + 0.96 * rng.random(count) ** 2)
        random = (1 - axis_ratio) / (1 + axis_ratio) * np.exp(
            2j * np.pi * rng.random(count)
        ) + 0.04 * gaussian()
    else:
        random = 0.3 / np.sqrt(2) * gaussian()
        random[abs(random) > 1] /= 4
    intrinsic, shear = ia + random, shear + unresolved * gaussian()
    e = (intrinsic + shear) / (1 + np.conj(shear) * intrinsic) + shape_error * gaussian()
    error = np.radians(np.hypot(angle_error(abs(intrinsic)), own_angle_error)) * rng.standard_normal(count)
    error += np.where(rng.random(count) < outliers, np.pi * rng.random(count), 0)
    return e, np.where(rng.random(count) < polarised(abs(intrinsic)), np.angle(intrinsic) / 2 + error, np.nan)


def as_columns(ra, dec, e, alpha):
    """From HEALPix's frame to the IAU's."""
    return {"ra": ra, "dec": dec, "e1": e.real, "e2": -e.imag, "pol_angle": (90 - np.degrees(alpha)) % 180}


def square_degree(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(150, 151, count), rng.uniform(-0.5, 0.5, count)
