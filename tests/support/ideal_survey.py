"""A survey with Gaussian errors and white noise, and its spectra from pyccl's power and plain sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyccl
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtr

from radiowl.theory.field_table import FieldTable
from radiowl.theory.redshifts import Redshifts
from radiowl.workflow.inference.measurement import Measurement
from radiowl.workflow.inference.spectra_model import Model, from_nodes
from radiowl.workflow.readers.theory_files import TrueSpectra
from radiowl.workflow.settings.theory_sections import Theory

EDGES = np.geomspace(10, 2000, 25)
ELL = np.sqrt(EDGES[1:] * EDGES[:-1])
Z = np.linspace(0, 5, 1001)[1:]
THEORY = {"omega_m": 0.3, "sigma_8": 0.8, "h": 0.68, "n_s": 0.96, "omega_b": 0.049, "baryon_log_mass": 14.08}
NODES = [0, 0.4, 0.8, 1.4, 3], np.log([0.03, 0.3, 3])


@dataclass
class IdealSurvey:
    area_deg2: float
    density_arcmin2: float
    z0: float
    photo_z_error: float
    bins: int = 5

    def densities(self, z):
        """Of bins that hold equal shares."""

        def parent(z):
            return np.maximum(z, 0) ** 2 * np.exp(-((np.maximum(z, 0) / self.z0) ** 1.25)) * (z <= 5)

        inner = np.interp(np.arange(1, self.bins) / self.bins, np.cumsum(parent(Z)) / parent(Z).sum(), Z)
        edges = np.r_[-99, inner, 99][:, None]
        width = self.photo_z_error * (1 + z)
        return parent(z) * (ndtr((edges[1:] - z) / width) - ndtr((edges[:-1] - z) / width))

    @cached_property
    def model(self):
        return Model(TrueSpectra(Theory(**THEORY), [Redshifts(Z, x) for x in self.densities(Z)]), 2000)

    @cached_property
    def _universe(self):
        universe = pyccl.Cosmology(
            Omega_c=0.251, Omega_b=0.049, h=0.68, sigma8=0.8, n_s=0.96, transfer_function="eisenstein_hu"
        )
        chi = universe.comoving_radial_distance(1 / (1 + Z))
        k = np.minimum((ELL + 0.5) / chi[:, None], 1e3)
        power = np.array([universe.nonlin_power(x, 1 / (1 + z)) for x, z in zip(k, Z, strict=True)])
        return universe, chi, k, power

    def spectra(self, *, m=0, dz=0, response=0, leak=0, polarised_dz=0, log_mass=14.08, gi=None, ii=None):
        """(band, field, field) of G and I, exact in the nuisances. `gi` and `ii` are (5, 3)."""
        universe, chi, k, power = self._universe
        a, baryons = 1 / (1 + Z), pyccl.BaryonsSchneider15(log_mass)
        power = power * [baryons.boost_factor(universe, *x) for x in zip(k, a, strict=True)]
        spin = (ELL + 2) * (ELL + 1) * ELL * (ELL - 1) / (ELL + 0.5) ** 4
        weight = spin * power * (np.gradient(chi) / chi**2)[:, None]
        m, dz, response, polarised_dz = (np.reshape(x, (-1, 1)) for x in (m, dz, response, polarised_dz))

        def kernels(shift):
            share = self.densities(Z - shift)
            share /= share.sum(axis=1, keepdims=True)
            efficiency = share @ np.maximum(1 - chi / chi[:, None], 0)
            aligned = -0.013877 * 0.3 / universe.growth_factor(a) * share / np.gradient(chi)
            return (1 + m) * 1.5 * 0.3 * (0.68 / 2997.92458) ** 2 * chi / a * efficiency, (1 + m) * aligned

        (shear, ia), (own_shear, own_ia) = kernels(dz), kernels(dz + polarised_dz)
        lensing = np.vstack([(1 + response) * own_shear, shear - (1 + response) * own_shear])
        aligned = np.vstack([leak * own_ia, ia - leak * own_ia])

        def integral(first, second, nodes=None):
            place = np.minimum(Z, 3)[:, None], np.log(k.clip(0.03, 3))
            factor = 1 if nodes is None else RegularGridInterpolator(NODES, nodes)(place)
            return np.einsum("zl,az,bz->lab", weight * factor, first, second, optimize=True)

        cross = integral(lensing, aligned, gi)
        return integral(lensing, lensing) + cross + cross.mT + integral(aligned, aligned, ii)

    def measurement(self, noise_ratio, spectra=None, rng=None):
        """G has `noise_ratio` times the noise of G + I, and independent of it. With None, there is no G."""
        first, second = np.triu_indices(2 * self.bins)
        unit = 0.28**2 * self.bins / (self.density_arcmin2 * (180 * 60 / np.pi) ** 2)
        power = (noise_ratio or 0) ** 2
        noise = unit * np.kron([[power, -power], [-power, power + 1]], np.eye(self.bins))
        spectra = self.spectra() if spectra is None else spectra
        seen = np.kron(np.eye(2) if noise_ratio else [[1, 1], [0, 0]], np.eye(self.bins))
        total, signal = seen @ (spectra + noise) @ seen.T, seen @ spectra @ seen.T
        covariance = (
            total[:, first[:, None], first] * total[:, second[:, None], second]
            + total[:, first[:, None], second] * total[:, second[:, None], first]
        ) / (np.diff(EDGES**2) * self.area_deg2 / 41253)[:, None, None]
        cl = signal[:, first, second]
        if rng:
            cl += (np.linalg.cholesky(covariance) @ rng.standard_normal((*cl.shape, 1)))[..., 0]
        name, spans = "adaptive" if noise_ratio else "standard", np.array([ELL, ELL])[:, None]
        windows = from_nodes(ELL, 2000)[None]
        return Measurement(
            name, FieldTable.of(self.bins), name != "standard", spans, cl.T, windows, covariance
        )
