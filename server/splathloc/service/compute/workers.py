"""What runs a job."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from splathloc import threads

T = TypeVar("T")


class Worker:
    """A thread that runs one job at a time."""

    def __init__(self, name: str) -> None:
        self._thread = ThreadPoolExecutor(1, name)

    def run(self, work: Callable[[], T], cores: int) -> asyncio.Future[T]:
        return asyncio.wrap_future(self._thread.submit(_with_share, cores, work))

    def close(self) -> None:
        self._thread.shutdown()


def _with_share(cores: int, work: Callable[[], T]) -> T:
    threads.use(cores)
    return work()
