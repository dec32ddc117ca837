"""What a suite is said to cost."""

import re
from itertools import cycle

import pytest

from radiowl.workflow.execution import machine_speed
from radiowl.workflow.execution.batches import Outcome


def test_plan_counts_cells_galaxies_and_disk(command, suite, finished):
    status, output = command("plan", suite)
    assert (status, "1,504 in each of 2 bins" in output, "96.7 in a cell" in output) == (0, True, True), (
        output
    )
    assert "10 pairs in 4 bands, ℓ = 2 to 32\n" in output
    stored = sum(path.stat().st_size for path in finished.rglob("*") if path.is_file())
    assert float(re.search(r"disk +(\d+) MB", output)[1]) == pytest.approx(stored / 1e6, abs=1)


def test_a_suite_too_large_for_memory_or_disk_is_refused_with_figures(command, suite, monkeypatch):
    monkeypatch.setattr("radiowl.workflow.execution.threads.MEMORY_LIMIT", 65 * 10**7)
    status, output = command("run", "paper")
    assert (status, "for one task at a time" in output, "this machine has 650 MB" in output) == (
        2,
        True,
        True,
    )
    many = ("--set", "monte_carlo.mocks=1000000", "--set", "monte_carlo.keep_maps=all")
    monkeypatch.setattr("radiowl.workflow.execution.threads.MEMORY_LIMIT", 10**11)
    status, output = command("run", "paper", *many)
    assert (status, "GB of disk" in output) == (2, True)


def test_plan_gives_a_range_for_a_precision_and_refuses_a_run_with_nothing_to_do(command, suite):
    flags = [
        f"--set=monte_carlo.{x}" for x in ("precision=0.1", "mocks=100", "realisations=50", "iterate=[]")
    ]
    assert re.search(r"realisations +40 to 150\n", command("plan", suite, *flags)[1])
    status, output = command(
        "plan", suite, "--set=monte_carlo.realisations=0", "--set=monte_carlo.keep_maps=0"
    )
    assert (status, "nothing to do" in output) == (2, True)


def test_the_planned_time_follows_the_time_of_a_small_mock_on_this_machine(command, monkeypatch):
    def core_hours(*seconds):
        times = cycle(seconds)
        monkeypatch.setattr(machine_speed, "realise", lambda *_: Outcome({}, next(times)))
        return float(re.search(r"core-hours +([\d.]+)", command("plan", "paper")[1])[1])

    monkeypatch.setattr(machine_speed, "slowness", machine_speed.slowness.__wrapped__)
    assert core_hours(6.0) == pytest.approx(3 * core_hours(2.0), rel=0.01)
    assert core_hours(9.0, 2.0, 5.0) == core_hours(2.0)  # Some repeats are disturbed.
