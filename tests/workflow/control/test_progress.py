"""Progress, when a task outlasts the second after which the controller looks up."""

import time
from types import SimpleNamespace

import numba
import pytest

from radiowl import compiling
from radiowl.workflow import open_suite
from radiowl.workflow.control.progress import Pace, Progress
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


def test_the_time_left_follows_the_work_and_leaves_out_compiling(monkeypatch):
    clock = iter([0, 1, 31, 33])  # Work begins, waits 30 s for the compiler, and ends.
    monkeypatch.setattr(compiling, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(compiling, "_waits", type(compiling._waits)())
    pace, started = Pace(), compiling.working_time()
    assert pace.seconds_for(100, 2) is None
    compiling.begin_waiting()
    compiling.end_waiting()
    pace.add(1.5, compiling.working_time() - started)
    assert pace.seconds_for(100, 2) == 100


def test_a_first_batch_that_was_held_up_does_not_lengthen_the_time_left():
    pace, said = Pace(), []
    for taken in (8, 3, 2, 3):
        pace.add(1, taken)
        said.append(pace.seconds_for(10, at_once=2))
    assert said == [40, 15, 10, 12.5]


def test_compiling_is_told_once_and_only_when_it_happens():
    told, functions = [], [numba.njit(lambda: 1), numba.njit(lambda: 2)]
    for _ in range(2):
        with compiling.on_compiling(lambda: told.append(compiling.is_compiling())):
            assert [function() for function in functions] == [1, 2]
    assert (told, compiling.is_compiling()) == ([True], False)
