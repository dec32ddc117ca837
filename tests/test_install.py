"""Installed outside the checkout, the package has all that it needs."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from radiowl.workflow import open_suite
from support import mock_catalogue

ROOT = Path(__file__).parents[1]
#: Runs the command line, and fails it on any attempt to reach a network.
OFFLINE = """
import sys
def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise SystemExit(f"network use: {arguments}")
sys.addaudithook(refuse)
from radiowl.workflow.cli import main
main()
"""


def call(folder, *command):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return subprocess.run(command, cwd=folder, env=env, check=True, text=True, stdout=subprocess.PIPE).stdout


def fresh_python(folder):
    call(folder, sys.executable, "-m", "venv", "venv")
    return folder / "venv/bin/python"


def copy_of_source(folder):
    ignored = shutil.ignore_patterns(".*", "*.zarr", "build", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, folder / "source", ignore=ignored)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_quickstart_runs_offline_from_a_fresh_install(tmp_path, source):
    python, requirement = fresh_python(tmp_path), f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(tmp_path, python, "-m", "pip", "wheel", "--quiet", "--no-deps", copy_of_source(tmp_path))
        (requirement,) = tmp_path.glob("*.whl")
    call(tmp_path, python, "-m", "pip", "install", "--quiet", requirement)
    assert not list(tmp_path.glob("venv/lib/*/site-packages/workflow"))
    assert "converged" in call(tmp_path, python, "-c", OFFLINE, "run", "quickstart")
    call(tmp_path, tmp_path / "venv/bin/radiowl", "report", "quickstart.zarr")


@pytest.mark.slow
def test_every_dependency_works_at_its_lower_bound(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = {
        name: x
        for name, x in project["optional-dependencies"].items()
        if name not in ("test", "lint", "bench")
    }
    requirements = project["dependencies"] + [x for extra in extras.values() for x in extra]
    assert all(">=" in requirement for requirement in requirements)
    python = fresh_python(tmp_path)
    call(
        tmp_path,
        python,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--only-binary=:all:",
        *(x.replace(">=", "==") for x in requirements),
    )
    call(tmp_path, python, "-m", "pip", "install", "--quiet", "--no-deps", copy_of_source(tmp_path))

    pd.DataFrame(mock_catalogue.small()).to_parquet(tmp_path / "sources.parquet")
    catalogue = ["catalogue.path=sources.parquet", "catalogue.frame=north-east", "monte_carlo.realisations=8"]
    for arguments in (
        ["run", "quickstart", "--workers", "2"],
        ["report", "quickstart.zarr"],
        ["export", "quickstart.zarr", "-o", "out.sacc", "--estimator", "cbb"],
        ["run", "catalogue", *(word for setting in catalogue for word in ("--set", setting))],
    ):
        call(tmp_path, python, "-m", "radiowl.workflow", *arguments)
    call(tmp_path, python, "-c", "import bokeh, cryptography, dask_jobqueue, h5py, healpy, s3fs")
    bias = open_suite(tmp_path / "quickstart.zarr")["spectra/bias"].sel(pair="I1-I1")
    assert bias.values == pytest.approx([-0.37, 0, 0, 0], abs=0.04)
