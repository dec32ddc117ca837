"""Null tests: they pass on clean skies, whatever the column, and find what is put in."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from radiowl import InputError, RadiowlWarning
from radiowl.sky.flat import Flat
from radiowl.sky.healpix import Healpix, polar_cap
from radiowl.statistics.subsets import SubsetTests
from radiowl.workflow import load_config, null_tests
from support.haloes import haloes, lensed_shapes, suite_of
from support.suites import write_suite, write_toml

pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
CELLS = {"sky.cell_arcmin": 5}
HEALPIX = {"sky": {"geometry": "healpix", "nside": 256, "cell_arcmin": None}}


def checked(folder, table, by, changes=CELLS, **options):
    return null_tests(suite_of(folder, table, changes), by, **options).sel(estimator="standard")


@pytest.mark.parametrize(
    "grid",
    [
        Flat(0.01, (12, 16), (0, 0), np.arange(192), np.array([2, 200])),
        Healpix(16, polar_cap(16, 9000), np.array([2, 32])),
    ],
    ids=["flat", "healpix"],
)
def test_the_cosmic_variance_of_means_is_that_of_drawn_skies(grid):
    """A slanting stripe makes the two components' means differ in their variance, and correlates them."""
    tests, rng, (east, north) = SubsetTests(grid), np.random.default_rng(0), grid.plane()
    weights = np.array([abs(north + east / 2) < np.ptp(north) / 8, east > 0], float)

    def spectrum(ell):
        return (ell >= 2) * (ell < grid.edges[-1]) / (ell + grid.edges[-1] / 10) ** 2

    means, shear = [], np.empty((2, len(east)), np.float32)
    for _ in range(3000):
        normals = rng.normal(size=(len(grid.modes.ell), 2)) @ [1, 1j]
        grid.synthesise((normals * np.sqrt(spectrum(grid.modes.ell) / 2)).astype(np.complex64), shear)
        means.append((weights @ shear.T / weights.sum(axis=1)[:, None]).ravel())
    expected = tests.cosmic_variance(weights, spectrum(np.floor(tests._basis.ell)))
    scale = np.sqrt(np.outer(np.diagonal(expected), np.diagonal(expected)))
    assert np.cov(np.transpose(means)) / scale == pytest.approx(expected / scale, abs=0.09)


def test_a_bias_with_size_is_found_in_300_000_sources_and_a_clean_column_passes(tmp_path):
    table = lensed_shapes(1, 300_000)
    table["e1"] += 0.01 * (table["size"] - 1) / 2
    found = checked(tmp_path, table, ["size", "beam"])
    print(found["probability"].to_pandas())
    assert found["probability"].sel(column="size", test="trend") < 1e-3
    assert found.attrs["probability"] == pytest.approx(3 * found["probability"].min().item(), rel=0.01)
    slope = np.polyfit(
        found["column_value"].sel(column="size"), found["mean_shear"].sel(column="size", component=1), 1
    )[0]
    assert slope == pytest.approx(0.005, abs=0.0025)
    assert found["probability"].sel(column="beam", test="trend") > 0.01
    assert found["why_not"].sel(column="beam").values.tolist() == [
        "",
        "its two halves lie in different parts of the sky",
    ]


@pytest.mark.extended
@pytest.mark.parametrize("sky", [CELLS, HEALPIX | {"sky.nside": 512}], ids=["flat", "healpix"])
def test_a_pattern_in_one_half_is_found_by_the_difference_with_its_power(tmp_path, sky):
    table, pattern = lensed_shapes(2, 200_000, sigma=0.05), lensed_shapes(2, 200_000, sigma=0, amplitude=3e-8)
    table[["e1", "e2"]] += pattern[["e1", "e2"]].mul(table["size"] > 2, axis=0)
    found = checked(tmp_path, table, "size", sky, threads=1).sel(column="size")
    xr.testing.assert_identical(found, checked(tmp_path, table, "size", sky, threads=3).sel(column="size"))
    assert found["probability"].sel(test="difference") < 1e-10
    middle = found.isel(band=2)
    expected = 3e-8 * ((middle["ell_from"] + middle["ell_below"]) / 200) ** -1.2
    # Each cell's own square counts as noise, so a part of the pattern's power is taken off both modes.
    assert (middle["cl"][0] - middle["cl"][1]) / expected == pytest.approx(1, abs=0.3)


@pytest.mark.extended
def test_each_half_has_its_own_response(tmp_path):
    """With adaptive, bright sources respond to this strong shear several times as much as faint ones."""
    table = haloes(5, 150_000, 300, 2, ia=0, peak_fraction=0.03)[0]
    found = null_tests(suite_of(tmp_path, table, None, ["standard", "adaptive"]), ["total_snr", "e_error"])
    assert found.attrs["tests"] == 8
    assert found.attrs["probability"] > 0.01


def test_ties_gaps_and_sparse_cells(tmp_path):
    table = lensed_shapes(3, 20_000)
    table = table.assign(
        same=1.0, flag=table["size"] > 2.8, part=table["size"].where(table["beam"] > 6)
    ).astype({"flag": int})
    with pytest.warns(RadiowlWarning, match="part is missing for about 5[01]%"):
        found = checked(tmp_path, table, ["same", "flag", "part"])
    assert found["freedom"].sel(test="trend").values.tolist() == [0, 2, 10]
    assert found["probability"].isnull().values.tolist() == [[True, True], [False, False], [False, False]]
    renamed = checked(tmp_path, table.rename(columns={"part": "weight"}), "weight")
    assert renamed["chi2"].values[0] == pytest.approx(found["chi2"].sel(column="part").values)
    assert (
        "too few sources" in checked(tmp_path, table, "size", {"sky.cell_arcmin": 1})["why_not"].values[0, 1]
    )


@pytest.mark.extended
def test_bins_whose_shears_differ_do_not_fail_a_column_that_follows_the_bin(tmp_path):
    table = pd.concat(
        [lensed_shapes(4 + k, 60_000, amplitude=1e-7, sigma=0.1).assign(slice=k) for k in range(2)]
    )
    table["size"] += table["slice"]
    assert checked(tmp_path, table, "size").attrs["probability"] < 1e-6
    assert (
        checked(tmp_path, table, "size", CELLS | {"catalogue.columns.bin": "slice"}).attrs["probability"]
        > 0.01
    )


@pytest.mark.extended
def test_the_command_ends_with_a_table_and_a_failure_exits_with_0(tmp_path, command):
    table = lensed_shapes(5, 30_000).rename(columns={"size": "=<b>$x^$"})
    table["e2"] += 0.05 * table["=<b>$x^$"]
    suite = write_toml(
        tmp_path / "a.toml", suite_of(tmp_path, table, CELLS).model_dump(exclude_defaults=True)
    )
    status, output = command("null", suite, "--by", "=<b>$x^$", "--by", "beam", "-o", "a.csv")
    words = " ".join(output.split())
    assert (status, "The null tests fail" in words, "The difference with beam cannot be tested" in words) == (
        0,
        True,
        True,
    )
    found = pd.read_csv("a.csv")
    assert " ".join(found) == "estimator column test chi2 freedom probability"
    assert found["column"].tolist() == ["'=<b>$x^$"] * 2 + ["beam"] * 2
    assert found["probability"].values == pytest.approx(
        stats.chi2.sf(found["chi2"], found["freedom"]), nan_ok=True
    )
    assert command("null", suite, "--by", "=<b>$x^$", "-o", "a.html")[0] == 0
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert ("<img" in page, "<b>" in page) == (True, False)


@pytest.mark.parametrize(
    ("by", "words"),
    [
        ([], "at least one"),
        ("E1", "holds the direction"),
        ("sise", "no column sise. Name one of"),
        ("tile", "Each bin"),
        ("total_snr", "no total_snr to be split by"),
    ],
)
def test_columns_that_cannot_be_tested_are_refused(tmp_path, by, words):
    with pytest.raises(InputError, match=words):
        checked(tmp_path, lensed_shapes(0, 500).assign(tile=1), by, {"catalogue.columns.bin": "tile"})


@pytest.mark.extended
def test_a_mock_is_split_by_its_own_variables_and_takes_a_systematic(tmp_path):
    config = load_config(write_suite(tmp_path, {"monte_carlo.estimators": ["hybrid_linear"]}, amplitude=1e-8))
    assert null_tests(config, "dec").attrs["probability"] > 0.01
    assert (
        null_tests(config, "ra", systematic=lambda x: x.assign(e=x.e + 0.05 * (x.ra > 180))).attrs[
            "probability"
        ]
        < 0.01
    )
    with pytest.raises(InputError, match=r"no true_shear to be split by\. Choose from: ra, dec, weight"):
        null_tests(config, "true_shear")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sky", "sigma"), [(CELLS, 0.25), (HEALPIX, 0.05)], ids=["flat and noisy", "healpix and quiet"]
)
def test_the_probabilities_of_clean_skies_are_uniform(tmp_path, sky, sigma):
    """In the quiet skies, cosmic variance is many times the noise of a column that splits the sky."""
    found = [
        checked(tmp_path, lensed_shapes(x, 100_000, sigma=sigma), ["size", "beam", "tile"], sky, threads=1)
        for x in range(100, 220)
    ]
    table = pd.DataFrame([x["probability"].to_series() for x in found]).dropna(axis=1, how="all")
    assert len(table.columns) == 4
    for name, own in table.items():
        uniform = stats.kstest(own, "uniform").pvalue
        print(
            f"{name}: mean {own.mean():.3f}, {np.sum(own < 0.05)} below 0.05,",
            f"least {own.min():.2g}, KS {uniform:.3f}",
        )
        assert uniform > 0.005
        assert own.min() > 1e-5


@pytest.mark.slow
def test_the_trends_of_quiet_skies_with_a_real_spectrum_are_uniform():
    settings = {"sky": {"geometry": "flat", "shape": [64, 64], "cell_arcmin": 10}, "theory.bin_edges": [0, 8]}
    settings |= {
        "galaxies": {"density_arcmin2": 0.1, "sigma_e": 0.03},
        "monte_carlo.estimators": ["standard"],
    }
    found = [null_tests(load_config(settings), ["ra", "dec"], realisation=k, threads=1) for k in range(120)]
    for own in np.transpose([x["probability"].sel(test="trend").values.ravel() for x in found]):
        uniform = stats.kstest(own, "uniform").pvalue
        print(f"mean {own.mean():.3f}, {np.sum(own < 0.05)} below 0.05, KS {uniform:.3f}")
        assert uniform > 0.005
