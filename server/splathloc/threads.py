"""One thread budget for torch, our kernels, OpenCV, FAISS and BLAS.

torch and our kernels share one OpenMP team, and do all the parallel work. The other libraries only
see small inputs, where waking a second pool costs more than it saves.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import cv2
import faiss
import loky
import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit reaches it)
import threadpoolctl
import torch

from splathloc.heap import share_one_heap
from splathloc.progress import track

Item = TypeVar("Item")
Output = TypeVar("Output")


def available() -> int:
    """OMP_NUM_THREADS, or else the cores that this process may run on and has the quota for."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked):
        return int(asked)
    return int(loky.cpu_count())


def configure(count: int | None = None) -> None:
    """Sets the process's budget, and its allocator. For entry points: the library leaves both to its host."""
    share_one_heap()
    threadpoolctl.threadpool_limits(1)
    cv2.setNumThreads(1)
    torch.set_num_threads(count or available())


def use(count: int) -> None:
    """Sets the calling thread's share of the budget. A worker calls this before each job."""
    faiss.omp_set_num_threads(1)  # OpenMP's limits are for each thread
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)


def in_parallel(
    work: Callable[[Item], Output], items: Sequence[Item], description: str | None, at_once: int | None = None
) -> list[Output]:
    """For work that mostly releases the GIL. The items that run together share the cores."""
    cores = torch.get_num_threads()
    workers = min(cores, at_once or cores)
    pool = ThreadPoolExecutor(workers, initializer=use, initargs=(cores // workers,))
    try:
        done: Iterable[Output] = track(pool.map(work, items), description, len(items))
        return list(done)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(cores)  # new threads start with the count that was set last
