"""A catalogue's default fit, on skies that radiowl did not draw."""

import json

import numpy as np
import pandas as pd
import pytest
import sacc

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import Likelihood, fit, open_suite
from radiowl.workflow.outputs.export import export_spectra
from support import flat_shear
from support.flat_shear import S8, analysed, in_two_bins, sources

pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
POLARISED = {
    "catalogue.columns.intrinsic_angle": "alpha",
    "galaxies": {"angle_error_deg": 10, "shape_error": 0},
    "monte_carlo.estimators": ["standard", "robust"],
}


def s8_of(source, changes=(), estimator="standard", analysis="shear"):
    return fit(source, changes).sel(estimator=estimator, analysis=analysis, parameter="S8")


@pytest.fixture(scope="module")
def one_bin(tmp_path_factory):
    analysed(folder := tmp_path_factory.mktemp("one_bin"), sources(0))
    return folder / "suite.zarr"


@pytest.mark.extended
def test_by_default_the_covariance_holds_the_best_fits_signal_everywhere(one_bin, command):
    default, model, stored = (s8_of(one_bin, {"fit.covariance": x}) for x in (None, "model", "stored"))
    assert default["value"] == model["value"] != stored["value"]
    assert Likelihood(one_bin)(S8=0.7) == Likelihood(one_bin, overrides={"fit.covariance": "model"})(S8=0.7)
    assert command("export", one_bin, "-o", "out.sacc")[0] == 0
    exported = s8_of("out.sacc", {"fit": flat_shear.SETTINGS["fit"]})
    assert float(exported["value"]) == pytest.approx(
        float(default["value"]), abs=0.05 * float(default["error"])
    )
    assert float(exported["error"]) == pytest.approx(float(default["error"]), rel=0.01)


@pytest.mark.extended
def test_an_export_with_no_redshifts_says_that_its_covariance_is_biased(tmp_path):
    analysed(tmp_path, sources(0, 5000), {"theory.nz_files": None, "monte_carlo.realisations": 8})
    with pytest.warns(RadiowlWarning, match="biases a fit's amplitude low"):
        export_spectra(tmp_path / "suite.zarr", tmp_path / "out.sacc", None, False)
    assert "amplitude low" in sacc.Sacc.load_fits(str(tmp_path / "out.sacc")).metadata["note"]


@pytest.mark.extended
def test_a_store_of_the_first_version_is_fitted_without_its_filled_in_default(tmp_path):
    expected = s8_of(analysed(tmp_path, sources(0, 20_000)))["value"]
    root = json.loads((path := tmp_path / "suite.zarr/zarr.json").read_text())
    del root["attributes"]["written_by"]
    root["attributes"]["config"]["fit"]["covariance"] = "stored"
    path.write_text(json.dumps(root))
    with pytest.warns(RadiowlWarning, match="0.1.0 wrote its default"):
        assert s8_of(path.parent)["value"] == expected
    assert s8_of(path.parent, {"fit.covariance": "stored"})["value"] != expected


@pytest.mark.extended
def test_a_written_out_redshift_distribution_counts_even_if_it_is_the_default(tmp_path):
    table, short = sources(0, 5000), {"theory.nz_files": None, "monte_carlo.realisations": 8}
    short |= {"theory.bin_edges": [0, 8]}
    with pytest.raises(InputError, match=r"no n\(z\) of its own"):
        fit(analysed(tmp_path, table, short))
    written = {"theory.nz": {"alpha": 1.0, "beta": 1.25, "z0": 1.596}}
    assert np.isfinite(s8_of(analysed(tmp_path, table, short | written))["value"])


@pytest.mark.extended
def test_two_bins_on_different_sky_have_no_cross_spectra_in_any_output(tmp_path, command):
    with pytest.warns(RadiowlWarning, match="Bins 1 and 2 .* too little sky in common"):
        tree = analysed(tmp_path, in_two_bins(sources(0, 100_000), 0.02), POLARISED)
    ee = tree["spectra/cl"].sel(estimator="robust", mode="EE")
    is_missing = ee.isnull().all("band").to_series()
    assert list(is_missing[is_missing].index) == ["G1-G2", "G1-I2", "G2-I1", "I1-I2"]
    assert ee.count() == 6 * ee.sizes["band"]
    for estimator, analysis in (("standard", "shear"), ("robust", "joint")):
        found = s8_of(tree, {"assumed.theory.ia_amplitude": 0}, estimator, analysis)
        assert abs(found["value"] - S8) < 3 * found["error"] < 0.3
        assert found["chi2"] < found["freedom"] + 4 * (2 * found["freedom"]) ** 0.5
    for output in ("out.sacc", "out.csv"):
        with pytest.warns(RadiowlWarning, match="bins 1 and 2 are left out"):
            export_spectra(tmp_path / "suite.zarr", tmp_path / output, "robust", False)
    assert "G1-G2" not in set(pd.read_csv("out.csv")["pair"])
    assert np.isfinite(sacc.Sacc.load_fits("out.sacc").covariance.dense).all()
    assert command("report", tmp_path / "suite.zarr", "-o", "out.html")[0] == 0


@pytest.mark.extended
def test_an_ia_far_from_its_prior_is_named_and_keeps_its_signal_to_noise(tmp_path):
    analysed(tmp_path, sources(0, 100_000, ia_amplitude=25), POLARISED)
    tree, free = open_suite(tmp_path / "suite.zarr"), {"fit.ia_model": "free"}
    with pytest.warns(RadiowlWarning, match=r"robust \(joint\) strains the prior.*ia_amplitude = 2\d\."):
        strained = fit(tree, free)
    cured = fit(tree, free | {"assumed.theory.ia_amplitude": 25})
    assert "strains" not in " ".join(cured.attrs["warnings"])
    ratios = [x["signal_to_noise"].sel(estimator="robust", field="ia") for x in (strained, cured)]
    assert ratios[0] == pytest.approx(ratios[1], rel=0.25)
    joint = cured.sel(estimator="robust", analysis="joint", parameter="S8")
    assert abs(joint["value"] - S8) < 3 * joint["error"]


def summary(label, fits):
    """The mean's offset in standard errors, the width of the pulls, and χ² per degree of freedom."""
    value, error, chi2, freedom = np.array(
        [[x[k] for k in ("value", "error", "chi2", "freedom")] for x in fits]
    ).T
    standard_error, width = value.std(ddof=1) / len(value) ** 0.5, np.std((value - S8) / error, ddof=1)
    print(
        f"{label}: S8 = {value.mean():.4f} ± {standard_error:.4f} for {S8:.4f}, errors of "
        f"{error.mean():.3f}, pulls of width {width:.2f}, χ²/dof = {chi2.sum() / freedom.sum():.2f}"
    )
    return (value.mean() - S8) / standard_error, width, chi2.sum() / freedom.sum()


@pytest.mark.slow
@pytest.mark.longest
def test_over_many_skies_the_default_fit_is_unbiased_and_its_errors_are_right(tmp_path):
    fits = {None: [], "stored": []}
    for seed in range(200):
        tree = analysed(tmp_path, sources(seed), {"seed": seed, "monte_carlo.realisations": 100})
        for covariance, found in fits.items():
            found.append(s8_of(tree, {"fit.covariance": covariance}))
    offset, width, _ = summary("default", fits[None])
    assert abs(offset) < 2
    assert 0.85 < width < 1.15
    assert summary("stored", fits["stored"])[0] < -2


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("overlap", [0, 0.02, 0.12, 0.3, 1])
def test_bins_that_overlap_by_any_share_give_an_unbiased_fit(tmp_path, overlap):
    """Of 50 pulls, the width is known to 10%."""
    fits = [
        s8_of(analysed(tmp_path, in_two_bins(sources(seed, 100_000), overlap), {"seed": seed}))
        for seed in range(1000, 1050)
    ]
    offset, width, chi2 = summary(f"overlap {overlap:.0%}", fits)
    assert abs(offset) < 3
    assert 0.7 < width < 1.3
    assert chi2 == pytest.approx(1, abs=0.2)
