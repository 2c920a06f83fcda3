"""Reads messages only as fast as the queue has room for them.

gRPC does not tell a message's size before all of it is in memory, so room is reserved for a guess. Until a
message is asked for, flow control leaves all but `WINDOW` of it with its sender.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from splathloc.service.admission.quota import Quota

WINDOW = 1 << 20  # bytes
_COPIES = 2  # of a message, while it is joined and parsed
_LEASE_SECONDS = 1.0  # after which a silent or slow sender no longer holds up the others


@dataclass(eq=False)
class Read:
    tenant: str
    size: int | None  # that of the stream's last message, and then the reader sets this one's
    turn: asyncio.Future[None] = field(default_factory=asyncio.Future)


class Intake:
    """`room` is the queue's bytes, and `largest` the size that a message may have."""

    def __init__(self, room: Quota, largest: int) -> None:
        self._room, self._largest = room, largest
        self._waiting: dict[Read, bool] = {}  # oldest first, and whether it is its call's first
        self._reserved: dict[Read, int] = {}
        # For a call's first message. Like TCP's slow start, it lasts while the tenant has such reads.
        self._guesses: dict[str, int] = {}
        self._first_reads = Counter[str]()

    @asynccontextmanager
    async def reading(self, tenant: str, last_size: int | None) -> AsyncIterator[Read]:
        """Waits for room. The block reads one message, and sets its size."""
        read, first, loop = Read(tenant, last_size), last_size is None, asyncio.get_running_loop()
        if last_size is not None and last_size <= WINDOW:
            yield read
            return
        self._waiting[read], lease = first, None
        self._first_reads[tenant] += first
        try:
            self.admit()
            await read.turn
            lease = loop.call_later(_LEASE_SECONDS, self._release, read)
            yield read
            if first and read.size is not None:
                self._guesses[tenant] = max(read.size, self._guesses.get(tenant, self._largest) // 2)
        finally:
            self._first_reads[tenant] -= first
            if not self._first_reads[tenant]:
                del self._first_reads[tenant]
                self._guesses.pop(tenant, None)
            if lease:
                lease.cancel()
            self._waiting.pop(read, None)
            self._release(read)

    def admit(self) -> None:
        """Starts the reads that fit. Call it whenever the queue has more room."""
        if not self._waiting:
            return
        held = Counter[str]()
        for holder, size in self._room.held.items():
            held[holder.caller.tenant] += size
        for read, size in self._reserved.items():
            held[read.tenant] += size
        # One at a time is always read, so that a call is answered or refused, and never left waiting.
        opening = {read.tenant for read in self._reserved if read.size is None}
        for read, first in list(self._waiting.items()):
            tenant, limit = read.tenant, self._room.limit
            size = _COPIES * (read.size or self._guesses.get(tenant, self._largest))
            within_share = tenant not in held or held[tenant] + size <= limit / len(held)
            if within_share or held.total() + size <= limit or (first and tenant not in opening):
                del self._waiting[read]
                self._reserved[read] = size
                held[tenant] += size
                opening |= {tenant} if first else set()
                if not read.turn.cancelled():
                    read.turn.set_result(None)

    def _release(self, read: Read) -> None:
        if self._reserved.pop(read, None) is not None and self._waiting:
            asyncio.get_running_loop().call_soon(self.admit)  # once the message has taken its room
