"""Galaxies that radiowl's kernel did not draw: inclined discs in noise, MaNGA's own, and Rayleigh shapes."""

from typing import NamedTuple

import numpy as np


class Observed(NamedTuple):
    e: np.ndarray
    alpha: np.ndarray
    #: The rest of `radiowl.estimate`'s arguments.
    told: dict
    #: Q + iU in the frame of e, turned by 90° and in units of its noise.
    stokes: np.ndarray | None = None


class Population:
    """One seed gives the same galaxies and errors whatever the signal."""

    def __init__(self, seed, count, *, kind, alignment="turn", unresolved=0.0, lumps=0.0):
        self._seed, self._count, self._kind = seed, count, kind
        self._alignment, self._unresolved, self._lumps = alignment, unresolved, lumps

    def observe(self, shear=0j, ia=0j, *, depth=1.0, leakage=0j):
        """`depth` scales each source's S/N."""
        rng, count = np.random.default_rng(self._seed), self._count

        def gaussian():
            return rng.standard_normal(2 * count).view(complex)

        modulus, misalignment, fraction = self._kind(rng, count)
        axis = np.exp(2j * np.pi * rng.random(count))
        if self._alignment == "turn":
            axis = axis * np.exp(2j * (ia * axis.conj()).imag * modulus / np.mean(modulus**2))
            smooth = modulus * axis
        else:
            smooth = modulus * axis + ia
            axis = smooth / np.maximum(abs(smooth), 1e-12)
        # Errors are drawn in each galaxy's own frame, so that they turn with it and cancel between signals.
        intrinsic = smooth + self._lumps * gaussian() * axis
        shear = shear + self._unresolved * gaussian() * axis
        e, p = (intrinsic + shear) / (1 + np.conj(shear) * intrinsic), axis * np.exp(2j * misalignment)
        told = {"unresolved_shear": self._unresolved}
        if fraction is None:
            return Observed(e + 0.03 * gaussian() * axis, np.angle(p) / 2, told | {"shape_error": 0.03})
        snr = depth * 10 * rng.random(count) ** (-1 / 1.2)
        stokes, error = snr * (fraction * p + leakage) + gaussian() * axis, np.hypot(1 / snr, 0.02)
        told |= {"shape_error": error, "polarised_snr": abs(stokes), "total_snr": snr}
        return Observed(e + error * gaussian() * axis, np.angle(stokes) / 2, told, stokes)


def radio_discs(peak_fraction=0.0145):
    def draw(rng, count):
        cosine = rng.random(count)
        ratio, degrees = np.sqrt(0.04 + 0.96 * cosine**2), np.degrees(np.arccos(cosine))
        percent = 0.208 + degrees * (0.0326 - degrees * (1.31e-4 + 1.18e-6 * degrees))
        return (1 - ratio) / (1 + ratio), rng.normal(0, np.radians(18), count), peak_fraction * percent / 1.45

    return draw


def rayleigh(rng, count):
    """With angle errors of 8° to 48°."""
    modulus = np.minimum(rng.rayleigh(0.3 / np.sqrt(2), count), 0.95)
    return modulus, np.radians(8 + 40 * np.exp(-modulus / 0.15)) * rng.standard_normal(count), None


def manga(reference_data):
    """Its discs, resampled and mirrored, with the angle of their gas's rotation as the proxy."""
    table = np.genfromtxt(reference_data / "manga/discs.csv", delimiter=",", names=True)
    modulus = (1 - table["nsa_sersic_ba"]) / (1 + table["nsa_sersic_ba"])
    misalignment = np.radians(table["halpha_pa"] - table["nsa_sersic_phi"])

    def draw(rng, count):
        row = rng.integers(len(table), size=count)
        return modulus[row], misalignment[row] * rng.choice([-1, 1], count), None

    return draw
