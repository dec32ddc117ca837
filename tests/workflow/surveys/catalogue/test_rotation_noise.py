"""The spectra and errors of `robust` and `optimal` on catalogues, with rotations for noise."""

import healpy as hp
import numpy as np
import pytest

import radiowl
from radiowl.statistics.noisy_covariance import excess_from_realisations, excess_from_signal, with_other_total
from radiowl.workflow import run
from support import mock_catalogue as mock
from support.catalogue_suites import OWN, TRUTH, save, suite_of, weight_of


def lensed_catalogue(folder, seed, ra, dec, fields, realisations):
    """Return the suite and the store of realistic galaxies at these places, with rotations for noise."""
    e, alpha = mock.observe(seed, len(ra), *fields, outliers=0.1, unresolved=0.03, polarised=lambda r: 0.2)
    galaxies = TRUTH | {"angle_outlier_fraction": 0.1, "unresolved_shear": 0.03}
    settings = {
        "sky": {"geometry": "healpix", "nside": 256},
        "spectra.lmax": 321,
        "monte_carlo.realisations": realisations,
    }
    config = suite_of(save(folder, mock.as_columns(ra, dec, e, alpha)), OWN, galaxies, **settings)
    return config, run(config, folder / f"{seed}.zarr", threads=1, progress=False)


@pytest.mark.slow
@pytest.mark.longest
def test_a_catalogue_with_rotations_gives_back_its_own_spectra(tmp_path):
    """Five catalogues of one sky, each of other galaxies. They scatter by their noise alone."""
    rng, catalogues = np.random.default_rng(1), 5
    alm = mock.sky(rng, 400, 2.5e-4)
    ra, dec = mock.positions(rng, 24_000_000)
    fields = [mock.field_at(x, ra, dec) for x in alm]
    print("rms of one component of the shear and the IA:", np.round(np.std(fields, axis=1) / 2**0.5, 4))
    residuals, variances = [], []
    for seed in range(catalogues):
        config, tree = lensed_catalogue(tmp_path, seed, ra, dec, fields, 16)
        spectra, own = tree["spectra"].to_dataset().load(), own_spectra(config, alm, tree)
        residuals.append(spectra["cl"].sel(mode="EE").values - own)
        variances.append(noise_variance(spectra, own))
    weights = own / np.mean(variances, axis=0)
    norm = np.sum(weights * own, axis=-1)
    bias, error = np.sum(weights * np.mean(residuals, axis=0), axis=-1) / norm, (catalogues * norm) ** -0.5
    print(f"bias of GG, GI, II:\n{bias.round(4)} ±\n{error.round(4)}")
    assert np.all(np.abs(bias) < 3 * error)
    assert np.all(error[:, 0] < 0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
@pytest.mark.longest
def test_a_catalogues_covariance_holds_from_sky_to_sky(tmp_path):
    """40 skies of 15 band powers measure χ² per degree of freedom to 6%."""
    ell = np.arange(451)
    theory = np.outer([1, -0.18, 0.36], 1e-4 * (ell > 1) * (ell <= 450) / (ell + 50) ** 1.5)
    residuals, covariances, mended, foreseen = [], [], [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        alm, (ra, dec) = mock.sky(rng, 450, 1e-4), mock.positions(rng, 300_000)
        tree = lensed_catalogue(tmp_path, seed, ra, dec, [mock.field_at(x, ra, dec) for x in alm], 24)[1]
        expected = np.einsum(
            "epbl,pl->epb", tree["windows/window"].values, theory[:, : tree["windows"].sizes["multipole"]]
        )
        residuals.append((tree["spectra/cl"].sel(mode="EE").values - expected).reshape(2, 15))
        covariances.append(tree["spectra/covariance"].values.reshape(2, 15, 15))
        noise, own = (
            tree[f"realisations/{x}/cl"].sel(mode="EE").mean("realisation") for x in ("noise", "scatter")
        )
        totals = list(zip(own.values, noise.values + expected, strict=True))
        mended.append(
            [
                with_other_total(x, *y).reshape(15, 15)
                for x, y in zip(tree["spectra/covariance"].values, totals, strict=True)
            ]
        )
        foreseen.append(
            [1 + excess_from_signal(*x).mean() + excess_from_realisations(24, 3, 5) for x in totals]
        )

    def chi2_with(covariance):
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), np.array(residuals)[..., None])
        return np.mean(whitened**2, axis=(0, 2, 3))

    of_mean, of_own, of_mended = map(chi2_with, (np.mean(covariances, axis=0), covariances, mended))
    print("χ² per degree of freedom with their mean covariance:", of_mean.round(3))
    print("with each one's own:", of_own.round(3), "foreseen:", np.mean(foreseen, axis=0).round(3))
    print("with the true signal in it:", of_mended.round(3))
    assert of_mean == pytest.approx(1, abs=0.1)
    assert of_own == pytest.approx(np.mean(foreseen, axis=0), rel=0.18)  # 3σ
    assert of_mended == pytest.approx(1 + excess_from_realisations(24, 3, 5), abs=0.18)
    assert of_mended[1] < of_own[1] - 0.18


def own_spectra(config, alm, tree):
    """The band powers of the true fields at the cells' centres, under each estimator's weights."""
    nside, pixel, survey = config.sky.nside, tree["survey/pixel"].values, tree["survey"].to_dataset()
    maps = np.zeros((2, 12 * nside**2), complex)
    maps[:, pixel] = [mock.field_at(x, *hp.pix2ang(nside, pixel, lonlat=True)) for x in alm]
    edges, results = np.r_[tree["spectra/ell_from"].values, 322, 386, 450], []
    for name in OWN:
        weight = np.zeros(12 * nside**2)
        weight[pixel] = weight_of(survey, name)[0]
        results.append(radiowl.bandpowers(maps, weight, edges).cl[0, [0, 0, 1], [0, 1, 1], :-2])
    return np.array(results)


def noise_variance(spectra, own):
    """The stored variance of GG, GI and II, without the share that is cosmic variance."""
    total = own + spectra["noise"].sel(mode="EE").values

    def gaussian(cl):
        return cl[:, [0, 0, 2]] * cl[:, [0, 2, 2]] + cl**2

    return spectra["error"].sel(mode="EE").values ** 2 * (1 - gaussian(own) / gaussian(total))
