"""One thread budget for torch, our kernels, OpenCV, FAISS and BLAS.

torch and our kernels share one OpenMP team, and do all the parallel work. The other libraries only
see small inputs, where waking a second pool costs more than it saves.
"""

import math
import os
from pathlib import Path

import cv2
import faiss
import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit reaches it)
import threadpoolctl
import torch

from splathloc.heap import share_one_heap


def available() -> int:
    """OMP_NUM_THREADS, or else the cores that this process may run on and has the quota for."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked):
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Rounded down: a team that outruns its quota is frozen as a whole until the next period.
    return max(1, int(min(cores, cpu_quota())))


def cpu_quota(root: Path = Path("/")) -> float:
    """In cores: the tightest limit on this process's control group or one above it, in version 1 or 2."""
    quotas = [math.inf]
    for line in _words(root / "proc/self/cgroup"):
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if controllers and "cpu" not in controllers.split(","):
            continue
        # A container sees its own group at the top, whatever name the host has for it.
        for level in (own := Path(group.lstrip("/")), *own.parents):
            folder = root / "sys/fs/cgroup" / controllers / level
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            words = [word for name in files for word in _words(folder / name)]
            if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
                quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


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
