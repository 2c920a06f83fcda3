"""The four RPCs, apart from any transport. A transport authenticates, calls these, and reports a Refusal."""

import asyncio
import logging
import math
import random
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

from grpc import StatusCode

from splathloc.errors import InputError
from splathloc.localization.query.request import Deadline
from splathloc.localization.results import NotLocalized, OdometryStatus, Reason
from splathloc.service.compute.backend import Backend
from splathloc.service.compute.tracker import Tracker
from splathloc.service.compute.workers import Admission, Lane
from splathloc.service.maps.choice import Choice
from splathloc.service.rpc.auth import Access, Authenticator, Metadata
from splathloc.service.rpc.inbox import Arrival, Inbox
from splathloc.service.rpc.refusal import Aged, DeviceLost, Refusal, as_refusal
from splathloc.service.rpc.requests import MAX_ID
from splathloc.service.rpc.responses import Answer, write_response
from splathloc.service.settings import MEGABYTE, ServeSettings
from splathloc.service.telemetry.logs import log
from splathloc.service.telemetry.metrics import Metrics
from splathloc_client.odometry import LastOdometry
from splathloc_client.v1 import localizer_pb2 as pb

# Work stops only between stages, so it is told to stop this long before the caller's deadline.
_MARGIN_SHARE, _MAX_MARGIN = 0.25, 0.5
# Of a connection's age, to which gRPC adds up to a tenth: the next stream must find that one closed.
_STREAM_AGES = 1.2, 1.4
_LANES = {"Localize": Lane.LIVE, "LocalizeBatch": Lane.BATCH}


class Directory(Protocol):
    """Knows which scenes there are."""

    async def describe(self) -> list[pb.Scene]: ...

    async def choose(self, request: pb.LocalizeRequest, access: Access, following: str = "") -> Choice:
        """`following` is the scene of the stream's track."""


class Service:
    """`timeout` is the seconds that the caller has left, or None. All methods belong to one event loop."""

    def __init__(
        self, settings: ServeSettings, backend: Backend, scenes: Directory, metrics: Metrics
    ) -> None:
        self._settings, self._backend, self._scenes, self._metrics = settings, backend, scenes, metrics
        self._authenticator = Authenticator(settings.token_file)
        self._admission = Admission(settings.max_queue, int(settings.max_queue_mb * MEGABYTE), metrics)
        self._inboxes: set[Inbox] = set()
        self._closed: str | None = "starting"
        self._calls, self._quiet = 0, asyncio.Event()
        metrics.open_streams.set_function(self._inboxes.__len__)

    def start(self) -> None:
        """Begins to take calls."""
        self._closed = None

    async def watch_tokens(self) -> None:
        """Logs what each token opens, now and after each change of the file."""
        changed = True
        while self._settings.token_file:
            if changed:
                self._authenticator.log_scopes(await self._scene_names())
            await asyncio.sleep(self._settings.poll_seconds)
            changed = await asyncio.to_thread(self._authenticator.reload)

    async def drain(self) -> None:
        """Refuses new calls, ends each stream after its current frame, and waits for the calls in hand."""
        self._closed = "shutting down"
        for inbox in self._inboxes:
            inbox.interrupt(self._unavailable())
        self._quiet.clear()
        if self._calls:
            await self._quiet.wait()

    def authenticate(self, method: str, metadata: Metadata) -> Access:
        """Also refuses a call that has no place in the queue, before the cost of reading its image."""
        with self._call(method):
            access = self._authenticator.access(metadata)
            if method in _LANES:
                self._admission.check(_LANES[method])
            return access

    async def localize(
        self, request: pb.LocalizeRequest, access: Access, timeout: float | None
    ) -> pb.LocalizeResponse:
        arrival = time.monotonic()
        with self._call("Localize", request.id), self._admission.place(Lane.LIVE, request.ByteSize()):
            answer = await self._answer(request, access, arrival, self._deadline(timeout))
        response = self._respond("Localize", request, answer, arrival)
        if isinstance(answer.outcome, Refusal):
            # A new one: a cycle through this frame would keep the image until the next collection.
            raise Refusal(answer.outcome.code, answer.outcome.message)
        return response

    async def localize_batch(
        self, batch: pb.LocalizeBatchRequest, access: Access, timeout: float | None
    ) -> pb.LocalizeBatchResponse:
        arrival, deadline, limit = time.monotonic(), self._deadline(timeout), self._settings.max_batch
        with self._call("LocalizeBatch"):
            if len(batch.requests) > limit:
                raise InputError(f"requests has {len(batch.requests)} items, more than the limit of {limit}.")
            responses: dict[int, pb.LocalizeResponse] = {}

            async def answer_group(choice: Choice, indices: list[int]) -> None:
                requests = [batch.requests[index] for index in indices]
                answers = await self._backend.answer_many(requests, choice, arrival, deadline)
                for index, request, answer in zip(indices, requests, answers, strict=True):
                    responses[index] = self._respond("LocalizeBatch", request, _unless_lost(answer), arrival)

            with self._admission.place(Lane.BATCH, batch.ByteSize()):
                groups = defaultdict(list)
                for index, request in enumerate(batch.requests):
                    if isinstance(choice := await self._choose(request, access, ""), Answer):
                        responses[index] = self._respond("LocalizeBatch", request, choice, arrival)
                    else:
                        groups[choice].append(index)
                await asyncio.gather(*(answer_group(*group) for group in groups.items()))
        return pb.LocalizeBatchResponse(responses=[responses[index] for index in sorted(responses)])

    async def localize_stream(
        self, frames: AsyncIterator[pb.LocalizeStreamRequest], access: Access
    ) -> AsyncGenerator[pb.LocalizeStreamResponse, None]:
        """The caller must close this generator."""
        tracker, odometry = Tracker(), LastOdometry()
        with self._call("LocalizeStream"), self._inbox(frames) as inbox:
            while taken := await inbox.take(self._settings.max_idle_seconds):
                skipped, latest = taken
                with ExitStack() as turn:
                    if latest:
                        turn.callback(latest.place.close)
                    access = self._authenticator.renewed(access)
                    if latest:
                        # Started first, or a fast sender could keep the stream busy with dropped frames.
                        work = asyncio.create_task(self._answer_frame(latest, access, tracker))
                        turn.callback(work.cancel)
                    for arrival in skipped:
                        yield self._respond_to_frame(arrival, Answer(arrival.refusal), odometry)
                    if latest:
                        while not (await asyncio.wait([work], timeout=inbox.heartbeat_seconds))[0]:
                            yield pb.LocalizeStreamResponse()
                        yield self._respond_to_frame(latest, _unless_lost(work.result()), odometry)
                    elif not skipped:
                        yield pb.LocalizeStreamResponse()

    async def list_scenes(self, access: Access) -> pb.ListScenesResponse:
        with self._call("ListScenes"):
            scenes = [scene for scene in await self._scenes.describe() if access.allows(scene.name)]
        self._metrics.record_call("ListScenes")
        return pb.ListScenesResponse(scenes=sorted(scenes, key=lambda scene: scene.name))

    async def _scene_names(self) -> list[str]:
        try:
            return [scene.name for scene in await self._scenes.describe()]
        except Exception as error:  # tokens must stay revocable while a store of maps is down
            log("maps_unreadable", logging.ERROR, message=str(error))
            return []

    @contextmanager
    def _call(self, method: str, request_id: str = "") -> Iterator[None]:
        """Counts a call as in hand, and records its failure as a whole."""
        self._calls += 1
        try:
            if self._closed:
                raise self._unavailable()
            yield
        except asyncio.CancelledError:
            gone = Refusal(StatusCode.CANCELLED, "the caller cancelled, or its deadline passed.")
            self._recorded(method, gone, request_id)
            raise
        except Aged:
            raise
        except Exception as error:
            raise self._recorded(method, as_refusal(error), request_id) from None
        finally:
            self._calls -= 1
            if not self._calls:
                self._quiet.set()

    @contextmanager
    def _inbox(self, frames: AsyncIterator[pb.LocalizeStreamRequest]) -> Iterator[Inbox]:
        if len(self._inboxes) >= self._settings.max_streams:
            message = f"the server has its limit of {self._settings.max_streams} open streams."
            raise Refusal(StatusCode.RESOURCE_EXHAUSTED, message)
        inbox = Inbox(frames, self._admission)
        self._inboxes.add(inbox)
        aged = Aged(StatusCode.UNAVAILABLE, "the stream has reached max_connection_age_seconds.")
        age = (self._settings.max_connection_age_seconds or math.inf) * random.uniform(*_STREAM_AGES)
        timer = asyncio.get_running_loop().call_later(age, inbox.interrupt, aged)
        try:
            yield inbox
        finally:
            timer.cancel()
            self._inboxes.remove(inbox)
            inbox.close()

    def _recorded(self, method: str, refusal: Refusal, request_id: str) -> Refusal:
        self._metrics.record(method, Answer(refusal), request_id[:MAX_ID])
        return refusal

    def _unavailable(self) -> Refusal:
        return Refusal(StatusCode.UNAVAILABLE, f"the server is {self._closed}.")

    def _deadline(self, timeout: float | None, spent: float = 0.0) -> Deadline:
        seconds = math.inf if timeout is None else timeout - min(_MARGIN_SHARE * timeout, _MAX_MARGIN)
        return Deadline(min(seconds, self._settings.max_request_seconds) - spent)

    async def _answer_frame(self, arrival: Arrival, access: Access, tracker: Tracker) -> Answer:
        timeout = arrival.frame.timeout_seconds
        with arrival.place:
            if not timeout >= 0:
                return Answer(Refusal(StatusCode.INVALID_ARGUMENT, "timeout_seconds must be 0 or more."))
            deadline = self._deadline(timeout or None, spent=time.monotonic() - arrival.time)
            return await self._answer(arrival.frame.request, access, arrival.time, deadline, tracker)

    async def _answer(
        self,
        request: pb.LocalizeRequest,
        access: Access,
        arrival: float,
        deadline: Deadline,
        tracker: Tracker | None = None,
    ) -> Answer:
        choice = await self._choose(request, access, tracker.following if tracker else "")
        if isinstance(choice, Answer):
            return choice
        return await self._backend.answer(request, choice, arrival, deadline, tracker)

    async def _choose(self, request: pb.LocalizeRequest, access: Access, following: str) -> Choice | Answer:
        """The scenes to try, or the answer if there are none."""
        try:
            choice = await self._scenes.choose(request, access, following)
        except Exception as error:
            refusal = as_refusal(error)
            return Answer(Refusal(refusal.code, refusal.message))  # without the traceback, and its images
        if choice.scenes:
            return choice
        status = OdometryStatus.WAITING if request.HasField("odometry_from_camera") else None
        return Answer(NotLocalized(Reason.OUTSIDE_RADIUS, odometry_status=status))

    def _respond(
        self, method: str, request: pb.LocalizeRequest, answer: Answer, arrival: float
    ) -> pb.LocalizeResponse:
        response = write_response(request, answer, time.monotonic() - arrival)
        self._metrics.record(method, answer, response.id, response.total_seconds)
        return response

    def _respond_to_frame(
        self, arrival: Arrival, answer: Answer, odometry: LastOdometry
    ) -> pb.LocalizeStreamResponse:
        response = self._respond("LocalizeStream", arrival.frame.request, answer, arrival.time)
        return pb.LocalizeStreamResponse(response=odometry.carry(response))


def _unless_lost(answer: Answer) -> Answer:
    if isinstance(answer.outcome, DeviceLost):
        raise answer.outcome
    return answer
