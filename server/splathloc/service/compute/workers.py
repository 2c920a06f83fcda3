"""What runs a job: a thread, or a process of which child.py is the other end."""

import asyncio
import io
import logging
import multiprocessing
import os
import pickle
import re
import signal
import socket
import time
import weakref
from collections import deque
from collections.abc import Awaitable, Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from grpc import StatusCode

from splathloc import threads
from splathloc.localization.query.request import Deadline
from splathloc.service.compute import child
from splathloc.service.compute.tracker import Tracker
from splathloc.service.maps.loading import Loader
from splathloc.service.maps.sharing import SharedMap
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.telemetry.logs import log
from splathloc.service.telemetry.metrics import Metrics
from splathloc_client.v1 import localizer_pb2 as pb

T = TypeVar("T")
_RESTART_PAUSE = 1.0  # seconds, after a start that failed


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


class ProcessWorker(Worker):
    """Its thread talks to the process. Make it before this process has run a thread or a parallel kernel.

    That first process is forked, and so shares the imported libraries. One that replaces it starts afresh.
    """

    def __init__(self, loader: Loader) -> None:
        super().__init__()
        self._recipe = loader.settings, loader.device, loader.weights
        self._cancelled = multiprocessing.get_context("spawn").RawValue("b")
        self.forgotten: deque[Hashable] = deque()  # what the process has been given and may drop
        self._warm = True
        self._start("fork")

    @property
    def ready(self) -> bool:  # type: ignore[override]
        return self._warm and self._process.is_alive()

    @property
    def memory(self) -> int:
        """In bytes. A page that processes share is divided among them."""
        with suppress(OSError):
            usage = Path(f"/proc/{self._process.pid}/smaps_rollup").read_text()
            return sum(1024 * int(size) for size in re.findall(r"^Pss: +(\d+)", usage, re.MULTILINE))
        return 0

    def run(self, work: Callable[[], T], cores: int) -> asyncio.Future[T]:
        self._cancelled.value = False
        return super().run(work, cores)

    def cancel(self) -> None:
        self._cancelled.value = True

    def suspend(self, suspended: bool) -> None:
        if self._process.is_alive():
            os.kill(self._process.pid, signal.SIGSTOP if suspended else signal.SIGCONT)

    def close(self) -> None:
        self._process.kill()
        super().close()
        self._process.kill()  # one that was being started
        self._process.join()
        self._channel.close()

    async def keep_alive(
        self, metrics: Metrics, warm_up: Callable[[Worker], Awaitable[object]], back: Callable[[], object]
    ) -> None:
        """Replaces the process whenever it ends."""
        loop = asyncio.get_running_loop()
        while True:
            ended = asyncio.Event()
            loop.add_reader(self._process.sentinel, ended.set)
            try:
                await ended.wait()
            finally:
                loop.remove_reader(self._process.sentinel)
            self._warm = False
            self._process.join()
            metrics.workers_lost.inc()
            log("worker_lost", logging.ERROR, pid=self._process.pid, status=self._process.exitcode)
            try:
                await asyncio.wrap_future(self._thread.submit(self._restart))
                await self.run(int, 1)
            except (OSError, Refusal):
                await asyncio.sleep(_RESTART_PAUSE)
                continue
            await warm_up(self)
            self._warm = True
            log("worker_replaced", pid=self._process.pid)
            back()

    def _restart(self) -> None:
        self._channel.close()
        self._start("spawn")

    def _start(self, method: str) -> None:
        own, theirs = socket.socketpair()
        self._channel, self._given = child.Channel(own), set[Hashable]()
        with theirs:
            context: Any = multiprocessing.get_context(method)
            process = context.Process(
                target=child.main, args=(theirs, self._cancelled, self._recipe, os.getpid())
            )
            process.start()
        self._process = process

    def _execute(self, work: Callable[[], T], cores: int) -> T:
        forgotten = [self.forgotten.popleft() for _ in range(len(self.forgotten))]
        self._given.difference_update(forgotten)
        job = _JobPickler(work)
        kept: list[SharedMap | Tracker] = [*job.maps.values(), *job.trackers]
        for each in kept:
            if each.key not in self._given:
                self._given.add(each.key)
                weakref.finalize(each, self.forgotten.append, each.key)
        try:
            self._channel.send((forgotten, cores, job.text.getvalue(), job.requests))
            while isinstance(reply := self._channel.receive(), child.Wanted):
                self._hand_over(job.maps[reply.key], reply.block)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._process.kill()
            # Not UNAVAILABLE, which clients send again: the request may itself be the cause.
            raise Refusal(StatusCode.INTERNAL, "the worker that had this request stopped.") from None
        result, error = reply
        if error:
            try:
                raise error
            finally:
                del error, reply  # a cycle through this frame would keep the images
        return result

    def _hand_over(self, shared: SharedMap, block: int | None) -> None:
        try:
            part = shared.part(block)
        except Exception as error:
            self._channel.send_file(None)
            self._channel.send(child.sendable(error))
        else:
            self._channel.send_file(part.descriptor)


class _JobPickler(pickle.Pickler):
    """Names what the process holds or can ask for. The requests go beside it, which saves a copy."""

    def __init__(self, work: Callable[[], object]) -> None:
        self.text, self.requests = io.BytesIO(), list[pb.LocalizeRequest]()
        self.maps, self.trackers = dict[int, SharedMap](), list[Tracker]()
        super().__init__(self.text)
        self.dump(work)

    def persistent_id(self, value: object) -> tuple[object, ...] | None:
        match value:
            case pb.LocalizeRequest():
                self.requests.append(value)
                return "request", len(self.requests) - 1
            case SharedMap():
                self.maps[value.key] = value
                return "pipeline", value.key
            case Tracker():
                self.trackers.append(value)
                return "tracker", value.key, value.frames, pickle.dumps(value)
            case Deadline():
                return "deadline", time.monotonic() + value.remaining
        return None
