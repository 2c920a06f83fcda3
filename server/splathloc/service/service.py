"""The RPCs of the Localizer service, apart from any transport."""

import asyncio
import math
import random
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Protocol

from grpc import StatusCode

from splathloc.errors import InputError
from splathloc.localization.query.request import Deadline
from splathloc.localization.results import NotLocalized, OdometryStatus, Reason
from splathloc.service.admission.calls import Call
from splathloc.service.admission.inbox import Arrival, Inbox
from splathloc.service.compute.backend import Backend, joined
from splathloc.service.compute.execution import Requests
from splathloc.service.compute.scheduler import Lane, Ticket
from splathloc.service.compute.tracker import Tracker
from splathloc.service.keeping.keeper import Keeper
from splathloc.service.maps.catalog import Choice
from splathloc.service.rpc.auth import Access
from splathloc.service.rpc.refusal import Aged, DeviceLost, Refusal, as_refusal
from splathloc.service.rpc.requests import MAX_ID
from splathloc.service.rpc.responses import Answer, write_response
from splathloc.service.settings import ServeSettings
from splathloc.service.telemetry.metrics import VERSION, Metrics
from splathloc_client.odometry import LastOdometry
from splathloc_client.v1 import localizer_pb2 as pb

# Work stops only between stages, so it is told to stop this long before the caller's deadline.
_MARGIN_SHARE, _MAX_MARGIN = 0.25, 0.5
# Of a connection's age, to which gRPC adds up to a tenth: the next stream must find that one closed.
_STREAM_AGES = 1.2, 1.4


class Directory(Protocol):
    """Knows which scenes there are."""

    async def describe(self) -> list[pb.Scene]: ...

    async def choose(self, request: pb.LocalizeRequest, access: Access, following: str = "") -> Choice:
        """`following` is the scene of the stream's track."""


class Service:
    """All methods belong to one event loop."""

    def __init__(
        self,
        settings: ServeSettings,
        backend: Backend,
        scenes: Directory,
        metrics: Metrics,
        keeper: Keeper | None = None,
    ) -> None:
        self._keeper = keeper
        self._settings, self._backend, self._scenes, self._metrics = settings, backend, scenes, metrics

    async def localize(self, call: Call) -> pb.LocalizeResponse:
        request = await call.request()
        call.request_id, ticket = request.id[:MAX_ID], self._ticket(call, call.timeout)
        (answer,) = await self._answers([request], call.access, Lane.LIVE, ticket)
        response = self._respond(call, request, answer, ticket.arrival)
        if isinstance(answer.outcome, Refusal):
            call.recorded = True
            # A new one: a cycle through this frame would keep the image until the next collection.
            raise Refusal(answer.outcome.code, answer.outcome.message)
        return response

    async def localize_batch(self, call: Call) -> pb.LocalizeBatchResponse:
        batch = await call.request()
        ticket, limit = self._ticket(call, call.timeout), self._settings.max_batch
        if len(batch.requests) > limit:
            raise InputError(f"requests has {len(batch.requests)} items, more than the limit of {limit}.")
        requests = list(batch.requests)
        answers = map(_unless_lost, await self._answers(requests, call.access, Lane.BATCH, ticket))
        responses = [
            self._respond(call, *pair, ticket.arrival) for pair in zip(requests, answers, strict=True)
        ]
        return pb.LocalizeBatchResponse(responses=responses)

    async def localize_stream(self, call: Call) -> AsyncGenerator[pb.LocalizeStreamResponse, None]:
        """The caller must close this generator."""
        tracker, odometry = Tracker(), LastOdometry()

        def respond(arrival: Arrival, answer: Answer) -> pb.LocalizeStreamResponse:
            response = self._respond(call, arrival.frame.request, answer, arrival.time)
            return pb.LocalizeStreamResponse(response=odometry.carry(response))

        with self._inbox(call) as inbox:
            while taken := await inbox.take(self._settings.max_idle_seconds):
                skipped, latest = taken
                call.renew()
                with ExitStack() as turn:
                    if latest:
                        # Started first, or a fast sender could keep the stream busy with dropped frames.
                        work = asyncio.create_task(self._answer_frame(latest, call, tracker))
                        work.add_done_callback(latest.leave)
                        turn.callback(work.cancel)
                    for arrival in skipped:
                        yield respond(arrival, Answer(arrival.refusal))
                    if latest:
                        while not (await asyncio.wait([work], timeout=inbox.heartbeat_seconds))[0]:
                            yield pb.LocalizeStreamResponse()
                        yield respond(latest, _unless_lost(work.result()))
                    elif not skipped:
                        yield pb.LocalizeStreamResponse()

    async def list_scenes(self, call: Call) -> pb.ListScenesResponse:
        await call.request()
        scenes = [scene for scene in await self._scenes.describe() if call.access.allows(scene.name)]
        self._metrics.record_call(call.method, call.access.name)
        scenes.sort(key=lambda scene: scene.name)
        return pb.ListScenesResponse(scenes=scenes, server_version=VERSION)

    async def scene_names(self) -> list[str]:
        return [scene.name for scene in await self._scenes.describe()]

    @contextmanager
    def _inbox(self, call: Call) -> Iterator[Inbox]:
        inbox = Inbox(call)
        call.on_drain = inbox.interrupt
        aged = Aged(StatusCode.UNAVAILABLE, "the stream has reached max_connection_age_seconds.")
        age = (self._settings.max_connection_age_seconds or math.inf) * random.uniform(*_STREAM_AGES)
        timer = asyncio.get_running_loop().call_later(age, inbox.interrupt, aged)
        try:
            yield inbox
        finally:
            timer.cancel()
            inbox.close()

    def _ticket(self, call: Call, timeout: float | None, arrival: float | None = None) -> Ticket:
        """`timeout` is the seconds that the caller had left on arrival."""
        arrival = arrival or time.monotonic()
        seconds = math.inf if timeout is None else timeout - min(_MARGIN_SHARE * timeout, _MAX_MARGIN)
        end = arrival + min(seconds, self._settings.max_request_seconds)
        return Ticket(call.caller, Deadline(end - time.monotonic()), arrival)

    async def _answer_frame(self, arrival: Arrival, call: Call, tracker: Tracker) -> Answer:
        timeout = arrival.frame.timeout_seconds
        if not timeout >= 0:
            return Answer(Refusal(StatusCode.INVALID_ARGUMENT, "timeout_seconds must be 0 or more."))
        ticket = self._ticket(call, timeout or None, arrival.time)
        (answer,) = await self._answers([arrival.frame.request], call.access, Lane.LIVE, ticket, tracker)
        if answer.tracker:
            vars(tracker).update(vars(answer.tracker))
        return answer

    async def _answers(
        self, requests: Requests, access: Access, lane: Lane, ticket: Ticket, tracker: Tracker | None = None
    ) -> list[Answer]:
        """In order. Requests that are tried in the same scenes go to the back end together."""
        groups = defaultdict[Choice, list[int]](list)
        answers: dict[int, Answer] = {}
        for index, request in enumerate(requests):
            choice = await self._choose(request, access, tracker.following if tracker else "")
            if isinstance(choice, Answer):
                answers[index] = choice
            else:
                groups[choice].append(index)
        parts = [
            self._backend.answer([requests[index] for index in indices], choice, lane, tracker, ticket)
            for choice, indices in groups.items()
        ]
        for index, answer in zip(chain(*groups.values()), await joined(parts), strict=True):
            answers[index] = answer
            if self._keeper:  # a stream counts as one walk, and so do all of a tenant's other calls
                walk = ticket.caller.tenant, id(tracker)
                self._keeper.offer(walk, access, requests[index], answer, streamed=tracker is not None)
        return [answers[index] for index in range(len(requests))]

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
        self, call: Call, request: pb.LocalizeRequest, answer: Answer, arrival: float
    ) -> pb.LocalizeResponse:
        response = write_response(request, answer, time.monotonic() - arrival)
        self._metrics.record(call.method, call.access.name, answer, response.id, response.total_seconds)
        return response


def _unless_lost(answer: Answer) -> Answer:
    if isinstance(answer.outcome, DeviceLost):
        raise answer.outcome
    return answer
