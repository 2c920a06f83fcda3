"""Fair shares of the limits, and what is read when."""

import asyncio
from dataclasses import dataclass

import pytest

from splathloc.service.admission import intake
from splathloc.service.admission.intake import Intake
from splathloc.service.admission.quota import Caller, Quota
from splathloc.service.rpc.refusal import Refusal

MB = 1 << 20


@dataclass(eq=False)
class Holder:
    caller: Caller
    quota: Quota
    evicted: bool = False

    def evict(self, _):
        self.evicted = True
        self.quota.release(self)


def take(quota, who, amount=1):
    """`who` is a tenant's letter and a connection's digit. None if it is refused."""
    holder = Holder(Caller(who[0], who), quota)
    try:
        quota.take(holder, amount)
    except Refusal:
        return None
    return holder


def holders(quota):
    return sorted(holder.caller.connection for holder in quota.held)


def test_one_caller_fills_a_limit_and_gives_up_its_newest_down_to_an_equal_share():
    quota = Quota(4, "full")
    first = [take(quota, "a1") for _ in range(5)]
    second = [take(quota, "b1") for _ in range(3)]
    assert [holder and holder.evicted for holder in first] == [False, False, True, True, None]
    assert [bool(holder) for holder in second] == [True, True, False]
    assert not take(quota, "a1")


def test_many_connections_gain_a_tenant_nothing_and_share_what_it_has():
    quota = Quota(4, "full")
    for who in ("a1", "a1", "a1", "a1", "b1", "b1", "a2", "a3", "a4"):
        take(quota, who)
    assert holders(quota) == ["a1", "a2", "b1", "b1"]


def test_nobody_is_evicted_for_a_request_that_is_refused_anyway():
    quota = Quota(100, "full")
    held = [take(quota, who, size) for who, size in (("a1", 40), ("a1", 5), ("b1", 30), ("c1", 25))]
    assert not take(quota, "d1", 42)
    assert not any(holder.evicted for holder in held)
    assert take(quota, "d1", 4)
    assert (quota.used, [holder.evicted for holder in held]) == (99, [False, True, False, False])


class Senders:
    """Reads that last until the test ends them, into a queue of 256 MB for messages of up to 64."""

    def __init__(self):
        self.room = Quota(256 * MB, "full", lambda _: self.intake.admit())
        self.intake, self.reading, self.tasks = Intake(self.room, 64 * MB), [], []

    async def open(self, count, tenant="a", last_size=None):
        async def read():
            async with self.intake.reading(tenant, last_size):
                self.reading.append((tenant, sent := asyncio.Future()))
                await sent

        self.tasks += [asyncio.create_task(read()) for _ in range(count)]
        return await self.settled()

    async def send(self):
        self.reading.pop(0)[1].set_result(None)
        return await self.settled()

    async def settled(self):
        """The tenants whose messages are being read."""
        for _ in range(10):
            await asyncio.sleep(0)
        return "".join(tenant for tenant, _ in self.reading)


@pytest.fixture
def lease(monkeypatch):
    monkeypatch.setattr(intake, "_LEASE_SECONDS", 1000)


def test_first_frames_are_read_a_few_at_a_time_and_one_even_into_a_full_queue(lease):
    async def main():
        senders = Senders()
        assert await senders.open(40) == await senders.send() == "aa"
        take(senders.room, "a1", 256 * MB)
        assert await senders.send() == await senders.send() == "a"

    asyncio.run(main())


def test_large_frames_wait_for_room_and_hold_up_neither_small_ones_nor_another_tenant(lease):
    async def main():
        senders = Senders()
        queued = take(senders.room, "a1", 200 * MB)
        assert await senders.open(16, "a", 24 * MB) == "a"
        assert await senders.open(1, "a", 1000) == "aa"
        assert await senders.open(1, "b", 24 * MB) == "aab"
        senders.room.release(queued)
        assert (await senders.settled()).count("a") == 1 + 4

    asyncio.run(main())


def test_silent_senders_lose_their_turn(monkeypatch):
    monkeypatch.setattr(intake, "_LEASE_SECONDS", 0.01)

    async def main():
        senders = Senders()
        async with asyncio.timeout(30):
            await senders.open(12)
            while len(await senders.settled()) < 12:
                pass
        return len(senders.reading)

    assert asyncio.run(main()) == 12
