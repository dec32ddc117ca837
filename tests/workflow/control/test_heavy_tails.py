"""What skies that are not Gaussian do to the spectra, the estimators and the errors."""

import shutil
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy.io import fits

from radiowl.estimators.formulas import ESTIMATORS
from radiowl.workflow import load_config, run, simulate
from radiowl.workflow.inference.analyses import Analysis
from radiowl.workflow.inference.solving import linear_fit
from radiowl.workflow.inference.stored_suite import StoredSuite
from support.maps import MAPS_ONLY, files_suite, random_sky, true_shear

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::radiowl.errors.RadiowlWarning")]
DOCS = Path(__file__).parents[3] / "docs/guides"
LOGNORMAL = {"fields.kind": "lognormal"}
#: SKA2's galaxies in two bins, with every one polarised, in cells of 1′ that resolve ℓ ≤ 7000.
DENSE = {
    "sky": {"geometry": "flat", "cell_arcmin": 1.0, "shape": [160, 160]},
    "theory.bin_edges": [0, 1.3, 8],
    "galaxies": {"density_arcmin2": 30.0, "polarised_fraction": 1.0},
    "spectra": {"lmax": 7000, "band_width": 700},
    "monte_carlo": {"estimators": list(ESTIMATORS), "mocks": 640, "realisations": 640},
}


def run_changed(suite, store, *changes):
    merged = {key: value for change in changes for key, value in change.items()}
    return run(load_config(suite, merged), store, progress=False)


def truth_over_theory(tree, pairs):
    """The mocks' true EE over the theory, less 1, with its error: (pair, band)."""
    truth = tree["realisations/mocks/truth"].isel(estimator=0).sel(mode="EE", pair=pairs)
    ratio = truth / tree["spectra/theory"].isel(estimator=0).sel(mode="EE", pair=pairs) - 1
    return ratio.mean("realisation").values, ratio.std("realisation").values / ratio.sizes[
        "realisation"
    ] ** 0.5


@pytest.mark.parametrize(
    "sky",
    [{"nside": 256, "area_deg2": 5000}, {"geometry": "flat", "cell_arcmin": 2.0, "shape": [256, 256]}],
    ids=["healpix", "flat"],
)
def test_lognormal_mocks_have_the_theory_s_spectra(sky, tmp_path):
    changes = {
        "sky": sky,
        "spectra": {"lmax": None, "band_width": 64 if "nside" in sky else 448},
        # Only the true fields are checked, and any fixed count gives them the same weights.
        "galaxies": {
            "density_arcmin2": 0.01 if "nside" in sky else 0.5,
            "counts": "fixed",
            "polarised_fraction": 1.0,
        },
        "monte_carlo": {"estimators": ["cbb_linear"], "mocks": 600, "realisations": 2},
    }
    tree = run_changed("ska-mid", tmp_path / "out.zarr", changes, LOGNORMAL)
    for pairs in (["G1-G1", "G1-G2", "G1-G3", "G2-G2", "G2-G3", "G3-G3"], ["G2-I1", "G3-I1", "G3-I2"]):
        bias, error = truth_over_theory(tree, pairs)
        print(f"\n{pairs[0]}…: off by at most {np.abs(bias).max():.2%} and {np.abs(bias / error).max():.1f}σ")
        print(f"and by {np.abs(bias[:, 1:]).max():.2%} past the first band")
        assert np.all(np.abs(bias) < np.maximum(0.01, 3 * error))
    # The footprint's edge moves a little of each sky's E into B, and the windows give the mean of that.
    theory, truth = (
        tree[name].isel(estimator=0).sel(pair=["G1-G1", "G3-G3"])
        for name in ("spectra/theory", "realisations/mocks/truth")
    )
    b_modes = (truth - theory).sel(mode="BB") / theory.sel(mode="EE")
    mean, error = (
        b_modes.mean("realisation"),
        b_modes.std("realisation") / b_modes.sizes["realisation"] ** 0.5,
    )
    print(
        f"BB is at most {np.abs(mean).max().item():.1e} of EE, and {np.abs(mean / error).max().item():.1f}σ"
    )
    assert np.abs(mean / error).max() < 3.5


def test_the_manual_s_glass_recipe(tmp_path, monkeypatch):
    """With 600 skies for its 50, so that cosmic variance is under 1% in every band."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("a download"))
    exec((DOCS / "glass_maps.py").read_text(encoding="utf-8").replace("= 50,", "= 600,"), {})
    suite = shutil.copy(DOCS / "glass.toml", tmp_path)
    tree = run_changed(suite, "glass.zarr", {"monte_carlo.mocks": 600})
    assert tree.attrs["warnings"] == []
    bias, error = truth_over_theory(tree, ["G1-G1", "G1-G2", "G2-G2"])
    mean = np.average(bias, 1, error**-2)
    print(
        f"\nGLASS: within {np.abs(bias / error).max():.1f}σ; {mean.round(4)} ± {np.sum(error**-2, 1) ** -0.5}"
    )
    assert np.all(np.abs(bias) < 3 * error)
    assert np.abs(mean).max() < 0.01


def test_glass_s_shear_has_the_frame_that_the_manual_says(tmp_path, monkeypatch):
    import glass

    analyse = healpy.map2alm  # GLASS asks it for weights that must be downloaded.
    monkeypatch.setattr(healpy, "map2alm", lambda x, lmax, **_: analyse(x, lmax))
    sky = random_sky(16)
    np.save(tmp_path / "shear.npy", glass.from_convergence(sky[0], 32, shear=True, discretized=False)[0])
    mock = simulate(
        load_config(files_suite(tmp_path, "shear.npy", MAPS_ONLY | {"fields.frame": "east-north"}))
    )
    np.testing.assert_allclose(true_shear(mock), sky[1:, mock["pixel"].values], atol=1e-3 * sky.std())


def shear_biases(tree, pairs):
    spectra = tree["spectra"].to_dataset().sel(pair=pairs)
    for name in spectra["estimator"].values:
        each = zip(
            *(100 * spectra[x].sel(estimator=name).values for x in ("bias", "bias_error")), strict=True
        )
        print(f"| `{name}` |", " | ".join(f"{bias:.2f} ± {error:.2f}" for bias, error in each), "|")
    return spectra[["bias", "bias_error"]].sel(estimator=["robust", "optimal", "adaptive"])


@pytest.mark.longest
def test_estimators_on_a_dense_lognormal_survey(tmp_path):
    tree = run_changed("ska2", tmp_path / "out.zarr", DENSE, LOGNORMAL)
    print("\nGG bias in percent; shifts", tree.attrs["shifts"])
    own = shear_biases(tree, ["G1-G1", "G1-G2", "G2-G2"])
    assert own["bias_error"].max() < 0.003
    assert np.abs(own["bias"]).max() < 0.01


def test_estimators_on_an_n_body_map(tmp_path, reference_data):
    """Each mock is the one map, moved, turned or mirrored, with new galaxies."""
    kappa, rng = fits.getdata(reference_data / "nbody/kappa.fits").astype("f4"), np.random.default_rng(0)
    kappa *= 0.02 * 2**0.5 / kappa.std()  # for an rms of 0.02 in each component of the shear
    for mock in range(640):
        row, column = rng.integers(0, 350 - 240, 2)
        image = np.rot90(kappa[row : row + 240, column : column + 240], mock)
        np.save(tmp_path / f"{mock}.npy", image.T if mock % 8 > 3 else image)
    fields = {"kind": "files", "shear": str(tmp_path / "{realisation}.npy"), "pixel_arcmin": 1.0}
    tree = run_changed("ska2", tmp_path / "out.zarr", DENSE, {"fields": fields, "theory.bin_edges": [0, 8]})
    shear = true_shear(tree["maps/truth"])
    print(
        f"\nrms {shear.std():.3f}, kurtosis {np.mean(shear**4) / shear.var() ** 2:.1f}",
        tree.attrs["warnings"],
    )
    own = shear_biases(tree, ["G1-G1"])
    assert own["bias_error"].max() < 0.003
    # Independent NumPy code gives robust 0.999 of this map's power on large scales, and 0.98 on small ones.
    for bending in (own.sel(estimator="robust"), own.sel(estimator="adaptive")):
        assert -0.02 - 3 * bending["bias_error"] < bending["bias"] < 0
    assert abs(own["bias"][1]) < 0.01


def s8_pulls(tree, fresh, estimator, analysis):
    """(best fit − truth)/error for each fresh mock, with this store's covariance."""
    suite = StoredSuite(tree, {})
    settings, model = suite.config.fit, suite.model
    linear = linear_fit(
        Analysis(suite.measurement(estimator), analysis, settings), model, settings, model.values
    )
    singles = (fresh["realisations/mocks/cl"] - fresh["spectra/noise"]).sel(estimator=estimator, mode="EE")
    data = linear.analysis.whiten(singles.values)
    values = linear.value + (data - linear.analysis.data) @ linear.gain.T
    s8 = linear.analysis.free.index("S8")
    return (values[:, s8] - model.values["S8"]) / linear.error[s8], linear.error[s8]


def test_errors_follow_lognormal_mocks(tmp_path):
    changes = DENSE | {
        "sky": {"geometry": "flat", "cell_arcmin": 2.0, "shape": [128, 128]},
        "theory.bin_edges": [0, 0.7, 1.2],
        "galaxies": {"density_arcmin2": 10.0, "polarised_fraction": 0.5},
        "spectra": {"lmax": 3500, "band_width": 350},
        "monte_carlo": {"estimators": ["standard", "optimal"], "mocks": 200, "realisations": 200},
        "fit": {"parameters": ["S8"], "ia_parameters": ["ia_amplitude"]},
    }
    stores = {
        "Gaussian": {},
        "lognormal": LOGNORMAL,
        "barely lognormal": LOGNORMAL | {"fields.shift": 100.0},
        "fresh": LOGNORMAL | {"seed": 2, "monte_carlo": changes["monte_carlo"] | {"mocks": 1000}},
    }
    trees = {name: run_changed("ska2", tmp_path / f"{name}.zarr", changes, x) for name, x in stores.items()}
    fresh = trees.pop("fresh")
    for case in (("optimal", "shear"), ("optimal", "joint"), ("standard", "joint")):
        pulls = {name: s8_pulls(tree, fresh, *case) for name, tree in trees.items()}
        print(
            f"\n{case}:",
            {name: f"width {x.std():.3f}, error {error:.4f}" for name, (x, error) in pulls.items()},
        )
        assert pulls["Gaussian"][0].std() > 1.3
        assert pulls["lognormal"][0].std() == pytest.approx(1, abs=0.15)
        assert pulls["barely lognormal"][1] == pytest.approx(pulls["Gaussian"][1], rel=0.03)
