"""Equatorial, Galactic and ecliptic directions."""

from functools import cache

import ducc0
import numpy as np

from ..arrays import Complex, Real


def unit_vectors(longitude: Real, latitude: Real) -> Real:
    """Convert positions in degrees to unit vectors of shape (…, 3)."""
    return np.asarray(ducc0.healpix.ang2vec(np.radians(np.stack([90 - latitude, longitude], axis=-1))))


@cache
def from_equatorial(frame: str) -> Real:
    """The matrix that takes an equatorial unit vector into this frame."""
    import healpy

    code = {"equatorial": "C", "galactic": "G", "ecliptic": "E"}[frame]
    return np.asarray(healpy.Rotator(coord=["C", code]).mat)


def to_equatorial(longitude: Real, latitude: Real, frame: str) -> tuple[Real, Real]:
    theta, phi = np.degrees(
        ducc0.healpix.vec2ang(unit_vectors(longitude, latitude) @ from_equatorial(frame))
    ).T
    return phi, 90 - theta


def north_turn(ra: Real, dec: Real, frame: str) -> Complex:
    """exp(2iψ), where this frame's north lies ψ west of the equatorial one at these places."""
    x, y, z = from_equatorial(frame)[2]  # its pole
    alpha, delta = np.radians(ra), np.radians(dec)
    north = z * np.cos(delta) - np.sin(delta) * (x * np.cos(alpha) + y * np.sin(alpha))
    west = x * np.sin(alpha) - y * np.cos(alpha)
    return np.asarray(np.exp(2j * np.arctan2(west, north)))


def colatitudes_and_longitudes(ra: Real, dec: Real) -> Real:
    """Convert positions in degrees to radians, as ducc0 takes them: (place, 2)."""
    angles = np.empty((len(ra), 2))
    np.multiply(90 - dec, np.pi / 180, out=angles[:, 0])
    np.multiply(ra, np.pi / 180, out=angles[:, 1])
    return angles
