"""One stream of frames, over as many connections as it takes."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import grpc
import numpy as np

from splathloc_client.odometry import WAY_FIELDS, LastOdometry, Odometer, as_resume
from splathloc_client.pacing import Pacer
from splathloc_client.results import Result, checked, read_result, unanswered
from splathloc_client.transport import HEARTBEAT_SECONDS, Attempts, Servers
from splathloc_client.v1 import localizer_pb2 as pb

# How many frames are read ahead of their results. A live source must not be held up, and its dropped
# frames are small.
_WINDOW, _LATEST_ONLY_WINDOW = 4, 4096
_ANSWERED = pb.STATUS_LOCALIZED, pb.STATUS_NOT_LOCALIZED


@dataclass(eq=False)
class _Owed:
    """A frame whose result the caller has not had."""

    request: pb.LocalizeRequest
    reading: np.ndarray  # the odometer's
    sent: float = math.nan  # time.monotonic()
    response: pb.LocalizeResponse | None = None

    def drop(self) -> None:
        """Answers as a server would, and lets the image go."""
        self.request, self.response = pb.LocalizeRequest(), unanswered(self.request, pb.STATUS_DROPPED)


class Stream:
    """Keeps each frame until it has its answer. A thread of its own reads `requests`.

    With `latest_only`, at most one frame waits to be sent, and a newer one takes its place.
    """

    def __init__(
        self, servers: Servers, requests: Iterator[pb.LocalizeRequest], latest_only: bool, timeout: float
    ) -> None:
        self._servers, self._latest_only, self._timeout = servers, latest_only, timeout
        self._changed = threading.Condition()
        self._owed: deque[_Owed] = deque()  # the sent, the unsent and the dropped, in order
        self._sent: deque[_Owed] = deque()
        self._unsent: deque[_Owed] = deque()
        self._pacer, self._odometry = Pacer(), LastOdometry()
        self._resume: pb.Resume | None = None  # goes with each frame until this connection has an answer
        self._tracked_to = np.zeros(len(WAY_FIELDS))  # the odometer at the last frame that a server took in
        self._call: grpc.Call | None = None
        self._connection = 0
        self._ended = self._closed = False
        self._error: Exception | None = None
        threading.Thread(target=self._fill, args=(requests,), daemon=True).start()

    def results(self, reconnect_timeout: float) -> Iterator[Result]:
        """After the last one, raises what the source of frames raised."""
        attempts = Attempts(self._servers, reconnect_timeout)
        others = len(self._servers.stubs) - 1  # to try, while servers lack the scene's map
        while call := self._connect(attempts):
            answered = False
            try:
                for response in (each.response for each in call if each.HasField("response")):
                    answered, attempts.failures = True, 0
                    if response.status == pb.STATUS_LOCALIZED:
                        others = len(self._servers.stubs) - 1
                    elif others and response.error.code == grpc.StatusCode.UNAVAILABLE.value[0]:
                        others -= 1
                        attempts.move_on()
                        break
                    self._settle(response)
                    yield from self._ready()
            except grpc.RpcError as failure:
                # The server closes an idle stream with DEADLINE_EXCEEDED, and the next frame reopens it.
                if not self._closed and failure.code() != grpc.StatusCode.DEADLINE_EXCEEDED:
                    if not attempts.failures:
                        attempts.restart()
                    pause = attempts.pause_after(failure)
                    time.sleep(0 if answered else pause)  # a server that sheds a sound stream costs no wait
        if self._error:
            raise self._error

    def close(self) -> None:
        """Any thread may call this."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        if self._call:
            self._call.cancel()

    def _settle(self, response: pb.LocalizeResponse) -> None:
        with self._changed:
            frame = self._sent.popleft()
            frame.response = checked(frame.request, response)
            self._pacer.answered(frame.sent, time.monotonic(), response.total_seconds)
            if response.odometry_status:
                self._resume = None
            if response.status in _ANSWERED and frame.request.HasField("odometry_from_camera"):
                self._tracked_to = frame.reading
            self._changed.notify_all()

    def _ready(self) -> Iterator[Result]:
        while True:
            with self._changed:
                if not (self._owed and (response := self._owed[0].response) is not None):
                    return
                reading = self._owed.popleft().reading
                self._changed.notify_all()
            yield read_result(self._odometry.carry(response, reading))

    def _connect(self, attempts: Attempts) -> Iterator[pb.LocalizeStreamResponse] | None:
        """A new call, as soon as a frame needs one. It starts with the frames that have no answer."""
        if self._call:
            self._call.cancel()
        with self._changed:
            self._sent, self._unsent, self._pacer = deque(), self._sent + self._unsent, Pacer()
            self._drop_stale()
            self._connection, self._resume = self._connection + 1, self._odometry.resume
            self._changed.notify_all()
            if not self._unsent:
                attempts.failures = 0  # a pause of the source does not count towards reconnect_timeout
            self._changed.wait_for(lambda: self._unsent or self._ended or self._closed)
            if self._closed or not self._unsent:
                return None
            frames = self._send(self._connection)
            self._call = call = attempts.stub.LocalizeStream(frames, metadata=self._servers.metadata)
            return call

    def _send(self, connection: int) -> Iterator[pb.LocalizeStreamRequest]:
        while taken := self._next_request(connection):
            request, way = taken
            frame = pb.LocalizeStreamRequest(
                request=request,
                latest_only=self._latest_only,
                timeout_seconds=self._timeout,
                heartbeat_seconds=HEARTBEAT_SECONDS,
            )
            if (resume := self._resume) is not None:
                frame.request.resume.CopyFrom(resume)
                frame.request.resume.MergeFrom(as_resume(way))
            yield frame

    def _next_request(self, connection: int) -> tuple[pb.LocalizeRequest, np.ndarray] | None:
        """Waits for a frame and for its turn. None once this connection has no more to send.

        With the frame comes the way to it from the last one that a server took in.
        """
        with self._changed:
            while not self._closed and self._connection == connection and (self._unsent or not self._ended):
                if (wait := self._next_send() - time.monotonic()) > 0:
                    self._changed.wait(None if wait == math.inf else wait)
                    continue
                frame = self._unsent.popleft()
                frame.sent = time.monotonic()
                self._sent.append(frame)
                return frame.request, frame.reading - self._tracked_to
        return None

    def _next_send(self) -> float:
        if not self._unsent:
            return math.inf
        if self._latest_only and self._sent:
            return self._pacer.next_send(self._sent[0].sent, self._sent[-1].sent)
        return -math.inf

    def _drop_stale(self) -> None:
        while self._latest_only and len(self._unsent) > 1:
            self._unsent.popleft().drop()

    def _fill(self, requests: Iterator[pb.LocalizeRequest]) -> None:
        window = _LATEST_ONLY_WINDOW if self._latest_only else _WINDOW
        odometer = Odometer()
        try:
            for request in requests:
                frame = _Owed(request, odometer.read(request))
                with self._changed:
                    self._owed.append(frame)
                    self._unsent.append(frame)
                    self._drop_stale()
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: len(self._owed) < window or self._closed)
                    if self._closed:
                        return
        except Exception as error:
            self._error = error
        finally:
            with self._changed:
                self._ended = True
                self._changed.notify_all()
