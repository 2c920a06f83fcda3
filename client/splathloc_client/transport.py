"""Channels and retries, shared by the blocking and the asyncio client."""

from __future__ import annotations

import math
import os
import random
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import grpc

from splathloc_client.errors import DEVICE_LOST, Overloaded, ServiceError, Unavailable, from_status
from splathloc_client.v1.localizer_pb2_grpc import LocalizerStub
from splathloc_client.v1.maps_pb2_grpc import MapsStub

KEEPALIVE_MS = 20_000
SERVER_PING_OPTIONS = [  # the other end's, which Ray's proxy must get without importing torch
    ("grpc.keepalive_time_ms", 3 * KEEPALIVE_MS),  # frees the streams of clients that vanished
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", KEEPALIVE_MS // 2),
]
# For a proxy with gRPC's default policy, which hangs up at the third early ping since the server last spoke.
HEARTBEAT_SECONDS = 30.0
_OPTIONS = [
    ("grpc.keepalive_time_ms", KEEPALIVE_MS),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),  # what newer releases read in place of the line above
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.min_reconnect_backoff_ms", 5000),  # despite its name, the time that a connection may take
    ("grpc.max_receive_message_length", -1),
    ("grpc.use_local_subchannel_pool", 1),  # a connection of its own, and so its own share of the server
    ("grpc.lb_policy_name", "round_robin"),  # over the addresses of one DNS name
]
_FIRST_BACKOFF, _MAX_BACKOFF = 0.1, 1.0  # seconds
_COINCIDENCE = 600.0  # seconds; two GPUs that a stream sees fail further apart are not held against it


@dataclass(frozen=True)
class Tls:
    """PEM files. Without `ca`, the public authorities are trusted; `cert` and `key` are for mutual TLS."""

    ca: str | os.PathLike[str] | None = None
    cert: str | os.PathLike[str] | None = None
    key: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if (self.cert is None) != (self.key is None):
            raise ValueError("mutual TLS needs both cert and key.")


class Stub(LocalizerStub, MapsStub):
    def __init__(self, channel: grpc.Channel) -> None:
        LocalizerStub.__init__(self, channel)
        MapsStub.__init__(self, channel)


class Servers:
    """One channel to each address. `api` is grpc or grpc.aio."""

    def __init__(
        self, api: ModuleType, address: str | Sequence[str], token: str | None, tls: Tls | None
    ) -> None:
        self.addresses = [address] if isinstance(address, str) else list(address)
        if not self.addresses:
            raise ValueError("a client needs at least one address.")
        if tls is None:
            self.channels = [api.insecure_channel(each, _OPTIONS) for each in self.addresses]
        else:
            files = (
                None if path is None else Path(path).read_bytes() for path in (tls.ca, tls.key, tls.cert)
            )
            credentials = grpc.ssl_channel_credentials(*files)
            self.channels = [api.secure_channel(each, credentials, _OPTIONS) for each in self.addresses]
        self.stubs = [Stub(channel) for channel in self.channels]
        self.metadata = (("authorization", f"Bearer {token.strip()}"),) if token else ()
        self._turn = random.randrange(len(self.stubs))  # so that a fleet does not start on one server

    def next_index(self) -> int:
        self._turn += 1
        return self._turn


class Attempts:
    """The tries of one call: every server in turn, then a pause that doubles after each such round."""

    def __init__(self, servers: Servers, seconds: float, rounds: float = math.inf) -> None:
        self._servers, self._seconds, self._rounds = servers, seconds, rounds
        self._index = servers.next_index() % len(servers.stubs)
        self._device_lost = -math.inf  # when a server last said so
        self.restart()

    def restart(self) -> None:
        self._end = time.monotonic() + self._seconds
        self.failures, self._backoff = 0, _FIRST_BACKOFF

    @property
    def stub(self) -> Stub:
        return self._servers.stubs[self._index]

    @property
    def remaining(self) -> float:
        return self._end - time.monotonic()

    def move_on(self) -> None:
        self._index = (self._index + 1) % len(self._servers.stubs)

    def pause_after(self, failure: grpc.RpcError) -> float:
        """Seconds to wait before the next try. Raises the typed error if there should be none."""
        code, message = failure.code(), failure.details() or ""
        if message == DEVICE_LOST:
            self._note_lost_device()
        error = from_status(code, message, self._servers.addresses[self._index])
        self.failures += 1
        self.move_on()
        rounds, within_round = divmod(self.failures, len(self._servers.stubs))
        pause = 0.0
        if not within_round:
            pause = self._backoff * random.uniform(0.5, 1.5)
            self._backoff = min(2 * self._backoff, _MAX_BACKOFF)
        if (
            not isinstance(error, Unavailable | Overloaded)
            or rounds > self._rounds
            or pause >= self.remaining
        ):
            raise error from None
        return pause

    def _note_lost_device(self) -> None:
        """One may be bad luck. After two, the images are the likely cause, and would stop every server."""
        before, self._device_lost = self._device_lost, time.monotonic()
        if self._device_lost - before < _COINCIDENCE:
            raise ServiceError(
                "two servers lost their GPUs while they worked on this call, so it is not sent again. "
                f"The log of {self._servers.addresses[self._index]} has the cause, under device_lost.",
                grpc.StatusCode.INTERNAL,
            ) from None
