"""The report, the closing tables and the exports."""

import re

import numpy as np
import pandas as pd
import pytest
import sacc

from radiowl import RadiowlWarning
from radiowl.workflow import open_suite
from radiowl.workflow.outputs.tables.closing import summary_tables
from radiowl.workflow.storage.store import Store
from support.suites import FITTED, run_suite


@pytest.mark.extended
def test_the_report_is_one_file_in_which_a_users_text_stays_text(command, suite, tmp_path):
    name = "<script>alert(1)<script> $x^$ {{ 7*7 }}"
    with pytest.warns(RadiowlWarning, match="did not converge"):
        run_suite(suite, tmp_path / f"{name}.zarr", {"name": name, "monte_carlo.max_iterations": 1})
    assert command("report", tmp_path / f"{name}.zarr", "-o", "new/report.html")[0] == 0
    page = (tmp_path / "new/report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)&lt;script&gt; $x^$ {{ 7*7 }}" in page
    assert page.index("has not converged") < page.index("<h1>")
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', page)} == {"data:"}
    assert page.count("<img") == page.count("<figcaption><strong>") == 11
    places = [
        page.index(x) for x in ('class="result"', "Warnings", 'alt="E-mode spectra"', "<h2>Details", "<table")
    ]
    assert places == sorted(places)
    assert ("a simulation of 12 mocks" in page, "forecast" in page) == (True, False)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_a_report_of_twenty_fields_opens_on_two_small_figures_and_none_is_wider_than_a_laptop(
    command, tmp_path
):
    changes = FITTED | {"theory.bin_edges": [*np.linspace(0, 2.7, 10).tolist(), 8], "sky.nside": 32}
    changes |= {"monte_carlo.estimators": ["hybrid_linear"], "fit.ia_parameters": ["ia_amplitude"]}
    run_suite("quickstart", tmp_path / "a.zarr", changes)
    assert command("report", "a.zarr")[0] == 0
    opening, details = (tmp_path / "a.html").read_text().split("<h2>Details")
    assert re.findall('alt="(.*?)"', opening) == ["omega_m and S8", "E-mode spectra"]
    assert "S<sub>8</sub>, lensing amplitude" in opening
    assert max(map(int, re.findall(r'width="(\d+)"', opening + details))) < 1180
    assert len(re.findall('alt="Spectra of', details)) == 2 + 4 + 2  # 55, 100 and 55 pairs, 30 at a time


def test_a_report_on_an_unfinished_store_says_so_at_the_top(command, store, tmp_path):
    target = Store(store)
    target.set_attributes("", target.attributes() | {"status": "unfinished", "arrays": None})
    target.remove("spectra")
    assert command("report", store)[0] == 0
    page = (tmp_path / "copy.html").read_text()
    assert page.index("This store is unfinished") < page.index("<h1>")


def test_sacc_loads_the_export_with_the_same_numbers(command, finished):
    assert "Pass --estimator" in command("export", finished, "-o", "out.sacc")[1]
    assert command("export", finished, "-o", "out.sacc", "--estimator", "cbb")[0] == 0
    tree, data = open_suite(finished), sacc.Sacc.load_fits("out.sacc")
    spectra = tree["spectra"].to_dataset().sel(estimator="cbb", mode="EE")
    assert set(data.tracers) == {"G1", "G2", "I1", "I2"}
    assert {name for name, tracer in data.tracers.items() if tracer.quantity == "galaxy_shear"} == {
        "G1",
        "G2",
    }
    assert data.get_tracer_combinations("galaxy_shear_cl_ee") == [("G1", "G1"), ("G1", "G2"), ("G2", "G2")]
    indices = {}
    for pair in spectra["pair"].values:
        kind = ["galaxy_shear_cl_ee", "galaxy_shearAlignment_cl_ee", "galaxy_alignment_cl_ee"][
            pair.count("I")
        ]
        ell, cl, indices[pair] = data.get_ell_cl(kind, *pair.split("-"), return_ind=True)
        assert np.array_equal([ell, cl], [spectra["ell"], spectra["cl"].sel(pair=pair)])
        window = data.get_bandpower_windows(indices[pair])
        seen = tree["theory/cl"].sel(pair=pair, multipole=window.values).values @ window.weight
        np.testing.assert_allclose(seen, spectra["theory"].sel(pair=pair), rtol=1e-6)
    order = np.concatenate(list(indices.values()))
    assert np.array_equal(
        data.covariance.dense[np.ix_(order, order)], spectra["covariance"].values.reshape(40, 40)
    )


def test_exports_of_standard_hold_shear_alone_and_the_redshift_distribution(command, suite, tmp_path):
    changes = {
        "theory.bin_edges": [0, 1, 8],
        "theory.spectra_file": None,
        "monte_carlo.estimators": ["standard"],
    }
    tree = run_suite(suite, tmp_path / "out.zarr", changes)
    assert (
        command("export", "out.zarr", "-o", "out.csv")[0]
        == command("export", "out.zarr", "-o", "out.sacc")[0]
        == 0
    )
    table = pd.read_csv("out.csv")
    assert set(table["pair"]) == {"G1-G1", "G1-G2", "G2-G2"}
    row = table.query("mode == 'BB' and pair == 'G1-G2'")
    np.testing.assert_allclose(
        row["error"], tree["spectra/error"].sel(mode="BB", pair="G1-G2")[0], rtol=1e-14
    )
    tracer = sacc.Sacc.load_fits("out.sacc").tracers["G1"]
    assert 0.5 < np.average(tracer.z, weights=tracer.nz) < 0.8


def test_shear_only_has_the_names_and_the_one_grid_that_cosmosis_needs(command, suite, tmp_path):
    for number, start in ((1, 0.1), (2, 0.55)):
        np.savetxt(tmp_path / f"{number}.txt", np.c_[start + np.arange(9) / 10, np.hanning(11)[1:-1]])
    changes = {
        "theory.nz_files": [tmp_path / "1.txt", tmp_path / "2.txt"],
        "monte_carlo.estimators": ["standard", "cbb"],
    }
    tree = run_suite(suite, tmp_path / "out.zarr", changes)
    for name in ("cbb", "standard"):
        assert command("export", "out.zarr", "-o", "out.sacc", "--estimator", name, "--shear-only")[0] == 0
        data = sacc.Sacc.load_fits("out.sacc")
        assert [int(tracer.split("_")[-1]) for tracer in data.tracers] == [0, 1]
        assert np.array_equal(data.tracers["source_0"].z, data.tracers["source_1"].z)
        cl, covariance = data.get_ell_cl("galaxy_shear_cl_ee", "source_0", "source_1", return_cov=True)[1:]
        stored = tree["spectra"].to_dataset().sel(estimator=name, mode="EE", pair="G1-G2", pair2="G1-G2")
        assert (len(data.mean), cl.tolist(), covariance.tolist()) == (
            12,
            stored["cl"].values.tolist(),
            stored["covariance"].values.tolist(),
        )
        assert ("hold IA" in data.metadata.get("note", "")) == (name == "standard")


def test_the_closing_table_leads_with_signal_to_noise_and_gives_only_measured_percentages(finished):
    tree = open_suite(finished).load()
    tree["spectra/bias_error"].loc[{"pair": "I1-I1"}] = 26.0
    ratios, sigmas, percentages, _ = summary_tables(tree)
    one = tree["spectra"].to_dataset().sel(estimator="bb", mode="EE", pair="G1-G1", pair2="G1-G1")
    ratio = np.sqrt(one["theory"].values @ np.linalg.inv(one["covariance"].values) @ one["theory"].values)
    assert float(ratios.rows[0][1]) == pytest.approx(ratio, rel=0.01)
    assert float(sigmas.rows[0][1].split()[0]) == pytest.approx(one["bias"].item() * ratio, abs=0.01)
    assert [row[0] for row in percentages.rows] == ["G1-G1", "G2-G2", "I2-I2"]
