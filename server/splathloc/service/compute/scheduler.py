"""Who runs next. Everything here but the jobs runs on the event loop."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from grpc import StatusCode

from splathloc.localization.query.request import Deadline
from splathloc.service.admission.quota import Caller
from splathloc.service.compute.workers import Worker
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.telemetry.metrics import Metrics

T = TypeVar("T")
_MAX_SUSPENSION = 0.25  # seconds; less than the margin that a job keeps before its caller's deadline


class Lane(StrEnum):
    """Each has its own queue, so batches cannot crowd out robots."""

    LIVE = "live"  # single images and the frames of streams
    BATCH = "batch"


@dataclass(frozen=True)
class Ticket:
    """Whose a request is, since when, and until when."""

    caller: Caller
    deadline: Deadline
    arrival: float = field(default_factory=time.monotonic)


@dataclass(eq=False, repr=False)  # its text would hold the image's
class _Job:
    work: Callable[[], Any]
    lane: Lane
    ticket: Ticket
    stream: object
    result: asyncio.Future[Any] = field(default_factory=asyncio.Future)


class Scheduler:
    """Shares the workers among tenants, and a tenant's among its connections, live jobs first.

    Whoever has the fewest jobs running goes next. Among equals, one that has just worked for a second rests
    while each of the others could do the same, so a caller of short or rare jobs hardly waits.

    The last worker is a spare, for whoever is shut out: a frame does not wait for a batch's chunk or for
    another tenant's search to end, and steady streams cannot stop a batch. To free a core for it, one job of
    whoever has several is suspended for a moment.
    """

    def __init__(self, workers: Sequence[Worker], cores: int, metrics: Metrics) -> None:
        self.count, self._workers, self._cores = len(workers) - 1, workers, cores
        self._running: dict[Worker, _Job] = {}
        self._waiting: dict[tuple[Caller, Lane], dict[_Job, None]] = {}  # oldest first
        self._rests: dict[str | Caller, float] = {}  # until when, for tenants and for connections
        self._homes = WeakKeyDictionary[Any, Worker]()  # of streams
        self._suspended: Worker | None = None
        self._depths = {lane: metrics.queue_depth.labels(lane.value) for lane in Lane}
        metrics.busy_workers.set_function(self._running.__len__)

    async def run(self, work: Callable[[], T], lane: Lane, ticket: Ticket, stream: object = None) -> T:
        """Expired work never starts. Cancelling this call cancels the deadline, which stops the work.

        The jobs of one `stream` stay with one worker whenever it is free.
        """
        loop, job = asyncio.get_running_loop(), _Job(work, lane, ticket, stream)
        self._waiting.setdefault((ticket.caller, lane), {})[job] = None
        self._depths[lane].inc()
        timer = loop.call_later(ticket.deadline.remaining, self._expire, job)
        loop.call_soon(self.dispatch)  # not now: the other chunks of a batch count towards the split
        try:
            return await job.result
        except asyncio.CancelledError:
            ticket.deadline.cancel()
            self._dequeue(job)
            for worker in [worker for worker, running in self._running.items() if running is job]:
                worker.cancel()
            raise
        finally:
            timer.cancel()
            del job  # its exception refers to this frame, and the cycle would keep the image

    def is_idle(self, worker: Worker) -> bool:
        return worker not in self._running and worker.ready

    def share(self, jobs: int) -> int:
        """The cores of each."""
        return max(1, self._cores // min(jobs, self.count))

    def dispatch(self) -> None:
        while self._waiting and any(map(self.is_idle, self._workers)) and (job := self._next()):
            if job.ticket.deadline.expired or job.result.done():
                self._expire(job)
            else:
                self._start(job)

    def _next(self) -> _Job | None:
        running = self._running.values()
        by_tenant = Counter(job.ticket.caller.tenant for job in running)
        by_connection = Counter(job.ticket.caller for job in running)
        jobs = [next(iter(queue)) for queue in self._waiting.values()]
        if len(running) == self.count:
            lanes = {(job.ticket.caller.tenant, job.lane) for job in running}
            backlogged = {job.ticket.caller for job in jobs}
            greedy = {each.tenant for each, count in by_connection.items() if count > 1 or each in backlogged}
            jobs = [
                job
                for job in jobs
                if ((caller := job.ticket.caller).tenant, job.lane) not in lanes
                or (caller.tenant in greedy and caller not in by_connection)
            ]
        if not jobs:
            return None

        def claim(who: str | Caller, running: int, job: _Job) -> tuple[int, float]:
            return running, max(self._rests.get(who, 0.0), job.ticket.arrival)

        first = min(jobs, key=lambda job: claim(who := job.ticket.caller.tenant, by_tenant[who], job))
        return min(
            (job for job in jobs if job.ticket.caller.tenant == first.ticket.caller.tenant),
            key=lambda job: (
                job.lane is Lane.BATCH,
                claim(who := job.ticket.caller, by_connection[who], job),
            ),
        )

    def _dequeue(self, job: _Job) -> bool:
        """Says if it was still waiting."""
        key = job.ticket.caller, job.lane
        if job not in self._waiting.get(key, ()):
            return False
        del self._waiting[key][job]
        if not self._waiting[key]:
            del self._waiting[key]
        self._depths[job.lane].dec()
        return True

    def _expire(self, job: _Job) -> None:
        if self._dequeue(job) and not job.result.done():
            message = "the deadline passed before a worker was free."
            job.result.set_exception(Refusal(StatusCode.DEADLINE_EXCEEDED, message))

    def _start(self, job: _Job) -> None:
        # Or else the first idle one: lone queries then find its caches and its OpenMP team warm.
        home = [self._homes[job.stream]] if job.stream in self._homes else []
        if (worker := next(filter(self.is_idle, [*home, *self._workers]), None)) is None:
            return  # it has just died
        self._dequeue(job)
        if job.stream:
            self._homes[job.stream] = worker
        if len(self._running) == self.count:
            self._suspend_one(job)
        self._running[worker] = job
        share = self.share(len(self._running) + sum(map(len, self._waiting.values())))
        worker.run(job.work, share).add_done_callback(partial(self._finish, worker, time.monotonic()))

    def _suspend_one(self, needy: _Job) -> None:
        by_tenant = Counter(job.ticket.caller.tenant for job in self._running.values())
        tenant, count = by_tenant.most_common(1)[0]
        if count > 1 and needy.lane is Lane.LIVE:
            theirs = (
                worker
                for worker, job in reversed(self._running.items())
                if job.ticket.caller.tenant == tenant
            )
            self._suspended = worker = next(theirs)
            worker.suspend(True)
            self._resumption = asyncio.get_running_loop().call_later(_MAX_SUSPENSION, self._resume)

    def _resume(self) -> None:
        if self._suspended:
            self._resumption.cancel()
            self._suspended.suspend(False)
            self._suspended = None

    def _finish(self, worker: Worker, start: float, outcome: asyncio.Future[Any]) -> None:
        job, error = self._running.pop(worker), outcome.exception()
        self._resume()
        if not job.result.done():
            job.result.set_exception(error) if error else job.result.set_result(outcome.result())
        self._rest(job.ticket.caller, time.monotonic() - start)
        self.dispatch()

    def _rest(self, caller: Caller, worked: float) -> None:
        now, waiting = time.monotonic(), {each for each, _ in self._waiting}
        tenants = {each.tenant for each in waiting}
        self._rests = {
            who: end for who, end in self._rests.items() if end > now or who in waiting or who in tenants
        }
        self._rests[caller.tenant] = now + worked * len(tenants | {caller.tenant})
        self._rests[caller] = now + worked * sum(each.tenant == caller.tenant for each in waiting | {caller})
