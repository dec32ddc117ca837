"""One run at a time: a small file beside the store, which its holder keeps renewing.

File locks are not available on object stores or on every Lustre, so this needs only one atomic step:
creating a file that does not exist. A dead holder's lease is replaced by whoever creates a *claim*, a
file named after that lease's contents. A claim is itself a lease, so a dead claimant blocks nobody.

A holder on another host or in another container is dead if its file has not changed for `EXPIRY_SECONDS`,
which needs no agreement of clocks. A holder that has not renewed for two thirds of that time writes nothing
until it has.
"""

import errno
import hashlib
import json
import math
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypedDict

import psutil

from radiowl.errors import InputError

from ..failures import RunError
from .store import Store

RENEW_SECONDS, EXPIRY_SECONDS = 3.0, 30.0
#: How long a lease may stay empty while its creator writes it.
_BLANK_SECONDS = 2.0


def _now() -> float:
    """A steady clock. Unlike `time.monotonic`, it goes on while a laptop sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def _path(store: Store) -> str:
    return f"{store.url}.lock"


class Holder(TypedDict, total=False):
    """A lease's contents. It is empty if the file cannot be parsed."""

    host: str
    namespace: str | None
    pid: int
    #: When its process began, and when it last wrote this, by its own clock.
    born: float
    renewed: str
    token: str


def _holder(data: bytes | None) -> Holder:
    try:
        holder: Holder = json.loads(data or b"")
    except ValueError:
        return {}
    return holder if isinstance(holder, dict) else {}


def read_lease(store: Store) -> Holder:
    """Who holds the lease. It is empty if there is no lease, or if the file cannot be parsed."""
    return _holder(store.files.read(_path(store)))


def _pid_namespace() -> str | None:
    """Names the processes that this one can see. Containers, and even machines, may share a host name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:  # Only Linux says.
        return None


def alive_here(lease: Holder) -> bool | None:
    """Whether the holder's process is alive, or None if it cannot be seen from here."""
    theirs, ours = lease.get("namespace"), _pid_namespace()
    if lease.get("host") != socket.gethostname() or (theirs and theirs != ours):
        return None
    alive = _is_running(lease)
    if alive is False and not theirs and _was_renewed_lately(lease):  # It may be in a namespace of its own.
        return None
    return alive


def _was_renewed_lately(holder: Holder) -> bool:
    """Whether the lease was renewed lately, by this host's clock."""
    return abs(time.time() - float(holder["renewed"])) < EXPIRY_SECONDS


def _is_running(lease: Holder) -> bool | None:
    try:
        process = psutil.Process(lease["pid"])
        return bool(
            abs(process.create_time() - lease["born"]) < 5 and process.status() != psutil.STATUS_ZOMBIE
        )
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def _is_suspended(holder: Holder) -> bool:
    with suppress(psutil.Error):
        return bool(psutil.Process(holder["pid"]).status() == psutil.STATUS_STOPPED)
    return False


def _taken_over(store: Store) -> RunError:
    return RunError(
        f"This run has lost its lease on {store}, and another may have taken over. Let any other run finish, "
        "or run again to resume."
    )


@dataclass(frozen=True)
class StillHeld:
    """The guard of a worker's writes: the lease must still be its driver's."""

    store: Store
    token: str

    def __call__(self) -> None:
        if read_lease(self.store).get("token") != self.token:
            raise _taken_over(self.store)


class Lease:
    def __init__(self, store: Store, say: Callable[[str], None]) -> None:
        self._plain, self._files, self._say = store, store.files, say
        self.token = uuid.uuid4().hex
        #: The store as the driver may change it, and as workers may.
        self.store = Store(store.label, self.check)
        self.store.files = store.files
        self.store_for_workers = Store(store.label, StillHeld(store, self.token))
        self._process = {
            "host": socket.gethostname(),
            "namespace": _pid_namespace(),
            "pid": os.getpid(),
            "born": psutil.Process().create_time(),
        }
        self._renewed_at, self._lost = -math.inf, False
        self._stop, self._renewing = threading.Event(), threading.Lock()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def _text(self) -> bytes:
        return json.dumps(self._process | {"token": self.token, "renewed": f"{time.time():.3f}"}).encode()

    def _is_mine(self, data: bytes | None) -> bool:
        return _holder(data).get("token") == self.token

    # Taking it

    def __enter__(self) -> Self:
        try:
            if self._plain.local:
                os.makedirs(os.path.dirname(self._plain.url), exist_ok=True)
            self._renewed_at = self._acquire(_path(self._plain))
        except OSError as error:
            wrong_place = PermissionError | FileNotFoundError | FileExistsError | NotADirectoryError
            if not isinstance(error, wrong_place) and error.errno != errno.EROFS:
                raise
            raise InputError(
                f"{self._plain} cannot be written: {error.strerror or error}. Choose a place that you can "
                "write to."
            ) from None
        self._renewer.start()
        return self

    def _acquire(self, path: str) -> float:
        """Make this file ours, or refuse. Return a time before it was written."""
        while True:
            started = _now()
            self._files.create(path, self._text())
            found = self._files.read(path)
            if self._is_mine(found):
                return started
            if found is None or not self._has_died(path, found):
                continue
            started = _now()
            if self._replace(path, found):
                return started

    def _replace(self, path: str, old: bytes) -> bool:
        claim = f"{path}.{hashlib.sha256(old).hexdigest()[:12]}"
        claimed_at = self._acquire(claim)
        try:
            if self._files.read(path) != old or _has_lapsed(claimed_at):
                return False
            self._files.write({path: self._text()})
            return True
        finally:
            if self._is_mine(self._files.read(claim)):
                self._files.remove(claim)

    def _has_died(self, path: str, found: bytes) -> bool:
        """Refuse if the holder is alive. Return False if the file must be looked at again."""
        holder = _holder(found)
        alive = alive_here(holder)
        if alive is False:
            return True
        # A process here may outlive its run, as a notebook's does. So it must be renewing, or suspended.
        if alive and (_was_renewed_lately(holder) or _is_suspended(holder)):
            raise self._refusal(holder)
        if holder:
            self._say(
                f"Waiting up to {EXPIRY_SECONDS:.0f} s to see if the run on {holder.get('host')} is alive"
            )
        deadline = _now() + (EXPIRY_SECONDS if holder else _BLANK_SECONDS)
        while _now() < deadline:
            time.sleep(0.2 if holder else 0.005)
            latest = self._files.read(path)
            if latest != found:
                if holder and _holder(latest):
                    raise self._refusal(_holder(latest))
                return False
        return True

    def _refusal(self, holder: Holder) -> InputError:
        return InputError(
            f"{self._plain} is in use by process {holder.get('pid')} on {holder.get('host')}. "
            "Wait for that run or stop it, or choose another store."
        )

    # Keeping it

    def _keep_renewing(self) -> None:
        while not self._stop.wait(RENEW_SECONDS) and not self._lost:
            with suppress(OSError):  # Try again. If this goes on, `check` reports it.
                self._renew()

    def _renew(self) -> None:
        with self._renewing:
            path, started = _path(self._plain), _now()
            found = self._files.read(path)
            if found is None or not self._is_mine(found):
                held = False
            elif _has_lapsed(self._renewed_at):  # Another run may be about to take it, so compete as one.
                try:
                    held = self._replace(path, found)
                except InputError:
                    held = False
            else:
                # An object store may deliver this so late that it overwrites the next holder's.
                held = self._files.rewrite(path, found, self._text())
                held &= self._plain.local or _now() - self._renewed_at < EXPIRY_SECONDS
            if held:
                self._renewed_at = started
            else:
                self._lost = True

    def check(self) -> None:
        """Raise unless the lease is surely still this run's."""
        if not self._lost and _has_lapsed(self._renewed_at):
            try:
                self._renew()
            except OSError as error:
                raise RunError(
                    f"The lease on {self._plain} cannot be renewed ({error}), so this run has stopped "
                    "writing. Mend that, and run again to resume."
                ) from None
        if self._lost or (self._plain.local and not self._is_mine(self._files.read(_path(self._plain)))):
            raise _taken_over(self._plain)

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._renewer.join(5)
        with suppress(OSError, RunError):
            self.check()
            if self._is_mine(self._files.read(_path(self._plain))):
                self._files.remove(_path(self._plain))
        self._lost = True


def _has_lapsed(written_at: float) -> bool:
    return _now() - written_at > EXPIRY_SECONDS * 2 / 3
