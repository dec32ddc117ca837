"""radiowl slurm. The marked tests need the SLURM that `make test-slurm` starts."""

import json
import os
import shlex
import subprocess
import sys
import time
from types import SimpleNamespace

import dask
import pytest

from support.processes import free_port, wait_until
from support.suites import cli, digests, run_suite

SMALL = ["--cores", "2", "--memory", "6GB", "--max-jobs", "1", "--interface", "lo", "--driver-memory", "1G"]


def call(folder, *arguments, **options):
    return cli("slurm", *arguments, cwd=folder, **options)


@pytest.mark.extended
def test_a_users_text_reaches_the_job_as_text(suite, tmp_path):
    sbatch = tmp_path / "sbatch"
    sbatch.write_text(f"#!{sys.executable}\nimport json, sys\nprint(json.dumps(sys.argv))\n")
    sbatch.chmod(0o755)
    env, store = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}, "it's $(a store); here.zarr"
    flags = json.loads(call(tmp_path, suite, "-o", store, "--submit", env=env).stdout)
    assert shlex.split(flags[-1].removeprefix("--wrap="))[-3:] == [str(suite), "-o", store]
    refused = call(tmp_path, suite, "-o", store, "--partition", "main\nsecond line", env=env)
    assert (refused.returncode, "--partition may hold only" in refused.stderr) == (2, True)


#: Stands in for sbatch. It notes how it was called, and refuses the job, which ends the command.
RECORDER = f"""#!{sys.executable}
import json, os, sys
json.dump(dict(flags=sys.argv[1:], env=dict(os.environ), script=sys.stdin.read()), open("sbatch.json", "w"))
sys.exit(1)
"""


@pytest.fixture
def submitted(command, suite, tmp_path, monkeypatch):
    """Run `radiowl slurm` with these flags, and return what sbatch was first given."""
    (tmp_path / "sbatch").write_text(RECORDER)
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    def submit(*flags):
        status, output = command("slurm", suite, *SMALL, *flags)
        assert (status, "SLURM refuses" in output) == (2, True), output
        return SimpleNamespace(output=output, **json.loads((tmp_path / "sbatch.json").read_text()))

    return submit


def test_flags_win_over_the_environment_whose_other_defaults_stay(submitted, monkeypatch):
    """sbatch takes its flags first, then SBATCH_* variables, and last a script's own lines."""
    for name in ("PARTITION", "TIMELIMIT", "MEM_PER_NODE", "ERROR", "ACCOUNT"):
        monkeypatch.setenv(f"SBATCH_{name}", "other")
    job = submitted("--partition", "main", "--minutes", 7)
    for flag in ("-p main", "-t 00:07:00", "--mem=6G", "-e radiowl-logs/"):
        assert flag in " ".join(job.flags)
    assert (job.env["SBATCH_ACCOUNT"], "-A" in job.flags) == ("other", False)


@pytest.mark.parametrize("flags", [(), ("--submit",)], ids=["workers", "driver"])
@pytest.mark.parametrize("name", ["SBATCH_CLUSTERS", "SBATCH_ARRAY_INX", "SBATCH_WAIT"])
def test_a_default_that_would_lose_the_jobs_is_ignored_with_a_warning(submitted, monkeypatch, name, flags):
    monkeypatch.setenv(name, "1")
    job = submitted(*flags)
    assert (name in job.env, f"Warning: {name} is ignored" in job.output) == (False, True)


@pytest.mark.filterwarnings("ignore:.*has been renamed:FutureWarning")
@pytest.mark.parametrize(
    ("prologue", "arguments"), [("job-script-prologue", "worker-extra-args"), ("env-extra", "extra")]
)
def test_a_sites_configuration_of_dask_jobqueue_is_kept(submitted, prologue, arguments):
    port = free_port()
    site = {
        prologue: ["module load python"],
        arguments: ["--worker-port", "9000:9100"],
        "scheduler-options": {"port": port},
        "account": "sky",
    }
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}):
        worker, driver = submitted(), submitted("--submit")
    *_, loading, threads, start = worker.script.strip().splitlines()
    assert (loading, threads) == ("module load python", "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1")
    for part in (f"127.0.0.1:{port} ", "--worker-port 9000:9100", "--lifetime"):
        assert part in start
    assert "--account=sky" in driver.flags


@pytest.mark.slurm
def test_the_flags_and_a_sites_prologue_hold_whatever_the_environment_says(suite, finished, tmp_path):
    env = os.environ | {
        "SBATCH_CLUSTERS": "absent",
        "SBATCH_PARTITION": "absent",
        "SBATCH_MEM_PER_CPU": "1T",
        "SBATCH_ERROR": "elsewhere.err",
        "SBATCH_ARRAY_INX": "1-3",
        "SBATCH_WAIT": "1",
        "DASK_JOBQUEUE__SLURM__JOB_SCRIPT_PROLOGUE": "['echo prologue in $SLURM_JOB_PARTITION >&2']",
    }
    result = call(tmp_path, suite, "-o", "out.zarr", *SMALL, "--partition", "main", env=env, timeout=300)
    assert result.returncode == 0, result.stderr
    (log,) = (tmp_path / "radiowl-logs").glob("*.err")
    assert "prologue in main" in log.read_text()
    assert digests(tmp_path / "out.zarr") == digests(finished)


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
