"""Let a process that only runs radiowl keep the memory that it frees."""

import ctypes
import platform


def reuse_freed_memory() -> None:
    """Each realisation frees and asks again for the same large arrays. By default glibc hands them back
    to the kernel, and faulting them in afresh takes a tenth of a realisation's time or more.

    This lasts for the life of the process, so the library never does it to a user's own.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max, never = -1, -4, -8, -1
        for option, value in ((trim_threshold, never), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def dask_setup(worker: object) -> None:
    """Dask calls this in the workers that radiowl itself starts, which preload this module."""
    reuse_freed_memory()
