"""The driver is stopped from outside, and the same command finishes the same store."""

import errno
import os
import signal
import subprocess
import tempfile
import time
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from radiowl.workflow import load_config
from radiowl.workflow.control import results
from radiowl.workflow.execution.planning import make_plan
from radiowl.workflow.storage.store import Store
from radiowl.workflow.surveys.preparation import prepare
from support import mock_catalogue
from support.maps import write_skies
from support.processes import realisations_done, started, wait_until
from support.suites import COMMAND, cli, digests, run_suite, write_suite, write_toml

pytestmark = pytest.mark.extended

SLOW = ("--set", "chunks.realisation=1")


@pytest.mark.slow
def test_sigkill_at_random_moments(suite, finished, tmp_path):
    for attempt, fraction in enumerate(np.random.default_rng(20).uniform(size=20)):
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


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lognormal", "files"])
def test_other_skies_resume_on_workers_after_a_kill(tmp_path, kind):
    write_skies(tmp_path, 12, 2)
    fields = {"shift": 0.03} if kind == "lognormal" else {"shear": "{realisation}_{bin}.npy"}
    suite, store = write_suite(tmp_path, {"fields": fields | {"kind": kind}}), tmp_path / "out.zarr"
    with started(*COMMAND, "run", suite, "-o", store, *SLOW) as driver:
        wait_until(lambda: realisations_done(store) > 1)
        driver.kill()
    assert driver.returncode == -signal.SIGKILL
    assert cli("run", suite, "-o", store, "--workers", 2).returncode == 0
    assert cli("run", suite, "-o", tmp_path / "whole.zarr").returncode == 0
    assert digests(store) == digests(tmp_path / "whole.zarr")


@pytest.mark.parametrize(
    ("stop", "where"),
    [
        (signal.SIGINT, ("--threads", 2)),
        pytest.param(signal.SIGTERM, ("--workers", 2), marks=pytest.mark.slow),
    ],
)
def test_ctrl_c_and_a_wall_time_limit(suite, finished, tmp_path, request, stop, where):
    """The test itself ignores SIGINT, as it would under `nohup make test &`."""
    store = tmp_path / "out.zarr"
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN)))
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


@pytest.mark.slow
def test_a_run_a_kill_and_a_resume_on_s3(command, tmp_path, s3):
    suite = write_suite(tmp_path, {"monte_carlo.estimators": ["cbb_linear"]}, bins=1)
    run_suite(suite, local := tmp_path / "local.zarr")
    assert command("run", suite, "-o", "s3://absent/out.zarr")[0] == 2
    status, output = command("run", suite, "-o", f"{s3.bucket}/")
    assert (status, f"Name a store in it, such as {s3.bucket}/survey.zarr" in output) == (2, True)

    remote = Store(store := f"{s3.bucket}/out.zarr")
    with started(*COMMAND, "run", suite, "-o", store, *SLOW) as driver:
        while realisations_done(store) < 2:
            assert driver.poll() is None
            time.sleep(0.2)
        driver.kill()
    assert remote.attributes()["status"] == "unfinished"
    assert run_suite(suite, store).attrs["status"] == "complete"
    assert set(remote.sizes()) == set(digests(local))
    for name in remote.sizes():
        assert remote.files.read(f"{store}/{name}") == (local / name).read_bytes(), name


@pytest.mark.slow
def test_an_outage_of_the_object_store_ends_the_run_without_a_traceback(command, suite, s3, monkeypatch):
    monkeypatch.setattr(results, "survey_group", lambda *_: setattr(s3, "is_down", True) or xr.Dataset())
    status, output = command("run", suite, "-o", f"{s3.bucket}/out.zarr")
    assert (status, "cannot be written" in output, "run again to resume" in output) == (1, True, True), output
    status, output = command("run", suite, "-o", f"{s3.bucket}/out.zarr")
    assert (status, "cannot be reached" in output) == (1, True), output


def test_a_full_temporary_folder_is_not_blamed_on_the_store(command, tmp_path, monkeypatch):
    pd.DataFrame(mock_catalogue.small()).to_parquet(tmp_path / "a.parquet")
    catalogue = {"path": "a.parquet", "frame": "north-east", "duplicates": "keep_one"}
    suite = write_toml(tmp_path / "a.toml", {"catalogue": catalogue, "sky.geometry": "flat"})
    full = OSError(errno.ENOSPC, "No space left on device")
    monkeypatch.setattr(tempfile, "mkdtemp", mock.Mock(side_effect=full))
    status, output = command("run", suite)
    assert (status, "Set TMPDIR" in output, "cannot be written" in output) == (1, True, False), output
