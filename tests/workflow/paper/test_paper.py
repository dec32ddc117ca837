"""The paper's tables and figures."""

import numpy as np
import pandas as pd
import pytest

from radiowl.workflow.paper import cells, tables
from support.suites import run_suite


def test_tables_1_and_2_are_the_papers():
    for name, quantity, value, _, published in tables.cell_rows(cells.scatter_test(), list(tables.CELLS)):
        spread = tables.CELLS[name][4 if "ia" in quantity else 0] / 100
        theirs = spread / np.sqrt(10**4 * (2 if "sigma" in quantity else 1))
        known_outlier = quantity == "mean_ia1" and name in ("bb", "cbb")
        assert abs(value - published) < (3.5 if known_outlier else 2.5) * theirs + 5e-5, (name, quantity)


@pytest.mark.slow
def test_paper_reuses_a_store_and_says_that_it_is_small(command, finished, tmp_path):
    status, output = command("paper", "-o", "out", "--store", finished)
    assert (status, "is not a paper suite" in output) == (2, True)
    small = {
        "sky.nside": 64,
        "sky.area_deg2": 1000,
        "galaxies.density_arcmin2": 4.0,
        "spectra.band_width": 64,
    }
    run_suite(
        "paper",
        tmp_path / "small.zarr",
        small | {"monte_carlo": {"mocks": 4, "realisations": 4, "tolerance": 9}},
    )
    assert command("paper", "-o", "out", "--store", "small.zarr", "--quick")[0] == 0
    names = {f"figure{n}.png" for n in range(1, 11)} | {f"table{n}.csv" for n in (1, 2, 3)}
    assert {path.name for path in (tmp_path / "out").iterdir()} == names
    assert list(pd.read_csv("out/table1.csv")) == ["estimator", "quantity", "value", "error", "published"]
    row = pd.read_csv("out/table3.csv").set_index(["estimator", "quantity"]).loc["bb", "I1-I1"]
    assert row["published"] == -0.385
    assert abs(row["value"] + 0.386) < 5 * row["error"]
    assert "smaller sky" in row["note"]
