"""Keep as many worker jobs in SLURM's queue as the work needs, and give up if they keep dying.

Dask's own `adapt` never replaces a job that had several worker processes, and waits for ever on jobs
that cannot start.
"""

import math
import os
import subprocess
import threading
import time
from pathlib import Path
from typing import Any, Self

from distributed import Client, Scheduler, SchedulerPlugin
from distributed.scheduler import WorkerState

from ..errors import RunError

POLL_SECONDS = 5.0
#: Jobs outlast a lull this long, such as the pause between two iterations.
_IDLE_SECONDS = 60.0
_MOST_FAILURES, _LOG_LINES = 3, 15


def call_slurm(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, input=script, text=True, capture_output=True, check=False)


class _Attendance(SchedulerPlugin):
    """Runs in the scheduler, which is in this process. Workers are named after their job's number."""

    def __init__(self) -> None:
        self.tasks_done = 0
        self.joined: dict[str, float] = {}
        self.left: dict[str, float] = {}
        self._jobs_by_address: dict[str, str] = {}

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        job = self._jobs_by_address[worker] = _job_of(scheduler.workers[worker])
        self.joined.setdefault(job, time.monotonic())

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self.left[self._jobs_by_address.pop(worker, "")] = time.monotonic()

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if (start, finish) == ("processing", "memory"):
            self.tasks_done += 1

    def stay(self, job: str) -> float:
        """For how many seconds a job that has ended had workers."""
        return self.left.get(job, time.monotonic()) - self.joined[job] if job in self.joined else 0.0


class JobKeeper:
    """A thread that submits `script` again and again. Leaving the context cancels its jobs."""

    def __init__(
        self, client: Client, script: str, log_pattern: str, cores: int, max_jobs: int, lifetime: float
    ) -> None:
        self._client, self._script, self._log_pattern = client, script, log_pattern
        self._cores, self._max_jobs, self._lifetime = cores, max_jobs, lifetime
        assert client.cluster is not None
        self._scheduler: Scheduler = client.cluster.scheduler
        self._attendance = _Attendance()
        self._jobs: list[str] = []
        #: What went wrong with each job that has died since a task last finished.
        self._failures: list[str] = []
        self._tasks_done, self._all_needed_at = 0, time.monotonic()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)

    def __enter__(self) -> Self:
        self._scheduler.add_plugin(self._attendance)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join(30)
        self._cancel(list(self._jobs))

    def check(self) -> None:
        if len(self._failures) >= _MOST_FAILURES:
            raise RunError(
                f"{len(self._failures)} worker jobs in a row have failed. Mend the cause, and run again to "
                f"resume. {self._failures[-1]}"
            )

    def _keep(self) -> None:
        while not self._stop.is_set():
            self._forget_ended_jobs()
            if len(self._failures) >= _MOST_FAILURES:
                self._client.close()  # That wakes the driver, wherever it waits.
                return
            self._match_the_work()
            self._stop.wait(POLL_SECONDS)

    def _forget_ended_jobs(self) -> None:
        queue = call_slurm("squeue", "--all", "--noheader", f"--user={os.getuid()}", "--format=%i %T")
        if queue.returncode:  # A busy controller times out now and then.
            return
        states = dict(line.split()[:2] for line in queue.stdout.splitlines() if len(line.split()) > 1)
        for job in [job for job in self._jobs if states.get(job, "COMPLETING") == "COMPLETING"]:
            self._jobs.remove(job)
            if self._attendance.stay(job) < self._lifetime / 2:
                self._failures.append(self._quote_log(job))
        if self._attendance.tasks_done > self._tasks_done:
            self._tasks_done, self._failures = self._attendance.tasks_done, []

    def _quote_log(self, job: str) -> str:
        path = Path(self._log_pattern.replace("%J", job))
        try:
            lines = path.read_text(errors="replace").strip().splitlines()
        except OSError:
            return f"Job {job} left no {path}. Check that the nodes can write there, and see sacct -j {job}."
        return "\n  ".join([f"{path} ends:", *lines[-_LOG_LINES:]])

    def _match_the_work(self) -> None:
        wanted = min(max(math.ceil(len(self._scheduler.tasks) / self._cores), 1), self._max_jobs)
        if wanted >= len(self._jobs):
            self._all_needed_at = time.monotonic()
        elif time.monotonic() - self._all_needed_at > _IDLE_SECONDS:
            self._cancel(self._idle_jobs()[: len(self._jobs) - wanted])
        while len(self._jobs) < wanted:
            result = call_slurm("sbatch", "--parsable", script=self._script)
            if result.returncode:  # A limit on queued jobs is no failure while there are some.
                if not self._jobs:
                    self._failures.append(f"sbatch says: {result.stderr.strip()}")
                return
            self._jobs.append(result.stdout.split()[-1].partition(";")[0])

    def _idle_jobs(self) -> list[str]:
        """The newest come first, since they are the likeliest to be still in the queue."""
        workers = list(self._scheduler.workers.values())
        busy = {_job_of(worker) for worker in workers if worker.processing}
        return [job for job in reversed(self._jobs) if job not in busy]

    def _cancel(self, jobs: list[str]) -> None:
        if jobs:
            call_slurm("scancel", *jobs)
            self._jobs = [job for job in self._jobs if job not in jobs]


def _job_of(worker: WorkerState) -> str:
    return str(worker.name).partition("-")[0]
