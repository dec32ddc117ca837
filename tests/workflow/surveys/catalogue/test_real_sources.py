"""Catalogues of galaxies that are not the paper's, made by independent code."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import radiowl
from radiowl import InputError, RadiowlWarning
from radiowl.workflow import estimate, open_suite, plots, run, simulate
from radiowl.workflow.surveys.preparation import prepare
from support import mock_catalogue as mock
from support.catalogue_suites import MEASURE, OWN, PAPERS, STEP, TRUTH, plain, save, suite_of, weight_of
from support.suites import write_toml


def four_signals(folder, count, **options):
    """The same galaxies in four bins, with ±STEP of shear and then of IA."""
    parts = [
        pd.DataFrame(
            mock.as_columns(*mock.square_degree(count), *mock.observe(1, count, *signal, **options))
        ).assign(tomo=k)
        for k, signal in enumerate([(STEP, 0), (-STEP, 0), (0, STEP), (0, -STEP)])
    ]
    return save(folder, pd.concat(parts)) | {"catalogue.columns.bin": "tomo", "sky.cell_arcmin": 0.5}


def response_leak_and_noise(config):
    """Of each estimator's shear. The noise is that of one galaxy, over `standard`'s."""
    sky, results = simulate(config).isel(realisation=0).compute(), {}
    standard = float(((sky["e"] - sky["e"].mean("cell")).real ** 2 * sky["weight"]).mean())
    for name in config.monte_carlo.estimators:
        maps, weight = estimate(sky, name).compute(), weight_of(sky, name)
        means = maps["gamma1"].weighted(weight).mean("cell")
        variance = float((((maps["gamma1"] - means) ** 2 + maps["gamma2"] ** 2) * weight).mean()) / 2
        results[name] = (*(-np.diff(means)[::2] / (2 * STEP)), np.sqrt(variance / standard))
        print(
            f"{name}: response {results[name][0]:.4f}, leak {results[name][1]:+.4f}, noise "
            f"{results[name][2]:.3f}"
        )
    return results


@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
@pytest.mark.slow
@pytest.mark.parametrize(("kind", "noise"), list(zip(mock.KINDS, (1.11, 0.95, 1.16, None), strict=True)))
def test_robust_is_unbiased_where_the_papers_estimators_fail(tmp_path, kind, noise):
    options, count = mock.KINDS[kind], 3_000_000
    galaxies = {"angle_error_deg": "measure", "shape_error": options.get("shape_error", 0.05)}
    results = response_leak_and_noise(
        suite_of(four_signals(tmp_path, count, **options), ["robust", *PAPERS], galaxies)
    )
    assert results["robust"][0] == pytest.approx(1, abs=0.005)
    assert results["robust"][1] == pytest.approx(0, abs=0.003)
    assert noise is None or results["robust"][2] == pytest.approx(noise, rel=0.05)
    if kind != "20° for all":
        assert all(abs(results[name][1]) > 0.01 for name in PAPERS)


@pytest.mark.slow
@pytest.mark.parametrize("told", ["the truth", "measure", "measure, and no unresolved shear"])
def test_a_told_or_measured_model_leaves_no_leak(tmp_path, told):
    file = four_signals(tmp_path, 8_000_000, outliers=0.1, unresolved=0.03, polarised=lambda r: 0.2)
    galaxies = TRUTH | {"angle_outlier_fraction": 0.1, "unresolved_shear": 0.03}
    if told != "the truth":
        galaxies |= MEASURE | {
            "angle_outlier_fraction": 0,
            "unresolved_shear": 0.03 if told == "measure" else 0,
        }
    results = response_leak_and_noise(suite_of(file, ["fao_linear", "optimal"], galaxies))
    for response, leak, _ in results.values():
        assert [response, leak] == pytest.approx([1, 0], abs=0.005 if told == "the truth" else 0.01)


@pytest.mark.slow
def test_the_warning_names_shape_dependent_errors_and_its_cure_measures_them(tmp_path):
    file = plain(tmp_path, 300_000, outliers=0.1)
    with pytest.warns(
        RadiowlWarning, match='depend on shape.*round_angle_error_deg and angle_error_deg to "measure"'
    ):
        prepare(suite_of(file, PAPERS, {"angle_error_deg": "measure", "shape_error": 0.05}))
    assert prepare(suite_of(file, ["standard", "robust"], {"shape_error": 0.05})).notes == []
    cured = prepare(suite_of(file, PAPERS, MEASURE | {"shape_error": 0.05}))
    assert cured.notes == []
    fitted = [
        cured.proxy[x].item() for x in ("angle_error_deg", "round_angle_error_deg", "angle_outlier_fraction")
    ]
    assert fitted == pytest.approx([8, 48, 0.1], rel=0.05)


@pytest.mark.slow
def test_lensing_that_robust_is_not_told_of_warns_with_its_size(tmp_path):
    file, galaxies = (
        plain(tmp_path, 10**6, angle_error=lambda r: 10, unresolved=0.03),
        {"angle_error_deg": 10, "shape_error": 0.05},
    )
    with pytest.warns(RadiowlWarning, match="unresolved shear is left out") as caught:
        prepare(suite_of(file, ["robust"], galaxies))
    assert float(re.search(r"blurred by (0\.\d+)", str(caught[0].message))[1]) == pytest.approx(
        0.03, abs=0.003
    )
    assert prepare(suite_of(file, ["robust"], galaxies | {"unresolved_shear": 0.03})).notes == []
    with pytest.warns(RadiowlWarning, match="blurred by"):  # It needs no angle error, so that may be wrong.
        prepare(suite_of(file, ["adaptive"], galaxies | {"angle_error_deg": 20}))


@pytest.mark.slow
def test_columns_of_errors_give_what_arrays_of_them_give(tmp_path):
    count, rng = 60_000, np.random.default_rng(2)
    degrees, blur = rng.uniform(3, 35, count), rng.uniform(0.02, 0.1, count)
    e, alpha = mock.observe(
        2, count, angle_error=lambda r: 6, own_angle_error=degrees, shape_error=blur, polarised=lambda r: 0.7
    )
    degrees[np.isnan(alpha)] = np.nan
    file = save(
        tmp_path, mock.as_columns(*mock.square_degree(count), e, alpha) | {"e_chi": degrees, "e_e": blur}
    )
    file |= {"catalogue.columns": {"angle_error": "e_chi", "shape_error": "e_e"}, "sky.cell_arcmin": 100.0}
    config = suite_of(file, OWN + PAPERS, {"angle_error_deg": 6, "shapes": "rayleigh"})
    with warnings.catch_warnings(action="error"):
        maps = estimate(simulate(config), OWN + PAPERS).squeeze().compute()
    for name in OWN + PAPERS:
        expected = radiowl.estimate(
            name, e, alpha, angle_error=np.radians(np.hypot(degrees, 6)), shape_error=blur
        )
        ours = maps.sel(estimator=name)
        # The estimates scatter by 0.001. Ignoring the columns would move them by as much.
        assert complex(ours["gamma1"], ours["gamma2"]) == pytest.approx(expected.shear, abs=2e-5), name


@pytest.mark.parametrize(
    ("column", "changes", "message"),
    [
        (
            {"e_chi": -1.0},
            {},
            r"e_chi is -1 for the source at RA 150\..*remove catalogue.columns.angle_error",
        ),
        ({"e_e": np.nan}, {}, "e_e is missing for the source"),
        ({}, {"catalogue.noise": "model"}, 'Use noise = "rotations"'),
        ({}, {"catalogue.offset_deg": 0}, "negative.*Change catalogue.offset_deg by 90°"),
        ({"pol_angle": np.where(np.arange(400) < 5, 10.0, np.nan)}, {}, "too few for robust.*fewer bins"),
        ({"pol_angle": np.arange(400) * 0.37}, {}, "consistent with zero"),
        ({}, {"assumed.galaxies.shape_error": 0.1}, "is for simulations"),
        ({}, {"galaxies.unresolved_shear": "theory"}, r"needs a \[theory\]"),
    ],
)
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_what_robust_cannot_use_is_refused_with_a_cure(tmp_path, column, changes, message):
    file = save(tmp_path, mock.small() | {"e_chi": 5.0, "e_e": 0.0} | column)
    file |= {"catalogue.columns": {"angle_error": "e_chi", "shape_error": "e_e"}}
    with pytest.raises(InputError, match=message):
        prepare(suite_of(file, ["robust"], {}, **changes))


@pytest.mark.parametrize("change", ["step", "slope"])
@pytest.mark.slow
def test_optimal_follows_a_polarised_share_that_doubles_across_the_field(tmp_path, change):
    """The same galaxies with a shear and without, so that the noise cancels and leaves the response."""
    count = 300_000
    ra, dec = mock.square_degree(count)
    share = 0.2 * (1 + (ra > 150.43 if change == "step" else ra - 150))
    maps = []
    for shear in (0.0, STEP):
        galaxies = mock.observe(3, count, shear, angle_error=lambda r: 20, polarised=lambda r: share)
        file = save(tmp_path, mock.as_columns(ra, dec, *galaxies)) | {"sky.cell_arcmin": 0.5}
        sky = simulate(suite_of(file, ["optimal"], {"angle_error_deg": 20, "shape_error": 0.05}))
        maps.append(estimate(sky, "optimal")["gamma1"].squeeze().compute())
    response, weight = (maps[1] - maps[0]) / STEP, sky["weight_all"].squeeze().compute()
    quarter = (maps[0]["pixel"] % 121) // 31
    means = [float(response.weighted(weight * (quarter == k)).mean()) for k in range(4)]
    print(change, "response in each quarter of the field:", np.round(means, 3))
    assert means == pytest.approx([1] * 4, abs=0.03)  # One matrix for all would give 0.75 to 1.2.


@pytest.mark.extended
@pytest.mark.parametrize("told", [True, False])
def test_robust_follows_errors_that_change_across_the_field_and_the_others_warn(tmp_path, told):
    count = 200_000
    ra, dec = mock.square_degree(count)
    degrees, maps = np.where(ra > 150.43, 12.0, 26.0), []
    for shear in (0.0, STEP):
        galaxies = mock.observe(3, count, shear, angle_error=lambda r: 0, own_angle_error=degrees)
        file = save(tmp_path, mock.as_columns(ra, dec, *galaxies) | {"e_chi": degrees})
        file |= {"sky.cell_arcmin": 0.5, "catalogue.columns.angle_error": "e_chi" if told else None}
        settings = {"angle_error_deg": 0 if told else "measure", "shape_error": 0.05}
        with pytest.warns(RadiowlWarning) as caught:
            sky = simulate(suite_of(file, ["robust", "fao_linear"], settings))
        assert any("biases the spectra of fao_linear." in str(x.message) for x in caught)
        maps.append(estimate(sky, "robust")["gamma1"].squeeze().compute())
    response, weight = (maps[1] - maps[0]) / STEP, sky["weight"].squeeze().compute()
    quarter = (maps[0]["pixel"] % 121) // 31
    means = [float(response.weighted(weight * (quarter == k)).mean()) for k in range(4)]
    print("response in each quarter of the field:", np.round(means, 3))
    assert means == pytest.approx([1] * 4, abs=0.03)  # One response for all would give 0.4 to 1.5.


def test_robust_on_arrays_follows_errors_that_change_between_cells():
    degrees = np.repeat([12.0, 26.0], 50_000)
    shears = []
    for shear in (0.0, STEP):
        e, alpha = mock.observe(3, len(degrees), shear, angle_error=lambda r: 0, own_angle_error=degrees)
        e, alpha, errors = (x.reshape(-1, 50) for x in (e, alpha, np.radians(degrees)))
        shears.append(radiowl.estimate("robust", e, alpha, angle_error=errors, shape_error=0.05).shear.real)
    assert (shears[1] - shears[0]).reshape(2, -1).mean(axis=1) / STEP == pytest.approx([1, 1], abs=0.03)


def test_errors_that_change_from_cell_to_cell_warn_for_robust(tmp_path):
    ra, dec = mock.square_degree(200_000)
    degrees = np.where(np.sin(2 * np.pi * 40 * ra) > 0, 12.0, 26.0)
    galaxies = mock.observe(3, len(ra), angle_error=lambda r: 0, own_angle_error=degrees)
    file = save(tmp_path, mock.as_columns(ra, dec, *galaxies)) | {"sky.cell_arcmin": 0.4}
    with pytest.warns(RadiowlWarning, match="faster than robust can follow"):
        prepare(suite_of(file, ["robust"], {"shape_error": 0.05}))


@pytest.mark.slow
def test_intrinsic_angles_that_lie_across_the_shapes_name_a_cure_that_works(tmp_path):
    file = save(tmp_path, mock.small(20_000) | {"chi": mock.small(20_000)["pol_angle"]})
    with pytest.raises(InputError, match="Map that column as pol_angle"), pytest.warns(RadiowlWarning):
        prepare(suite_of(file | {"catalogue.columns.intrinsic_angle": "chi"}, ["robust"], {}))
    assert (
        prepare(suite_of(file | {"catalogue.columns.pol_angle": "chi"}, ["robust"], {}))
        .responses["robust"][0]
        .value
        > 0
    )


@pytest.mark.extended
def test_a_region_without_angles_warns(tmp_path):
    ra, dec = mock.square_degree(100_000)
    galaxies = mock.observe(3, 100_000, polarised=lambda r: 0.5 * (ra > 150.3))
    config = suite_of(
        save(tmp_path, mock.as_columns(ra, dec, *galaxies)),
        ["optimal"],
        TRUTH,
        **{"monte_carlo.realisations": 0},
    )
    with pytest.warns(RadiowlWarning, match="faster than optimal can follow"):
        run(config, tmp_path / "out.zarr", threads=1, progress=False)


@pytest.mark.slow
def test_an_offset_is_measured_and_shear_with_alignment_gives_none(tmp_path):
    file = plain(tmp_path, 10**6, 0.04, 0.04j)
    clean = prepare(suite_of(file, PAPERS, TRUTH))
    with pytest.warns(RadiowlWarning, match="proxy angles are turned") as caught:
        turned = prepare(suite_of(file, PAPERS, TRUTH, **{"catalogue.offset_deg": 92})).proxy
    print(
        f"no offset: {clean.proxy['rotation_deg'].item():.3f}°. 2°: {turned['rotation_deg'].item():.3f} ± "
        f"{turned['rotation_error_deg'].item():.3f}°"
    )
    assert clean.notes == []
    assert abs(clean.proxy["rotation_deg"]) < 3 * clean.proxy["rotation_error_deg"] < 0.1
    assert abs(turned["rotation_deg"] - 2) < 3 * turned["rotation_error_deg"]
    assert float(re.search(r"offset_deg = ([\d.]+)", str(caught[0].message))[1]) == pytest.approx(90, abs=0.1)


@pytest.mark.slow
def test_a_varying_rotation_and_two_different_fields_are_found_and_reported(command, tmp_path):
    count = 200_000
    ra, dec = mock.square_degree(count)
    shear = 0.03 * np.exp(12j * dec)
    e, alpha = mock.observe(4, count, shear, polarised=lambda r: 0.5)
    e[np.isnan(alpha)] -= 0.3 * shear[np.isnan(alpha)]
    file = save(tmp_path, mock.as_columns(ra, dec, e, alpha - np.radians(3) * np.sign(ra - 150.5)))
    settings = file | {"galaxies": TRUTH, "sky": {"geometry": "flat", "cell_arcmin": 1.0}}
    suite = write_toml(
        tmp_path / "s.toml", settings | {"monte_carlo": {"estimators": OWN, "realisations": 0}}
    )
    status, output = command("run", suite)
    for text in (
        "varies across the field",
        "see different fields",
        "mean turn from the shapes, in degrees",
        "Error of robust's response",
    ):
        assert (status, text in output) == (0, True), output
    tree = open_suite("s.zarr")
    proxy = tree["proxy"].to_dataset().sel(bin=1)
    assert abs(proxy["amplitude_excess"] - 0.3 / 0.85) < 3 * proxy["amplitude_excess_error"] < 0.15
    by_cell = proxy["rotation_map_deg"].values[proxy["patch_of_cell"].values]
    assert np.nanmean(by_cell[tree["survey/ra"] > 150.6]) == pytest.approx(3, abs=0.3)
    assert (
        plots.alignment(tree).axes[0].lines[0].get_ydata().tolist()
        == proxy["alignment"].sel(n=2).values.tolist()
    )
    assert command("report", "s.zarr")[0] == 0
    assert "The points should be well above zero" in (tmp_path / "s.html").read_text()


@pytest.mark.slow
def test_the_checks_have_the_chi_squares_that_they_claim(tmp_path):
    ratios = []
    for seed in range(30):
        shear = 0.02 * np.exp(12j * mock.square_degree(100_000)[1])
        file = plain(tmp_path, 100_000, shear, 0.5j * shear, seed, polarised=lambda r: 0.4)
        proxy = prepare(suite_of(file, PAPERS, TRUTH)).proxy.sel(bin=1)
        ratios.append(
            [
                proxy["rotation_chi2"] / proxy["rotation_freedom"],
                proxy["difference_chi2"] / proxy["difference_freedom"],
                proxy["alignment_chi2"] / 24,
                (proxy["rotation_deg"] / proxy["rotation_error_deg"]) ** 2,
                (proxy["amplitude_excess"] / proxy["amplitude_excess_error"]) ** 2,
            ]
        )
    mean, error = np.mean(ratios, axis=0), np.std(ratios, axis=0) / np.sqrt(len(ratios))
    print("χ² per degree of freedom:", mean.round(2), "±", error.round(2))
    assert np.all(mean < 1 + 3 * error)
    assert np.all(mean > 0.5)
