"""[catalogue.select], and the warnings about columns that a pipeline meant to be used."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from radiowl import InputError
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
