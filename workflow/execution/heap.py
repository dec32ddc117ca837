"""Let a process that only runs radiowl keep the memory that it frees."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

#: glibc's numbers for the options of `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8
_NEVER, _USUAL_MMAP_MAX, _LARGE_BYTES = -1, 2**16, 2**23
_is_reusing = False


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
    """Hand large arrays back to the system while a catalogue is read.

    They differ in size, so kept ones would leave ever more holes.
    """
    _set({_MMAP_MAX: _USUAL_MMAP_MAX})
    try:
        yield
    finally:
        _set({_MMAP_MAX: 0})


def _set(options: dict[int, int]) -> None:
    if _is_reusing:
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)


def dask_setup(worker: object) -> None:
    """Dask calls this in the workers that radiowl itself starts, which preload this module."""
    reuse_freed_memory()
