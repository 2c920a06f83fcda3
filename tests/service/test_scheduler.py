import asyncio
import gc
import threading
import weakref
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import grpc
import pytest
import torch

from splathloc.localization.query.request import Deadline
from splathloc.service.admission.quota import Caller
from splathloc.service.compute import scheduler
from splathloc.service.compute.scheduler import Lane, Scheduler, Ticket
from splathloc.service.compute.workers import Worker
from splathloc.service.rpc.refusal import Refusal, as_refusal
from splathloc.service.telemetry.metrics import Metrics


def ticket(who="a1", deadline=None, arrival=0):
    """`who` is a tenant's letter and a connection's digit."""
    return Ticket(Caller(who[0], who), deadline or Deadline(30), arrival)


class Pool:
    """Workers whose jobs last until the test ends them."""

    def __init__(self, count, cores=1):
        self.workers = [Worker() for _ in range(count + 1)]
        self.scheduler, self.started, self.gates = Scheduler(self.workers, cores, Metrics()), {}, {}

    def submit(self, name, lane=Lane.LIVE, deadline=None, who="a1", arrival=0):
        self.gates[name] = threading.Event()

        def work():
            self.started[name] = torch.get_num_threads()
            assert self.gates[name].wait(30)

        return asyncio.create_task(self.scheduler.run(work, lane, ticket(who, deadline, arrival)))

    async def expect(self, names):
        """Exactly these jobs have started."""
        async with asyncio.timeout(30):
            while len(self.started) < len(names):
                await asyncio.sleep(0.005)
        await asyncio.sleep(0.03)
        assert set(self.started) == set(names)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        for gate in self.gates.values():
            gate.set()
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)
        for worker in self.workers:
            worker.close()


@pytest.fixture(autouse=True)
def _keep_the_thread_count():
    """A worker's setting becomes the default of threads that start later."""
    count = torch.get_num_threads()
    yield
    torch.set_num_threads(count)


def test_slot_is_freed_when_the_thread_ends_not_when_the_call_does():
    async def main():
        async with Pool(1) as pool:
            deadline = Deadline(30)
            first, _ = pool.submit("a", deadline=deadline), pool.submit("b")
            await pool.expect("a")
            first.cancel()
            await pool.expect("a")
            assert deadline.expired
            pool.gates["a"].set()
            await pool.expect("ab")

    asyncio.run(main())


def test_expired_and_cancelled_jobs_never_start():
    async def main():
        async with Pool(1) as pool:
            jobs = [pool.submit("a"), pool.submit("b", deadline=Deadline(0.01)), *map(pool.submit, "cd")]
            with pytest.raises(Refusal) as raised:
                await jobs[1]
            assert raised.value.code == grpc.StatusCode.DEADLINE_EXCEEDED
            jobs[2].cancel()
            pool.gates["a"].set()
            await pool.expect("ad")

    asyncio.run(main())


def test_live_jobs_go_first_and_neither_lane_starves():
    async def main():
        async with Pool(2) as pool:
            for name in "ABCD":
                pool.submit(name, Lane.BATCH)
            await pool.expect("AB")
            for name in "xyz":
                pool.submit(name)
            await pool.expect("ABx")
            pool.gates["A"].set()
            await pool.expect("ABx")
            pool.gates["B"].set()
            await pool.expect("ABxyC")

    asyncio.run(main())


def test_lone_job_gets_every_core_and_concurrent_ones_split_them():
    async def main():
        async with Pool(2, cores=4) as pool:
            lone = pool.submit("a")
            pool.gates["a"].set()
            await lone
            for name in "BC":
                pool.submit(name, Lane.BATCH)
            await pool.expect("aBC")
            return pool.started

    assert asyncio.run(main()) == {"a": 4, "B": 2, "C": 2}


@pytest.mark.parametrize("polite", ["b1", "a2"], ids=["tenant", "connection"])
@pytest.mark.parametrize("first", ["A", "AB"])
def test_caller_with_nothing_running_does_not_wait_for_one_that_has_every_worker(polite, first):
    async def main():
        async with Pool(len(first)) as pool:
            for name in "ABCD":
                pool.submit(name)
            await pool.expect(first)
            for name in "xy":
                pool.submit(name, who=polite)
            await pool.expect(f"{first}x")

    asyncio.run(main())


def test_one_job_of_the_greedy_caller_is_suspended_while_the_spare_works(monkeypatch):
    suspensions = []
    monkeypatch.setattr(scheduler, "_MAX_SUSPENSION", 100)
    monkeypatch.setattr(Worker, "suspend", lambda *given: suspensions.append(given))

    async def main():
        async with Pool(2) as pool:
            for name, who, started in (("A", "a1", "A"), ("B", "a1", "AB"), ("x", "b1", "ABx")):
                job = pool.submit(name, who=who)
                await pool.expect(started)
            assert suspensions == [(pool.workers[1], True)]
            pool.gates["x"].set()
            await job
            assert suspensions[1:] == [(pool.workers[1], False)]

    asyncio.run(main())


def test_stream_stays_with_its_worker_while_that_is_free():
    async def main():
        async with Pool(2) as pool:
            busy, stream = pool.submit("a"), threading.Event()
            await pool.expect("a")
            ask = partial(pool.scheduler.run, threading.get_ident, Lane.LIVE, ticket())
            home = await ask(stream)
            pool.gates["a"].set()
            await busy
            assert await ask(stream) == home != await ask()

    asyncio.run(main())


def test_polite_caller_waits_for_one_job_however_many_flood_the_server(monkeypatch):
    now = 0
    monkeypatch.setattr(scheduler, "time", SimpleNamespace(monotonic=lambda: now))

    async def main():
        nonlocal now
        async with Pool(1) as pool:
            for name, who in zip("ABCDEFGHIJKL", "abcd" * 3, strict=True):
                pool.submit(name, who=f"{who}1")
            await pool.expect("AB")
            for now, ended in enumerate("ABCD", 1):
                pool.gates[ended].set()
                await pool.expect("ABCDEF"[: now + 2])
            pool.submit("x", who="p1", arrival=now)
            pool.gates["E"].set()
            await pool.expect("ABCDEFx")

    asyncio.run(main())


def test_cancelled_job_is_never_formatted():
    """That took seconds for a raw frame, on the event loop."""
    formatted = []

    class Work(threading.Event):
        __call__ = threading.Event.wait

        def __repr__(self):
            formatted.append(self)
            return "work"

    async def main():
        async with Pool(1) as pool:
            pool.gates["a"] = work = Work()
            jobs = [asyncio.create_task(pool.scheduler.run(work, Lane.LIVE, ticket())) for _ in range(2)]
            await pool.expect("")
            for job in jobs:
                job.cancel()
            await pool.expect("")

    asyncio.run(main())
    assert not formatted


@pytest.mark.parametrize(
    ("error", "code"),
    [(torch.OutOfMemoryError("secret"), "RESOURCE_EXHAUSTED"), (KeyError("secret"), "INTERNAL")],
)
def test_fault_fails_one_job_and_the_worker_goes_on(error, code):
    def fail():
        raise error

    async def main():
        async with Pool(1) as pool:
            jobs = [pool.scheduler.run(work, Lane.LIVE, ticket()) for work in (fail, lambda: "next")]
            return await asyncio.gather(*jobs, return_exceptions=True)

    failure, after = asyncio.run(main())
    assert (as_refusal(failure).code.name, after) == (code, "next")
    assert "secret" not in as_refusal(failure).message


@pytest.mark.parametrize("divisor", [1, 0])
def test_finished_job_is_freed_without_the_garbage_collector(divisor):
    """A job holds an image and a map, and a collection may be many images away."""

    async def main():
        async with Pool(1) as pool:

            def work():
                return 1 / divisor

            alive = weakref.ref(work)
            with suppress(ZeroDivisionError):
                await pool.scheduler.run(work, Lane.LIVE, ticket())
            del work
            await pool.scheduler.run(int, Lane.LIVE, ticket())
            return alive()

    gc.disable()
    try:
        assert asyncio.run(main()) is None
    finally:
        gc.enable()
