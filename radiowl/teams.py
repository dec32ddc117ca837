"""Threads that lend a hand: a loop of `each` is shared among those of a `Team` that have nothing to do.

The pieces of a loop are fixed by the data, and their results are put together in one order. So no bit
depends on how many threads there are, or on which of them were idle.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

Result = TypeVar("Result")


class Team:
    """So many threads, of which some are `working`. The rest help those."""

    def __init__(self, threads: int) -> None:
        self._idle, self._lock = threads, threading.Lock()
        # A helper that waits for helpers of its own keeps its thread, and gives up its core.
        self._helpers = ThreadPoolExecutor(2 * threads, "radiowl-helper")

    @contextmanager
    def working(self) -> Iterator[None]:
        """Count the calling thread as one of the team's, and let the others help with its loops."""
        token = _team.set(self)
        try:
            with self._counting(busy=1):
                yield
        finally:
            _team.reset(token)

    @contextmanager
    def _counting(self, busy: int) -> Iterator[None]:
        self._add_idle(-busy)
        try:
            yield
        finally:
            self._add_idle(busy)

    def _add_idle(self, count: int) -> None:
        with self._lock:
            self._idle += count

    def _take_idle(self) -> bool:
        with self._lock:
            self._idle -= (is_any := self._idle > 0)
        return is_any

    def share(self, pieces: deque[Callable[[], None]]) -> None:
        """Do all these pieces. They are started in order, and none is started once one has raised."""

        def help_out() -> None:
            try:
                while self._idle >= 0 and _do_next(pieces):  # Below 0, a thread has new work of its own.
                    pass
            finally:
                self._add_idle(1)

        helpers: list[Future[None]] = []
        try:
            while pieces:
                for _ in range(len(pieces) - 1):
                    if not self._take_idle():
                        break
                    helpers.append(self._helpers.submit(copy_context().run, help_out))
                _do_next(pieces)
        finally:
            pieces.clear()
            started = [helper for helper in helpers if not helper.cancel()]
            self._add_idle(len(helpers) - len(started))
            with self._counting(busy=-1):
                wait(started)
        for helper in started:
            helper.result()


_team: ContextVar[Team | None] = ContextVar("team", default=None)


def _do_next(pieces: deque[Callable[[], None]]) -> bool:
    try:
        piece = pieces.popleft()
    except IndexError:
        return False
    try:
        piece()
    except BaseException:
        pieces.clear()
        raise
    return True


def each(function: Callable[..., Result], *arguments: Iterable[Any]) -> list[Result]:
    """`list(map(function, *arguments))`, with the help of any idle threads of the caller's team."""
    calls, team = list(zip(*arguments, strict=True)), _team.get()
    if team is None or len(calls) < 2:
        return [function(*call) for call in calls]
    results: dict[int, Result] = {}

    def piece(number: int) -> Callable[[], None]:
        return lambda: results.__setitem__(number, function(*calls[number]))

    team.share(deque(map(piece, range(len(calls)))))
    return [results[number] for number in range(len(calls))]


def each_in_turn(
    prepare: Callable[[Any], Result], finish: Callable[[Any, Result], None], items: Sequence[Any]
) -> None:
    """`finish(item, prepare(item))` for each item. Items are prepared side by side, and finished in order."""
    finished = [threading.Event() for _ in items]

    def both(number: int) -> None:
        try:
            prepared = prepare(items[number])
            if number:
                finished[number - 1].wait()
            finish(items[number], prepared)
        finally:
            finished[number].set()

    each(both, range(len(items)))


def runs_of(size: int, total: int) -> list[slice]:
    """Cut so many things into runs of this size. The last may be shorter."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
