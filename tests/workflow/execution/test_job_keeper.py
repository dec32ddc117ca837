"""The keeper of worker jobs, against a stand-in for SLURM's commands."""

import subprocess
from types import SimpleNamespace
from unittest import mock

import pytest

from radiowl.workflow import RunError
from radiowl.workflow.execution import job_keeper
from support.processes import wait_until

SCRIPT = """#!/bin/sh
#SBATCH -p main
#SBATCH --comment="two words"  # a remark
# SBATCH --not-a-directive
"""


@pytest.fixture
def site(monkeypatch, tmp_path):
    """A queue in which jobs end at once unless `queued` holds them, and a scheduler with one waiting task."""
    site = SimpleNamespace(submitted=[], queued=set(), cancelled=[], squeue_status=0)

    def call(command, *arguments, script=""):
        output = "".join(f"{job} RUNNING\n" for job in site.queued)
        if command == "sbatch":
            site.flags = arguments
            site.submitted.append(output := str(len(site.submitted) + 1))
            (tmp_path / f"{output}.err").write_text(f"cannot start job {output}")
        elif command == "scancel":
            site.cancelled += arguments
        return subprocess.CompletedProcess(
            [], site.squeue_status if command == "squeue" else 0, output, "timed out"
        )

    monkeypatch.setattr(job_keeper, "call_slurm", call)
    monkeypatch.setattr(job_keeper, "POLL_SECONDS", 0.01)
    site.client = mock.Mock()
    site.client.cluster.scheduler.configure_mock(
        tasks={"batch": SimpleNamespace(state="no-worker")}, workers={}
    )
    site.keeper = job_keeper.JobKeeper(site.client, SCRIPT, str(tmp_path / "%J.err"), 2, 1)
    return site


def test_three_dead_jobs_end_the_run_with_the_last_log(site):
    with site.keeper:
        wait_until(lambda: site.client.close.called)
    with pytest.raises(RunError, match=r"(?s)3 worker jobs in a row.*cannot start job 3"):
        site.keeper.check()


def test_a_bad_node_does_not_end_a_run_that_has_workers(site):
    site.client.cluster.scheduler.workers = {"tls://good": mock.Mock()}
    site.queued.add("10")
    with site.keeper:
        wait_until(lambda: "10" in site.submitted)
    site.keeper.check()
    assert site.cancelled == ["10"]


def test_a_queue_that_cannot_be_seen_ends_the_run(site, monkeypatch):
    monkeypatch.setattr(job_keeper, "_BLIND_SECONDS", 0.05)
    site.squeue_status = 1
    with site.keeper:
        wait_until(lambda: site.client.close.called)
    with pytest.raises(RunError, match=r"squeue keeps failing.*timed out"):
        site.keeper.check()


def test_a_users_squeue_defaults_hide_no_job(monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "R")
    assert "SQUEUE_STATES" not in job_keeper.call_slurm("env").stdout


def test_each_job_is_given_its_scripts_directives_as_flags(site):
    with site.keeper:
        wait_until(lambda: site.submitted)
    assert site.flags == ("--parsable", "-p", "main", "--comment=two words")
