"""Stacks round lenses, against sums by hand and against the fields that were put in."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import load_config, sources, stack
from support.haloes import EDGES, by_hand, haloes, suite_of
from support.suites import write_suite, write_toml

pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
WITH_Z = {"catalogue.columns.z": "zs", "theory.bin_edges": [0, 2]}


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    """Some sources and their lenses, and the paths of a suite and of those lenses."""
    folder, (table, lenses) = tmp_path_factory.mktemp("haloes"), haloes(1, 30_000, 50, 1.5)
    rng = np.random.default_rng(0)
    table["w"], lenses["mass"] = rng.uniform(0.5, 2, len(table)), rng.uniform(1, 3, len(lenses))
    lenses["z"] = rng.choice([0.31, 0.41, 1.15], len(lenses))
    lenses.to_csv(folder / "lenses.csv", index=False)
    config = suite_of(folder, table, WITH_Z | {"catalogue.columns.weight": "w"})
    return (
        table,
        lenses,
        write_toml(folder / "suite.toml", config.model_dump(exclude_defaults=True)),
        folder / "lenses.csv",
    )


@pytest.mark.parametrize("choose", [None, "behind", "beside"])
def test_it_is_the_weighted_sum_over_the_chosen_pairs(field, choose):
    table, lenses, suite, path = field
    edges, gap = [0.5, 1, 2, 5], table["zs"].values - lenses["z"].values[:, None]
    is_chosen = {None: np.isfinite(gap), "behind": gap > 0.1, "beside": abs(gap) < 0.1}[choose]
    expected, pairs = by_hand(
        *(table, lenses, table["e1"] + 1j * table["e2"], edges),
        weight=lambda i, j: lenses["mass"].values[i] * table["w"].values[j],
        is_chosen=lambda i, j: is_chosen[i, j],
    )
    found = stack(load_config(suite), path, edges_arcmin=edges, columns={"weight": "mass"}, choose=choose)
    assert found["tangential"].sel(field="I").isnull().all()
    found = found.sel(field="G").squeeze()
    assert found["pairs"].values.tolist() == pairs.tolist()
    # TreeCorr's angles run the other way round from the frame north-west.
    assert (found["tangential"] - 1j * found["cross"]).values == pytest.approx(expected, abs=5e-5)


@pytest.mark.extended
def test_each_annulus_has_its_own_response_and_the_alignment_is_what_the_shear_leaves(tmp_path):
    table, lenses = haloes(2, 40_000, 50, 1.5)
    table.loc[::3, ["Q", "U"]] = np.nan
    lenses.to_parquet(path := tmp_path / "lenses.parquet")
    config = suite_of(tmp_path, table, None, ["adaptive", "robust", "cbb"])
    with pytest.warns(RadiowlWarning, match="left out: cbb"):
        found = stack(config, path, edges_arcmin=EDGES)
    e = (table["e1"] + 1j * table["e2"]).values
    for name, is_used in (("adaptive", np.ones(len(e))), ("robust", table["Q"].notnull().values)):
        own = sources(config, estimator=name).compute()
        shear = by_hand(table, lenses, own["shear"].values * e / own["e"].values, response=own["response"])[
            0
        ].real
        shapes = by_hand(table, lenses, e * is_used, response=is_used)[0].real
        assert found["tangential"].sel(estimator=name, bin=1).values == pytest.approx(
            np.array([shear, shapes - shear]), abs=1e-4
        )


def test_randoms_take_out_a_pattern_that_the_edges_let_in(tmp_path):
    """The annuli are cut by a narrow strip, so a constant error no longer averages away in them."""
    rng = np.random.default_rng(0)
    table, lenses, randoms = (
        pd.DataFrame({"ra": rng.uniform(10, 14, x), "dec": rng.uniform(0, 0.05, x)})
        for x in (20_000, 100, 1000)
    )
    config = suite_of(
        tmp_path, table.assign(e1=rng.normal(0.05, 0.05, len(table)), e2=rng.normal(0, 0.05, len(table)))
    )
    lenses.to_csv(tmp_path / "l.csv")
    randoms.to_csv(tmp_path / "r.csv")
    plain, cured = (
        stack(config, tmp_path / "l.csv", edges_arcmin=[3, 6, 12], randoms=x).sel(field="G")
        for x in (None, tmp_path / "r.csv")
    )
    assert plain["significance"] > 10
    assert cured["significance"] < 3
    assert cured.attrs["randoms"] == 1000


def test_randoms_keep_their_own_redshifts_and_those_with_no_pairs_are_named(field, tmp_path):
    _, lenses, suite, path = field
    config, randoms = load_config(suite, {"theory.bin_edges": [0, 1, 2]}), tmp_path / "randoms.csv"
    lenses[["ra", "dec"]].assign(redshift=5).to_csv(randoms)
    with pytest.raises(InputError, match="No random point has a source behind it"):
        stack(config, path, choose="behind", randoms=randoms)
    lenses[["ra", "dec"]][:2].to_csv(randoms)
    warnings = stack(
        config, path, edges_arcmin=[0.05, 0.15, 3], choose="behind", z_gap=0.3, randoms=randoms
    ).attrs["warnings"]
    assert [x for x in warnings if "No lens is paired with a source of bin 1" in x]
    assert [x for x in warnings if "No random point has a source between 0.05′ and 0.15′" in x]


@pytest.mark.extended
def test_the_command_prints_tables_and_writes_csv_or_a_page(field, command, tmp_path):
    _, lenses, suite, path = field
    lenses.rename(columns={"ra": "<b>alpha", "z": "z_group"}).assign(
        **{"<b>alpha": lenses["ra"] / 15}
    ).to_csv("own.csv")
    flags = "--edges-arcmin", "0.5,2,5", "--choose", "behind"
    status, output = command("stack", suite, path, *flags, "-o", "a.csv")
    assert (
        status,
        "significance, in σ" in output,
        "jackknife over 50 patches" in " ".join(output.split()),
    ) == (0, True, True)
    found = pd.read_csv("a.csv")
    assert " ".join(found) == "estimator field bin from_arcmin below_arcmin tangential cross error pairs"
    assert found["field"].tolist() == ["G", "G"]
    status, output = command("stack", suite, "own.csv", *flags, "--column", "ra=<b>alpha")
    assert (status, "Set --column z=NAME with one of" in output) == (2, True), output
    flags += "--column", "ra=<b>alpha", "--column", "z=z_group", "--lens-setting", "units.ra=hours"
    assert command("stack", suite, "own.csv", *flags, "-o", "b.csv")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("b.csv"), found, rtol=1e-4)
    assert command("stack", suite, "own.csv", *flags, "-o", "a.html")[0] == 0
    assert "<img" in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.extended
def test_a_mocks_bins_are_stacked_each_by_itself(tmp_path):
    config = load_config(write_suite(tmp_path, {"monte_carlo.estimators": ["hybrid_linear"]}))
    lenses = pd.DataFrame({"ra": np.arange(0, 360, 6), "dec": 40})
    lenses.to_csv(tmp_path / "l.csv")
    found = stack(config, tmp_path / "l.csv", edges_arcmin=[60, 180], realisation=1, threads=1)
    options = {"edges_arcmin": [60, 180], "realisation": 1, "threads": 3}
    xr.testing.assert_identical(found, stack(config, tmp_path / "l.csv", **options))
    table = sources(config, realisation=1, estimator="hybrid_linear").to_dataframe()
    for number, own in table.groupby("bin"):
        expected = by_hand(own, lenses, own["shear"], [60, 180])[0].real
        assert found["tangential"].sel(bin=number, field="G").values[0] == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"edges_arcmin": [0, 2]}, "above 0"),
        ({"edges_arcmin": [3, 2]}, "rising"),
        ({"edges_arcmin": "1,2"}, "numbers of arcminutes"),
        ({"choose": "before"}, '"behind" or "beside"'),
        ({"choose": "beside", "z_gap": 0}, "above 0"),
        ({"choose": "behind", "z_gap": 5}, "No lens has a source behind it"),
        ({"columns": {"mass": "mass"}}, "no role mass"),
        (
            {"columns": {"ra": "alpha"}},
            r"For the lenses: .* no column alpha. Set --column ra=NAME with one of: ra",
        ),
        ({"columns": {"dec": "z"}}, "No source lies within 16′ of a lens"),
        ({"lens_settings": {"frame": "north-east"}}, "no setting of the lenses"),
        ({"randoms": "nowhere.fits"}, "For the randoms: .*no file matches"),
        ({"randoms": pd.DataFrame()}, "Give the path of a file"),
    ],
)
def test_bad_input_is_refused(field, options, words):
    with pytest.raises(InputError, match=words):
        stack(load_config(field[2]), field[3], **options)


def test_sources_with_no_redshifts_and_a_missing_treecorr_are_named(field, monkeypatch):
    with pytest.raises(InputError, match=r"Set catalogue\.columns\.z"):
        stack(load_config(field[2], {"catalogue.columns.z": None}), field[3], choose="behind")
    monkeypatch.setitem(sys.modules, "treecorr", None)
    with pytest.raises(InputError, match="stack extra"):
        stack(load_config(field[2]), field[3])


def test_one_lens_has_errors_and_a_warning_where_they_are_rough(field, tmp_path):
    field[1][:1].to_csv(tmp_path / "one.csv")
    with pytest.warns(RadiowlWarning, match="from 0.5′ to 3′ lie in fewer than 8 patches"):
        found = (
            stack(load_config(field[2]), tmp_path / "one.csv", edges_arcmin=[0.5, 3, 16])
            .sel(field="G")
            .squeeze()
        )
    assert found["error"][1] * found["pairs"][1] ** 0.5 == pytest.approx(field[0]["e1"].std(), rel=0.35)


@pytest.mark.extended
def test_the_groups_of_cosmos(reference_data):
    catalogue = {
        "path": str(reference_data / "cosmos/shapes.fits"),
        "frame": "west-north",
        "columns.weight": "nhweight_int",
    }
    config = load_config({"catalogue": catalogue, "monte_carlo.estimators": ["standard"]})
    found = (
        stack(config, reference_data / "cosmos/groups.csv", edges_arcmin=[0.2, 2, 6]).sel(field="G").squeeze()
    )
    print(found[["tangential", "cross", "error"]].to_dataframe(), found["significance"].item())
    shapes = Table.read(catalogue["path"]).to_pandas().rename(columns=str.lower)
    groups, weights = pd.read_csv(reference_data / "cosmos/groups.csv"), shapes["nhweight_int"].values
    exact = by_hand(
        shapes, groups, 1j * shapes["e2"] - shapes["e1"], [0.2, 2, 6], weight=lambda i, j: weights[j]
    )[0]
    print(exact)
    assert found["tangential"].values == pytest.approx(exact.real, abs=2e-5)
    # These are from a sum on a plane, to four places.
    assert found["tangential"].values == pytest.approx([0.0105, 0.0032], abs=1e-4)
    assert found["cross"].values == pytest.approx([0.0003, 0.0008], abs=6e-5)


@pytest.mark.slow
def test_adaptive_parts_the_shear_of_haloes_from_their_neighbours_alignment(tmp_path):
    offsets, variances = [], []
    for seed in (4, 5, 6):
        table, lenses = haloes(seed, 4_000_000, 6000, 14, shear=0.08, ia=-0.08)
        lenses.to_parquet(path := tmp_path / "lenses.parquet")
        found = stack(
            suite_of(tmp_path, table, None, ["standard", "adaptive"]), path, edges_arcmin=EDGES
        ).sel(bin=1)
        truth = np.array(
            [by_hand(table, lenses, table[f"{x}1"] + 1j * table[f"{x}2"])[0].real for x in ("g", "ia")]
        )
        offsets.append(found["tangential"] / truth - 1)
        variances.append((found["error"] / truth) ** 2)
    offsets, errors = sum(offsets) / 3, np.sqrt(sum(variances)) / 3
    print(xr.Dataset({"offset": offsets, "error": errors}).to_dataframe())
    assert (abs(offsets / errors).sel(estimator="standard", field="G") > 10).all()
    assert (abs(offsets / errors).sel(estimator="adaptive") < 3).all()
    assert (errors.sel(estimator="adaptive") < 0.03).all()


@pytest.mark.slow
def test_a_strong_shear_comes_out_too_high_with_a_warning(tmp_path):
    """The same galaxies under opposite shears cancel most of their noise."""
    found = []
    for sign in (1, -1):
        table, lenses = haloes(6, 1_000_000, 300, 4, shear=sign * 0.25, ia=0, peak_fraction=0.044)
        lenses.to_parquet(path := tmp_path / "lenses.parquet")
        with pytest.warns(RadiowlWarning, match="′ the shear is too strong for adaptive"):
            found.append(
                stack(suite_of(tmp_path, table, None, ["adaptive"]), path, edges_arcmin=[1, 2, 3, 6])
            )
    truth = -by_hand(table, lenses, table["g1"] + 1j * table["g2"], [1, 2, 3, 6])[0].real
    ratios = (found[0] - found[1])["tangential"].sel(field="G").values.ravel() / (2 * truth)
    print(truth, ratios)
    assert ratios[0] > 1.05


@pytest.mark.slow
def test_jackknife_errors_are_the_scatter_of_many_fields(tmp_path):
    found = []
    for seed in range(100, 220):
        table, lenses = haloes(seed, 60_000, 150, 2.2, shear=0.08, ia=-0.08)
        lenses.to_parquet(path := tmp_path / "lenses.parquet")
        config = suite_of(
            tmp_path,
            table,
            {"catalogue.columns.stokes_q": "Q", "catalogue.columns.stokes_u": "U"},
            ["standard", "robust"],
        )
        found.append(stack(config, path, edges_arcmin=EDGES).drop_attrs())
    found = xr.concat(found, "field_number")
    ratios = (
        (
            np.sqrt((found["error"] ** 2).mean("field_number"))
            / found["tangential"].std("field_number", ddof=1)
        )
        .to_series()
        .dropna()
    )
    print(ratios, found["cross_probability"].mean().item())
    assert ratios.values == pytest.approx(1, abs=0.2)
    assert found["cross_probability"].mean() == pytest.approx(0.5, abs=0.07)
