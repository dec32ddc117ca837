"""Batches on this machine's threads."""

import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from dask.delayed import Delayed
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from radiowl.errors import InputError
from radiowl.teams import Team

from ..storage.store import Store
from ..surveys.survey import Survey
from .batches import Job, Outcome, realise
from .heap import returning_large_arrays
from .planning import ALONE, Plan, check_driver, gigabytes
from .runners import Pending


class Threads:
    """Implements `Runner`. A thread computes one batch's Dask graph, and any idle threads help it."""

    def __init__(self, threads: int | None) -> None:
        if threads is not None and threads < 1:
            raise InputError(f"threads = {threads} must be 1 or more.")
        self.threads = self._at_once = threads or CPU_COUNT
        self._team = Team(self.threads)
        self._pool: ThreadPoolExecutor | None = None
        self._closed = threading.Event()

    def check_access(self, store: Store, token: str, files: list[str]) -> None:
        """Threads see what the driver sees."""

    def fit(self, plan: Plan) -> int:
        check_driver(plan, MEMORY_LIMIT)
        if (least := plan.needs.total(ALONE)) > MEMORY_LIMIT:
            raise InputError(
                f"This suite needs {gigabytes(least)} for one task at a time, and this machine has "
                f"{gigabytes(MEMORY_LIMIT)}. Lower the resolution, the area, the bins or the estimators."
            )
        sharing = plan.needs.sharing(self.threads, MEMORY_LIMIT)
        self._team, self._at_once = Team(sharing.threads), sharing.tasks
        return plan.needs.for_one_task(sharing, MEMORY_LIMIT)

    def compute(self, graph: Delayed) -> Any:
        with returning_large_arrays():
            return graph.compute(scheduler="threads", num_workers=self.threads)

    def slots(self) -> int:
        return self._at_once

    def window(self) -> int:
        return 2 * self._at_once

    def submit(self, survey: Survey, job: Job) -> Pending:
        self._pool = self._pool or ThreadPoolExecutor(self._at_once, "radiowl")
        return self._pool.submit(self._realise, survey, job)

    def _realise(self, survey: Survey, job: Job) -> Outcome:
        with self._team.working():
            return realise(survey, job.ensemble, job.numbers, self._checkpoint)

    def _checkpoint(self) -> None:
        if self._closed.is_set():
            raise CancelledError

    def watch(self) -> None:
        """Threads cannot vanish."""

    def result(self, future: Pending) -> Outcome:
        outcome: Outcome = future.result()
        return outcome

    def close(self) -> None:
        self._closed.set()
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
