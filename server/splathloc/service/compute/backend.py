"""Where a service's requests are answered."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Protocol, TypeVar

from splathloc.service.compute.execution import Requests, Task
from splathloc.service.compute.scheduler import Lane, Scheduler, Ticket
from splathloc.service.compute.tracker import Tracker
from splathloc.service.maps.catalog import Choice
from splathloc.service.maps.loading import Scenes
from splathloc.service.rpc.refusal import DeviceLost, Refusal, as_refusal
from splathloc.service.rpc.responses import Answer
from splathloc.service.settings import ServeSettings

T = TypeVar("T")
_CHUNK = 4  # images of a batch that are encoded together


class Backend(Protocol):
    async def answer(
        self, requests: Requests, choice: Choice, lane: Lane, tracker: Tracker | None, ticket: Ticket
    ) -> list[Answer]:
        """For requests that are tried in the same scenes. It does not raise: a failure is an answer too."""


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
        self, requests: Requests, choice: Choice, lane: Lane, tracker: Tracker | None, ticket: Ticket
    ) -> list[Answer]:
        """In chunks small enough to occupy every worker."""
        try:
            task = await self._task(choice, ticket)
        except Exception as error:
            return [Answer(self._refusal(error))] * len(requests)

        async def answer_chunk(chunk: Requests) -> list[Answer]:
            try:
                return await self._scheduler.run(partial(task.answer, chunk, tracker), lane, ticket, tracker)
            except Exception as error:
                return [task.failure(self._refusal(error))] * len(chunk)

        most = _CHUNK if len(task.pipelines) == 1 else 1
        size = min(most, math.ceil(len(requests) / self._scheduler.count))
        chunks = [answer_chunk(requests[start : start + size]) for start in range(0, len(requests), size)]
        answers = await joined(chunks)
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


async def joined(parts: Sequence[Awaitable[list[T]]]) -> list[T]:
    """They run at once. A lone one needs no task of its own."""
    done = [await parts[0]] if len(parts) == 1 else await asyncio.gather(*parts)
    return [each for part in done for each in part]
