"""One run at a time: a small file beside the store, which its holder keeps renewing.

File locks are not available on object stores or on every Lustre. A holder on this host is judged by
its process. One elsewhere is judged by whether it still renews, which needs no agreement of clocks.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import psutil

from radiowl.errors import InputError

from ..errors import RunError
from .store import Store

RENEW_SECONDS, EXPIRY_SECONDS = 3.0, 30.0


def read_lease(store: Store) -> dict[str, Any] | None:
    """None if there is no lease, and an empty dictionary if it cannot be parsed."""
    try:
        return dict(json.loads(store.fs.cat_file(f"{store.url}.lock")))
    except FileNotFoundError:
        return None
    except (ValueError, TypeError):
        return {}


def alive_here(lease: dict[str, Any]) -> bool | None:
    """None if the holder is on another host."""
    if lease.get("host") != socket.gethostname():
        return None
    try:
        process = psutil.Process(lease["pid"])
        return bool(
            abs(process.create_time() - lease["born"]) < 5 and process.status() != psutil.STATUS_ZOMBIE
        )
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


class Lease:
    def __init__(self, store: Store, say: Callable[[str], None]) -> None:
        self._store, self._say, self._path = store, say, f"{store.url}.lock"
        self.token = uuid.uuid4().hex
        self._mine = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "born": psutil.Process().create_time(),
        }
        self._stop, self._lost = threading.Event(), False
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def _text(self) -> bytes:
        return json.dumps(self._mine | {"token": self.token, "renewed": f"{time.time():.3f}"}).encode()

    def __enter__(self) -> Self:
        while not self._create():
            holder = read_lease(self._store)
            if holder is not None and self._is_live(holder):
                raise self._refusal(read_lease(self._store) or holder)
            if holder is not None and read_lease(self._store) == holder:
                with suppress(FileNotFoundError):
                    self._store.fs.rm_file(self._path)
        self._renewer.start()
        return self

    def _create(self) -> bool:
        try:
            if self._store.local:
                os.makedirs(os.path.dirname(self._path), exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{self._store} cannot be made: {error.strerror}. Choose another path."
            ) from None
        try:
            self._store.fs.pipe_file(self._path, self._text(), mode="create")
        except FileExistsError:
            return False
        except (PermissionError, FileNotFoundError) as error:
            raise InputError(
                f"{self._store} cannot be written: {error}. Choose a place that you can write to."
            ) from None
        return True

    def _is_live(self, holder: dict[str, Any]) -> bool:
        if (alive := alive_here(holder)) is not None:
            return alive
        if holder:
            self._say(
                f"Waiting up to {EXPIRY_SECONDS:.0f} s to see if the run on {holder.get('host')} is alive"
            )
        deadline = time.monotonic() + (EXPIRY_SECONDS if holder else 1)
        while time.monotonic() < deadline:
            time.sleep(0.2)
            if (now := read_lease(self._store)) != holder:
                return now is not None
        return False

    def _refusal(self, holder: dict[str, Any]) -> InputError:
        return InputError(
            f"{self._store} is in use by process {holder.get('pid')} on {holder.get('host')}. "
            "Wait for that run or stop it, or choose another store."
        )

    def _renew(self) -> None:
        while not self._stop.wait(RENEW_SECONDS):
            with suppress(OSError):  # The run's own writes report a failing disk.
                holder = read_lease(self._store)
                if holder and holder.get("token") != self.token:
                    self._lost = True
                    return
                if self._store.local and holder:
                    with open(self._path, "r+b") as file:  # In place, which works on a full disk.
                        file.write(self._text())
                else:
                    self._store.fs.pipe_file(self._path, self._text())

    def check(self) -> None:
        if self._lost:
            raise RunError(
                f"Another run took over {self._store} while this one was stalled. Let that one finish."
            )

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._renewer.join(5)
        with suppress(OSError):
            if (read_lease(self._store) or {}).get("token") == self.token:
                self._store.fs.rm_file(self._path)
