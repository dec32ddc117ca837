"""radiowl slurm. The marked tests need the SLURM that `make test-slurm` starts."""

import json
import os
import shlex
import subprocess
import sys
import time

import pytest

from support.processes import wait_until
from support.suites import cli, digests, run_suite

SMALL = ["--cores", "2", "--memory", "6GB", "--max-jobs", "1", "--interface", "lo", "--driver-memory", "1G"]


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
def test_two_core_jobs_that_retire_give_the_same_store_in_a_folder_with_a_space(suite, tmp_path):
    """Each job's workers live for under a minute, and the suite is sized to take over two."""
    folder = tmp_path / "my work"
    folder.mkdir()
    changes = ["sky.nside=128", "galaxies.density_arcmin2=1.5", "monte_carlo.iterate=[]"]
    started = time.monotonic()
    run_suite(suite, tmp_path / "threads.zarr", changes, threads=2)
    count = round(12 * 130 / (time.monotonic() - started))
    changes += [f"monte_carlo.mocks={count}", f"monte_carlo.realisations={count}"]
    settings = [word for change in changes for word in ("--set", change)]
    result = call(folder, suite, "-o", "my store.zarr", *settings, *SMALL, "--minutes", "1", "--submit")
    assert result.returncode == 0, result.stderr
    wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"]), 900)
    log = next(folder.glob("radiowl-*.log")).read_text()
    assert "Store: my store.zarr" in log, log
    assert "Traceback" not in log, log
    jobs = [path.read_text() for path in (folder / "radiowl-logs").glob("*.err")]
    retired = sum("lifetime" in text for text in jobs)
    print(f"{len(jobs)} jobs, of which {retired} retired")
    assert retired >= 2
    run_suite(suite, tmp_path / "threads.zarr", changes, threads=2)
    assert digests(folder / "my store.zarr") == digests(tmp_path / "threads.zarr")


@pytest.mark.slurm
def test_jobs_that_keep_dying_end_the_run_with_their_log(suite, tmp_path):
    env = os.environ | {"DASK_JOBQUEUE__SLURM__WORKER_COMMAND": "absent_module"}
    result = call(tmp_path, suite, "-o", "out.zarr", *SMALL, env=env, timeout=300)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False), result.stderr
    assert "3 worker jobs in a row have failed" in result.stderr
    assert "No module named absent_module" in result.stderr


@pytest.mark.slurm
def test_a_job_that_slurm_refuses_is_reported(suite, tmp_path):
    result = call(tmp_path, suite, "-o", "out.zarr", *SMALL, "--partition", "absent", timeout=120)
    assert (result.returncode, "SLURM refuses the job" in result.stderr) == (2, True), result.stderr
