"""Batches on a Dask cluster: the checks before work starts, and the watch kept while it runs."""

from __future__ import annotations

import concurrent.futures
import logging
import os
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster, Worker, get_worker
from distributed.system import MEMORY_LIMIT
from threadpoolctl import threadpool_limits

from radiowl.arrays import Integer
from radiowl.compiling import on_compiling
from radiowl.errors import InputError
from radiowl.teams import Team

from ..failures import RunError
from ..storage.lease import read_lease
from ..storage.store import Store
from ..surveys.survey import Survey
from . import heap
from .batches import Job, Outcome, joined, realise
from .ensembles import Ensemble
from .planning import ALONE, Needs, Plan, Sharing, check_driver, gigabytes
from .runners import Pending

Result = TypeVar("Result")
#: Dask pauses a worker at 80% of its limit.
_USABLE = 0.8
_CONNECT_SECONDS, _REPLY_SECONDS = 10, 60
_VERSION = version("radiowl")
#: Starts the key of a task that only holds a survey or an ensemble for the others.
SHARED_PREFIX = "shared-input"
#: The topic under which a worker says that it has started to compile.
_COMPILING = "radiowl-compiling"


@contextmanager
def local_cluster(workers: int, threads: int = 1) -> Iterator[Client]:
    """Worker processes that listen on loopback only, as do their scheduler and every dashboard."""
    loopback = "127.0.0.1"
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            memory_limit=MEMORY_LIMIT // workers,
            host=loopback,
            dashboard_address=f"{loopback}:0",
            worker_dashboard_address=f"{loopback}:0",
            preload=[heap.__name__],
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def connected(scheduler: str) -> Iterator[Client]:
    client = connect(scheduler)
    try:
        yield client
    finally:
        with suppress(
            OSError
        ):  # Its farewell times out on a dead link, which must not hide how the run ended.
            client.close(timeout=_CONNECT_SECONDS)


def connect(scheduler: str) -> Client:
    """Connect to an address, or to the one in a scheduler file. TLS comes from Dask's configuration."""
    # Each of these may log a dead link with a traceback. RunError says it without one.
    for name in ("distributed.client", "distributed.batched", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    is_file = os.path.isfile(scheduler)
    if not is_file and (scheduler.endswith(".json") or ":" not in scheduler):
        raise InputError(f"--scheduler {scheduler} is neither a file nor an address such as tcp://host:8786.")
    try:
        return Client(**{"scheduler_file" if is_file else "address": scheduler}, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError, TypeError, KeyError) as error:
        raise RunError(
            f"The scheduler at {scheduler} cannot be reached ({error}). Check that it is running, its "
            "address, and for tls:// the certificates in Dask's configuration."
        ) from None


class Cluster:
    """Implements `Runner`. `check_supply` raises if no more workers will come."""

    def __init__(
        self,
        client: Client,
        wait: float,
        say: Callable[[str], None],
        check_supply: Callable[[], None] = lambda: None,
    ) -> None:
        self._check_supply = check_supply
        self.threads = min(CPU_COUNT, 4)
        self._client, self._wait, self._say = client, wait, say
        # A client forgets this when it closes.
        self._address = client.scheduler.address if client.scheduler else "an unknown address"
        self._shared: dict[Survey | Ensemble, Future[Survey | Ensemble]] = {}
        self._futures: set[Future[Outcome]] = set()
        self._slots, self._told_of_compiling = 0, False
        self._needs: Needs | None = None
        self._tasks_for_thread = 1.0
        # When the workers were last counted, when there last were any, and when we last said there are none.
        self._counted_at, self._staffed_at, self._told_at = 0.0, time.monotonic(), time.monotonic()

    @contextmanager
    def _contact(self, awaited: object = None) -> Iterator[None]:
        """A context for each call to the scheduler.

        An `OSError` is the network's, unless `awaited` raised it.
        """
        try:
            yield
        except KilledWorker:
            raise RunError(
                "Workers died several times on the same batch, most likely for lack of memory. Compare their "
                "limit with radiowl plan. Then run again to resume."
            ) from None
        except Exception as error:
            self._check_supply()
            if isinstance(awaited, Future) and awaited.status == "error":
                raise
            if isinstance(error, CancelledError | OSError) or self._client.status != "running":
                raise RunError(
                    f"Lost contact with the scheduler at {self._address}. Check that it is running, and that "
                    "this machine can reach it. Finished work is stored, and the same command resumes."
                ) from None
            raise

    def _await(self, future: Future[Result] | concurrent.futures.Future[Result]) -> Result:
        while not future.done():
            with suppress(TimeoutError, CancelledError):
                future.exception(timeout=1)
            self.watch()
        with self._contact(future):
            return future.result()

    def _ask_workers(self, function: Callable[..., Result], *arguments: object) -> dict[str, Result]:
        """Each worker's answer or error, once there is a worker. One that is just leaving has none."""
        with self._contact():  # An adaptive cluster starts workers only when there is a task, so give it one.
            any_task = self._client.submit(os.getpid, pure=False)
        self._await(any_task)
        with self._contact():
            answers = self._client.run(function, *arguments, on_error="return")
        return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}

    def check_access(self, store: Store, token: str, files: list[str]) -> None:
        for address, theirs in self._ask_workers(version, "radiowl").items():
            if theirs != _VERSION:
                has = f"has radiowl {theirs}" if isinstance(theirs, str) else "has no radiowl"
                raise InputError(f"Worker {address} {has}, and this is {_VERSION}. Install the same there.")
        sizes = {path: os.path.getsize(path) for path in files}
        for address, problem in self._ask_workers(_probe, store, token, sizes).items():
            if problem:
                raise InputError(
                    f"Worker {address} cannot see {problem}. Use a path that every machine shares."
                )

    def fit(self, plan: Plan) -> int:
        check_driver(plan, MEMORY_LIMIT)
        with self._contact():
            self._client.subscribe_topic(_COMPILING, self._tell_of_compiling)
        self._needs, shares = plan.needs, []
        for address, (limit, threads) in self._ask_workers(_capacity).items():
            if (least := plan.needs.total(ALONE) / _USABLE) > limit:
                raise InputError(
                    f"Worker {address} has {gigabytes(limit)}, and one task of this suite needs a worker "
                    f"with {gigabytes(least)}. Start fewer workers, each with more memory and more threads. "
                    "A worker's threads can share one task."
                )
            sharing = plan.needs.sharing(threads, _USABLE * limit)
            shares.append(plan.needs.for_one_task(sharing, _USABLE * limit))
            self._tasks_for_thread = sharing.tasks / threads
        return min(shares, default=plan.needs.task)

    def _tell_of_compiling(self, event: object) -> None:
        if not self._told_of_compiling:
            self._told_of_compiling = True
            self._say("The workers are compiling for their processors. They keep the result for later runs")

    def compute(self, graph: Delayed) -> Any:
        with self._contact():
            future = self._client.compute(graph)
        return self._await(future)

    def slots(self) -> int:
        return max(round(self._slots * self._tasks_for_thread), 1)

    def window(self) -> int:
        """How many batches to keep submitted: enough to feed each thread, and to make an adaptive cluster
        grow.
        """
        if time.monotonic() - self._counted_at > 1:
            with self._contact():
                self._slots = sum(self._client.nthreads(callback_timeout=_REPLY_SECONDS).values())
            self._counted_at = time.monotonic()
        return 3 * self._slots + 16

    def watch(self) -> None:
        self._check_supply()
        self.window()
        now = time.monotonic()
        if self._slots:
            self._staffed_at = self._told_at = now
        elif now - self._staffed_at > self._wait:
            raise RunError(
                f"The scheduler has had no workers for {self._wait:g} s. Start some, or raise --wait, and "
                "run again."
            )
        elif now - self._told_at > (3 if self._told_at == self._staffed_at else 60):
            self._told_at = now
            self._say("Waiting for workers to join the scheduler")

    def _share(self, value: Survey | Ensemble) -> Future[Survey | Ensemble]:
        """Send a value to the workers.

        It goes as a task's result and is not scattered, so that the scheduler can replace it if its worker
        dies.
        """
        if value not in self._shared:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._shared[value] = self._client.submit(
                    _shared_input, _Opaque(value), key=f"{SHARED_PREFIX}-{uuid.uuid4().hex}"
                )
        return self._shared[value]

    def submit(self, survey: Survey, job: Job) -> Pending:
        with self._contact():
            shared = self._share(survey), self._share(job.ensemble)
            future: Future[Outcome] = self._client.submit(
                _batch, *shared, job.numbers, job.turns, _VERSION, _Opaque(self._needs), pure=False
            )
        self._futures.add(future)
        return future

    def result(self, future: Pending) -> Outcome:
        outcome = self._await(future)
        if isinstance(future, Future):
            self._futures.discard(future)
            future.release()
        return outcome

    def close(self) -> None:
        _release(self._futures)
        _release(self._shared.values())


def _release(futures: Iterable[Future[Result]]) -> None:
    for future in futures:
        with suppress(Exception):  # The scheduler may be gone.
            future.release()


class _Opaque:
    """Keeps Dask from searching a dataclass for collections."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _shared_input(wrapped: _Opaque) -> Survey | Ensemble:
    value: Survey | Ensemble = wrapped.value
    return value


class _Shift:
    """One worker's threads, of which only so many may have a batch. The others wait, and lend their cores."""

    def __init__(self, sharing: Sharing) -> None:
        threadpool_limits(1)
        self.room, self.team = threading.Semaphore(sharing.tasks), Team(sharing.threads)


_shifts: dict[tuple[str, Sharing], _Shift] = {}


def _shift_of(worker: Worker, needs: Needs) -> _Shift:
    limit, threads = _capacity(worker)
    key = worker.address, needs.sharing(threads, _USABLE * limit)
    return _shifts.get(key) or _shifts.setdefault(key, _Shift(key[1]))


def _batch(
    survey: Survey, ensemble: Ensemble, numbers: Integer, turns: int, wanted: str, needs: _Opaque
) -> Outcome:
    if wanted != _VERSION:  # It joined after the checks.
        raise InputError(f"A worker has radiowl {_VERSION}, and the driver {wanted}. Install the same there.")
    shift = _shift_of(worker := get_worker(), needs.value)
    telling = on_compiling(partial(worker.log_event, _COMPILING, None))
    with shift.room, shift.team.working(), heap.suited_to(survey.cells), telling:
        return joined(
            [realise(survey, ensemble, x) for x in np.array_split(numbers, min(turns, len(numbers)))]
        )


def _probe(store: Store, token: str, files: dict[str, int]) -> str | None:
    try:
        if read_lease(store).get("token") != token:
            return f"the store {store}"
    except (OSError, InputError, RunError) as error:
        return f"the store {store} ({error})"
    for path, size in files.items():
        if not os.access(path, os.R_OK) or os.path.getsize(path) != size:
            return path
    return None


def _capacity(dask_worker: Worker) -> tuple[int, int]:
    return dask_worker.memory_manager.memory_limit or MEMORY_LIMIT, dask_worker.state.nthreads


def active_client() -> Client | None:
    try:
        return Client.current()  # type: ignore[no-any-return]
    except ValueError:
        return None
