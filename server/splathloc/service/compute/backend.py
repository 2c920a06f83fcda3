"""Where a service's requests are answered."""

import asyncio
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

from splathloc.service.compute.execution import Task
from splathloc.service.compute.scheduler import Lane, Scheduler, Ticket
from splathloc.service.compute.tracker import Tracker
from splathloc.service.maps.catalog import Choice
from splathloc.service.maps.loading import Scenes
from splathloc.service.rpc.refusal import DeviceLost, Refusal, as_refusal
from splathloc.service.rpc.responses import Answer
from splathloc.service.settings import ServeSettings
from splathloc_client.v1 import localizer_pb2 as pb

_CHUNK = 4  # images of a batch that are encoded together


class Backend(Protocol):
    """A failure is an answer too: these do not raise."""

    async def answer(
        self, request: pb.LocalizeRequest, choice: Choice, ticket: Ticket, tracker: Tracker | None = None
    ) -> Answer: ...

    async def answer_many(
        self, requests: Sequence[pb.LocalizeRequest], choice: Choice, ticket: Ticket
    ) -> list[Answer]:
        """For requests that are tried in the same scenes."""


class LocalBackend:
    """Answers on this machine's workers. It calls `on_device_lost` after a fatal CUDA error."""

    def __init__(
        self,
        settings: ServeSettings,
        scenes: Scenes,
        scheduler: Scheduler,
        on_device_lost: Callable[[], object],
    ) -> None:
        self._settings, self._scenes, self._on_device_lost = settings, scenes, on_device_lost
        self._scheduler = scheduler

    async def answer(
        self, request: pb.LocalizeRequest, choice: Choice, ticket: Ticket, tracker: Tracker | None = None
    ) -> Answer:
        try:
            task = await self._task(choice, ticket)
        except Exception as error:
            return Answer(self._refusal(error))
        try:
            work = partial(task.answer, request, tracker)
            answer = await self._scheduler.run(work, Lane.LIVE, ticket, stream=tracker)
        except Exception as error:
            return task.failure(self._refusal(error))
        self._scenes.used(answer.scene)
        return answer

    async def answer_many(
        self, requests: Sequence[pb.LocalizeRequest], choice: Choice, ticket: Ticket
    ) -> list[Answer]:
        """In chunks small enough to occupy every worker."""
        try:
            task = await self._task(choice, ticket)
        except Exception as error:
            return [Answer(self._refusal(error))] * len(requests)

        async def answer_chunk(chunk: Sequence[pb.LocalizeRequest]) -> list[Answer]:
            try:
                return await self._scheduler.run(partial(task.answer_together, chunk), Lane.BATCH, ticket)
            except Exception as error:
                return [task.failure(self._refusal(error))] * len(chunk)

        size = (
            min(_CHUNK, math.ceil(len(requests) / self._scheduler.count)) if len(task.pipelines) == 1 else 1
        )
        chunks = [requests[start : start + size] for start in range(0, len(requests), size)]
        answers = [answer for part in await asyncio.gather(*map(answer_chunk, chunks)) for answer in part]
        for answer in answers:
            self._scenes.used(answer.scene)
        return answers

    def _refusal(self, error: Exception) -> Refusal:
        if isinstance(refusal := as_refusal(error), DeviceLost):
            self._on_device_lost()
        return refusal

    async def _task(self, choice: Choice, ticket: Ticket) -> Task:
        at_hand = self._scenes.loaded() if choice.incidental else {}
        pipelines, unloadable = {}, None
        for name in choice.scenes:
            try:
                pipelines[name] = at_hand.get(name) or await self._scenes.get(name)
            except Refusal as refusal:
                if name == choice.scenes[-1] and not pipelines:
                    raise
                unloadable = Refusal(refusal.code, refusal.message)  # without the traceback, and its images
        return Task(pipelines, choice.named, ticket, self._settings.max_pixels, unloadable)
