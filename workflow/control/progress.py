"""Progress with time left: a bar in a terminal or a notebook, and plain lines in a log."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib import import_module

Show = Callable[[int, str], None]


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled

    def say(self, message: str) -> None:
        if self._enabled:
            print(message, file=sys.stderr, flush=True)

    @contextmanager
    def stage(self, title: str, total: int, done: int) -> Iterator[Callable[[int], None]]:
        """Yield a function to call with each number of realisations that finishes, which may be 0."""
        if done == total or not self._enabled:
            self.say(f"{title}: all {total} are in the store")
            yield lambda count: None
            return
        started, resumed = time.monotonic(), done
        display = _notebook if _in_notebook() else _terminal if sys.stderr.isatty() else _log
        with display(title, total) as show:

            def advance(count: int) -> None:
                nonlocal done
                if not count:  # No news, and before the first has finished no pace to go by.
                    return
                done += count
                spent = time.monotonic() - started
                left = spent * (total - done) / (done - resumed)
                show(done, f"{_clock(left)} left" if done < total else f"took {_clock(spent)}")

            show(done, "resuming" if done else "starting")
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
        if done == total or time.monotonic() - last > 15:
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
