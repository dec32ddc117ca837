"""The driver is stopped from outside, and the same command finishes the same store."""

import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from radiowl.workflow import load_config
from radiowl.workflow.execution.planning import make_plan
from radiowl.workflow.storage.store import Store
from radiowl.workflow.surveys.preparation import prepare
from support.processes import free_port, realisations_done, started, wait_until
from support.suites import COMMAND, cli, digests, run_suite

SLOW = ("--set", "chunks.realisation=1")


@pytest.mark.parametrize("kills", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_sigkill_at_random_moments(suite, finished, tmp_path, kills):
    for attempt, fraction in enumerate(np.random.default_rng(kills).uniform(size=kills)):
        store = tmp_path / f"{attempt}.zarr"
        with started(*COMMAND, "run", suite, "-o", store, *SLOW) as driver:
            # A moment is a number of files, which does not depend on this machine's speed.
            target = fraction * (len(digests(finished)) - 5)
            while sum(len(files) for *_, files in os.walk(store)) < target:
                assert driver.poll() is None
            driver.kill()
        assert driver.returncode == -signal.SIGKILL
        run_suite(suite, store)
        assert digests(store) == digests(finished)


@pytest.mark.parametrize(
    ("stop", "where"),
    [
        (signal.SIGINT, ("--threads", 2)),
        pytest.param(signal.SIGTERM, ("--workers", 2), marks=pytest.mark.slow),
    ],
)
def test_ctrl_c_and_a_wall_time_limit(suite, finished, tmp_path, stop, where):
    store = tmp_path / "out.zarr"
    with started(*COMMAND, "run", suite, "-o", store, *where, *SLOW, stderr=subprocess.PIPE) as driver:
        wait_until(lambda: realisations_done(store) > 1)
        os.killpg(driver.pid, stop)
        errors = driver.communicate(timeout=60)[1]
    assert (driver.returncode, "Interrupted" in errors, "Traceback" in errors) == (130, True, False), errors
    assert not store.with_suffix(".zarr.lock").exists()
    run_suite(suite, store)
    assert digests(store) == digests(finished)


@pytest.mark.slow
@pytest.mark.parametrize("written", [0.05, 0.3, 0.6])
def test_a_full_disk(suite, finished, tmp_path, written):
    disk, store = tmp_path / "disk", tmp_path / "disk/out.zarr"
    disk.mkdir()
    size = 3 * make_plan(prepare(load_config(suite))).disk_bytes
    if subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", disk], check=False).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    try:
        with started(*COMMAND, "run", suite, "-o", store, *SLOW, stderr=subprocess.PIPE) as driver:
            wait_until(
                lambda: sum(len(files) for *_, files in os.walk(store)) > written * len(digests(finished))
            )
            with pytest.raises(OSError, match="No space"):
                (disk / "ballast").write_bytes(bytes(size))
            errors = driver.communicate(timeout=60)[1]
        assert (driver.returncode, "The disk is full" in errors, "Traceback" in errors) == (1, True, False), (
            errors
        )
        (disk / "ballast").unlink()
        assert cli("run", suite, "-o", store).returncode == 0
        assert digests(store) == digests(finished)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_run_a_kill_and_a_resume_on_s3(suite, finished, monkeypatch):
    port, store = free_port(), "s3://results/out.zarr"
    settings = {
        "ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
    }
    for name, value in (settings | {"DEFAULT_REGION": "us-east-1", "EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with started(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port):
        wait_until(listening)
        refused = cli("run", suite, "-o", store)  # There is no such bucket yet.
        assert (refused.returncode, "Traceback" in refused.stderr) == (2, False), refused.stderr
        remote = Store(store)
        remote.fs.mkdir("results")
        with started(*COMMAND, "run", suite, "-o", store, *SLOW) as driver:
            while realisations_done(store) < 2:
                assert driver.poll() is None
                time.sleep(0.2)
            driver.kill()
        assert remote.attributes()["status"] == "unfinished"
        assert run_suite(suite, store).attrs["status"] == "complete"
        assert set(remote.sizes()) == set(digests(finished))
        for name in remote.sizes():
            assert remote.fs.cat_file(f"{store}/{name}") == (finished / name).read_bytes(), name
