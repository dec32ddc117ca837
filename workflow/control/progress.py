"""Progress with time left: a bar in a terminal or a notebook, and plain lines in a log."""

import html
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib import import_module

from radiowl.compiling import is_compiling

Show = Callable[[int, str], None]
#: Takes how many more realisations have finished, and the seconds that the whole run still needs.
Advance = Callable[[int, float | None], None]
#: Between the lines of a log.
_LOG_SECONDS = 15


class Pace:
    """How long this machine takes over what the plan counts as a core-second.

    Each thread's first batch can take several times as long as the rest, since it imports, and is held up
    while others compile. So the fastest of those stands in until later ones have finished.
    """

    def __init__(self) -> None:
        #: The planned and the taken seconds so far, at the start and after each batch.
        self._totals = [(0.0, 0.0)]
        self._fastest = math.inf

    def add(self, planned: float, taken: float) -> None:
        self._totals.append((self._totals[-1][0] + planned, self._totals[-1][1] + taken))
        self._fastest = min(self._fastest, taken / planned)

    def seconds_for(self, planned: float, at_once: int) -> float | None:
        """The seconds that this planned work will take, or None until a batch has finished."""
        batches = len(self._totals) - 1
        if batches <= at_once:
            return planned * self._fastest / at_once if batches else None
        (all_planned, all_taken), (first_planned, first_taken) = self._totals[-1], self._totals[at_once]
        return planned * (all_taken - first_taken) / (all_planned - first_planned) / at_once


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled

    def say(self, message: str) -> None:
        if self._enabled:
            print(message, file=sys.stderr, flush=True)

    @contextmanager
    def stage(self, title: str, total: int, done: int) -> Iterator[Advance]:
        """Yield a function to call whenever realisations finish, and with 0 while none does."""
        if done == total or not self._enabled:
            self.say(f"{title}: all {total} are in the store")
            yield lambda count, seconds_left: None
            return
        started, note = time.monotonic(), "resuming" if done else "starting"
        display = _notebook if _in_notebook() else _terminal if sys.stderr.isatty() else _log
        with display(title, total) as show:

            def advance(count: int, seconds_left: float | None) -> None:
                nonlocal done, note
                done += count
                if done == total:
                    note = f"took {_clock(time.monotonic() - started)}"
                elif seconds_left is not None:
                    note = f"{_clock(seconds_left)} left in the run"
                show(done, "compiling" if done < total and is_compiling() else note)

            show(done, note)
            yield advance


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextmanager
def _log(title: str, total: int) -> Iterator[Show]:
    last = -float("inf")

    def show(done: int, note: str) -> None:
        nonlocal last
        if done == total or time.monotonic() - last > _LOG_SECONDS:
            last = time.monotonic()
            print(f"{title}: {done}/{total}, {note}", file=sys.stderr, flush=True)

    yield show


@contextmanager
def _terminal(title: str, total: int) -> Iterator[Show]:
    from rich import progress
    from rich.console import Console

    text = progress.TextColumn
    columns = text("{task.description}", markup=False), progress.BarColumn(), progress.MofNCompleteColumn()
    with progress.Progress(*columns, text("{task.fields[note]}"), console=Console(stderr=True)) as bar:
        task = bar.add_task(title.ljust(22), total=total, note="")
        yield lambda done, note: bar.update(task, completed=done, note=note)


@contextmanager
def _notebook(title: str, total: int) -> Iterator[Show]:
    ipython = import_module("IPython.display")
    handle = ipython.display(ipython.HTML(""), display_id=True)
    yield lambda done, note: handle.update(
        ipython.HTML(
            f'{html.escape(title)} <progress value="{done}" max="{total}"></progress> {done}/{total}, {note}'
        )
    )
