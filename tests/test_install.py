"""Installed outside the checkout, the package has all that it needs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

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


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_quickstart_runs_offline_from_a_fresh_install(tmp_path, source):
    def call(*command):
        env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.run(
            command, cwd=tmp_path, env=env, check=True, text=True, stdout=subprocess.PIPE
        ).stdout

    call(sys.executable, "-m", "venv", "venv")
    python, requirement = tmp_path / "venv/bin/python", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        shutil.copytree(
            ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "*.zarr", "build", "*.egg-info")
        )
        call(python, "-m", "pip", "wheel", "--quiet", "--no-deps", "./source")
        (requirement,) = tmp_path.glob("*.whl")
    call(python, "-m", "pip", "install", "--quiet", requirement)
    assert not list(tmp_path.glob("venv/lib/*/site-packages/workflow"))
    assert "converged" in call(python, "-c", OFFLINE, "run", "quickstart")
    call(tmp_path / "venv/bin/radiowl", "report", "quickstart.zarr")
