"""Whole files, on a disk or in an object store. Whatever goes wrong with either is an `OSError`."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol, TypeAlias

import fsspec

#: Ends the name of a file that is still being written.
PARTIAL = ".partial"
#: Called at the last moment before a file changes. It raises to stop that.
Guard: TypeAlias = Callable[[], None]


def unguarded() -> None:
    pass


class Files(Protocol):
    def read(self, path: str) -> bytes | None:
        """A file's bytes, or None if there is no such file."""

    def exists(self, path: str) -> bool: ...

    def sizes(self, path: str) -> dict[str, int]:
        """The size of each file at or below a path, by its name relative to that."""

    def write(self, files: Mapping[str, bytes], guard: Guard = unguarded) -> None:
        """Write each file whole or not at all, so that it outlasts a power cut."""

    def create(self, path: str, data: bytes) -> bool:
        """Write a file unless it exists. Of any number of racing calls, only one returns True."""

    def rewrite(self, path: str, old: bytes, new: bytes) -> bool:
        """Replace what was just read by as many new bytes. Return False if it is seen to have changed."""

    def remove(self, path: str) -> None:
        """Remove a file or a tree, if it is there."""


class DiskFiles:
    """Implements `Files`."""

    def read(self, path: str) -> bytes | None:
        try:
            return Path(path).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self, path: str) -> bool:
        return os.path.exists(path)

    def sizes(self, path: str) -> dict[str, int]:
        if os.path.isfile(path):
            return {"": os.path.getsize(path)}
        found = {}
        for folder, _, names in os.walk(path):
            for name in (os.path.join(folder, name) for name in names):
                with suppress(FileNotFoundError):  # A running suite has just renamed it.
                    found[name[len(path) + 1 :]] = os.path.getsize(name)
        return found

    def write(self, files: Mapping[str, bytes], guard: Guard = unguarded) -> None:
        changed_folders = set()
        for name, data in files.items():
            path = Path(name)
            guard()
            changed_folders |= {path.parent, *(x.parent for x in path.parents if not x.exists())}
            path.parent.mkdir(parents=True, exist_ok=True)
            scratch = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")  # A rerun task may race.
            try:
                with scratch.open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())  # Or the new name may reach the disk before the contents.
                guard()
                scratch.replace(path)
            finally:
                scratch.unlink(missing_ok=True)
        for folder in changed_folders:
            _sync_folder(folder)

    def create(self, path: str, data: bytes) -> bool:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        except FileExistsError:
            return False
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(data)
        except OSError:
            os.unlink(path)
            raise
        return True

    def rewrite(self, path: str, old: bytes, new: bytes) -> bool:
        # In place, which works on a full disk, and cannot touch a file that has replaced this one.
        with suppress(FileNotFoundError), open(path, "r+b") as file:
            if file.read() == old:
                file.seek(0)
                file.write(new)
                return True
        return False

    def remove(self, path: str) -> None:
        try:
            if os.path.isdir(path):
                shutil.rmtree(path)
            else:
                os.unlink(path)
        except FileNotFoundError:
            return
        _sync_folder(Path(path).parent)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Some file systems cannot.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def as_os_errors() -> Iterator[None]:
    """Raise an object store's errors as `OSError`.

    s3fs lets many of botocore's errors through, and knows a refused creation only as AWS words it.
    """
    try:
        yield
    except Exception as error:
        response = getattr(error.__cause__ or error, "response", None)
        code = response.get("Error", {}).get("Code") if isinstance(response, dict) else None
        if code in ("PreconditionFailed", "ConditionalRequestConflict"):
            raise FileExistsError(str(error)) from error
        kinds = type(error).__mro__
        if {kind.__name__ for kind in kinds} & {
            "ConnectionError",
            "HTTPClientError",
            "ClientConnectionError",
        }:
            raise ConnectionError(str(error)) from error
        libraries = {kind.__module__.partition(".")[0] for kind in kinds}
        if libraries & {"botocore", "aiohttp"} and not isinstance(error, OSError):
            raise OSError(str(error)) from error
        raise


class ObjectFiles:
    """Implements `Files`, for any address that fsspec knows."""

    def __init__(self, url: str) -> None:
        self._fs = fsspec.core.url_to_fs(url, use_listings_cache=False)[0]

    @as_os_errors()
    def read(self, path: str) -> bytes | None:
        try:
            return bytes(self._fs.cat_file(path))
        except FileNotFoundError:
            return None

    @as_os_errors()
    def exists(self, path: str) -> bool:
        return bool(self._fs.exists(path))

    @as_os_errors()
    def sizes(self, path: str) -> dict[str, int]:
        root, found = self._fs._strip_protocol(path).lstrip("/"), self._fs.find(path, detail=True)
        return {name.lstrip("/").removeprefix(root).lstrip("/"): x["size"] for name, x in found.items()}

    @as_os_errors()
    def write(self, files: Mapping[str, bytes], guard: Guard = unguarded) -> None:
        guard()
        self._fs.pipe(dict(files))

    def create(self, path: str, data: bytes) -> bool:
        try:
            with as_os_errors():
                self._fs.pipe_file(path, data, mode="create")
        except FileExistsError:
            return False
        return True

    def rewrite(self, path: str, old: bytes, new: bytes) -> bool:
        self.write({path: new})
        return True

    @as_os_errors()
    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            if self._fs.exists(path):
                self._fs.rm(path, recursive=True)
