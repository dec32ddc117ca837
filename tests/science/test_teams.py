"""Loops that idle threads share. No test here depends on how long anything takes."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from radiowl.teams import Team, each, each_in_turn, runs_of

PATIENCE = 60


def test_without_a_team_or_an_idle_thread_the_caller_does_everything():
    assert set(each(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}
    with Team(1).working():
        assert set(each(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}


def test_every_idle_thread_helps_again_and_again_and_results_keep_their_order():
    together = threading.Barrier(4, timeout=PATIENCE)

    def square(number):
        together.wait()
        return number**2

    with Team(4).working():
        for _ in range(50):
            assert each(square, range(8)) == [k**2 for k in range(8)]


def test_a_thread_with_work_of_its_own_does_not_help():
    team, both = Team(2), threading.Barrier(2, timeout=PATIENCE)

    def work(_):
        with team.working():
            both.wait()
            used = set(each(lambda _: threading.get_ident(), range(20)))
            both.wait()
        return used == {threading.get_ident()}

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, range(2))) == [True, True]


def test_loops_may_be_nested_and_helpers_share_the_callers_handling_of_errors():
    def ratios(number):
        return each(lambda k: np.float64(number) / k, range(3))

    with Team(3).working(), np.errstate(divide="ignore"):
        assert each(ratios, range(1, 30)) == [[np.inf, k, k / 2] for k in range(1, 30)]


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_reaches_the_caller_once_every_piece_has_ended(in_caller):
    caller, both, running = threading.get_ident(), threading.Barrier(2, timeout=PATIENCE), []

    def fail(number):
        running.append(number)
        if number < 2:
            both.wait()
        try:
            if (threading.get_ident() == caller) == in_caller:
                raise ValueError("this piece")
            np.sort(np.arange(10**5))
        finally:
            running.remove(number)

    with Team(2).working(), pytest.raises(ValueError, match="this piece"):
        each(fail, range(2))
    assert running == []


def test_items_are_finished_in_order_though_a_later_one_is_prepared_first():
    second_is_ready, finished = threading.Event(), []

    def prepare(item):
        assert item != 0 or second_is_ready.wait(PATIENCE)
        second_is_ready.set()
        return -item

    with Team(3).working():
        each_in_turn(prepare, lambda *both: finished.append(both), range(20))
    assert finished == [(k, -k) for k in range(20)]


def test_runs_cover_everything_once():
    assert runs_of(4, 9) == [slice(0, 4), slice(4, 8), slice(8, 9)]
    assert runs_of(4, 0) == []
