"""[catalogue.select], and the warnings about columns that a pipeline meant to be used."""

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import load_config
from support.readings import COLUMNS, assert_same, reduce

ROW = np.arange(len(COLUMNS["ra"]))
EXTRA = {
    "flags": 4 * (ROW % 10 == 0),
    "snr": (ROW % 8 / 10).astype("f4"),
    "kind": np.array(["S", "M", "C x"])[ROW % 3],
    "is.good": ROW % 7 > 0,
}
RULES = {"flags": 0, "snr": {"min": 0.1, "max": 0.6}, "kind": ["S", "C x"], "is.good": True}
KEPT = (ROW % 10 > 0) & (ROW % 8 >= 1) & (ROW % 8 <= 6) & (ROW % 3 != 1) & (ROW % 7 > 0)
STANDARD = {"monte_carlo.estimators": ["standard"]}
pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")


@pytest.fixture
def table(tmp_path):
    Table(COLUMNS | EXTRA).write(tmp_path / "a.fits")
    return tmp_path / "a.fits"


@pytest.fixture(scope="module")
def by_hand(tmp_path_factory):
    path = tmp_path_factory.mktemp("selected") / "a.parquet"
    pd.DataFrame(COLUMNS)[KEPT].to_parquet(path)
    return reduce(path)


@pytest.mark.parametrize("name", ["a.fits", "a.parquet", "a.csv", "a.ecsv", "a.hdf5", "a.xml"])
def test_rules_keep_the_same_rows_in_every_format_and_count_the_rest(tmp_path, by_hand, name):
    """A flagged row may hold anything."""
    whole = Table(COLUMNS | EXTRA | {"dec": np.where(EXTRA["flags"], -999, COLUMNS["dec"])})
    whole.write(
        tmp_path / name,
        **({"path": "data"} if "hdf5" in name else {"format": "votable"} if "xml" in name else {}),
    )
    found = reduce(tmp_path / name, {"catalogue.select": RULES})
    assert_same(found, by_hand)
    assert list(found.rows["dropped"].items())[:2] == [("not flags = 0", 40), ("not snr ≥ 0.1 and ≤ 0.6", 90)]
    assert sum(found.rows["dropped"].values()) == np.count_nonzero(~KEPT)


def test_an_override_changes_one_rule_and_keeps_its_letter_case(tmp_path):
    (tmp_path / "a.toml").write_text(
        '[catalogue.select]\nflags = 0\nSNR = { min = 5, max = 9 }\nkind = "S"\n'
    )
    changes = ["catalogue.select.SNR.min=7", "catalogue.select.kind=[S,M]", "catalogue.select.flags=none"]
    assert load_config(tmp_path / "a.toml", changes).catalogue.select == {
        "SNR": {"min": 7, "max": 9},
        "kind": ["S", "M"],
    }


def test_an_override_in_another_letter_case_is_refused(tmp_path):
    (tmp_path / "a.toml").write_text("[catalogue.select]\nSNR = { min = 5 }\n")
    with pytest.raises(InputError, match="a rule for SNR, and --set one for snr"):
        load_config(tmp_path / "a.toml", ["catalogue.select.snr.min=3"])


@pytest.mark.parametrize("name", ["a.fits", "a.parquet", "a.csv"])
def test_text_and_long_integers_are_compared_exactly(tmp_path, name):
    extra = {"tile": np.array(["012", "12", "1E05", "2A05"])[ROW % 4], "id": 2**60 + ROW, "zbin": ROW % 2}
    Table(COLUMNS | extra).write(tmp_path / name)
    for rule, kept in (
        ({"tile": "012"}, 100),
        ({"tile": ["1E05", 12]}, 300),
        ({"id": [2**60 + k for k in range(1, 201, 2)]}, 100),
        ({"zbin": "1"}, 200),
    ):
        settings = STANDARD | {"catalogue.select": rule, "catalogue.columns.bin": "zbin"}
        assert reduce(tmp_path / name, settings).rows["used"] == kept


def test_a_cut_on_a_response_is_no_calibration(tmp_path):
    pd.DataFrame(COLUMNS | {"R": 0.7}).to_parquet(tmp_path / "a.parquet")
    (note,) = reduce(tmp_path / "a.parquet", STANDARD | {"catalogue.select.R.min": 0.3}).notes
    assert "taken as calibrated" in note


def test_labels_of_bins_come_from_the_rows_that_are_kept(tmp_path):
    pd.DataFrame(COLUMNS | EXTRA | {"zbin": np.where(EXTRA["flags"], 9.5, 3)}).to_parquet(
        tmp_path / "a.parquet"
    )
    settings = {"catalogue.select.flags": 0, "catalogue.columns.bin": "zbin"}
    assert reduce(tmp_path / "a.parquet", settings).rows["bin_labels"] == [3]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"flag": 0}, "has no column flag. In catalogue.select, name one of: ra,"),
        ({"flags": 0, "kind": "s"}, 'no row of .* has kind = "s". That column begins with S, M, C x'),
        ({"snr": "__import__('os').abort()"}, "no row of .* has snr = "),
        ({"flags": 4, "ra": {"max": 150.000001}}, "no row of|no usable source"),
        ({"snr": {"min": 2, "max": 1}}, "has no range for snr"),
        ({"snr": {"above": 2}}, "has no range for snr"),
        ({"flags": 10**400}, "should give flags a number"),
        ({"kind": []}, "should give kind a number"),
    ],
)
def test_a_bad_rule_is_refused(table, rules, message):
    with pytest.raises(InputError, match=message):
        reduce(table, {"catalogue.select": rules})


@pytest.mark.parametrize(
    ("extra", "words", "cure"),
    [
        ({"FLAGS": 0}, "write FLAGS = 0", {"catalogue.select.FLAGS": 0}),
        ({"fitclass": -9}, "or list the values", {"catalogue.select.fitclass": [0, -9]}),
        (
            {"R11": 0.7, "R22": 0.7},
            'response = ["R11", "R22"]',
            {"catalogue.columns.response": ["R11", "R22"]},
        ),
        ({"m": 0.02}, 'shear_bias = "m"', {"catalogue.columns.shear_bias": "m"}),
    ],
)
def test_an_unused_column_is_warned_of_proposed_and_cured(command, tmp_path, extra, words, cure):
    pd.DataFrame(COLUMNS | extra | {"r": 22.0}).to_parquet(tmp_path / "a.parquet")
    assert words in reduce(tmp_path / "a.parquet", STANDARD).notes[0]
    assert not reduce(tmp_path / "a.parquet", STANDARD | cure).notes
    proposed = command("init", "catalogue", "--from", "a.parquet")[1]
    (line,) = [x for x in proposed.splitlines() if f'"{next(iter(extra))}"' in x]
    (tmp_path / "a.toml").write_text(proposed.replace(line, line.removeprefix("# ")), encoding="utf-8")
    catalogue = load_config(tmp_path / "a.toml").catalogue
    assert catalogue.select or catalogue.columns.response or catalogue.columns.shear_bias


def test_faraday_rotation_is_named_beside_the_offset_and_its_cure_works(tmp_path):
    turned = {"polangle": (COLUMNS["pol_angle"] + 80) % 180, "derot_polangle": COLUMNS["pol_angle"]}
    pd.DataFrame(COLUMNS | turned).drop(columns="pol_angle").to_parquet(tmp_path / "a.parquet")
    (message,) = reduce(tmp_path / "a.parquet", {"catalogue.columns.pol_angle": "polangle"}).notes
    assert all(x in message for x in ("Faraday", 'pol_angle = "derot_polangle"', "offset_deg"))
    assert not reduce(tmp_path / "a.parquet", {"catalogue.columns.pol_angle": "derot_polangle"}).notes


@pytest.mark.parametrize("preamble", [True, False])
def test_a_header_may_have_spaces_in_its_names(tmp_path, by_hand, preamble):
    names = ["RA (core)", "DEC (core)", "e1", "e2", "pol angle", "w"]
    units = ["degs", "degs", "none", "none", "degs", "none"]
    lines = [
        f"COLUMN{k + 1}:    {name}    [{units[k]}]    what it holds"
        for k, name in enumerate(names)
        if preamble
    ]
    lines.append("".join(f"{name:>16}" for name in names))
    lines += ["".join(f"{x:16.9f}" for x in row) for row in pd.DataFrame(COLUMNS)[KEPT].to_numpy()]
    (tmp_path / "a.txt").write_text("\n".join(lines))
    for ra in ("RA (core)", "column 1"):
        assert_same(
            reduce(tmp_path / "a.txt", {"catalogue.columns": {"ra": ra, "dec": "DEC (core)"}}), by_hand
        )


def written(table, path):
    table.write(path, **({"path": "data"} if path.suffix == ".hdf5" else {}))
    return path


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.fits"])
@pytest.mark.parametrize("words", [(False, True), ("False", "True"), ("F", "T"), ("no", "yes")])
def test_a_flag_of_zero_keeps_the_false_rows_however_they_are_written(tmp_path, name, words):
    path = written(Table(COLUMNS | {"flags": np.take(words, ROW % 4 == 0)}), tmp_path / name)
    assert reduce(path, {"catalogue.select.flags": 0}).rows["used"] == 300


@pytest.mark.parametrize(
    ("name", "kind"), [("a.fits", "i8"), ("a.fits", "u8"), ("a.csv", "i8"), ("a.parquet", "")]
)
def test_long_integers_keep_their_last_digit_beside_a_missing_one(tmp_path, name, kind):
    tile = 2**60 + ROW
    if kind:
        written(
            Table(COLUMNS | {"tile": np.ma.array(tile.astype(kind), mask=(ROW == 0) & (kind == "i8"))}),
            tmp_path / name,
        )
    else:
        pd.DataFrame(COLUMNS | {"tile": pd.array([None, *tile[1:]], "Int64")}).to_parquet(tmp_path / name)
    for rule, kept in (([int(x) for x in tile[10:110]], 100), ({"min": 2**60 + 1, "max": 2**60 + 199}, 199)):
        assert reduce(tmp_path / name, {"catalogue.select.tile": rule} | STANDARD).rows["used"] == kept


@pytest.mark.parametrize(
    "name", ["a.fits", "a.parquet", "a.ecsv", "a.hdf5", "datasets.hdf5", "lists.parquet"]
)
def test_elements_of_a_column_of_arrays_are_columns(tmp_path, name):
    columns = {x: COLUMNS[x] for x in ("ra", "dec", "pol_angle", "w")}
    columns |= {"g": np.c_[COLUMNS["e1"], COLUMNS["e2"]] / 2, "R": np.tile(np.eye(2) / 2, (400, 1, 1))}
    if name == "datasets.hdf5":
        with h5py.File(tmp_path / name, "w") as file:
            file.update(columns)
    elif name == "lists.parquet":
        pd.DataFrame({key: x.tolist() for key, x in columns.items()}).to_parquet(tmp_path / name)
    else:
        written(Table(columns), tmp_path / name)
    # astropy flattens each row's matrix in Parquet.
    response = ["R[0]", "R[3]"] if name == "a.parquet" else ["R[0,0]", "r[1][1]"]
    mapped = {"catalogue.columns": {"e1": "g[0]", "e2": "g[1]", "response": response}}
    assert_same(reduce(tmp_path / name, mapped), reduce(written(Table(COLUMNS), tmp_path / "b.fits")))
    for wrong in ("g", "g[2]"):
        with pytest.raises(InputError, match=r'from "g\[0\]" to "g\[1\]"'):
            reduce(tmp_path / name, mapped | {"catalogue.columns.e1": wrong})


def test_an_additive_bias_is_named_and_then_taken_off_before_the_response(tmp_path, command):
    c1, c2 = np.random.default_rng(0).normal([[0.01], [-0.02]], 0.003, (2, 400))
    biased = {"e1": 0.8 * COLUMNS["e1"] + c1, "e2": 0.8 * COLUMNS["e2"] + c2, "c1": c1, "c2": c2}
    path = written(Table(COLUMNS | biased | {"m": np.full(400, -0.2)}), tmp_path / "a.fits")
    with pytest.warns(RadiowlWarning, match=r'additive_bias = \["c1", "c2"\]'):
        reduce(path, {"catalogue.columns.shear_bias": "m"})
    assert '# additive_bias = ["c1", "c2"]' in command("init", "catalogue", "--from", path)[1]
    cured = reduce(path, {"catalogue.columns": {"shear_bias": "m", "additive_bias": ["c1", "c2"]}})
    assert_same(cured, reduce(written(Table(COLUMNS), tmp_path / "b.fits")))


@pytest.mark.extended
@pytest.mark.parametrize("m", [-0.1, 0.1])
@pytest.mark.parametrize("noise", [0, 0.11])
def test_the_m_of_distortions_scales_the_files_own_values(tmp_path, m, noise):
    """With a noise of 0.11 they are divided by their mean response, and else converted."""
    e = COLUMNS["e1"] + 1j * COLUMNS["e2"]
    found = []
    for bias in (0.0, m):
        chi = (1 + bias) * 2 * e / (1 + abs(e) ** 2)
        table = Table(
            COLUMNS
            | {
                "e1": chi.real,
                "e2": chi.imag,
                "m": np.full(400, bias),
                "s": np.full(400, (1 + bias) * noise * 1.02),
            }
        )
        changes = {
            "catalogue.shape_definition": "distortion",
            "catalogue.columns": {"shear_bias": "m", "shape_error": "s"},
        }
        found.append(reduce(written(table, tmp_path / f"{bias}.fits"), changes | STANDARD))
    assert_same(*found)
