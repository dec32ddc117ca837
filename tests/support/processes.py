"""Start schedulers, workers and servers on loopback, and always stop them."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

from radiowl.workflow.storage.store import Store


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _heed_ctrl_c():
    """A shell's background jobs ignore SIGINT, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def started(*arguments, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen(
        [str(x) for x in arguments], start_new_session=True, text=True, preexec_fn=_heed_ctrl_c, **options
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def realisations_done(store, suite="mocks"):
    checksums = Store(store).read(f"realisations/{suite}/checksum")
    return 0 if checksums is None else int((checksums >= 0).sum())


@contextmanager
def scheduler(file, *extra, **options):
    listening = ("--host", "127.0.0.1", "--port", 0, "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
    with started(
        sys.executable, "-m", "dask", "scheduler", *listening, "--scheduler-file", file, *extra, **options
    ) as process:
        wait_until(lambda: file.exists() and file.stat().st_size)
        yield process


def worker(file, *extra, **options):
    listening = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
    command = (
        sys.executable,
        "-m",
        "dask",
        "worker",
        "--scheduler-file",
        file,
        "--nthreads",
        1,
        "--no-nanny",
    )
    return started(*command, *listening, *extra, **options)
