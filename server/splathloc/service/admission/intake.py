"""Reads a stream's large frames only as fast as the queue has room for them.

Until a frame is asked for, flow control leaves all but `WINDOW` of it with its sender.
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
class _Read:
    tenant: str
    size: int  # that it reserves
    first: bool
    turn: asyncio.Future[None] = field(default_factory=asyncio.Future)


class Intake:
    """`room` is the queue's bytes, and `largest` the size that a message may have."""

    def __init__(self, room: Quota, largest: int) -> None:
        self._room, self._largest = room, largest
        self._waiting: list[_Read] = []
        self._reserved: set[_Read] = set()

    @asynccontextmanager
    async def reading(self, tenant: str, last_size: int | None) -> AsyncIterator[None]:
        """Waits until there is room for a frame like the stream's last. The block reads one."""
        if last_size is not None and last_size <= WINDOW:
            yield
            return
        read, lease = _Read(tenant, _COPIES * (last_size or self._largest), last_size is None), None
        self._waiting.append(read)
        try:
            self.admit()
            await read.turn
            lease = asyncio.get_running_loop().call_later(_LEASE_SECONDS, self._release, read)
            yield
        finally:
            if lease:
                lease.cancel()
            self._release(read)

    def admit(self) -> None:
        """Starts the reads that fit. Call it whenever the queue has more room."""
        if not self._waiting:
            return
        held, limit = Counter[str](), self._room.limit
        for holder, size in self._room.held.items():
            held[holder.caller.tenant] += size
        for read in self._reserved:
            held[read.tenant] += read.size
        # One first frame at a time is always read, so that a new stream is answered and never left waiting.
        opening = {read.tenant for read in self._reserved if read.first}
        for read in list(self._waiting):
            tenant, size = read.tenant, read.size
            within_share = tenant not in held or held[tenant] + size <= limit / len(held)
            if within_share or held.total() + size <= limit or (read.first and tenant not in opening):
                self._waiting.remove(read)
                self._reserved.add(read)
                held[tenant] += size
                opening |= {tenant} if read.first else set()
                if not read.turn.cancelled():
                    read.turn.set_result(None)

    def _release(self, read: _Read) -> None:
        self._reserved.discard(read)
        self._waiting = [each for each in self._waiting if each is not read]
        asyncio.get_running_loop().call_soon(self.admit)  # once the frame has taken its room
