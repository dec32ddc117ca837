"""Mistakes that a catalogue's values give away. Each warning's cure is tried."""

import tomllib

import numpy as np
import pytest
from astropy.table import Table

from radiowl import RadiowlWarning
from support import mock_catalogue
from support.readings import COLUMNS, SETTINGS, assert_same, reduce
from support.suites import run_suite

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
