"""`adaptive` on catalogues of real discs, with Q, U and I for every source."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import estimate, open_suite, run, simulate
from radiowl.workflow.surveys.preparation import prepare
from support import mock_catalogue as mock
from support.catalogue_suites import MEASURE, STEP, save, suite_of, weight_of
from support.real_discs import Population, manga, radio_discs
from support.suites import digests

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore:.*response is known to only")]
ROLES = {"stokes_q": "Q", "stokes_u": "U", "stokes_i": "I", "stokes_error": "rms", "shape_error": "e_e"}
FLUXES = {"catalogue.columns": ROLES, "sky.cell_arcmin": 0.5}


def columns_of(seen, place=None):
    """In Jy, in the IAU's frame, and with a noise that differs from source to source."""
    count = len(seen.e)
    columns = mock.as_columns(*(place or mock.square_degree(count)), seen.e, seen.alpha)
    if seen.stokes is None:
        return columns
    del columns["pol_angle"]
    rms = np.random.default_rng(0).uniform(1e-6, 2e-6, count)
    stokes = -seen.stokes.conj() * rms
    fluxes = {"Q": stokes.real, "U": stokes.imag, "I": seen.told["total_snr"] * rms, "rms": rms}
    return columns | fluxes | {"e_e": seen.told["shape_error"]}


def discs(count, **signal):
    return Population(1, count, kind=radio_discs(0.044)).observe(**signal)


def mean_shear(config):
    sky, names = simulate(config).isel(realisation=0).compute(), config.monte_carlo.estimators
    return {x: estimate(sky, x)["gamma1"].weighted(weight_of(sky, x)).mean("cell").values for x in names}


def response_and_leak(folder, population, estimators, galaxies, **changes):
    signals = [(STEP, 0), (-STEP, 0), (0, STEP), (0, -STEP)]
    parts = [pd.DataFrame(columns_of(population.observe(*x))).assign(tomo=k) for k, x in enumerate(signals)]
    file = save(folder, pd.concat(parts)) | {"catalogue.columns.bin": "tomo", "sky.cell_arcmin": 0.5}
    means = mean_shear(suite_of(file, estimators, galaxies, **changes))
    results = {name: -np.diff(x)[::2] / (2 * STEP) for name, x in means.items()}
    print({name: x.round(4).tolist() for name, x in results.items()})
    return results


@pytest.mark.slow
def test_its_maps_follow_a_depth_that_changes_across_sparse_cells(tmp_path):
    count = 200_000
    ra, _ = mock.square_degree(count)
    maps = []
    for shear in (-STEP, STEP):
        seen = discs(count, shear=shear, depth=np.where(ra > 150.43, 4.0, 1.0))
        sky = simulate(
            suite_of(save(tmp_path, columns_of(seen)) | FLUXES | {"sky.cell_arcmin": 0.25}, ["adaptive"], {})
        )
        maps.append(estimate(sky, "adaptive")["gamma1"].squeeze().compute())
    response, weight = (maps[1] - maps[0]) / (2 * STEP), sky["weight_all"].squeeze().compute()
    assert weight.mean() < 4
    quarter = (response["pixel"] % 241) // 61
    means = [float(response.weighted(weight * (quarter == k)).mean()) for k in range(4)]
    print("response in each quarter of the field:", np.round(means, 3))
    assert means == pytest.approx([1] * 4, abs=0.05)  # One response for all would give 0.4 to 1.4.


def test_small_and_negative_fluxes_are_data_and_units_do_not_matter(tmp_path):
    columns = columns_of(discs(20_000))
    columns["I"][:300] *= -1
    for name in "QUI":
        columns[name][300:600] *= 1e-20
    columns["Q"][600], columns["U"][601], columns["I"][602] = 0, 0, 0
    config = suite_of(save(tmp_path, columns) | FLUXES, ["adaptive"], {})
    plain = prepare(config)
    assert plain.rows["with_angle"] == 20_000
    assert [x for x in plain.notes if "known to only" not in x] == []

    units = {"Q": "mJy", "U": "mJy", "I": "Jy", "rms": "uJy/beam"}
    scaled = {"Q": 1e3 * columns["Q"], "U": 1e3 * columns["U"], "rms": 1e6 * columns["rms"]}
    Table(columns | scaled, units=units)[::-1].write(tmp_path / "b.fits")
    other = prepare(
        suite_of(
            {"catalogue.path": tmp_path / "b.fits", "catalogue.frame": "north-east"} | FLUXES,
            ["adaptive"],
            {},
        )
    )
    assert other.responses["adaptive"][0] == pytest.approx(plain.responses["adaptive"][0], rel=1e-4)


ANGLE_AND_I = {"intrinsic_angle": "e1", "stokes_i": "I"}


@pytest.mark.parametrize(
    ("noise", "changes", "message"),
    [
        (0.0, {}, "rms is 0 for the source at RA 150.*a noise above 0"),
        (-1e-6, {}, "rms is -1e-06 for the source"),
        (np.nan, {}, "rms is missing for the source"),
        (1e-6, {"catalogue.columns": ANGLE_AND_I}, "Give stokes_error too"),
        (1e-6, {"galaxies.alignment": "turn"}, "is for simulations"),
    ],
)
def test_what_it_cannot_use_is_refused_with_a_cure(tmp_path, noise, changes, message):
    columns = columns_of(discs(400))
    columns["rms"][7] = noise
    with pytest.raises(InputError, match=message):
        prepare(suite_of(save(tmp_path, columns) | FLUXES, ["adaptive"], {}, **changes))


def test_a_cut_leaves_the_faint_sources_without_an_angle(tmp_path):
    seen = discs(20_000)
    found = prepare(suite_of(save(tmp_path, columns_of(seen)) | FLUXES, ["adaptive"], {}, **{"radio.cut": 3}))
    assert found.rows["with_angle"] == np.sum(seen.told["polarised_snr"] > 3)


def test_init_proposes_it_and_its_run_reports_leakage(command, tmp_path):
    pd.DataFrame(columns_of(discs(20_000))).to_parquet(tmp_path / "a.parquet")
    status, text = command("init", "catalogue", "--from", "a.parquet")
    suite = tomllib.loads(text)
    assert (status, suite["monte_carlo"]["estimators"]) == (0, ["standard", "adaptive"])
    assert suite["catalogue"]["columns"].items() >= {k: x for k, x in ROLES.items() if "stokes" in k}.items()
    (tmp_path / "s.toml").write_text(text)
    changes = "catalogue.frame=north-east", "catalogue.columns.shape_error=e_e", "monte_carlo.realisations=8"
    status, output = command("run", "s.toml", *(x for change in changes for x in ("--set", change)))
    assert (status, "False shear from 0.1% of Stokes I" in output) == (0, True), output
    assert 0.002 < open_suite("s.zarr")["leakage/false_shear"].sel(estimator="adaptive").item() < 0.007


@pytest.mark.slow
def test_threads_change_no_bit_of_what_it_learns_from_many_files(tmp_path):
    table = pd.DataFrame(columns_of(discs(6000)))
    for k in range(3):
        table[k::3].to_parquet(tmp_path / f"{k}.parquet")
    files = {"catalogue.path": tmp_path / "*.parquet", "catalogue.frame": "north-east"}
    config = suite_of(
        files | FLUXES | {"sky.cell_arcmin": 3.0}, ["adaptive"], {}, **{"monte_carlo.realisations": 4}
    )
    for threads in (1, 2):
        run(config, tmp_path / f"{threads}.zarr", threads=threads, progress=False)
    assert digests(tmp_path / "1.zarr") == digests(tmp_path / "2.zarr")


@pytest.mark.slow
def test_a_model_of_shifted_shapes_warns_of_discs(tmp_path):
    seen = discs(5000)
    file = save(tmp_path, columns_of(seen)) | FLUXES
    with pytest.warns(RadiowlWarning) as caught:
        prepare(suite_of(file, ["optimal", "adaptive"], {"angle_error_deg": 40}))
    assert any("the model of optimal says" in str(x.message) for x in caught)


@pytest.mark.slow
def test_on_manga_no_warning_prescribes_a_blur_and_the_advice_works(tmp_path, reference_data):
    population, told = Population(2, 1_000_000, kind=manga(reference_data)), {"shape_error": 0.03}
    file = save(tmp_path, columns_of(population.observe()))
    for estimators, galaxies, expected in (
        (["optimal"], {}, ["depend on shape.*Use adaptive", "far from Rayleigh.*Use adaptive"]),
        (
            ["optimal"],
            MEASURE,
            ["Two causes look alike|No angle errors of.*Use adaptive", "far from Rayleigh"],
        ),
        (["adaptive", "robust"], {}, ["Two causes look alike.*never from this fit"]),
    ):
        with pytest.warns(RadiowlWarning) as caught:
            prepare(suite_of(file, estimators, told | galaxies))
        for warning, pattern in zip(caught, expected, strict=True):
            assert re.search(pattern, str(warning.message))

    names = ["adaptive", "robust", "optimal", "fao_linear", "hybrid_linear", "cbb_linear"]
    with pytest.warns(RadiowlWarning):
        results = response_and_leak(tmp_path, population, names, told | MEASURE)
    for name in ("adaptive", "robust"):
        assert results[name].tolist() == [pytest.approx(1, abs=0.01), pytest.approx(0, abs=0.005)]
    assert results["optimal"][1] > 0.05
    with pytest.warns(RadiowlWarning):  # The blur that the warning quotes, added in quadrature.
        fitted = response_and_leak(tmp_path, population, ["adaptive", "robust"], {"shape_error": 0.05})
    assert all(leak > 0.01 for _, leak in fitted.values())


@pytest.mark.slow
def test_on_manga_the_cures_for_turned_and_crossed_angles_work(tmp_path, reference_data):
    population, told = Population(2, 300_000, kind=manga(reference_data)), {"shape_error": 0.03}
    file = save(tmp_path, columns_of(population.observe()))
    for offset, pattern in ((93, "proxy angles are turned"), (0, "Change catalogue.offset_deg by 90°")):
        with pytest.warns(RadiowlWarning, match=pattern) as caught:
            prepare(suite_of(file, ["adaptive"], told, **{"catalogue.offset_deg": offset}))
        if offset:
            cure = float(re.search(r"offset_deg = ([\d.]+)", str(caught[0].message))[1])
            assert cure == pytest.approx(90, abs=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
@pytest.mark.parametrize("noise", ["rotations", "model"])
def test_its_noise_ensemble_leaves_no_power_in_an_unlensed_catalogue(tmp_path, noise):
    """With "model" there are angles alone, and unequal weights."""
    count = 400_000
    if noise == "rotations":
        file, galaxies = save(tmp_path, columns_of(discs(count))) | FLUXES, {}
    else:
        columns = mock.as_columns(
            *mock.square_degree(count), *mock.observe(1, count, polarised=lambda r: 0.5)
        )
        file = save(tmp_path, columns | {"w": np.random.default_rng(1).uniform(0.2, 2, count)})
        file, galaxies = file | {"catalogue.columns.weight": "w"}, MEASURE | {"shape_error": 0.05}
    changes = {"catalogue.noise": noise, "sky.cell_arcmin": 0.25, "monte_carlo.realisations": 24}
    tree = run(
        suite_of(file, ["adaptive"], galaxies, **changes), tmp_path / "out.zarr", threads=1, progress=False
    )
    spectra = tree["spectra"].to_dataset().sel(mode=["EE", "BB"]).squeeze("estimator")
    weight = spectra["error"] ** -2
    excess = (spectra["cl"] * weight).sum(["mode", "band"]) / np.sqrt(weight.sum(["mode", "band"]))
    print("excess power in σ:", excess.values.round(2))
    assert np.all(abs(excess) < 3)
