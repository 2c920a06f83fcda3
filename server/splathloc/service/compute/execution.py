"""What a worker does with a request."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from splathloc.errors import InputError
from splathloc.localization.pipeline import Pipeline, localize_anywhere
from splathloc.localization.query.request import Query
from splathloc.localization.results import Localized, NotLocalized, Reason, Result, Stage
from splathloc.service.compute.scheduler import Ticket
from splathloc.service.compute.tracker import Tracker
from splathloc.service.rpc.refusal import Refusal, as_refusal
from splathloc.service.rpc.requests import read_query
from splathloc.service.rpc.responses import Answer
from splathloc_client.v1 import localizer_pb2 as pb

Requests = Sequence[pb.LocalizeRequest]


@dataclass(frozen=True)
class _Job:
    """One request, read."""

    request: pb.LocalizeRequest
    tracker: Tracker
    query: Query
    tracked: Query  # with what the tracker predicts
    seconds: dict[str, float]


@dataclass(frozen=True)
class Task:
    """What some requests have in common: where to look, and until when."""

    pipelines: Mapping[str, Pipeline]  # the scene that they name, or all that they are to search
    named: bool
    ticket: Ticket
    max_pixels: int
    unloadable: Refusal | None = None  # why a scene is missing from the search

    def answer(self, requests: Requests, tracker: Tracker | None) -> list[Answer]:
        """Several are encoded together, and must be for one scene and of no stream."""
        if len(requests) == 1:
            job = self._read(requests[0], time.monotonic(), tracker or Tracker())
            found = self._follow(job) if job.tracked.tracking else self._search(self.pipelines, job.tracked)
            return [replace(self._answer(job, *found), tracker=tracker)]
        ((scene, pipeline),) = self.pipelines.items()
        start, answers, jobs = time.monotonic(), {}, {}
        for index, request in enumerate(requests):
            try:
                jobs[index] = self._read(request, start, Tracker())
            except InputError as error:
                answers[index] = self.failure(error)
        results = pipeline.localize_batch([job.tracked for job in jobs.values()], self.ticket.deadline)
        for index, result in zip(jobs, results, strict=True):
            if isinstance(result, InputError):
                # Its traceback leads back to the list that holds it, and the cycle would keep the images.
                answers[index] = self.failure(result.with_traceback(None))
            else:
                answers[index] = self._answer(jobs[index], scene, result)
        return [answers[index] for index in range(len(requests))]

    def failure(self, error: Exception) -> Answer:
        return Answer(as_refusal(error), *self._map(next(iter(self.pipelines)) if self.named else None))

    def _read(self, request: pb.LocalizeRequest, work_start: float, tracker: Tracker) -> _Job:
        start = time.monotonic()
        query = read_query(request, self.max_pixels)
        seconds = {"queue": work_start - self.ticket.arrival, Stage.DECODE.value: time.monotonic() - start}
        return _Job(request, tracker, query, tracker.predicted(request, query, self.pipelines), seconds)

    def _search(self, pipelines: Mapping[str, Pipeline], query: Query) -> tuple[str | None, Result]:
        if len(pipelines) > 1:
            return localize_anywhere(pipelines, query, self.ticket.deadline)
        ((scene, pipeline),) = pipelines.items()
        return scene, pipeline.localize(query, self.ticket.deadline)

    def _follow(self, job: _Job) -> tuple[str | None, Result]:
        """Tries the scene of the last frame, and then any others: the camera may have walked next door."""
        scene = job.tracker.following
        result = self.pipelines[scene].localize(job.tracked, self.ticket.deadline)
        others = {name: pipeline for name, pipeline in self.pipelines.items() if name != scene}
        if isinstance(result, NotLocalized) and others:
            other, found = self._search(others, job.query)
            if isinstance(found, Localized) or result.reason is Reason.OUTSIDE_RADIUS:
                return other, found
        return scene, result

    def _answer(self, job: _Job, scene: str | None, result: Result) -> Answer:
        result = job.tracker.update(job.request, job.query, result, scene, self.pipelines)
        if self.unloadable and isinstance(result, NotLocalized):  # that scene may have been the right one
            return Answer(self.unloadable)
        seconds = job.seconds | {stage.value: spent for stage, spent in result.seconds.items()}
        if not self.named:
            placed = isinstance(result, Localized) or result.world_from_odometry
            scene = job.tracker.following if placed else None
        return Answer(result, *self._map(scene), seconds, job.tracked.prior is not None)

    def _map(self, name: str | None) -> tuple[str, str, str]:
        if not name:
            return "", "", ""
        scene = self.pipelines[name].scene
        return name, scene.version, scene.info.frame_id
