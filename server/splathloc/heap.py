"""Tunes the allocator and the garbage collector for a server or a build."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # from malloc.h


def share_one_heap() -> None:
    """glibc gives each thread a heap, and each creeps up to the largest query that its thread has met.

    Images are also kept in the heap, since mapping them afresh costs a page fault for every 4 kB.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((_ARENA_MAX, 1), (_MMAP_THRESHOLD, 32 << 20), (_TRIM_THRESHOLD, 128 << 20)):
            ctypes.CDLL(None).mallopt(option, value)


def trim() -> None:
    """Gives the heap's free pages back to the system. On its own, glibc does so only for those at the top."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def collector_paused() -> Iterator[None]:
    """For large imports. They make little garbage, and looking for it takes a quarter of their time."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
