"""The life of a call on any transport: it is authenticated, read, given room, and recorded if it fails."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from grpc import StatusCode

from splathloc.service.admission.intake import Intake
from splathloc.service.admission.quota import Caller, Quota
from splathloc.service.admission.uploads import Source, Uploads, address_of
from splathloc.service.compute.scheduler import Lane
from splathloc.service.rpc.auth import Access, Authenticator, Metadata
from splathloc.service.rpc.refusal import Aged, Refusal, as_refusal
from splathloc.service.rpc.responses import Answer
from splathloc.service.settings import MEGABYTE, ServeSettings
from splathloc.service.telemetry.logs import log
from splathloc.service.telemetry.metrics import Metrics

_LANES = {"Localize": Lane.LIVE, "GeoPose": Lane.LIVE, "LocalizeBatch": Lane.BATCH}
_STREAMS = {"LocalizeStream", "PushMap", "PullMap"}
_CALLS_PER_PLACE = 8  # of the queue; the others are still sending, or have no image
_BURST = 16 * MEGABYTE
_FULL = "the server's queue is full. Retry with backoff."


class Queue:
    """One lane's requests that are admitted and not yet answered."""

    def __init__(self, settings: ServeSettings, on_change: Callable[[int], object]) -> None:
        def changed(used: int) -> None:
            on_change(used)
            self.intake.admit()

        self.places = Quota(settings.max_queue, _FULL)
        self.room = Quota(int(settings.max_queue_mb * MEGABYTE), _FULL, changed)
        self.intake: Intake = Intake(self.room, settings.max_message_bytes)


@dataclass(eq=False)
class Call:
    method: str
    access: Access
    caller: Caller
    queue: Queue
    _authenticator: Authenticator
    _source: Source
    _uploads: Uploads | None
    _end: float | None  # the caller's deadline, on the clock of time.monotonic()
    _idle_seconds: float
    _scope: asyncio.Timeout
    _quotas: tuple[Quota, ...]
    request_id: str = ""  # for the record of its failure
    recorded: bool = False  # its failure has been
    on_drain: Callable[[Refusal], object] = id
    _eviction: Refusal | None = None

    @property
    def timeout(self) -> float | None:
        """The seconds that the caller has left."""
        return None if self._end is None else self._end - time.monotonic()

    async def request(self) -> Any:
        """The one message of a call that is no stream. It keeps its room until the call ends."""
        received = await self.receive(self._idle_seconds)
        if received is None:
            raise Refusal(StatusCode.INVALID_ARGUMENT, "the call has no request.")
        if self.method in _LANES:
            self.queue.places.take(self)
        self.queue.room.take(self, received[1])
        return received[0]

    async def receive(self, idle_seconds: float | None) -> tuple[Any, int] | None:
        """The next message and its size. It has taken no room yet."""
        async with asyncio.timeout(idle_seconds):
            received = await (self._uploads.read(self, self._source) if self._uploads else self._source())
        if self._eviction:
            raise self._eviction
        return received

    def renew(self) -> None:
        """Brings what a long call's token opens up to date."""
        self.access = self._authenticator.renewed(self.access)

    def evict(self, refusal: Refusal) -> None:
        if not self._eviction:
            self._eviction = refusal
            self._scope.reschedule(0)  # cancels whatever it waits for
        self.release()

    def release(self) -> None:
        self.on_drain = id  # its owner refers to this call
        for quota in self._quotas:
            quota.release(self)


class Calls:
    def __init__(self, settings: ServeSettings, metrics: Metrics, *, listens: bool = True) -> None:
        """Unless it `listens`, the messages come whole from another process."""
        self._settings, self._metrics = settings, metrics
        limits = int(settings.max_queue_mb * MEGABYTE), settings.max_message_bytes
        self._uploads = Uploads(*limits) if listens else None
        self._authenticator = Authenticator(settings.token_file)
        self._queues = {lane: Queue(settings, metrics.queue_bytes.labels(lane.value).set) for lane in Lane}
        self._unary = Quota(_CALLS_PER_PLACE * settings.max_queue, _FULL)
        full = f"the server has its limit of {settings.max_streams} open streams."
        self._streams = Quota(settings.max_streams, full, metrics.open_streams.set)
        self._open: set[Call] = set()
        self._closed: str | None = "starting"
        self._quiet = asyncio.Event()

    def start(self) -> None:
        """Begins to take calls."""
        self._closed = None

    async def drain(self) -> None:
        """Refuses new calls, ends each stream after its current frame, and waits for the calls in hand."""
        self._closed = "shutting down"
        for call in self._open:
            call.on_drain(self._unavailable())
        self._quiet.clear()
        if self._open:
            await self._quiet.wait()

    def burst_is_over(self) -> bool:
        """True once after large requests have come and gone."""
        stores: list[Any] = [self._uploads, *(queue.room for queue in self._queues.values())]
        if max(each.used for each in stores) > _BURST or max(each.peak for each in stores) <= _BURST:
            return False
        for each in stores:
            each.peak = 0
        return True

    async def watch_tokens(self, scene_names: Callable[[], Awaitable[Collection[str]]]) -> None:
        """Logs what each token opens, now and after each change of the file."""
        changed = True
        while self._settings.token_file:
            if changed:
                try:
                    known = await scene_names()
                except Exception as error:  # tokens must stay revocable while a store of maps is down
                    log("maps_unreadable", logging.ERROR, message=str(error))
                    known = []
                self._authenticator.log_scopes(known)
            await asyncio.sleep(self._settings.poll_seconds)
            changed = await asyncio.to_thread(self._authenticator.reload)

    @asynccontextmanager
    async def open(
        self, method: str, metadata: Metadata, peer: str, timeout: float | None, source: Source
    ) -> AsyncIterator[Call]:
        """Raises only a Refusal. `peer` ends in the connection's port. Nothing is read of a refused call."""
        call, access = None, Access()
        try:
            if self._closed:
                raise self._unavailable()
            access = self._authenticator.access(metadata)
            caller = Caller(access.tenant or address_of(peer)[0], peer)
            queue = self._queues[_LANES.get(method, Lane.LIVE)]
            if method in _LANES:
                queue.places.check(caller)
            calls = self._streams if method in _STREAMS else self._unary
            end, idle = (
                None if timeout is None else time.monotonic() + timeout,
                self._settings.max_idle_seconds,
            )
            async with asyncio.timeout(None) as scope:
                quotas = calls, queue.places, queue.room
                call = Call(
                    method,
                    access,
                    caller,
                    queue,
                    self._authenticator,
                    source,
                    self._uploads,
                    end,
                    idle,
                    scope,
                    quotas,
                )
                try:
                    calls.take(call)
                    self._open.add(call)
                    yield call
                finally:
                    call.release()
                    self._open.discard(call)
                    if not self._open:
                        self._quiet.set()
        except asyncio.CancelledError:
            gone = Refusal(StatusCode.CANCELLED, "the caller cancelled, or its deadline passed.")
            self._recorded(method, access, call, gone)
            raise
        except TimeoutError:
            idled = Refusal(StatusCode.DEADLINE_EXCEEDED, "the call was idle (max_idle_seconds).")
            raise self._recorded(method, access, call, (call and call._eviction) or idled) from None
        except Aged:
            raise
        except Exception as error:
            raise self._recorded(method, access, call, as_refusal(error)) from None

    def _recorded(self, method: str, access: Access, call: Call | None, refusal: Refusal) -> Refusal:
        if not (call and call.recorded):
            self._metrics.record(method, access.name, Answer(refusal), call.request_id if call else "")
        # A new one: the old one's traceback holds the request, and a cycle would keep it.
        return Refusal(refusal.code, refusal.message)

    def _unavailable(self) -> Refusal:
        return Refusal(StatusCode.UNAVAILABLE, f"the server is {self._closed}.")
