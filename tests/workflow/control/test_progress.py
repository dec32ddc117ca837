"""Progress, when a task outlasts the second after which the controller looks up."""

import time

import pytest

from radiowl.workflow import open_suite
from radiowl.workflow.control.progress import Progress
from radiowl.workflow.execution import threads


@pytest.fixture
def slow_first_task(monkeypatch):
    realise, delays = threads.realise, [1.2]

    def delayed(*arguments):
        time.sleep(delays.pop() if delays else 0)
        return realise(*arguments)

    monkeypatch.setattr(threads, "realise", delayed)


@pytest.mark.usefixtures("slow_first_task")
@pytest.mark.parametrize(("realisations", "stage"), [(0, "maps: 1/1"), (2, "mocks and noise: 3/3")])
def test_a_first_task_may_take_over_a_second(command, suite, realisations, stage):
    sizes = ("monte_carlo.mocks=1", f"monte_carlo.realisations={realisations}", "monte_carlo.iterate=[]")
    status, output = command("run", suite, "--threads", 1, *(x for size in sizes for x in ("--set", size)))
    assert (status, f"{stage}, took" in output) == (0, True), output
    assert open_suite("small.zarr")["maps/cbb/gamma1"].notnull().all()


@pytest.mark.parametrize("done", [0, 3], ids=["fresh", "resumed"])
def test_no_time_left_is_given_until_something_has_finished(capsys, done):
    with Progress(True).stage("maps", 4, done) as advance:
        advance(0, None)
        assert "left" not in capsys.readouterr().err
        advance(4 - done, 0)
    assert "maps: 4/4, took" in capsys.readouterr().err
