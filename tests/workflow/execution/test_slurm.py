"""radiowl slurm. The marked tests need the SLURM that `make test-slurm` starts."""

import json
import os
import shlex
import subprocess
import sys

import pytest

from support.processes import wait_until
from support.suites import cli, digests, run_suite

SMALL = ["--cores", "1", "--memory", "3GB", "--max-jobs", "2", "--interface", "lo", "--driver-memory", "1G"]


def call(folder, *arguments, **options):
    return cli("slurm", *arguments, cwd=folder, **options)


def test_a_users_text_reaches_the_job_as_text(suite, tmp_path):
    sbatch = tmp_path / "sbatch"
    sbatch.write_text(f"#!{sys.executable}\nimport json, sys\nprint(json.dumps(sys.argv))\n")
    sbatch.chmod(0o755)
    env, store = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}, "it's $(a store); here.zarr"
    flags = json.loads(call(tmp_path, suite, "-o", store, "--submit", env=env).stdout)
    assert shlex.split(flags[-1].removeprefix("--wrap="))[-3:] == [str(suite), "-o", store]
    refused = call(tmp_path, suite, "-o", store, "--partition", "main\nsecond line", env=env)
    assert (refused.returncode, "--partition may hold only" in refused.stderr) == (2, True)


@pytest.mark.slurm
def test_a_suite_through_slurm_matches_threads_while_workers_retire(suite, tmp_path):
    changes = [
        "sky.nside=128",
        "galaxies.density_arcmin2=1.5",
        "monte_carlo.mocks=40",
        "monte_carlo.realisations=40",
    ]
    settings = [word for change in changes for word in ("--set", change)]
    result = call(tmp_path, suite, "-o", "my store.zarr", *settings, *SMALL, "--minutes", "1", "--submit")
    assert result.returncode == 0, result.stderr
    wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"]), 900)
    log = next(tmp_path.glob("radiowl-*.log")).read_text()
    assert "Store: my store.zarr" in log, log
    assert "Traceback" not in log, log
    workers = [path.read_text() for path in (tmp_path / "radiowl-logs").glob("*.err")]
    assert len(workers) > 2
    assert any("lifetime" in text for text in workers)
    run_suite(suite, tmp_path / "threads.zarr", changes, threads=2)
    assert digests(tmp_path / "my store.zarr") == digests(tmp_path / "threads.zarr")


@pytest.mark.slurm
def test_a_job_that_slurm_refuses_is_reported(suite, tmp_path):
    result = call(tmp_path, suite, "-o", "out.zarr", *SMALL, "--partition", "absent", timeout=120)
    assert (result.returncode, "SLURM refuses the job" in result.stderr) == (2, True), result.stderr
