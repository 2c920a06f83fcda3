"""The frames of one stream, between their arrival and their turn."""

import asyncio
import math
import time
from dataclasses import dataclass, field

from grpc import StatusCode

from splathloc.service.admission.calls import Call
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.rpc.requests import MAX_ID
from splathloc_client.v1 import localizer_pb2 as pb

_MAX_SKIPPED = 1024  # answers owed to a client that is not reading them
_MIN_HEARTBEAT = 1.0  # seconds


@dataclass(eq=False, repr=False)  # its text would hold the image's
class Arrival:
    call: Call
    frame: pb.LocalizeStreamRequest
    size: int = 0  # of its room in the queue
    time: float = field(default_factory=time.monotonic)
    refusal: Refusal | None = None

    def leave(self, *_: object) -> None:
        """Frees its room, and keeps only what the answer echoes."""
        request = self.frame.request
        echo = pb.LocalizeRequest(id=request.id[:MAX_ID])
        if request.HasField("capture_time_ns"):
            echo.capture_time_ns = request.capture_time_ns
        self.frame = pb.LocalizeStreamRequest(request=echo)
        self.call.queue.room.release(self.call, self.size)
        self.size = 0


class Inbox:
    """Holds at most one frame. A newer one pushes out a `latest_only` frame, and waits behind any other."""

    def __init__(self, call: Call) -> None:
        self._call = call
        self._skipped: list[Arrival] = []
        self._waiting: Arrival | None = None
        self._arrived, self._taken = asyncio.Event(), asyncio.Event()
        self._interruption: Refusal | None = None
        self._idle_since: float | None = None
        self._last_size: int | None = None
        self.heartbeat_seconds = math.inf  # as the last frame asked
        self._reader = asyncio.create_task(self._read())
        self._reader.add_done_callback(lambda _: self._arrived.set())

    async def take(self, idle_seconds: float) -> tuple[list[Arrival], Arrival | None] | None:
        """The frames that were dropped or refused, then the one to work on. None, at the stream's end.

        It returns neither when a heartbeat is due.
        """
        if self._idle_since is None:
            self._idle_since = time.monotonic()
        while not (self._skipped or self._waiting or self._interruption or self._reader.done()):
            self._arrived.clear()
            left = self._idle_since + idle_seconds - time.monotonic()
            try:
                async with asyncio.timeout(min(left, self.heartbeat_seconds)):
                    await self._arrived.wait()
            except TimeoutError:
                if self.heartbeat_seconds < left:
                    return [], None
                message = f"the stream sent no frame for {idle_seconds:g} s (max_idle_seconds)."
                raise Refusal(StatusCode.DEADLINE_EXCEEDED, message) from None
        if self._interruption:
            raise self._interruption
        skipped, waiting = self._skipped, self._waiting
        self._skipped, self._waiting, self._idle_since = [], None, None
        self._taken.set()
        if not (skipped or waiting):
            self._reader.result()
            return None
        return skipped, waiting

    def interrupt(self, refusal: Refusal) -> None:
        """Ends the stream after the frame that is being worked on."""
        self._interruption = refusal
        self._arrived.set()

    def close(self) -> None:
        self._reader.cancel()
        self._waiting = None

    async def _read(self) -> None:
        while (latest_only := await self._read_one()) is not None:
            self._arrived.set()
            if not latest_only or len(self._skipped) >= _MAX_SKIPPED:
                self._taken.clear()
                await self._taken.wait()

    async def _read_one(self) -> bool | None:
        """Whether the frame is `latest_only`. Apart, so that it is not held while the next is awaited."""
        async with self._call.queue.intake.reading(self._call.caller.tenant, self._last_size):
            if (received := await self._call.receive(None)) is None:
                return None
        frame, size = received
        self._last_size = size
        asked = frame.heartbeat_seconds
        self.heartbeat_seconds = max(asked, _MIN_HEARTBEAT) if asked > 0 else math.inf
        if self._waiting:
            self._skip(self._waiting)
        self._waiting = arrival = Arrival(self._call, frame)
        try:
            # By bytes alone: the limit on streams already bounds the number of frames.
            self._call.queue.room.take(self._call, size)
            arrival.size = size
        except Refusal as refusal:
            arrival.refusal = Refusal(refusal.code, refusal.message)  # without the traceback, and its frame
            self._skip(arrival)
        return frame.latest_only

    def _skip(self, arrival: Arrival) -> None:
        arrival.leave()
        self._skipped.append(arrival)
        self._waiting = None
