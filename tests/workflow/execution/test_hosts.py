"""A scheduler, a driver and two workers, each on a host of its own, with Dask's default timeouts."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from support.hosts import network
from support.processes import realisations_done, started, wait_until
from support.suites import COMMAND, digests, run_suite, write_suite

pytestmark = pytest.mark.hosts
DASK = (sys.executable, "-m", "dask")
MOCKS = 100


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """A suite of many small tasks, and its store from this machine's threads."""
    folder = tmp_path_factory.mktemp("hosts")
    suite = write_suite(folder, {"monte_carlo.mocks": MOCKS, "chunks.realisation": 1})
    run_suite(suite, folder / "local.zarr")
    return suite, folder / "local.zarr"


@pytest.fixture
def site(local, tmp_path):
    file, store = tmp_path / "scheduler.json", tmp_path / "out.zarr"
    with network("scheduler", "driver", "first", "second") as hosts, ExitStack() as running:
        scheduler, driver, *workers = hosts

        def start(host, role, *options):
            log = tmp_path / f"{host.port}.log"
            place = ("--host", host.address, "--no-dashboard", "--scheduler-file", file)
            output = running.enter_context(log.open("w"))
            running.enter_context(started(*host.command(*DASK, role, *place, *options), stderr=output))
            wait_until(
                lambda: ("Scheduler at" if role == "scheduler" else "Registered to") in log.read_text()
            )

        def run():
            arguments = driver.command(*COMMAND, "run", local[0], "-o", store, "--scheduler", file)
            return running.enter_context(started(*arguments, stderr=subprocess.PIPE))

        start(scheduler, "scheduler")
        for worker in workers:
            start(worker, "worker", "--nthreads", 1)
        address = json.loads(file.read_text())["address"]
        yield SimpleNamespace(run=run, store=store, driver=driver, workers=workers, address=address)


def cut_during_the_mocks(site, host):
    """Return the driver's exit status, and what it said."""
    driver = site.run()
    wait_until(lambda: realisations_done(site.store) > 5)
    host.cut()
    cut_at = time.monotonic()
    assert realisations_done(site.store) < MOCKS
    errors = driver.communicate(timeout=600)[1]
    print(f"\n{errors}It ended {time.monotonic() - cut_at:.0f} s after the cut.")
    assert "Traceback" not in errors
    return driver.returncode, errors


def test_a_run_finishes_without_a_worker_whose_link_is_cut_for_good(site, local):
    assert cut_during_the_mocks(site, site.workers[0])[0] == 0
    assert digests(site.store) == digests(local[1])


def test_a_driver_whose_link_is_cut_names_the_scheduler_and_later_resumes(site, local):
    status, errors = cut_during_the_mocks(site, site.driver)
    last = errors.splitlines()[-1]
    assert (status, f"scheduler at {site.address}" in last, "same command resumes" in last) == (1, True, True)
    assert realisations_done(site.store) > 5

    site.driver.connect()
    driver = site.run()
    errors = driver.communicate(timeout=600)[1]
    assert (driver.returncode, "resuming" in errors) == (0, True), errors
    assert digests(site.store) == digests(local[1])
