"""Tunes glibc's allocator for a long-running server or build. On any other, it does nothing."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # from malloc.h


def share_one_heap() -> None:
    """By default each thread gets a heap, and each creeps up to the largest query that its thread has met.

    Images are also kept in the heap, since mapping them afresh costs a page fault for every 4 kB.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((_ARENA_MAX, 1), (_MMAP_THRESHOLD, 32 << 20), (_TRIM_THRESHOLD, 128 << 20)):
            ctypes.CDLL(None).mallopt(option, value)
