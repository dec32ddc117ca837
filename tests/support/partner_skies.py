"""Small suites with partners, and catalogues of a radio survey and its partners that radiowl did not draw."""

import healpy as hp
import numpy as np
import pandas as pd

from radiowl.workflow import load_config

from .turned_discs import CELL_ARCMIN, Field

#: Changes to quickstart. The galaxies are so many and so round that a few mocks measure every kind of pair.
CROSSED = {
    "sky": {"nside": 32, "area_deg2": 12_000},
    "galaxies": {"density_arcmin2": 0.02, "sigma_e": 0.02},
    "theory": {"bin_edges": [0, 1, 8], "ia_amplitude": 3},
    "spectra.band_width": 16,
    "monte_carlo": {"estimators": ["standard", "cbb_linear"], "mocks": 8, "realisations": 8},
    "optical": {"bin_edges": [0, 0.6, 20], "density_arcmin2": [1, 2]},
    "lenses": {"bin_edges": [0.2, 0.5, 0.9], "bias": [1.2, 1.6], "density_arcmin2": 0.02},
}
FLAT = {"sky": {"geometry": "flat", "shape": [48, 48], "cell_arcmin": 20}, "spectra.band_width": 90}
FLAT |= {"galaxies.density_arcmin2": 0.1, "sky.nside": None, "sky.area_deg2": None}


def crossed(*changes):
    config = load_config("quickstart", CROSSED)
    for change in changes:
        config = load_config(config, change)
    return config


def write_mask(path, nside, depth):
    """`depth` is a function of RA and Dec."""
    values = np.asarray(depth(*hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)), float)
    hp.write_map(path, values, coord="C", overwrite=True, dtype=float)
    return str(path)


class ThreeSurveys:
    """One periodic sky, whose every wave has exactly the power of `spectrum`, and surveys of it.

    The IA is `IA` times the shear, and the lenses' density is `BIAS` times the convergence.
    """

    IA, BIAS = -0.4, 8.0

    def __init__(self, seed, amplitude=6e-6, side=64, each=40):
        self.field, self.seed, self.amplitude = Field(side, each, peak_fraction=0.15), seed, amplitude
        k = 2 * np.pi * np.fft.fftfreq(side, cell := np.radians(CELL_ARCMIN / 60))
        ell, white = (
            np.hypot(k, k[:, None]),
            np.fft.fft2(np.random.default_rng(seed).standard_normal((side, side))),
        )
        waves = white / np.abs(white) * np.sqrt(self.spectrum(ell)) * side / cell
        self.convergence = np.fft.ifft2(waves).real
        self.shear = np.fft.ifft2(waves * np.exp(2j * np.arctan2(k, k[:, None])))

    def spectrum(self, ell):
        return self.amplitude * np.where((ell > 0) & (ell < 2000), ell, np.inf) ** -1.0

    def _sources(self, seed):
        return self.field.sources(seed, self.shear, self.IA * self.shear, own_rm=0)

    def radio_and_optical(self, shared=0.8, offset_arcsec=0.2):
        """Shapes in the frames north-west and east-north. The optical rows are in no order."""
        radio, others = self._sources(2 * self.seed), self._sources(2 * self.seed + 1)
        rng = np.random.default_rng([self.seed, 2])
        optical = others.mask(pd.Series(rng.random(len(radio)) < shared), radio)[["ra", "dec", "e1", "e2"]]
        optical[["ra", "dec"]] += rng.normal(0, offset_arcsec / 3600, (len(radio), 2))
        optical[["e1", "e2"]] = -optical[["e1", "e2"]] + rng.normal(0, 0.05, (len(radio), 2))
        optical["w"] = rng.uniform(0.5, 1.5, len(radio))
        return radio, optical.sample(frac=1, random_state=1).rename(columns={"e1": "g1", "e2": "g2"})

    def points(self, each, seed, is_clustered=True):
        """Lenses, or randoms, with about so many in a cell."""
        rng = np.random.default_rng([self.seed, seed])
        side, density = self.field.side, 1 + is_clustered * self.BIAS * self.convergence
        assert density.min() >= 0
        cell = np.repeat(np.arange(side**2), rng.poisson(each * density.ravel()))
        north, west = np.radians(
            (np.divmod(cell, side) + rng.random((2, len(cell))) - side / 2) * CELL_ARCMIN / 60
        )
        ra, dec = np.degrees([np.arctan(-west), np.arctan(north / np.hypot(1, west))])
        return pd.DataFrame(
            {"ra": self.field.centre[0] + ra, "dec": dec, "z": rng.uniform(0.2, 0.6, len(cell))}
        )

    def suite(self, folder, radio, optical=None, lenses=None, randoms=None, changes=None):
        settings = {
            "spectra": {"edges": [150, 500, 900, 1400], "pixel_window": False},
            "monte_carlo": {"estimators": ["standard", "adaptive"], "realisations": 12, "self_pairs": True},
        }
        for key, table in {
            "optical.catalogue.path": optical,
            "lenses.catalogue.path": lenses,
            "lenses.randoms": randoms,
        }.items():
            if table is not None:
                table.to_parquet(path := folder / f"{key}.parquet")
                settings[key] = str(path)
        if optical is not None:
            settings["optical.catalogue"] = {
                "frame": "east-north",
                "columns": {"e1": "g1", "e2": "g2", "weight": "w"},
            }
        return load_config(self.field.suite(folder, radio), settings | (changes or {}))

    def over_expected(self, tree, factors):
        """Each pair's EE over its factor times the convergence's, and the error: (2, estimator, pair)."""
        spectra, window = (
            tree["spectra"].to_dataset().sel(mode="EE", pair=list(factors)),
            tree["windows/window"],
        )
        expected = (window.sel(pair=list(factors)) * self.spectrum(window["multipole"] + 0.5)).sum(
            "multipole"
        )
        expected = expected * np.array(list(factors.values()))[:, None]
        ratio, error = spectra["cl"] / expected, spectra["error"] / expected
        return np.array([ratio.mean("band"), np.sqrt((error**2).mean("band") / error.sizes["band"])])
