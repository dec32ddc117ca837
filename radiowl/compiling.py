"""When numba is compiling, as `jit` reports it: so that users can be told, and clocks can leave it out."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

NOTICE = "Compiling for this processor. Later runs will not need to"


class _Waits(threading.local):
    """One thread's time in the compiler, or waiting for another thread to leave it."""

    depth, since, total = 0, 0.0, 0.0


_waits = _Waits()
#: The functions that are being compiled, and those who asked to be told.
_in_hand: list[object] = []
_watchers: list[list[Callable[[], object]]] = []


def working_time() -> float:
    """A clock in seconds, which stands still while this thread waits for compiled code."""
    return time.monotonic() - _waits.total


def is_compiling() -> bool:
    return bool(_in_hand)


@contextmanager
def on_compiling(tell: Callable[[], object]) -> Iterator[None]:
    """Call `tell` once, if anything is compiled in this process. An inner use silences an outer one."""
    once = [tell]
    _watchers.append(once)
    try:
        yield
    finally:
        _watchers.remove(once)


def begin_waiting() -> None:
    if not _waits.depth:
        _waits.since = time.monotonic()
    _waits.depth += 1


def end_waiting() -> None:
    _waits.depth -= 1
    if not _waits.depth:
        _waits.total += time.monotonic() - _waits.since


def begin_compiling() -> None:
    _in_hand.append(object())
    for once in _watchers[-1:]:
        while once:
            once.pop()()


def end_compiling() -> None:
    _in_hand.pop()
