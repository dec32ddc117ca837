"""Batches on this machine's threads."""

import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from dask.delayed import Delayed
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from radiowl.errors import InputError

from ..storage.store import Store
from ..surveys.survey import Survey
from .batches import Job, Outcome, realise
from .heap import returning_large_arrays
from .planning import Plan, check_driver, gigabytes
from .runners import Pending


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

    def compute(self, graph: Delayed) -> Any:
        with returning_large_arrays():
            return graph.compute(scheduler="threads", num_workers=self.threads)

    def slots(self) -> int:
        return self.threads

    def window(self) -> int:
        return 2 * self.threads

    def submit(self, survey: Survey, job: Job) -> Pending:
        self._pool = self._pool or ThreadPoolExecutor(self.threads, "radiowl")
        return self._pool.submit(realise, survey, job.ensemble, job.numbers, self._checkpoint)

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
