"""Bounds the memory of messages that are still arriving, which a slow or stalled sender can hold for long.

gRPC tells nothing of a message until it is whole. The kernel does count the bytes of each connection.
"""

import asyncio
import os
import socket
import struct
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from grpc import StatusCode

from splathloc.service.admission.quota import Holder
from splathloc.service.rpc.refusal import Refusal

_CHECK_SECONDS = 0.1
_TCP_INFO = struct.Struct("128xQ")  # up to tcpi_bytes_received, from linux/tcp.h
_MAX_REMEMBERED = 4096  # connections
_FULL = "the server holds too many unfinished messages (max_queue_mb). Retry with backoff."

# A call's next message and its size on the wire, or None after the last.
Source = Callable[[], Awaitable[tuple[Any, int] | None]]


@dataclass
class _Connection:
    delivered: int = 0  # bytes, of whole messages
    reads: dict[Holder, int] = field(default_factory=dict)  # with the undelivered bytes when each began


class Uploads:
    """Past `limit` bytes, it ends calls of the tenant that holds most. A message has `largest` at most."""

    def __init__(self, limit: int, largest: int) -> None:
        self._limit, self._largest = limit, largest
        self.used = self.peak = 0
        self._connections: dict[str, _Connection] = {}
        self._descriptors: dict[str, int] = {}
        self._timer: asyncio.TimerHandle | None = None

    async def read(self, holder: Holder, source: Source) -> tuple[Any, int] | None:
        peer = holder.caller.connection
        connection = self._connections.setdefault(peer, _Connection())
        connection.reads[holder] = self._received(peer) - connection.delivered
        self._schedule()
        try:
            if message := await source():
                connection.delivered += message[1]
            return message
        finally:
            del connection.reads[holder]
            if not connection.reads:
                del self._connections[peer]

    def _schedule(self) -> None:
        if self._timer is None and self._connections:
            self._timer = asyncio.get_running_loop().call_later(_CHECK_SECONDS, self._check)

    def _check(self) -> None:
        """Which call of a connection holds its bytes cannot be told, so those that stay may hold them all."""
        reads = {peer: list(each.reads) for peer, each in self._connections.items()}
        unfinished = {
            peer: max(0, self._received(peer) - each.delivered - min(each.reads.values()))
            for peer, each in self._connections.items()
        }
        while True:
            held = {
                holder: min(unfinished[peer] / len(holders), self._largest)
                for peer, holders in reads.items()
                for holder in holders
            }
            self.used = int(sum(held.values()))
            self.peak = max(self.peak, self.used)
            if self.used <= self._limit:
                break
            by_tenant = Counter[str]()
            for holder, size in held.items():
                by_tenant[holder.caller.tenant] += int(size)
            newest = max(reversed(held), key=lambda each: (by_tenant[each.caller.tenant], held[each]))
            reads[newest.caller.connection].remove(newest)
            newest.evict(Refusal(StatusCode.RESOURCE_EXHAUSTED, _FULL))
        self._timer = None
        self._schedule()

    def _received(self, peer: str) -> int:
        """0 if the connection has closed."""
        address = address_of(peer)
        if (count := _received_by(self._descriptors.get(peer, -1), address)) is not None:
            return count
        if len(self._descriptors) > _MAX_REMEMBERED:
            self._descriptors.clear()
        for descriptor in reversed([int(each.name) for each in os.scandir("/proc/self/fd")]):
            if (count := _received_by(descriptor, address)) is not None:
                self._descriptors[peer] = descriptor
                return count
        return 0


def address_of(peer: str) -> tuple[str, str]:
    """The host and the port. The same for gRPC's `ipv6:%5B::1%5D:80` and HTTP's `::1:80`."""
    host, _, port = unquote(peer).removeprefix("ipv4:").removeprefix("ipv6:").rpartition(":")
    return host.strip("[]").removeprefix("::ffff:").partition("%")[0], port


def _received_by(descriptor: int, address: tuple[str, str]) -> int | None:
    """None unless it is the socket of that peer."""
    with suppress(OSError, ValueError):
        borrowed = socket.SocketType(socket.AF_INET6, socket.SOCK_STREAM, 0, descriptor)
        try:
            host, port, *_ = borrowed.getpeername()
            if (host.removeprefix("::ffff:"), str(port)) == address:
                info = borrowed.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                return _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))[0]
        finally:
            borrowed.detach()
    return None
