"""What runs a job."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from splathloc import threads

T = TypeVar("T")


class Worker:
    """A thread that runs one job at a time. A `ProcessWorker` hands the job on."""

    ready = True  # whether it can be given a job

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "worker")

    def run(self, work: Callable[[], T], cores: int) -> asyncio.Future[T]:
        return asyncio.wrap_future(self._thread.submit(self._execute, work, cores))

    def cancel(self) -> None:
        """The job's deadline has been cancelled, which a thread sees by itself."""

    def suspend(self, suspended: bool) -> None:
        """A thread cannot be."""

    def close(self) -> None:
        self._thread.shutdown()

    def _execute(self, work: Callable[[], T], cores: int) -> T:
        threads.use(cores)
        return work()
