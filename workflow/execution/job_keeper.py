"""Keep as many worker jobs in SLURM's queue as the work needs, and give up if they keep dying.

Dask's own `adapt` never replaces a job that had several worker processes, and waits for ever on jobs
that cannot start.
"""

import math
import os
import re
import shlex
import subprocess
import threading
import time
from pathlib import Path
from typing import Self

from distributed import Client, Scheduler, SchedulerPlugin
from distributed.scheduler import WorkerState

from radiowl.errors import InputError

from ..failures import RunError
from .cluster import SHARED_PREFIX

POLL_SECONDS = 5.0
#: Jobs outlast a lull this long, such as the pause between two iterations.
_IDLE_SECONDS = 60.0
#: How long squeue may keep failing.
_BLIND_SECONDS = 600.0
_MOST_FAILURES, _MOST_FAILURES_BESIDE_WORK, _LOG_LINES = 3, 200, 15
#: Defaults for sbatch that would send a job where squeue does not look, make many of it, or wait for its end.
IGNORED_DEFAULTS = ("SBATCH_CLUSTERS", "SBATCH_ARRAY_INX", "SBATCH_WAIT")


def call_slurm(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    env = {
        name: value
        for name, value in os.environ.items()
        # Any default for these two commands could hide our jobs from them.
        if not name.startswith(("SQUEUE_", "SCANCEL_")) and name not in IGNORED_DEFAULTS
    }
    try:
        return subprocess.run(
            command, input=script, text=True, capture_output=True, check=False, env=env, timeout=120
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def directives(script: str) -> list[str]:
    """A job script's #SBATCH lines as flags. SBATCH_* variables win over the lines, but not over flags."""
    flags = []
    for line in re.findall(r"^#SBATCH\s(.*)", script, re.MULTILINE):
        try:
            flags += shlex.split(line, comments=True)
        except ValueError:
            raise InputError(
                f"The directive {line} has an open quote. Mend it in dask-jobqueue's configuration."
            ) from None
    return flags


class _Attendance(SchedulerPlugin):
    """A plugin of the scheduler, which records each job's workers.

    The scheduler is in this process, and workers are named after their job's number.
    """

    def __init__(self) -> None:
        self.tasks_done = 0
        #: The jobs whose workers have joined.
        self.joined: set[str] = set()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.joined.add(_job_of(scheduler.workers[worker]))

    def transition(self, key: object, start: str, finish: str, *_: object, **details: object) -> None:
        # Each new worker is sent the survey again, which is no progress.
        if (start, finish) == ("processing", "memory") and not str(key).startswith(SHARED_PREFIX):
            self.tasks_done += 1


class JobKeeper:
    """A thread that submits `script` again and again. Leaving the context cancels its jobs."""

    def __init__(self, client: Client, script: str, log_pattern: str, cores: int, max_jobs: int) -> None:
        self._client, self._script, self._log_pattern = client, script, log_pattern
        self._cores, self._max_jobs = cores, max_jobs
        assert client.cluster is not None
        self._scheduler: Scheduler = client.cluster.scheduler
        self._attendance = _Attendance()
        self._jobs: list[str] = []
        #: For each job that has ended in vain since a task last finished, what went wrong.
        self._failures: list[str] = []
        self._fatal: str | None = None
        self._tasks_done = 0
        self._all_needed_at = self._queue_seen_at = time.monotonic()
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
        if self._fatal:
            raise RunError(f"Mend this, and run again to resume: {self._fatal}")

    def _keep(self) -> None:
        try:
            while not self._stop.is_set():
                self._forget_ended_jobs()
                self._give_up_if_hopeless()
                self._match_the_work()
                self._stop.wait(POLL_SECONDS)
        except Exception as error:  # Whatever it is, the driver must not wait for ever.
            self._fatal = str(error)
            self._client.close()  # That wakes it, wherever it waits.

    def _forget_ended_jobs(self) -> None:
        queue = call_slurm("squeue", "--all", "--noheader", f"--user={os.getuid()}", "--format=%i %T")
        if queue.returncode:  # A busy controller times out now and then.
            if time.monotonic() - self._queue_seen_at > _BLIND_SECONDS:
                raise RunError(f"squeue keeps failing. It says: {queue.stderr.strip()}")
            return
        self._queue_seen_at = time.monotonic()
        states = dict(line.split()[:2] for line in queue.stdout.splitlines() if len(line.split()) > 1)
        has_work = any(task.state != "memory" for task in list(self._scheduler.tasks.values()))
        for job in [job for job in self._jobs if states.get(job, "COMPLETING") == "COMPLETING"]:
            self._jobs.remove(job)
            if has_work or job not in self._attendance.joined:
                self._failures.append(self._quote_log(job))
        if self._attendance.tasks_done > self._tasks_done:
            self._tasks_done, self._failures = self._attendance.tasks_done, []

    def _give_up_if_hopeless(self) -> None:
        """Raise if jobs keep failing and no worker is left.

        While other workers are busy, the failures may be those of one bad node.
        """
        limit = _MOST_FAILURES_BESIDE_WORK if self._scheduler.workers else _MOST_FAILURES
        if len(self._failures) >= limit:
            raise RunError(
                f"{len(self._failures)} worker jobs in a row have failed, or have ended before finishing a "
                f"task. If they retired, raise --minutes. {self._failures[-1]}"
            )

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
            result = call_slurm("sbatch", "--parsable", *directives(self._script), script=self._script)
            if result.returncode:  # A limit on queued jobs is no failure while there are some.
                if not self._jobs:
                    self._failures.append(f"sbatch says: {result.stderr.strip()}")
                return
            self._jobs.append(result.stdout.split()[-1].partition(";")[0])

    def _idle_jobs(self) -> list[str]:
        """The jobs that can be cancelled.

        The newest come first, since they are the likeliest to be still in the queue.
        """
        workers = list(self._scheduler.workers.values())
        busy = {_job_of(worker) for worker in workers if worker.processing}
        return [job for job in reversed(self._jobs) if job not in busy]

    def _cancel(self, jobs: list[str]) -> None:
        if jobs:
            call_slurm("scancel", *jobs)
            self._jobs = [job for job in self._jobs if job not in jobs]


def _job_of(worker: WorkerState) -> str:
    return str(worker.name).partition("-")[0]
