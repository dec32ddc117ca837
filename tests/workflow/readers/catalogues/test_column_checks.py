"""Mistakes that a catalogue's values give away. Each warning's cure is tried."""

import tomllib

import numpy as np
import pytest
from astropy.table import Table, vstack

from radiowl import InputError, RadiowlWarning
from support import mock_catalogue
from support.readings import COLUMNS, SETTINGS, assert_same, reduce
from support.suites import run_suite, write_toml

E = COLUMNS["e1"] + 1j * COLUMNS["e2"]
DISTORTION = 2 * E / (1 + np.abs(E) ** 2)
ALL_RA = COLUMNS | {"ra": np.linspace(0.5, 359.5, 400)}
STOKES = {k: v for k, v in COLUMNS.items() if k != "pol_angle"} | {
    "stokes_q": np.cos(2 * np.radians(COLUMNS["pol_angle"])),
    "stokes_u": np.sin(2 * np.radians(COLUMNS["pol_angle"])),
}


def save(folder, columns, name="a.fits"):
    Table(columns).write(folder / name, overwrite=True)
    return folder / name


def marked(columns, names, code):
    return columns | {name: np.where(np.arange(400) < 40, code, columns[name]) for name in names}


MISTAKES = {
    "angles in radians": (
        COLUMNS,
        COLUMNS | {"pol_angle": np.radians(COLUMNS["pol_angle"])},
        "may be radians",
        {"catalogue.units.pol_angle": "rad"},
    ),
    "positions in radians": (
        COLUMNS,
        COLUMNS | {name: np.radians(COLUMNS[name]) for name in ("ra", "dec")},
        "may be radians",
        {"catalogue.units.ra": "rad", "catalogue.units.dec": "rad"},
    ),
    "hours": (
        ALL_RA,
        ALL_RA | {"ra": ALL_RA["ra"] / 15},
        "may be hours",
        {"catalogue.units.ra": "hourangle"},
    ),
    "distortions": (
        COLUMNS,
        COLUMNS | {"e1": DISTORTION.real, "e2": DISTORTION.imag},
        "distortions",
        {"catalogue.shape_definition": "distortion"},
    ),
    "a code in Q and U": (
        marked(STOKES, ["stokes_q", "stokes_u"], np.nan),
        marked(STOKES, ["stokes_q", "stokes_u"], -999),
        r"exactly -999 for 10.0%.*catalogue.missing = \[-999\]",
        {"catalogue.missing": [-999]},
    ),
    "a code in the weight": (
        marked(COLUMNS, ["w"], np.nan),
        marked(COLUMNS, ["w"], 9999),
        "w is exactly 9999",
        {"catalogue.missing": [9999]},
    ),
}


@pytest.mark.parametrize(("right", "wrong", "warning", "cure"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_warns_and_its_cure_gives_the_right_result(tmp_path, right, wrong, warning, cure):
    settings = {"sky.geometry": "healpix", "sky.nside": 64}
    if "stokes_q" in right:
        settings |= {"catalogue.columns.pol_angle": None} | {
            f"catalogue.columns.{x}": x for x in ("stokes_q", "stokes_u")
        }
    with pytest.warns(RadiowlWarning, match=warning):
        reduce(save(tmp_path, wrong), settings)
    assert_same(
        reduce(tmp_path / "a.fits", settings | cure), reduce(save(tmp_path, right, "b.fits"), settings)
    )


def overlapping_tiles(folder, count):
    """Two tiles share a fifth of the sources, each measured again 0.2″ away."""
    columns = mock_catalogue.small(count)
    again = columns | {"dec": columns["dec"] + np.random.default_rng(1).normal(0, 0.2 / 3600, count)}
    first = columns["ra"] < 150.6
    save(folder, Table(columns)[first], "tile1.fits")
    save(folder, Table(again)[columns["ra"] > 150.4], "tile2.fits")
    once = columns | {"dec": np.where(first, columns["dec"], again["dec"])}
    return str(folder / "tile*.fits"), once, np.count_nonzero(np.abs(columns["ra"] - 150.5) < 0.1)


def test_sources_listed_twice_are_counted_and_one_is_kept(tmp_path):
    tiles, once, shared = overlapping_tiles(tmp_path, 1000)
    with pytest.warns(RadiowlWarning, match=f"{shared} sources lie within 1″"):
        reduce(tiles)
    assert_same(reduce(tiles, {"catalogue.duplicates": "keep_one"}), reduce(save(tmp_path, once)))


def b_mode_chance(path, store, changes=None):
    settings = {"sky.geometry": "flat", "sky.cell_arcmin": 1.5, "monte_carlo.realisations": 24}
    settings |= {"catalogue.path": path, "monte_carlo.estimators": ["standard"], "monte_carlo.iterate": []}
    tree = run_suite("catalogue", store, SETTINGS | settings | (changes or {}))
    return tree["spectra/b_mode_probability"].item()


@pytest.mark.filterwarnings("ignore:.*(lie within|aliases)")
@pytest.mark.slow
def test_sources_listed_twice_fail_the_b_mode_test_until_one_is_kept(tmp_path):
    tiles = overlapping_tiles(tmp_path, 20_000)[0]
    with pytest.warns(RadiowlWarning, match="has B modes"):
        assert b_mode_chance(tiles, tmp_path / "twice.zarr") < 1e-3
    assert b_mode_chance(tiles, tmp_path / "once.zarr", {"catalogue.duplicates": "keep_one"}) > 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("error::radiowl.RadiowlWarning", "ignore:.*aliases")
def test_clean_catalogues_give_no_warning(tmp_path):
    """Any other warning is an error here. The p-values must also be spread evenly."""
    from scipy import stats

    chances = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        ra, dec = mock_catalogue.positions(rng, 100_000)
        fields = [mock_catalogue.field_at(x, ra, dec) for x in mock_catalogue.sky(rng, 300, 1e-4)]
        path = save(tmp_path, mock_catalogue.galaxies(rng, ra, dec, *fields))
        sky = {"sky.geometry": "healpix", "sky.nside": 256, "spectra.lmax": 321, "sky.cell_arcmin": None}
        chances.append(b_mode_chance(path, tmp_path / f"{seed}.zarr", sky))
    print("B-mode p-values:", np.sort(chances).round(3))
    assert stats.kstest(chances, "uniform").pvalue > 0.01


@pytest.mark.extended
def test_a_first_suite_runs_once_the_frame_is_chosen_and_keeps_text_as_text(tmp_path, command):
    nasty = 'a"\\\n[sky]\nnside = 1'
    names = {"ra": "RAJ2000", "dec": "DEJ2000"}
    path = tmp_path / 'my "sources".parquet'
    Table({names.get(k, k): v for k, v in COLUMNS.items()} | {nasty: COLUMNS["w"]}).write(path)
    status, text = command("init", "catalogue", "--from", path)
    suite = tomllib.loads(text)
    assert (status, suite["catalogue"]["path"], suite["sky"]["geometry"]) == (0, str(path), "flat")
    assert suite["catalogue"]["columns"] == names | {
        "e1": "e1",
        "e2": "e2",
        "pol_angle": "pol_angle",
        "weight": "w",
    }
    (tmp_path / "suite.toml").write_text(text)
    status, output = command("run", tmp_path / "suite.toml")
    assert (status, "catalogue.frame is required" in output) == (2, True)
    (tmp_path / "suite.toml").write_text(text.replace("# frame", "frame"))
    assert command("run", tmp_path / "suite.toml", "--set", "monte_carlo.realisations=4")[0] == 0


def fluxes(seed=0):
    """I in Jy, with Q and U at 5% of it and a noise of 1 μJy."""
    rng = np.random.default_rng(seed)
    total = 1e-4 * (1 + rng.pareto(1.2, 400))
    noisy = {x: 0.05 * total * STOKES[x] + rng.normal(0, 1e-6, 400) for x in ("stokes_q", "stokes_u")}
    return STOKES | noisy | {"I": total, "rms": np.full(400, 1e-6)}


FLUXES = {
    "catalogue.columns": {"pol_angle": None, "stokes_i": "I", "stokes_error": "rms"}
    | {x: x for x in ("stokes_q", "stokes_u")}
}


@pytest.mark.parametrize(
    ("in_mjy", "warning"),
    [
        (["stokes_q", "stokes_u"], "cannot exceed Stokes I"),
        (["I"], "far less than"),
        (["rms"], "noise alone"),
    ],
)
def test_fluxes_in_two_units_are_named_and_catalogue_units_mends_them(tmp_path, in_mjy, warning):
    right = fluxes()
    path = save(tmp_path, right | {name: 1000 * right[name] for name in in_mjy})
    with pytest.warns(RadiowlWarning, match=f"{warning}.*catalogue.units"):
        reduce(path, FLUXES)
    names = {"stokes_q": "stokes_q", "stokes_u": "stokes_u", "stokes_i": "I", "stokes_error": "rms"}
    units = {"catalogue.units": {role: "mJy" if name in in_mjy else "Jy" for role, name in names.items()}}
    cured, clean = reduce(path, FLUXES | units), reduce(save(tmp_path, right, "b.fits"), FLUXES)
    assert cured.notes == clean.notes
    np.testing.assert_allclose(*(x.groups()["leakage"]["false_shear"] for x in (cured, clean)), rtol=1e-4)


@pytest.mark.parametrize(
    ("spoilt", "cause"),
    [
        ({"I": np.log10(fluxes()["I"])}, "no source has a Stokes I above 0 in I"),
        ({"I": np.zeros(400)}, "no source has a Stokes I above 0 in I"),
        (dict.fromkeys(("stokes_q", "stokes_u"), np.zeros(400)), "stokes_q = stokes_u = 0 in all 400 rows"),
        ({"stokes_u": np.full(400, np.nan)}, "stokes_u is missing in all 400 rows"),
    ],
)
def test_fluxes_that_no_source_can_have_are_refused_with_their_cause(tmp_path, spoilt, cause):
    with pytest.raises(InputError, match=cause):
        reduce(save(tmp_path, fluxes() | spoilt), FLUXES | {"monte_carlo.estimators": ["standard", "robust"]})


@pytest.mark.parametrize(("code", "scatter"), [(-9, 0.1), (-9, 0), (0, 0.1), (-1, 0), (-5.5, 1)])
def test_a_code_in_both_responses_gets_one_warning(tmp_path, code, scatter):
    response = np.where(np.arange(400) < 12, code, np.random.default_rng(0).normal(0.8, scatter, 400))
    path = save(tmp_path, COLUMNS | {"R11": response, "R22": response})
    with pytest.warns(RadiowlWarning):
        notes = reduce(path, {"catalogue.columns.response": ["R11", "R22"]}).notes
    assert [x[:40] for x in notes if "R11" in x] == [
        f"R11 and R22 are exactly {code} for 3.0% of the so"[:40]
    ]


@pytest.mark.filterwarnings("error::radiowl.RadiowlWarning")
@pytest.mark.parametrize(
    "weight",
    [
        np.minimum(np.random.default_rng(0).lognormal(0, 1, 400), 2),  # capped, as lensfit's is
        np.random.default_rng(0).lognormal(0, 1, 400),
        np.where(np.arange(400) < 30, 9.0, 1.0),  # a deep field
    ],
)
def test_ordinary_weights_get_no_warning(tmp_path, weight):
    assert not reduce(save(tmp_path, COLUMNS | {"w": weight}), {"monte_carlo.estimators": ["standard"]}).notes


def test_a_few_heavy_rows_are_named_and_the_cut_that_is_advised_removes_them(tmp_path):
    path = save(tmp_path, COLUMNS | {"w": np.r_[1e6, 2e6, COLUMNS["w"][2:]]})
    with pytest.warns(RadiowlWarning, match=r"w reaches 2e\+06.*400 sources count as 2.*w = { max = 4 }"):
        reduce(path)
    assert_same(
        reduce(path, {"catalogue.select.w.max": 4}), reduce(save(tmp_path, Table(COLUMNS)[2:], "b.fits"))
    )


@pytest.mark.extended
def test_heavy_rows_are_not_blamed_on_the_bands(tmp_path, command):
    columns = mock_catalogue.small(60_000)
    columns["w"][:3] = 1e9
    changes = SETTINGS | {
        "catalogue.path": save(tmp_path, columns),
        "sky.geometry": "flat",
        "sky.cell_arcmin": 2,
    }
    status, output = command("plan", write_toml(tmp_path / "a.toml", changes))
    assert (status, "nearly all of w, the weight" in output, "too narrow" in output) == (2, True, False), (
        output
    )


@pytest.mark.parametrize("name", ["a.fits", "a.csv", "a.hdf5"])
def test_the_column_that_tells_sheared_copies_apart_is_named(tmp_path, name):
    steps = {"1m": -0.01, "1p": 0.01, "ns": 0}
    copies = [
        Table(COLUMNS | {"e1": COLUMNS["e1"] + g, "step": [x] * 400, "id": np.arange(400) + 400 * k})
        for k, (x, g) in enumerate(steps.items())
    ]
    vstack(copies).write(tmp_path / name, **({"path": "data"} if "hdf5" in name else {}))
    for changes in ({}, {"catalogue.duplicates": "keep_one"}):
        with pytest.warns(
            RadiowlWarning, match='differ in step, which holds 1m, 1p, ns.*catalogue.select.*step = "ns"'
        ):
            reduce(tmp_path / name, changes)
    assert_same(
        reduce(tmp_path / name, {"catalogue.select.step": "ns"}), reduce(save(tmp_path, COLUMNS, "b.fits"))
    )


@pytest.mark.extended
def test_shapes_that_start_from_an_images_up_are_named_as_a_cause(tmp_path):
    """At Dec 65°, north turns by sin(Dec) for each degree of RA."""
    rng = np.random.default_rng(0)
    columns = mock_catalogue.galaxies(rng, rng.uniform(155, 165, 20_000), rng.uniform(63, 67, 20_000))
    e = (columns["e1"] + 1j * columns["e2"]) * np.exp(2j * np.radians(0.9 * (columns["ra"] - 160)))
    with pytest.warns(RadiowlWarning, match="Faraday rotation turns the proxy.*image's up"):
        reduce(save(tmp_path, columns | {"e1": e.real, "e2": e.imag}), {"sky.cell_arcmin": 10})
