"""Let a process that only runs radiowl keep the memory that it frees."""

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

#: glibc's numbers for the options of `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8
_NEVER, _USUAL_MMAP_MAX, _LARGE_BYTES = -1, 2**16, 2**23
_MANY_CELLS = 4_000_000
_is_reusing, _returners, _lock = False, 0, threading.Lock()


def reuse_freed_memory() -> None:
    """Each realisation frees and asks again for the same large arrays. By default glibc hands them back
    to the kernel, and faulting them in afresh takes a tenth of a realisation's time or more.

    This lasts for the life of the process, so the library never does it to a user's own.
    """
    global _is_reusing
    if platform.libc_ver()[0] == "glibc":
        _is_reusing = True
        _set({_TRIM_THRESHOLD: _NEVER, _MMAP_THRESHOLD: _LARGE_BYTES, _MMAP_MAX: 0, _ARENA_MAX: 1})


@contextmanager
def returning_large_arrays() -> Iterator[None]:
    """Hand large arrays back to the system, as while a catalogue is read.

    They differ in size, so kept ones would leave ever more holes.
    """
    _count_returners(1)
    try:
        yield
    finally:
        _count_returners(-1)


def suited_to(cells: int) -> AbstractContextManager[None]:
    """The context for work on maps of so many cells. The holes between huge ones would take gigabytes."""
    return returning_large_arrays() if cells > _MANY_CELLS else nullcontext()


def _count_returners(change: int) -> None:
    global _returners
    with _lock:
        _returners += change
        _set({_MMAP_MAX: _USUAL_MMAP_MAX if _returners else 0})


def _set(options: dict[int, int]) -> None:
    if _is_reusing:
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)


def dask_setup(worker: object) -> None:
    """Dask calls this in the workers that radiowl itself starts, which preload this module."""
    reuse_freed_memory()
