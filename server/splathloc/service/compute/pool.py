"""A server's workers, and the form in which they get their maps."""

import asyncio
import resource
from contextlib import suppress
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import Any

from splathloc import heap, threads
from splathloc.errors import InputError
from splathloc.localization.query.request import Deadline
from splathloc.service.admission.quota import Caller
from splathloc.service.compute.child import BLOCKS
from splathloc.service.compute.scheduler import Lane, Scheduler, Ticket
from splathloc.service.compute.workers import ProcessWorker, Worker
from splathloc.service.maps.loading import Loader, Scenes
from splathloc.service.maps.sharing import SharedMap
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.settings import ServeSettings
from splathloc.service.telemetry.metrics import Metrics

_MAX_THREADS = 4  # the pipeline's Python parts share one lock, so more gain little
_WARM_UP = methodcaller("warm_up")


class ThreadPool:
    """Threads of this process, which share its pipelines: for a GPU, and for a replica on Ray."""

    def __init__(self, settings: ServeSettings, loader: Loader, metrics: Metrics) -> None:
        self._loader, self._metrics, cores = loader, metrics, settings.threads or threads.available()
        self._workers = self._start(settings.workers, cores)
        self.scheduler, self._warm = Scheduler(self._workers, cores, metrics), False

    def load(self, folder: Path) -> Any:
        """What a job names in order to use the map. It blocks."""
        return self._loader(folder)

    async def prove(self, pipeline: Any) -> None:
        """Raises if what `load` gave cannot be localized in."""

    async def warm_up(self, scenes: Scenes) -> None:
        """Once, as soon as there is a map. Much of what torch caches belongs to one thread."""
        if self._warm or not scenes.loaded():
            return
        self._warm = True
        workers, share = list(filter(self.scheduler.is_idle, self._workers)), self.scheduler.share
        await asyncio.gather(*(self._warm_up(scenes, each, share(len(workers))) for each in workers[1:]))
        for first in filter(self.scheduler.is_idle, workers[:1]):
            await self._warm_up(scenes, first, share(1))

    async def keep_alive(self, scenes: Scenes) -> None:
        """Runs for as long as the server does."""
        await asyncio.Event().wait()

    async def tidy(self, trim: bool) -> None:
        """Frees what is no longer used. With `trim`, gives it back to the system."""
        if trim:
            await asyncio.to_thread(heap.trim)

    def close(self) -> None:
        for worker in self._workers:
            worker.close()

    def _start(self, count: int | None, cores: int) -> list[Any]:
        """With the scheduler's spare."""
        return [Worker() for _ in range(1 + (count or min(cores, _MAX_THREADS)))]

    async def _warm_up(self, scenes: Scenes, worker: Worker, cores: int = 1) -> None:
        if pipeline := next(iter(scenes.loaded().values()), None):
            with suppress(InputError, Refusal):  # a request would meet it again, and report it
                await worker.run(partial(_WARM_UP, pipeline), cores)


class ProcessPool(ThreadPool):
    """A process for each core. This one then only reads maps and passes messages."""

    def load(self, folder: Path) -> SharedMap:
        shared = SharedMap(self._loader.open(folder), self._loader.blocks, self._forget_blocks)
        heap.trim()
        return shared

    async def prove(self, pipeline: Any) -> None:
        await self.scheduler.run(partial(_WARM_UP, pipeline), Lane.LIVE, Ticket(Caller("", ""), Deadline()))

    async def keep_alive(self, scenes: Scenes) -> None:
        warm_up = partial(self._warm_up, scenes)
        await asyncio.gather(
            *(worker.keep_alive(self._metrics, warm_up, self.scheduler.dispatch) for worker in self._workers)
        )

    async def tidy(self, trim: bool) -> None:
        await super().tidy(trim)
        for worker in self._workers:
            if (trim or worker.forgotten) and self.scheduler.is_idle(worker):  # or else with its next job
                with suppress(Refusal):
                    await worker.run(heap.trim if trim else int, 1)

    def _start(self, count: int | None, cores: int) -> list[Any]:
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))  # each map in memory takes two
        workers = [ProcessWorker(self._loader) for _ in range(1 + (count or cores))]
        self._metrics.worker_memory.set_function(lambda: sum(worker.memory for worker in workers))
        return workers

    def _forget_blocks(self) -> None:
        for worker in self._workers:
            worker.forgotten.append(BLOCKS)
