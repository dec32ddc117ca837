import shutil
import sys
import uuid

import pytest

from radiowl.workflow.cli import main
from support.suites import run_suite, write_suite


@pytest.fixture(scope="session")
def suite(tmp_path_factory):
    return write_suite(tmp_path_factory.mktemp("suite"))


@pytest.fixture(scope="session")
def finished(suite):
    """A store of `suite` that no test may change."""
    run_suite(suite, suite.with_suffix(".zarr"))
    return suite.with_suffix(".zarr")


@pytest.fixture
def store(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy.zarr")


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Call the command line in this process. Returns the exit status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("radiowl.workflow.execution.heap.reuse_freed_memory", lambda: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["radiowl", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    return call


@pytest.fixture
def computed(monkeypatch):
    """The realisations that threads compute, by suite."""
    from radiowl.workflow.execution import threads

    found, realise = {}, threads.realise

    def spy(survey, suite, numbers, *rest):
        for member in suite.members:
            found.setdefault(member.name, []).extend(numbers.tolist())
        return realise(survey, suite, numbers, *rest)

    monkeypatch.setattr(threads, "realise", spy)
    return found


@pytest.fixture
def s3(monkeypatch):
    """A server with a bucket of this test's own, whose address is its `bucket`."""
    from support.object_store import running

    name = f"results-{uuid.uuid4().hex}"
    with running(monkeypatch, name) as server:
        server.bucket = f"s3://{name}"
        yield server
