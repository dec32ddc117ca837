"""Installed outside the checkout, the package has all that it needs."""

import json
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
from support.suites import digests, write_suite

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


#: With four bins, 36 pairs in 32 bands. A FITS table has at most 999 columns, which sacc 2.0 overlooked.
MANY_BANDS = {
    "sky": {"nside": 32, "area_deg2": None},
    "spectra": {"lmax": 65, "band_width": 2},
    "monte_carlo": {"estimators": ["hybrid_linear"], "mocks": 2, "realisations": 2},
}


def call(folder, *command):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return subprocess.run(command, cwd=folder, env=env, check=True, text=True, stdout=subprocess.PIPE).stdout


def fresh_python(folder):
    call(folder, sys.executable, "-m", "venv", "venv")
    return folder / "venv/bin/python"


def copy_of_source(folder):
    ignored = shutil.ignore_patterns(".*", "*.zarr", "build", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, folder / "source", ignore=ignored)


def pip_install(python, *arguments):
    """Most of the libraries' files are never imported, and compiling them is half of pip's time."""
    call(python.parents[2], python, "-m", "pip", "install", "--quiet", "--no-compile", *arguments)


def test_every_folder_of_source_is_installed():
    """An editable install would hide one that is left out."""
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [
        path.parent.relative_to(ROOT) for x in ("radiowl", "workflow") for path in (ROOT / x).rglob("*.py")
    ]
    names = {".".join(folder.parts).replace("workflow", "radiowl.workflow", 1) for folder in folders}
    assert set(listed) == names


@pytest.mark.slow
@pytest.mark.longest
def test_quickstart_runs_offline_from_a_fresh_install_of_a_wheel_and_of_git(tmp_path):
    python = fresh_python(tmp_path)
    call(tmp_path, python, "-m", "pip", "wheel", "--quiet", "--no-deps", copy_of_source(tmp_path))
    tried = []
    for requirement in (*tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}"):
        pip_install(python, requirement)
        assert not list(tmp_path.glob("venv/lib/*/site-packages/workflow"))
        (package,) = tmp_path.glob("venv/lib/*/site-packages/radiowl")
        if (files := digests(package)) not in tried:  # The same bytes need no second run.
            tried.append(files)
            assert "converged" in call(tmp_path, python, "-c", OFFLINE, "run", "quickstart", "--overwrite")
        call(tmp_path, tmp_path / "venv/bin/radiowl", "report", "quickstart.zarr")
        # The libraries stay for the next, but nothing that radiowl installed or compiled.
        call(tmp_path, python, "-m", "pip", "uninstall", "--quiet", "--yes", "radiowl")
        shutil.rmtree(package, ignore_errors=True)


@pytest.mark.slow
@pytest.mark.longest
def test_every_dependency_works_at_its_lower_bound(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for_developers = ("test", "lint", "bench", "docs")
    extras = {name: x for name, x in project["optional-dependencies"].items() if name not in for_developers}
    requirements = project["dependencies"] + [x for extra in extras.values() for x in extra]
    assert all(">=" in requirement for requirement in requirements)
    python = fresh_python(tmp_path)
    pip_install(python, "pip>=23.3")  # Its report says what has been yanked.
    lowest = [requirement.replace(">=", "==") for requirement in requirements]
    pip_install(python, "--only-binary=:all:", "--report", "report.json", *lowest)
    installed = json.loads((tmp_path / "report.json").read_text())["install"]
    assert [x["metadata"]["name"] for x in installed if x["is_yanked"]] == []
    pip_install(python, "--no-deps", copy_of_source(tmp_path))

    pd.DataFrame(mock_catalogue.small()).to_parquet(tmp_path / "sources.parquet")
    catalogue = ["catalogue.path=sources.parquet", "catalogue.frame=north-east", "monte_carlo.realisations=8"]
    many_bands = write_suite(tmp_path, MANY_BANDS, bins=4)
    for arguments in (
        ["run", many_bands],
        ["export", "small.zarr", "-o", "many.sacc"],
        ["run", "quickstart", "--workers", "2"],
        ["report", "quickstart.zarr"],
        ["export", "quickstart.zarr", "-o", "out.sacc", "--estimator", "cbb"],
        ["run", "catalogue", *(word for setting in catalogue for word in ("--set", setting))],
    ):
        call(tmp_path, python, "-m", "radiowl.workflow", *arguments)
    call(tmp_path, python, "-c", "import bokeh, cryptography, dask_jobqueue, h5py, healpy, s3fs, treecorr")
    read_back = "import sacc; print(*sacc.Sacc.load_fits('many.sacc').covariance.dense.shape)"
    assert call(tmp_path, python, "-c", read_back).split() == ["1152", "1152"]
    bias = open_suite(tmp_path / "quickstart.zarr")["spectra/bias"].sel(pair="I1-I1")
    assert bias.values == pytest.approx([-0.37, 0, 0, 0], abs=0.04)
