"""`sources`, in Python and as a command."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import radiowl
from radiowl.catalogues.frames import signs_to_north_west
from radiowl.workflow import estimate, load_config, simulate, sources
from radiowl.workflow.surveys.preparation import prepare
from radiowl.workflow.surveys.simulated import drawn_sources
from support import mock_catalogue

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]

SKIES = {
    "healpix": "[sky]\nnside = 48\narea_deg2 = 3000\n[galaxies]\ndensity_arcmin2 = 0.002\n",
    # So near the pole, each source's north is far from the plane's.
    "flat": '[sky]\ngeometry = "flat"\ncell_arcmin = 20\nshape = [24, 32]\ncentre_deg = [359, 80]\n'
    "[galaxies]\ndensity_arcmin2 = 0.06\n",
}
PAPER = "polarised_fraction = 0.7\nshape_error = 0.03\nunresolved_shear = 'theory'\n"
DISCS = PAPER + 'shapes = "discs"\nalignment = "turn"\n[radio]\npeak_fraction = 0.1\n'
REST = '[theory]\nbin_edges = [0.0, 1.0, 20.0]\n[monte_carlo]\nestimators = ["standard", "cbb_linear"]\n'
READ = {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".fits": lambda path: Table.read(path).to_pandas()}


def mock_suite(folder, sky="flat", galaxies=PAPER):
    (path := folder / "mock.toml").write_text(SKIES[sky] + galaxies + REST)
    return path


def maps_of(config, names, **options):
    maps = estimate(simulate(config, **options), names).isel(realisation=0).compute()
    return (maps["gamma1"] + 1j * maps["gamma2"]).swap_dims(cell="pixel")


def cell_sums(table, config, *values):
    """Each of these summed with the sources' weights in each (bin, cell), from their places alone."""
    geometry = prepare(config).survey.geometry
    pixel = geometry.locate(table["ra"].values, table["dec"].values)[0]
    assert np.isin(pixel, geometry.pixel).all()
    sums = np.zeros((len(values), int(table["bin"].max()), len(geometry.pixel)), complex)
    for out, x in zip(sums, values, strict=True):
        place = table["bin"].values - 1, np.searchsorted(geometry.pixel, pixel)
        np.add.at(out, place, (table["weight"] * x).values)
    return sums


@pytest.mark.parametrize("sky", SKIES)
def test_a_mocks_sources_are_the_galaxies_that_simulate_adds_up(tmp_path, sky):
    config = load_config(mock_suite(tmp_path, sky))
    table, mock = (
        sources(config, realisation=3).compute(),
        simulate(config, realisations=[3]).isel(realisation=0),
    )
    has_angle, p = table["p"].notnull(), table["p"].fillna(0)
    expected = {
        "count": has_angle,
        "count_all": 1,
        "e_all": table["e"],
        "conj_e_p2": table["e"].conj() * p**2,
        "gamma2": table["true_shear"].imag,
        "ia1": table["true_ia"].real,
    }
    sums = dict(zip(expected, cell_sums(table, config, *expected.values()), strict=True))
    for name, total in sums.items():
        count = 1 if "count" in name else mock["count" if name == "conj_e_p2" else "count_all"]
        np.testing.assert_allclose(total, mock[name] * count, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("sky", SKIES)
def test_places_fill_the_cells_evenly_and_depend_on_the_mock_but_not_on_the_pieces(
    tmp_path, sky, monkeypatch
):
    config = load_config(mock_suite(tmp_path, sky))
    whole, other = (sources(config, realisation=number).compute() for number in (0, 1))
    assert len(set(whole["ra"].values) & set(other["ra"].values)) < 0.02 * whole.sizes["source"]
    finer = {"sky.nside": 96} if sky == "healpix" else {"sky.cell_arcmin": 10, "sky.shape": [48, 64]}
    quarters = prepare(load_config(config, finer)).survey.geometry.locate(
        whole["ra"].values, whole["dec"].values
    )[0]
    counts = np.unique(quarters, return_counts=True)[1]
    assert counts.mean() == pytest.approx(
        cell_sums(whole, config, 1).real.sum(axis=(0, 1)).mean() / 4, rel=0.02
    )
    assert counts.var() == pytest.approx(counts.mean(), rel=0.1)

    monkeypatch.setattr(drawn_sources, "_PIECE", 5000)
    pieces = sources(config)
    assert len(pieces.chunks["source"]) > 6
    assert pieces.compute().sortby(["bin", "ra", "dec"]).identical(whole.sortby(["bin", "ra", "dec"]))


@pytest.mark.parametrize(
    ("sky", "galaxies", "suffix", "frame"),
    [
        ("flat", PAPER, ".csv", "west-north"),
        ("healpix", PAPER, ".fits", "north-east"),
        ("flat", DISCS, ".parquet", "east-north"),
        ("healpix", DISCS, ".fits", "west-north"),
    ],
)
def test_a_mock_that_is_written_and_read_back_gives_its_own_maps(
    command, tmp_path, sky, galaxies, suffix, frame
):
    suite = mock_suite(tmp_path, sky, galaxies)
    status, printed = command("sources", suite, "-o", f"out/m{suffix}", "--realisation", 2, "--frame", frame)
    assert status == 0, printed
    written, mock = load_config(tmp_path / "out/m.toml"), load_config(suite)
    names = ["standard", "cbb_linear"][: 2 if galaxies == PAPER else 1]
    read, drawn = maps_of(written, names), maps_of(mock, names, realisations=[2])
    np.testing.assert_allclose(read, drawn.sel(pixel=read["pixel"]), atol=1e-6)
    assert written.theory == mock.theory
    assert written.galaxies.unresolved_shear == pytest.approx(
        [x.unresolved_shear for x in prepare(mock).sampler.models], abs=1e-6
    )
    assert written.has_own_redshifts
    assert not [note for note in prepare(written).notes if "is not used" in note]
    assert np.all(prepare(written).survey.couplings.pixel_window == 1)

    before, after = sources(mock, realisation=2).compute(), sources(written).compute()
    assert np.array_equal(after["row"], np.arange(before.sizes["source"]))
    for name in set(before.data_vars) - {"true_shear", "true_ia"}:
        np.testing.assert_allclose(after[name], before[name], rtol=1e-5, atol=1e-5, err_msg=name)
    assert ("total_snr" in before) == (galaxies == DISCS)


@pytest.mark.parametrize(
    ("galaxies", "name"),
    [
        *((PAPER, name) for name in ("standard", "cbb_linear", "fao_linear", "hybrid_linear", "robust")),
        *((DISCS, name) for name in ("robust", "adaptive")),
    ],
)
def test_the_sources_shears_add_up_to_the_estimators_map(tmp_path, galaxies, name):
    config = load_config(mock_suite(tmp_path, "flat", galaxies))
    if config.radio and name == "robust":  # See `Weights.for_drawn_galaxies`.
        config = load_config(config, {"galaxies.unresolved_shear": 0.0})
    table = sources(config, estimator=name).compute()
    counted = 1 if name in ("standard", "adaptive") else table["p"].notnull()
    shear, response, count = cell_sums(table, config, table["shear"], table["response"], counted)
    mean_response = response.sum(axis=1, keepdims=True) / count.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(mean_response, 1, atol=0.1)
    expected = maps_of(config, name, realisations=1)
    np.testing.assert_allclose(shear / np.maximum(count, 1) / mean_response, expected, atol=2e-5)


@pytest.fixture
def catalogue(tmp_path):
    """Two files of rows that radiowl did not draw, with some to cut and some to calibrate."""
    rng, table = np.random.default_rng(0), pd.DataFrame(mock_catalogue.small(6000))
    table = table.assign(
        Size=rng.random(6000), flag=rng.random(6000) < 0.2, m=0.25, z=rng.uniform(0.1, 3, 6000)
    )
    table = table.assign(name="x", id=2**60 + np.arange(6000))
    table[:2500].to_parquet(tmp_path / "a.parquet")
    table[2500:].to_csv(tmp_path / "b.csv", index=False)
    (suite := tmp_path / "real.toml").write_text(
        '[catalogue]\npath = ["a.parquet", "b.csv"]\nframe = "north-east"\nselect = { flag = false }\n'
        'columns = { weight = "w", shear_bias = "m", z = "z" }\n[sky]\ngeometry = "flat"\ncell_arcmin = 6\n'
        + REST
    )
    return suite, table


def test_a_catalogues_sources_are_selected_calibrated_and_numbered_through_its_files(catalogue):
    config, rows = load_config(catalogue[0]), catalogue[1][~catalogue[1]["flag"]]
    table = sources(config, columns=["size"], estimator="cbb_linear").compute()
    assert np.array_equal(table["row"], rows.index)
    np.testing.assert_allclose(
        table[["size", "z", "weight"]].to_array(), rows[["Size", "z", "w"]].T, rtol=1e-6
    )
    np.testing.assert_allclose(abs(table["e"]), np.hypot(rows["e1"], rows["e2"]) / 1.25, rtol=1e-5)
    assert np.array_equal(table["bin"], 1 + (rows["z"] >= 1))
    shear, weight = cell_sums(table, config, table["shear"], table["response"])
    np.testing.assert_allclose(shear, weight * maps_of(config, "cbb_linear").values, atol=1e-4)
    assert all(variable.attrs["long_name"] for variable in table.variables.values())


@pytest.mark.parametrize("suffix", READ)
def test_a_catalogues_file_has_its_shapes_in_treecorrs_frame_and_no_suite(
    command, catalogue, tmp_path, suffix
):
    suite, rows = catalogue[0], catalogue[1][~catalogue[1]["flag"]]
    status, printed = command(
        "sources", suite, "-o", f"real{suffix}", "--column", "Size", "--estimator", "standard"
    )
    assert (status, f"{len(rows):,} sources" in printed, "suite" in printed.splitlines()[-1]) == (
        0,
        True,
        False,
    )
    table = READ[suffix](tmp_path / f"real{suffix}")
    signs = signs_to_north_west("north-east") * signs_to_north_west("west-north")
    np.testing.assert_allclose(table[["e1", "e2"]], rows[["e1", "e2"]] * signs / 1.25, atol=1e-6)
    np.testing.assert_allclose(table[["gamma1", "gamma2", "Size"]], table[["e1", "e2", "Size"]], atol=1e-6)
    np.testing.assert_allclose(
        np.cos(np.radians(2 * (table["intrinsic_angle"] - rows["pol_angle"].values))), -1, atol=1e-6
    )


@pytest.mark.parametrize(
    ("is_mock", "arguments", "words"),
    [
        (True, ["-o", "mock.parquet"], "would replace mock.toml"),
        (True, ["-o", "m.txt"], "must end in .parquet, .fits or .csv"),
        (True, ["--estimator", "cbb"], "Use cbb_linear"),
        (True, ["--estimator", "optimal"], "Use adaptive"),
        (True, ["--estimator", "adaptve"], "adaptive"),
        (True, ["--frame", "north"], "west-north"),
        (True, ["--column", "size"], "Only a catalogue"),
        (False, ["-o", "a.parquet"], "own input files"),
        (False, ["--realisation", "1"], "one realisation"),
        (False, ["--column", "sise"], "has no column sise"),
        (False, ["--column", "name"], "holds text"),
        (False, ["--column", "id"], "too long to carry"),
        (False, ["--column", "E1"], "of its own"),
        (False, ["--column", "z"], "of its own"),
        (False, ["--column", "=1+1", "-o", "m.csv"], "formula"),
        (False, ["--column", "größe", "-o", "m.fits"], "FITS"),
    ],
)
def test_bad_input_is_refused_and_no_file_changes(command, catalogue, tmp_path, is_mock, arguments, words):
    suite = mock_suite(tmp_path) if is_mock else catalogue[0]
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, printed = command("sources", suite, "-o", "m.parquet", *arguments)
    assert status == 2
    assert words in printed
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_another_mock_may_take_the_place_of_the_last_unless_its_suite_was_edited(command, tmp_path):
    arguments = "sources", mock_suite(tmp_path), "-o", "m.parquet", "--realisation"
    assert [command(*arguments, number)[0] for number in (0, 1)] == [0, 0]
    (tmp_path / "m.toml").write_text((tmp_path / "m.toml").read_text() + "# mine\n")
    assert command(*arguments, 2)[0] == 2


def test_faint_and_bright_sources_each_give_the_shear_once_divided_by_their_response():
    """On discs that radiowl did not draw. Both signs of the shear act on each, to cancel its noise."""
    rng, count, shear = np.random.default_rng(1), 300_000, 0.05

    def noise(size):
        return size * (rng.normal(size=count) + 1j * rng.normal(size=count))

    cosine, axis, snr = (
        rng.random(count),
        np.exp(2j * np.pi * rng.random(count)),
        20 * rng.random(count) ** (-1 / 1.2),
    )
    ratio = np.sqrt(cosine**2 + 0.04 * (1 - cosine**2))
    shape, error = (1 - ratio) / (1 + ratio) * axis, noise(0.03)
    stokes = -0.08 * (1 - cosine**2) * snr * axis * np.exp(
        2j * np.radians(12) * rng.normal(size=count)
    ) + noise(1)
    known = {"shape_error": 0.03, "polarised_snr": abs(stokes)[:, None], "total_snr": snr[:, None]}
    plus, minus = (
        radiowl.estimate(
            "adaptive",
            ((shape + g) / (1 + g * shape) + error)[:, None],
            np.angle(-stokes)[:, None] / 2,
            **known,
        )
        for g in (shear, -shear)
    )
    for subset, plain in ((snr < 30, (0, 0.7)), (snr > 100, (1.5, 5))):
        assert plain[0] < plus.shear.real[subset].mean() / shear < plain[1]
        found = [x.shear.real[subset].sum() / x.response[subset].sum() for x in (plus, minus)]
        assert (found[0] - found[1]) / 2 == pytest.approx(shear, rel=0.02)


def test_an_estimators_response_is_not_taken_for_a_calibration_of_the_shapes(command, tmp_path):
    assert command("sources", mock_suite(tmp_path), "-o", "m.parquet", "--estimator", "robust")[0] == 0
    assert not [note for note in prepare(load_config(tmp_path / "m.toml")).notes if "calibrated" in note]
