"""Where batches run: the protocol, and this machine's threads."""

import queue
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import Any, Protocol

import dask.base
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from radiowl.arrays import Integer
from radiowl.errors import InputError

from .batches import Batch, Suite, realise
from .planning import Plan, check_driver, gigabytes
from .store import Store
from .survey import Survey

Job = tuple[Suite, Integer]


class Runner(Protocol):
    #: This machine's threads that the driver may use for itself.
    threads: int

    def check_access(self, store: Store, token: str, files: list[str]) -> None:
        """Refuse workers that cannot do this suite. `token` is in the store's lease."""

    def fit(self, plan: Plan) -> int:
        """Refuse a suite that does not fit in memory. Return the bytes that one task may use."""

    def compute(self, *graphs: Any) -> Any: ...

    def window(self) -> int:
        """How many batches to keep submitted."""

    def submit(self, survey: Survey, job: Job) -> Any:
        """Return a future."""

    def watch(self) -> None:
        """Raise if nothing is left to do the work. Called each second while no batch finishes."""

    def result(self, future: Any) -> Batch: ...

    def close(self) -> None:
        """Abandon whatever is still running."""


def stream(
    runner: Runner, survey: Survey, jobs: Iterator[Job]
) -> Generator[list[tuple[Job, Batch]], None, None]:
    """Yield batches as they finish, with a bounded number submitted, however many there are."""
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    running: dict[Any, Job] = {}

    def top_up() -> None:
        for job in islice(jobs, max(runner.window() - len(running), 0)):
            future = runner.submit(survey, job)
            running[future] = job
            future.add_done_callback(finished.put)

    top_up()
    while running:
        try:
            futures = [finished.get(timeout=1)]
        except queue.Empty:
            runner.watch()
            top_up()
            continue
        futures += [finished.get() for _ in range(finished.qsize())]
        results = []
        try:
            for future in futures:
                results.append((running.pop(future), runner.result(future)))
        except Exception:
            yield results  # Keep what did finish.
            raise
        top_up()
        yield results


class Threads:
    """Implements `Runner`. Each thread computes one batch's Dask graph at a time."""

    def __init__(self, threads: int | None) -> None:
        if threads is not None and threads < 1:
            raise InputError(f"threads = {threads} must be 1 or more.")
        self._asked, self.threads = threads, threads or CPU_COUNT
        self._pool: ThreadPoolExecutor | None = None
        self._closed = threading.Event()

    def check_access(self, store: Store, token: str, files: list[str]) -> None:
        """Threads see what the driver sees."""

    def fit(self, plan: Plan) -> int:
        check_driver(plan, MEMORY_LIMIT)
        spare = MEMORY_LIMIT - plan.survey_bytes
        room = int(spare // plan.thread_bytes)
        if room < (self._asked or 1):
            cure = (
                f"Pass --threads {room}"
                if room > 0
                else "Lower the resolution, the area, the bins or the estimators"
            )
            raise InputError(
                f"This suite needs {gigabytes(plan.thread_bytes)} for each thread and "
                f"{gigabytes(plan.survey_bytes)} besides, and this machine has {gigabytes(MEMORY_LIMIT)}. "
                f"{cure}."
            )
        self.threads = min(self.threads, room)
        return int(spare // self.threads)

    def compute(self, *graphs: Any) -> Any:
        return dask.base.compute(*graphs, scheduler="threads", num_workers=self.threads)

    def window(self) -> int:
        return 2 * self.threads

    def submit(self, survey: Survey, job: Job) -> Any:
        self._pool = self._pool or ThreadPoolExecutor(self.threads, "radiowl")
        return self._pool.submit(realise, survey, *job, self._checkpoint)

    def _checkpoint(self) -> None:
        if self._closed.is_set():
            raise CancelledError

    def watch(self) -> None:
        """Threads cannot vanish."""

    def result(self, future: Any) -> Batch:
        batch: Batch = future.result()
        return batch

    def close(self) -> None:
        self._closed.set()
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def open_runner(threads: int | None, wait: float, say: Callable[[str], None]) -> Iterator[Runner]:
    """The active Client, unless threads were asked for or there is none."""
    from distributed import default_client

    from .cluster import Cluster

    try:
        client = default_client() if threads is None else None
    except ValueError:
        client = None
    runner: Runner = Cluster(client, wait, say) if client else Threads(threads)
    try:
        yield runner
    finally:
        runner.close()
