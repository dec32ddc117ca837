"""Real worker processes, on loopback."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import psutil
import pytest
from astropy.table import Table
from distributed import Client, LocalCluster

from radiowl import InputError
from radiowl.workflow import RunError, estimate, load_config, run, simulate, spectra
from radiowl.workflow.execution import cluster
from support import mock_catalogue
from support.processes import free_port, realisations_done, scheduler, started, wait_until, worker
from support.suites import COMMAND, cli, digests, run_suite

pytestmark = pytest.mark.extended

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}
SLOW = ("--set", "chunks.realisation=1")


def test_two_workers_give_the_same_bytes_and_listen_on_loopback_only(suite, finished, tmp_path):
    Table(mock_catalogue.small()).write(tmp_path / "sources.fits")
    changes = {"catalogue": {"path": tmp_path / "sources.fits", "frame": "north-east"}, "spectra.lmax": 1500}
    changes |= {"monte_carlo.realisations": 8, "galaxies.angle_error_deg": 10}
    lazy = spectra(estimate(simulate(load_config(suite), realisations=2), "cbb"))["cl"]
    with cluster.local_cluster(2) as client:
        run(load_config(suite), tmp_path / "out.zarr", progress=False)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count > 2).values())
        run(load_config("catalogue", changes), tmp_path / "catalogue.zarr", progress=False)
        on_cluster = lazy.compute()
        processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
        listening = [
            c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN
        ]
    assert set(listening) == {"127.0.0.1"}
    assert digests(tmp_path / "out.zarr") == digests(finished)
    run_suite("catalogue", tmp_path / "threads.zarr", changes | {"chunks.realisation": 3})
    assert digests(tmp_path / "catalogue.zarr") == digests(tmp_path / "threads.zarr")
    assert on_cluster.equals(lazy.compute())


def test_workers_are_checked_before_work_starts(suite, tmp_path, monkeypatch):
    def attempt(message, config=None):
        with pytest.raises(InputError, match=message):
            run(config or load_config(suite), tmp_path / "out.zarr", progress=False)
        assert not (tmp_path / "out.zarr").exists()

    (tmp_path / "sources.csv").write_text("ra,dec\n1,2\n")
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, memory_limit="1GB", **LOOPBACK) as local,
        Client(local) as client,
    ):
        attempt(r"has 1.0 GB, and one task of this suite needs a worker with \d", load_config("paper"))
        # Each change is made inside the worker, as if it were another machine.
        client.run(exec, "import os; os.access = lambda *_: False", {})
        attempt(
            "cannot see .*sources.csv", load_config("catalogue", {"catalogue.path": tmp_path / "sources.csv"})
        )
        client.run(
            exec,
            "from radiowl.workflow.execution import cluster; cluster.read_lease = lambda store: {}",
            {},
        )
        attempt("cannot see the store")
        client.run(exec, "import importlib.metadata as m; m.version = lambda name: '0.0.1'", {})
        attempt("has radiowl 0.0.1")


def test_no_scheduler_and_no_workers_are_reported(suite, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with pytest.raises(RunError, match="cannot be reached"):
        cluster.connect(f"tcp://127.0.0.1:{free_port()}")
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as local,
        Client(local),
        pytest.raises(RunError, match="no workers for 1 s"),
    ):
        run(load_config(suite), tmp_path / "out.zarr", wait=1, progress=False)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_killed_worker_and_then_a_killed_scheduler_lose_nothing(suite, finished, tmp_path):
    file, store = tmp_path / "scheduler.json", tmp_path / "out.zarr"
    with (
        scheduler(file) as boss,
        worker(file) as first,
        started(
            *COMMAND, "run", suite, "-o", store, "--scheduler", file, *SLOW, stderr=subprocess.PIPE
        ) as driver,
    ):
        wait_until(lambda: realisations_done(store) > 1)
        first.kill()  # It holds the only copy of the survey.
        with worker(file):
            wait_until(lambda: realisations_done(store, "fao_linear_1") > 1)
            boss.kill()
            errors = driver.communicate(timeout=90)[1]
    assert (driver.returncode, "Traceback" in errors) == (1, False), errors
    assert "Lost contact with the scheduler" in errors
    run_suite(suite, store)
    assert digests(store) == digests(finished)


#: A scheduler's death may catch a message in Dask's buffer, and another on its way there. This has both.
_SENDS_ON_A_DEAD_LINK = """
import sys, threading
from radiowl.workflow.execution.cluster import connected
with connected(sys.argv[1]) as client:
    stream, sent = client.scheduler_comm, threading.Event()
    async def cut():
        client.loop.add_callback(client._send_to_scheduler_safe, {"op": "heartbeat-client"})
        stream.send({"op": "heartbeat-client"})
        stream.comm.abort()
        await stream.stopped.wait()
        sent.set()
    client.loop.add_callback(cut)
    assert sent.wait(30)
"""


@pytest.mark.slow
def test_messages_that_a_dead_link_catches_print_no_traceback(tmp_path):
    with scheduler(file := tmp_path / "scheduler.json"):
        done = subprocess.run(
            [sys.executable, "-c", _SENDS_ON_A_DEAD_LINK, file], capture_output=True, text=True, timeout=90
        )
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_tls_comes_from_dasks_configuration(suite, finished, tmp_path):
    key, certificate, file = tmp_path / "key.pem", tmp_path / "cert.pem", tmp_path / "scheduler.json"
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=dask"]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    template = (Path(__file__).parents[3] / "deploy/tls.yaml").read_text()
    (tmp_path / "tls.yaml").write_text(template.replace("/path/to", str(tmp_path)))
    env = os.environ | {"DASK_CONFIG": str(tmp_path / "tls.yaml")}
    with scheduler(file, env=env), worker(file, env=env):
        assert "tls://" in file.read_text()
        refused = cli("run", suite, "-o", tmp_path / "out.zarr", "--scheduler", file)
        assert (refused.returncode, "certificates" in refused.stderr) == (1, True), refused.stderr
        result = cli("run", suite, "-o", tmp_path / "out.zarr", "--scheduler", file, env=env)
    assert result.returncode == 0, result.stderr
    assert digests(tmp_path / "out.zarr") == digests(finished)


def test_tasks_of_several_batches_give_the_same_bytes(suite, finished, tmp_path, monkeypatch):
    monkeypatch.setattr("radiowl.workflow.execution.ensemble_costs.Stage.turns", lambda *_: 3)
    with LocalCluster(processes=False, n_workers=1, dashboard_address=None) as local, Client(local):
        run_suite(suite, tmp_path / "out.zarr", threads=None)
    assert digests(tmp_path / "out.zarr") == digests(finished)


@pytest.mark.parametrize("call", ["nthreads", "run", "submit"])
def test_a_dead_link_is_blamed_on_the_scheduler(suite, tmp_path, monkeypatch, call):
    """This is what Dask raises while it has yet to notice. `make test-hosts` cuts a real link."""
    with LocalCluster(processes=False, n_workers=1, dashboard_address=None) as local, Client(local) as client:
        monkeypatch.setattr(client, call, mock.Mock(side_effect=OSError("Timed out trying to connect")))
        with pytest.raises(RunError, match="the same command resumes") as failure:
            run_suite(suite, tmp_path / "out.zarr", threads=None)
        assert f"the scheduler at {local.scheduler_address}" in str(failure.value)
    assert "cannot be written" not in str(failure.value)


def test_a_workers_full_disk_is_still_blamed_on_the_store(suite, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "realise", mock.Mock(side_effect=OSError(errno.ENOSPC, "No space")))
    with (
        LocalCluster(processes=False, n_workers=1, dashboard_address=None) as local,
        Client(local),
        pytest.raises(RunError, match=r"out\.zarr cannot be written\. The disk is full"),
    ):
        run_suite(suite, tmp_path / "out.zarr", threads=None)
