"""One run at a time."""

import hashlib
import json
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import psutil
import pytest

from radiowl.errors import InputError
from radiowl.workflow import RunError
from radiowl.workflow.execution import threads
from radiowl.workflow.storage import lease
from radiowl.workflow.storage.store import Store
from support.processes import started, wait_until
from support.suites import digests, run_suite

pytestmark = pytest.mark.extended


def test_a_store_in_use_is_refused(command, suite, store):
    with lease.Lease(Store(store), print):
        status, output = command("run", suite, "-o", store)
        assert (status, f"in use by process {os.getpid()}" in output) == (2, True)
        assert "running as process" in command("status", store)[1]


def test_a_lease_from_another_host_blocks_only_while_it_is_renewed(store, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.05)
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 1.5)
    with monkeypatch.context() as patch:
        patch.setattr(socket, "gethostname", lambda: "elsewhere")
        remote = lease.Lease(Store(store), print)
    with remote:
        left_behind = lease.read_lease(Store(store))
        with pytest.raises(InputError, match="on elsewhere"), lease.Lease(Store(store), print):
            pass
    store.with_suffix(".zarr.lock").write_text(json.dumps(left_behind))
    with lease.Lease(Store(store), print) as mine:
        assert lease.read_lease(Store(store))["token"] == mine.token
    assert not lease.read_lease(Store(store))


HOLD = """
import sys, time
from radiowl.workflow.storage import lease, store
lease.RENEW_SECONDS = 0.05
with lease.Lease(store.Store(sys.argv[1]), print):
    time.sleep(600)
"""


def test_a_run_in_a_container_with_this_hosts_name_is_not_taken_for_dead(tmp_path, monkeypatch):
    container = ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child", "--mount-proc"]
    if not shutil.which("unshare") or subprocess.run([*container, "true"], check=False).returncode:
        pytest.skip("needs the right to make a PID namespace")
    store = Store(tmp_path / "a.zarr")
    with started(*container, sys.executable, "-c", HOLD, store):
        wait_until(lambda: lease.read_lease(store))
        assert lease.read_lease(store)["host"] == socket.gethostname()
        with pytest.raises(InputError, match="in use"), lease.Lease(store, print):
            pass
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 0.5)
    with lease.Lease(store, print) as mine:  # It has been killed, and no longer renews.
        mine.check()


@pytest.mark.parametrize(
    ("changes", "alive"),
    [
        ({}, False),
        ({"namespace": "another boot, or another container"}, None),
        ({"namespace": None}, None),  # as a release wrote it, or a system that has no namespaces
        ({"namespace": None, "renewed": "0"}, False),
    ],
)
@pytest.mark.skipif(sys.platform != "linux", reason="needs PID namespaces")
def test_a_missing_process_is_dead_only_if_it_would_be_seen(tmp_path, changes, alive):
    with lease.Lease(store := Store(tmp_path / "a.zarr"), print):
        gone = lease.read_lease(store) | {"born": 0}
    assert lease.alive_here(gone | changes) is alive


DEAD = {"host": socket.gethostname(), "pid": 1, "born": 0, "token": "dead", "renewed": "0"}


def race(folder, races, start, finish, winners):
    """Try for each lease at the same moment as the others, and hold it until all have tried."""
    for number in range(races):
        start.wait()
        with ExitStack() as held:
            with suppress(InputError):
                held.enter_context(lease.Lease(Store(folder / f"{number}.zarr"), print)).check()
                with winners.get_lock():
                    winners[number] += 1
            finish.wait()


@pytest.mark.parametrize("races", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_one_run_wins_each_race(tmp_path, races):
    """Half of the races are for a free lease, and half for a dead run's."""
    for number in range(0, races, 2):
        (tmp_path / f"{number}.zarr.lock").write_text(json.dumps(DEAD))
    context, runs = multiprocessing.get_context("fork"), 4
    shared = context.Barrier(runs, timeout=60), context.Barrier(runs, timeout=60), context.Array("i", races)
    processes = [context.Process(target=race, args=(tmp_path, races, *shared)) for _ in range(runs)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert Counter(shared[2]) == {1: races}
    assert not list(tmp_path.iterdir())


def test_a_run_that_died_while_taking_over_blocks_nobody(tmp_path):
    dead = json.dumps(DEAD).encode()
    (tmp_path / "a.zarr.lock").write_bytes(dead)
    (tmp_path / f"a.zarr.lock.{hashlib.sha256(dead).hexdigest()[:12]}").write_bytes(dead)
    with lease.Lease(Store(tmp_path / "a.zarr"), print) as mine:
        mine.check()
    assert not list(tmp_path.iterdir())


def test_a_run_whose_lease_is_taken_writes_nothing_more(suite, tmp_path, monkeypatch):
    path, realise, before = tmp_path / "out.zarr", threads.realise, {}

    def lose_the_lease(*arguments):
        if not before:
            path.with_suffix(".zarr.lock").write_text(json.dumps(DEAD))
            before.update(digests(path))
        return realise(*arguments)  # which writes maps

    monkeypatch.setattr(threads, "realise", lose_the_lease)
    with pytest.raises(RunError, match="lost its lease"):
        run_suite(suite, path)
    assert digests(path) == before
    assert lease.read_lease(Store(path)) == DEAD


def test_a_dead_lease_on_an_object_store_is_taken_over(s3):
    store = Store(f"{s3.bucket}/a.zarr")
    store.files.write({f"{store}.lock": json.dumps(DEAD).encode()})
    with lease.Lease(store, print) as mine:
        assert lease.read_lease(store)["token"] == mine.token
        with pytest.raises(InputError, match="in use"), lease.Lease(store, print):
            pass
    assert not store.files.sizes(s3.bucket)


@pytest.mark.slow
def test_renewal_outlasts_an_outage_and_nothing_is_written_while_in_doubt(s3, monkeypatch):
    clock = SimpleNamespace(now=0.0, failures=0)
    monkeypatch.setattr(lease, "_now", lambda: clock.now)
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.05)
    store = Store(f"{s3.bucket}/a.zarr")
    read = store.files.read

    def counting_failures(path):
        try:
            return read(path)
        except OSError:
            clock.failures += 1
            raise

    monkeypatch.setattr(store.files, "read", counting_failures)
    with lease.Lease(store, print) as mine:
        s3.is_down = True
        wait_until(lambda: clock.failures)
        clock.now += 10
        mine.check()  # Nobody may take it yet.
        clock.now += 15
        with pytest.raises(RunError, match="cannot be renewed"):
            mine.store.set_attributes("", {})
        s3.is_down = False
        stale = lease.read_lease(store)
        wait_until(lambda: lease.read_lease(store) != stale)
        mine.store.set_attributes("", {"written": "once"})

        s3.is_down, clock.failures = True, 0
        wait_until(lambda: clock.failures)
        with mine._renewing:  # Another run takes over during a longer outage.
            clock.now, s3.is_down = clock.now + 60, False
            store.files.write({f"{store}.lock": json.dumps(DEAD).encode()})
        with pytest.raises(RunError, match="lost its lease"):
            mine.store.set_attributes("", {"written": "twice"})
    assert (store.attributes(), lease.read_lease(store)) == ({"written": "once"}, DEAD)


def test_a_suspended_run_keeps_its_lease(tmp_path):
    with started("sleep", 60) as process:
        holder = DEAD | {"pid": process.pid, "born": psutil.Process(process.pid).create_time()}
        (tmp_path / "a.zarr.lock").write_text(json.dumps(holder))
        process.send_signal(signal.SIGSTOP)
        wait_until(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
        with pytest.raises(InputError, match="in use"), lease.Lease(Store(tmp_path / "a.zarr"), print):
            pass


def test_the_lease_is_checked_for_each_file(tmp_path, monkeypatch):
    with lease.Lease(Store(tmp_path / "a.zarr"), print) as mine:
        monkeypatch.setattr(os, "fsync", lambda _: (tmp_path / "a.zarr.lock").write_text(json.dumps(DEAD)))
        with pytest.raises(RunError, match="lost its lease"):
            mine.store.put({"c.0": b"0", "c.1": b"1"})
    assert not mine.store.sizes()
