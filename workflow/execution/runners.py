"""What the controller needs from a place where batches run, and how it keeps one busy."""

import concurrent.futures
import queue
from collections.abc import Generator, Iterator
from typing import Any, Protocol, TypeAlias

import distributed
from dask.delayed import Delayed

from ..storage.store import Store
from ..surveys.survey import Survey
from .batches import Job, Outcome, realise
from .planning import Plan

#: A batch that is on its way: a thread's future, or a worker's.
Pending: TypeAlias = "concurrent.futures.Future[Outcome] | distributed.Future[Outcome]"
Finished: TypeAlias = list[tuple[Job, Outcome]]


class Runner(Protocol):
    #: This machine's threads that the driver may use for itself.
    threads: int

    def check_access(self, store: Store, token: str, files: list[str]) -> None:
        """Refuse workers that cannot do this suite. `token` is in the store's lease."""

    def fit(self, plan: Plan) -> int:
        """Refuse a suite that does not fit in memory. Return the bytes that one task may use."""

    def compute(self, graph: Delayed) -> Any: ...

    def slots(self) -> int:
        """How many batches run at once."""

    def window(self) -> int:
        """How many batches to keep submitted."""

    def submit(self, survey: Survey, job: Job) -> Pending: ...

    def watch(self) -> None:
        """Raise if nothing is left to do the work. Called each second while no batch finishes."""

    def result(self, future: Pending) -> Outcome: ...

    def close(self) -> None:
        """Abandon whatever is still running."""


def stream(runner: Runner, survey: Survey, jobs: Iterator[Job]) -> Generator[Finished, None, None]:
    """Yield batches as they finish, with a bounded number submitted, however many there are.

    While none finishes, it yields an empty list each second.
    """
    done: queue.SimpleQueue[Pending] = queue.SimpleQueue()
    running: dict[Pending, Job] = {}

    def top_up() -> None:
        window = runner.window()
        while len(running) < window and (job := next(jobs, None)):
            future = (
                _run_here(survey, job) if job.ensemble.sampler.stays_in_driver else runner.submit(survey, job)
            )
            running[future] = job
            future.add_done_callback(done.put)

    top_up()
    while running:
        try:
            futures = [done.get(timeout=1)]
        except queue.Empty:
            runner.watch()
            top_up()
            yield []
            continue
        futures += [done.get() for _ in range(done.qsize())]
        finished: Finished = []
        try:
            for future in futures:
                finished.append((running.pop(future), runner.result(future)))
        except Exception:
            yield finished  # Keep what did finish.
            raise
        top_up()
        yield finished


def _run_here(survey: Survey, job: Job) -> Pending:
    future: concurrent.futures.Future[Outcome] = concurrent.futures.Future()
    future.set_result(realise(survey, job.ensemble, job.numbers))
    return future
