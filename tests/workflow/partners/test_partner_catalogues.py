"""Real optical shapes and real lenses, crossed with a radio catalogue."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import fit, load_config, run
from radiowl.workflow.surveys.preparation import prepare
from support.partner_skies import ThreeSurveys, write_mask
from support.suites import digests, write_toml

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]
IA, BIAS = ThreeSurveys.IA, ThreeSurveys.BIAS
SMALL = {"side": 32, "each": 20}


def ran(config, store):
    return run(config, store, threads=1, progress=False, overwrite=True)


def pulls_of(tree, estimator, pair):
    """The sum of a pair's EE over the bands, in units of its error."""
    spectra = tree["spectra"].to_dataset().sel(estimator=estimator, mode="EE", pair=pair, pair2=pair)
    return float(spectra["cl"].sum() / spectra["covariance"].sum() ** 0.5)


@pytest.mark.parametrize("self_pairs", [False, True])
def test_the_noise_of_shared_galaxies_is_removed_with_every_row_kept(tmp_path, self_pairs):
    sky = ThreeSurveys(1, amplitude=0)
    radio, optical = sky.radio_and_optical()
    config = sky.suite(tmp_path, radio, optical, changes={"monte_carlo.self_pairs": self_pairs})
    matched, unmatched = (
        ran(load_config(config, {"optical.match_arcsec": x}), tmp_path / f"{x}.zarr") for x in (1, 1e-4)
    )
    for estimator, pair in (("standard", "G1-O1"), ("adaptive", "I1-O1")):
        assert pulls_of(unmatched, estimator, pair) > (8 if estimator == "standard" else 4)
        assert abs(pulls_of(matched, estimator, pair)) < 3
    assert abs(pulls_of(matched, "adaptive", "G1-O1")) < 3
    assert (
        matched.attrs["partner_catalogues"]["optical"]["used"]
        == matched.attrs["catalogue"]["used"]
        == len(radio)
    )
    assert matched["partners/matched_share"].item() == pytest.approx(0.8, abs=0.005)
    by_chance = np.pi / 3600 * 40 / (600 / 128) ** 2
    assert matched["partners/chance_share"].item() == pytest.approx(by_chance, rel=0.25)
    assert not [x for x in matched.attrs["warnings"] if "match" in x or "flipped" in x]
    assert [x for x in unmatched.attrs["warnings"] if "Set optical.match_arcsec = 4." in x]


@pytest.mark.parametrize("frame", ["north-west", "north-east", "west-north"])
def test_a_wrong_optical_frame_is_named_with_the_right_one(tmp_path, frame):
    sky = ThreeSurveys(2, **SMALL)
    config = sky.suite(tmp_path, *sky.radio_and_optical(0.3), changes={"optical.catalogue.frame": frame})
    with pytest.warns(RadiowlWarning, match='flipped sign.* set optical.catalogue.frame = "east-north"'):
        prepare(config)


def test_two_surveys_that_are_given_as_two_bins_are_sent_to_the_optical_section(tmp_path):
    """Their discs have one angle error, whatever their shape, and no warning may say otherwise."""
    rng, count = np.random.default_rng(1), 60_000
    ratio = np.sqrt(0.04 + 0.96 * rng.random(count) ** 2)
    e = (1 - ratio) / (1 + ratio) * np.exp(2j * np.pi * rng.random(count))
    noise = rng.normal(size=(3, count, 2)) @ [1, 1j]
    stokes = -5 * e / abs(e) * np.exp(2j * rng.normal(0, np.radians(12), count)) + noise[0]
    places = dict(zip(("ra", "dec"), rng.uniform(0, 2, (2, count)), strict=True))
    radio, optical = (pd.DataFrame(places | {"e1": x.real, "e2": x.imag}) for x in e + 0.05 * noise[1:])
    both = pd.concat([radio.assign(Q=stokes.real, U=stokes.imag, survey=1), optical.assign(survey=2)])
    both.to_parquet(path := tmp_path / "both.parquet")
    columns = {"stokes_q": "Q", "stokes_u": "U", "bin": "survey"}
    settings = {"catalogue": {"path": str(path), "frame": "north-east", "columns": columns}}
    settings |= {"galaxies.shape_error": 0.05, "monte_carlo.estimators": ["standard"]}
    warnings = " ".join(
        prepare(load_config(settings | {"sky": {"geometry": "flat", "cell_arcmin": 2}})).notes
    )
    assert "give the one with no polarisation as [optical.catalogue]" in warnings
    assert "depend on shape" not in warnings


def test_exchanged_components_are_named(tmp_path):
    sky, columns = (
        ThreeSurveys(2, **SMALL),
        {"optical.catalogue.columns.e1": "g2", "optical.catalogue.columns.e2": "g1"},
    )
    with pytest.warns(RadiowlWarning, match="e1 and e2 were exchanged"):
        prepare(load_config(sky.suite(tmp_path, *sky.radio_and_optical()), columns))


def test_an_optical_survey_has_its_own_selection_response_templates_and_bins(tmp_path):
    sky, rng = ThreeSurveys(3, **SMALL), np.random.default_rng(0)
    radio, clean = sky.radio_and_optical()
    clean["zphot"], psf = rng.uniform(0.1, 2, len(clean)), rng.normal(0, 0.05, (len(clean), 2))
    raw = clean.assign(R=0.7, flags=0, psf1=psf[:, 0], psf2=psf[:, 1], pol_angle=1.0)
    raw[["g1", "g2"]] = 0.7 * clean[["g1", "g2"]] + 0.5 * psf
    raw = pd.concat([raw, raw[:999].assign(flags=4, g1=0.9)])
    bins = {
        "optical.catalogue.columns.z": "zphot",
        "optical.bin_edges": [0, 1, 3],
        "monte_carlo.realisations": 0,
    }
    cures = {"optical.catalogue.select": {"flags": 0}, "optical.catalogue.columns.response": "R"}
    cures["optical.catalogue.shape_templates"] = [["psf1", "psf2"]]
    expected = ran(load_config(sky.suite(tmp_path, radio, clean), bins), tmp_path / "clean.zarr")
    with pytest.warns(
        RadiowlWarning, match=r"For \[optical\]: .* Under \[optical.catalogue.select\], write flags = 0"
    ):
        prepare(config := sky.suite(tmp_path, radio, raw))
    found = ran(load_config(config, bins | cures), tmp_path / "raw.zarr")
    one, other = (x["partner_maps/optical_gamma2"] for x in (found, expected))
    assert one.sizes["optical_bin"] == 2
    assert (one - other).std() < 0.02 * other.std()
    assert found["partners/optical_template_amplitude"].values == pytest.approx(0.5, abs=0.1)
    assert found.attrs["partner_catalogues"]["optical"]["dropped"] == {"not flags = 0": 999}


@pytest.mark.parametrize("coverage", ["mask", "randoms", "randoms by bin"])
def test_the_shot_noise_of_lenses_and_of_their_randoms_is_removed(tmp_path, coverage):
    """The lenses are unclustered, and fill a half of the field. There are no more randoms than lenses."""
    sky = ThreeSurveys(4, amplitude=0, side=64, each=5)
    lenses, randoms = (x[x["dec"] > 0] for x in (sky.points(2, 5), sky.points(2, 6)))
    changes = {
        "lenses.catalogue.columns.z": "z",
        "lenses.bin_edges": [0.2, 0.4, 0.6],
        "monte_carlo.estimators": ["standard"],
        "monte_carlo.iterate": [],
    }
    if coverage == "mask":
        changes["lenses.mask"], randoms = (
            write_mask(tmp_path / "mask.fits", 1024, lambda ra, dec: dec > 0),
            None,
        )
    elif coverage == "randoms":
        randoms = randoms.drop(columns="z")
    config = sky.suite(tmp_path, sky.radio_and_optical()[0], None, lenses, randoms, changes)
    tree = ran(load_config(config, {"monte_carlo.realisations": 40}), tmp_path / "a.zarr")
    assert max(abs(pulls_of(tree, "standard", x)) for x in ("D1-D1", "D1-D2", "D2-D2", "G1-D1")) < 3
    shot = np.radians(600 / 128 / 60) ** 2 * np.array(
        {"mask": [1, 0], "randoms": [1.5, 0.5]}.get(coverage, [2, 0])
    )
    noise = tree["spectra/noise"].sel(mode="EE", estimator="standard", pair=["D1-D1", "D1-D2"]).mean("band")
    assert noise.values == pytest.approx(shot, abs=0.1 * shot[0])
    assert not [x for x in tree.attrs["warnings"] if "lenses" in x]


def test_coverage_that_does_not_fit_the_lenses_warns(tmp_path):
    sky = ThreeSurveys(4, amplitude=0, **SMALL)
    radio, lenses, randoms = sky.radio_and_optical()[0], sky.points(5, 5), sky.points(20, 6, False)
    with pytest.warns(RadiowlWarning, match="of the sky of lenses.randoms has no lenses"):
        prepare(sky.suite(tmp_path, radio, None, lenses[lenses["dec"] > -0.5], randoms))
    patchy = lenses[(lenses["dec"] > -0.5) | (lenses["z"] < 0.4)]
    bins = {"lenses.catalogue.columns.z": "z", "lenses.bin_edges": [0.2, 0.4, 0.6]}
    with pytest.warns(RadiowlWarning, match="has no lenses of bin 2"):
        prepare(sky.suite(tmp_path, radio, None, patchy, randoms.drop(columns="z"), bins))
    own = randoms[(randoms["dec"] > -0.5) | (randoms["z"] < 0.4)]
    assert not [
        x for x in prepare(sky.suite(tmp_path, radio, None, patchy, own, bins)).notes if "lenses" in x
    ]
    with pytest.warns(RadiowlWarning, match="lenses lie where lenses.randoms has no points"):
        prepare(sky.suite(tmp_path, radio, None, lenses, randoms[randoms["dec"] > -0.5]))


def test_a_flat_field_grows_to_hold_a_partner_that_overlaps_in_part(tmp_path):
    sky = ThreeSurveys(5, amplitude=3e-5)
    radio, optical = sky.radio_and_optical()
    radio, optical = radio[radio["dec"] < 1], optical[optical["dec"] > -1]
    config = load_config(sky.suite(tmp_path, radio, optical), {"sky.shape": None, "sky.centre_deg": None})
    tree = ran(config, tmp_path / "a.zarr")
    assert tree.attrs["partner_catalogues"]["optical"]["used"] == len(optical)
    errors = tree["spectra/error"].sel(estimator="standard", mode="EE").mean("band")
    assert errors.sel(pair="G1-O1") > 0.9 * errors.sel(pair="G1-G1")  # On one footprint it would be less.
    assert pulls_of(tree, "standard", "G1-O1") > 5


def test_the_commands_and_a_later_redshift_distribution(tmp_path, command):
    sky = ThreeSurveys(6, amplitude=2e-6)
    config = sky.suite(tmp_path, *sky.radio_and_optical(), sky.points(5, 5), sky.points(40, 6, False))
    settings = {
        "theory": {"bin_edges": [0, 8], "nz.z0": 0.8},
        "catalogue.compare_theory": True,
        "fit.k_max": 1,
    }
    suite = write_toml(
        tmp_path / "three.toml", load_config(config, settings).model_dump(exclude_defaults=True)
    )
    status, output = command("run", suite, "-o", "a.zarr")
    words = " ".join(output.split())
    assert status == 0
    for expected in (
        "radio sources with an optical match 79.9%",
        "Randoms of the lenses",
        "Signal to noise of the crosses",
    ):
        assert expected in words
    with pytest.warns(
        RadiowlWarning, match=r"no n\(z\) for \[optical\].* Set optical.nz_files, and run it again"
    ):
        assert fit("a.zarr")["analysis"].values.tolist() == ["shear", "joint"]
    assert command("export", "a.zarr", "-o", "a.sacc", "--estimator", "adaptive")[0] == 0
    before, z = digests("a.zarr/realisations"), np.linspace(0, 3, 100)
    np.savetxt("nz.txt", np.c_[z, z**2 * np.exp(-((z / 0.5) ** 1.5))])
    assert (
        command(
            "run",
            suite,
            "-o",
            "a.zarr",
            "--set",
            "optical.nz_files=[nz.txt]",
            "--set",
            "lenses.nz_files=[nz.txt]",
        )[0]
        == 0
    )
    assert digests("a.zarr/realisations") == before
    status, output = command(
        "fit", "a.zarr", "--set", "fit.parameters=[S8]", "--set", "fit.ia_parameters=[ia_amplitude]"
    )
    assert (status, "Significance of the intrinsic alignment" in output, "bias_1" in output) == (
        0,
        True,
        True,
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"optical.catalogue.frame": None}, "optical.catalogue.frame is required"),
        ({"optical.catalogue.columns.e1": "gamma1"}, "Set optical.catalogue.columns.e1 to one of"),
        ({"lenses.randoms": "nowhere.fits"}, "lenses.randoms: no file matches"),
        ({"lenses.randoms": None}, "Set lenses.mask or lenses.randoms"),
        ({"lenses.nz.z0": 0.3}, r"The n\(z\) of \[lenses\] has 5 bins, and its catalogue has 1"),
        ({"lenses.catalogue.columns.z": "z"}, "Bin 3 is empty. Change lenses.bin_edges"),
        ({"catalogue.noise": "model"}, "cannot simulate the galaxies"),
    ],
)
def test_partners_that_cannot_be_read_are_refused_by_their_own_keys(tmp_path, changes, words):
    sky = ThreeSurveys(7, side=16, each=10)
    config = sky.suite(tmp_path, *sky.radio_and_optical(), sky.points(2, 5), sky.points(9, 6, False))
    with pytest.raises(InputError, match=words):
        prepare(load_config(config, changes))


@pytest.mark.parametrize(
    "sky", [{"geometry": "flat", "cell_arcmin": 2}, {"nside": 1024}], ids=["flat", "healpix"]
)
def test_the_groups_of_cosmos_lens_its_galaxies(tmp_path, reference_data, sky):
    shapes = Table.read(reference_data / "cosmos/shapes.fits")
    ra, dec = (next(name for name in shapes.colnames if name.lower() == x) for x in ("ra", "dec"))
    shapes[ra, dec][::10].write(tmp_path / "randoms.fits")
    settings = {
        "catalogue": {"path": str(reference_data / "cosmos/shapes.fits"), "frame": "west-north"},
        "lenses": {
            "catalogue": {"path": str(reference_data / "cosmos/groups.csv")},
            "randoms": str(tmp_path / "randoms.fits"),
        },
        "sky": sky,
        "spectra": {"edges": [300, 1100, 2000] + [3500, 5000] * ("geometry" in sky)},
        "monte_carlo": {"estimators": ["standard"], "realisations": 20, "self_pairs": True},
    }
    significance = pulls_of(ran(load_config(settings), tmp_path / "a.zarr"), "standard", "G1-D1")
    print(f"G × D: {significance:.1f}σ")
    assert significance > 2


@pytest.mark.slow
def test_every_cross_of_three_catalogues_is_unbiased(tmp_path):
    """Only the field's edges give these skies any cosmic variance, so their scatter is the error."""
    shapes, found = 1 + IA, []
    factors = {"G1-O1": shapes, "I1-O1": IA * shapes, "O1-O1": shapes**2, "G1-D1": BIAS, "I1-D1": IA * BIAS}
    factors |= {"O1-D1": shapes * BIAS, "D1-D1": BIAS**2}
    for seed in range(10, 34):
        sky = ThreeSurveys(seed, amplitude=1.5e-6, side=96)
        config = sky.suite(tmp_path, *sky.radio_and_optical(), sky.points(10, 5), sky.points(30, 6, False))
        found.append(sky.over_expected(ran(config, tmp_path / "a.zarr"), factors)[0])
    found = np.array(found) / [[[shapes, 1, 1, shapes, 1, 1, 1], [1] * 7]]  # standard's G holds the IA.
    bias, error = found.mean(axis=0) - 1, found.std(axis=0, ddof=1) / len(found) ** 0.5
    for name, own, doubt in zip(("standard", "adaptive"), bias, error, strict=True):
        print(name, *(f"{pair}: {x:+.1%} ± {y:.1%};" for pair, x, y in zip(factors, own, doubt, strict=True)))
    assert np.nanmax(np.abs(bias) / error) < 3.5
