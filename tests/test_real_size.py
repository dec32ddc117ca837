"""Every built-in suite at its own resolution, and every command, through the installed `radiowl`.

Some faults need a task that takes seconds, or a real terminal. Suites have the fewest realisations that give
spectra. Left out are `radiowl slurm`, which needs the SLURM of `make test-slurm`, and four runs of minutes:
the iteration of `ska2`, which repeats that of `ska-mid`, and `ska1-discs`, `ska2-discs` and `ska1-faraday`,
which are `ska1-lsst` without its partners or its screen.
"""

import os
import pty
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import sacc

from radiowl.workflow import load_config, open_suite
from radiowl.workflow.cli import app
from radiowl.workflow.settings.builtin import NAMES
from support import mock_catalogue as mock
from support.processes import realisations_done, started, wait_until
from support.suites import digests

pytestmark = pytest.mark.real_size
RADIOWL = Path(sys.executable).with_name("radiowl")
#: One iteration is then enough, however noisy two realisations leave its step.
FEWEST = "--set monte_carlo.mocks=1 --set monte_carlo.realisations=2 --set monte_carlo.tolerance=1000"
SIMULATIONS = [
    name for name in NAMES if name not in ("catalogue", "ska1-discs", "ska2-discs", "ska1-faraday")
]


@pytest.fixture(scope="module", autouse=True)
def _one_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("real-size"))
        yield


def radiowl(line, *, in_terminal=False):
    """Run a command that must succeed, show what it prints as it goes, and return that."""
    print(f"\n$ radiowl {line}", flush=True)
    reader, writer = pty.openpty() if in_terminal else os.pipe()
    env, output = os.environ | {"TERM": "xterm"}, ""
    with started(RADIOWL, *shlex.split(line), stdout=writer, stderr=writer, env=env) as process:
        os.close(writer)
        with open(reader, encoding="utf-8") as lines, suppress(OSError):  # That is how a terminal ends.
            for text in lines:
                output += text
                if not in_terminal:  # A bar's every frame would fill a log.
                    print(text, end="", flush=True)
        assert (process.wait(), "Traceback" in output) == (0, False), output
    return output


def store_of(name):
    """Made by the first test that needs it."""
    if not os.path.exists(f"{name}.zarr"):
        once = " --set monte_carlo.iterate=[]" if name == "ska2" else ""
        assert re.search(r"and noise: (\d)/\1, took", radiowl(f"run {name} {FEWEST}{once}"))
    return f"{name}.zarr"


@pytest.mark.parametrize("name", SIMULATIONS)
def test_a_built_in_suite(name):
    tree = open_suite(store_of(name))
    assert tree.attrs["config"]["sky"] == load_config(name).sky.model_dump()
    assert tree.attrs["status"] == "complete"
    # The furthest bin has the most signal. One mock, less the mean of two noises, is within its errors.
    last = tree["survey"].sizes["bin"]
    spectra = tree["spectra"].to_dataset().sel(mode="EE", pair=f"G{last}-G{last}")
    amplitude = (spectra["cl"] / spectra["truth"]).weighted((spectra["truth"] / spectra["error"]) ** 2)
    assert amplitude.mean("band").values == pytest.approx(1, abs=0.2)


def test_maps_only_in_a_terminal():
    """The one map takes seconds."""
    only_maps = "--set monte_carlo.mocks=1 --set monte_carlo.realisations=0 --set sky.area_deg2=10000"
    output = radiowl(f"run ska-mid -o maps.zarr --overwrite {only_maps}", in_terminal=True)
    assert re.search(r"maps.*1/1.*took", output)
    tree = open_suite("maps.zarr")
    assert "spectra" not in tree
    assert np.isfinite(tree["maps/optimal/gamma1"]).all()
    assert "complete" in radiowl("status maps.zarr")


def test_an_interrupted_run_resumes_on_workers_to_the_same_bytes():
    line = f"run paper -o resumed.zarr {FEWEST}"
    with started(RADIOWL, *line.split(), "--threads", 1, stderr=subprocess.PIPE) as driver:
        wait_until(lambda: realisations_done("resumed.zarr"))
        driver.send_signal(signal.SIGINT)
        assert "run the same command to resume" in driver.communicate(timeout=60)[1]
    assert "unfinished" in radiowl("status resumed.zarr")
    assert "resuming" in radiowl(f"{line} --workers 2")
    assert digests("resumed.zarr") == digests(store_of("paper"))


def test_a_catalogue_by_the_built_in_suite_and_by_its_own():
    """Two million sources over 100 deg², of which a fifth have an angle."""
    rng, count = np.random.default_rng(1), 2_000_000
    ra, dec = rng.uniform(145, 155, count), rng.uniform(-5, 5, count)
    shear = mock.field_at(mock.sky(rng, 1000, 1e-4)[0], ra, dec)
    observed = mock.observe(1, count, shear, polarised=lambda modulus: 0.2)
    pd.DataFrame(mock.as_columns(ra, dec, *observed)).to_parquet("sources.parquet")
    settings = "--set catalogue.frame=north-east --set monte_carlo.realisations=2"
    radiowl(f"run catalogue --set catalogue.path=sources.parquet {settings}")
    Path("own.toml").write_text(radiowl("init catalogue --from sources.parquet"), encoding="utf-8")
    radiowl(f"run own.toml --set galaxies.shape_error=0.05 {settings}")
    for store in ("catalogue.zarr", "own.zarr"):
        tree = open_suite(store)
        assert tree.attrs["catalogue"]["used"] == count
        first_band = tree["spectra/cl"].sel(pair="G1-G1").isel(band=slice(1, 4)).mean("band")
        assert np.all(first_band.sel(mode="EE") > 3 * abs(first_band.sel(mode="BB")))


def test_init():
    Path("survey.toml").write_text(radiowl("init ska-mid"), encoding="utf-8")
    assert load_config("survey.toml").galaxies == load_config("ska-mid").galaxies


def test_plan():
    assert "core-hours" in radiowl("plan ska1-lsst")


def test_status():
    assert "complete" in radiowl(f"status {store_of('ska-mid')}")


def test_forecast():
    assert "Error budget" in radiowl("forecast ska2-discs -o forecast.html")
    assert "<img" in Path("forecast.html").read_text(encoding="utf-8")


def test_fit():
    radiowl(f"fit {store_of('ska-mid')} -o fit.csv")
    s8 = (
        pd.read_csv("fit.csv").set_index(["estimator", "analysis", "parameter"]).loc["optimal", "joint", "S8"]
    )
    assert s8["value"] == pytest.approx(0.798 * (0.262 / 0.3) ** 0.5, abs=0.03)


def test_report():
    radiowl(f"report {store_of('paper')}")
    assert "<img" in Path("paper.html").read_text(encoding="utf-8")


def test_export():
    radiowl(f"export {store_of('ska2')} -o ska2.sacc --estimator optimal")
    assert sacc.Sacc.load_fits("ska2.sacc").covariance.dense.shape == (55 * 31, 55 * 31)


def test_a_mass_map():
    radiowl(f"export {store_of('paper')} -o kappa.fits")
    kappa, noise = (hp.ma(hp.read_map("kappa.fits", hdu=x)) for x in ("KAPPA_B", "NOISE"))
    assert (kappa / noise).std() == pytest.approx(1, abs=0.1)


def test_stack():
    pd.DataFrame({"ra": np.arange(360), "dec": 70}).to_csv("lenses.csv", index=False)
    assert "significance" in radiowl("stack quickstart lenses.csv -o stack.html")


def test_null():
    assert "The null tests pass" in radiowl("null quickstart --by dec -o null.html")


def test_sources():
    assert "sources" in radiowl("sources quickstart -o mock.parquet --estimator cbb_linear")
    rows = pq.read_metadata("mock.parquet").num_rows
    assert rows == pytest.approx(2 * 3300 * 3600, rel=0.01)
    radiowl("run mock.toml --set monte_carlo.realisations=0 -o mock.zarr")
    assert open_suite("mock.zarr")["survey/count"].sum() == rows
    Path("mock.parquet").unlink()


def test_paper():
    radiowl(f"paper -o paper --store {store_of('paper')}")
    assert len(list(Path("paper").iterdir())) == 3 + 10


def test_no_command_is_forgotten():
    commands = {command.callback.__name__ for command in app.registered_commands}
    assert {name for name in commands if f"test_{name}" not in globals()} == {"run", "slurm"}
