"""A gateway's back end: it names the scene, and Ray picks the replica."""

import asyncio
import logging
import math
import time

from grpc import StatusCode
from ray.exceptions import RayActorError
from ray.serve.exceptions import BackPressureError, DeploymentUnavailableError
from ray.serve.handle import DeploymentHandle, DeploymentResponse

from splathloc.errors import InputError
from splathloc.localization.query.request import Deadline
from splathloc.scenes.manifest import Manifest
from splathloc.service.admission.quota import Caller
from splathloc.service.cluster.health import MapHealth
from splathloc.service.cluster.replica import Reply
from splathloc.service.cluster.router import AVOID
from splathloc.service.cluster.settings import ClusterSettings
from splathloc.service.cluster.store import MapStore
from splathloc.service.compute.execution import Requests
from splathloc.service.compute.scheduler import Lane, Ticket
from splathloc.service.compute.tracker import Tracker
from splathloc.service.maps import anchors
from splathloc.service.maps.catalog import Catalog, Choice, asked_for
from splathloc.service.rpc.auth import Access, is_scene_name
from splathloc.service.rpc.refusal import DeviceLost, Refusal, as_refusal, unknown_scene
from splathloc.service.rpc.responses import Answer, write_scene
from splathloc.service.telemetry.logs import log
from splathloc_client.v1 import localizer_pb2 as pb
from splathloc_client.v1 import maps_pb2

_TRIES = 2  # a request that itself kills replicas must not go on to kill them all
_LOADS = 3  # replicas that one request may ask to load its scene; each may drop another to make room
_GRACE_SECONDS = 1.0  # past the deadline, for a replica to end its stage and send its best pose


class RemoteBackend:
    def __init__(self, settings: ClusterSettings, replicas: DeploymentHandle) -> None:
        self._settings, self._replicas = settings, replicas
        self._store = MapStore(settings.maps)
        self._listing = asyncio.Lock()
        self._listed: dict[str, Manifest] = {}
        self._listed_at, self._catalog = -math.inf, Catalog({})
        self.maps = MapHealth(self._names, self._load)

    async def answer(
        self, requests: Requests, choice: Choice, lane: Lane, tracker: Tracker | None, ticket: Ticket
    ) -> list[Answer]:
        try:
            reply = await self._ask(choice, "answer", (requests, choice, lane, tracker), ticket)
        except Exception as error:
            return [Answer(as_refusal(error))] * len(requests)
        return [self._noted(answer) for answer in reply.answers]

    async def describe(self) -> list[pb.Scene]:
        await self._list()
        return [write_scene(name, each, loaded=False) for name, each in self._listed.items()]

    async def anchors(
        self, request: maps_pb2.ListAnchorsRequest, access: Access
    ) -> maps_pb2.ListAnchorsResponse:
        await self._list()
        if not (access.allows(request.scene) and (manifest := self._listed.get(request.scene))):
            raise unknown_scene(request.scene)
        stored = await asyncio.to_thread(self._store.anchors, request.scene)
        return await asyncio.to_thread(anchors.listing, stored, request.frame_id, manifest.scene.frame_id)

    async def choose(self, request: pb.LocalizeRequest, access: Access, following: str = "") -> Choice:
        if not request.scene:
            await self._list()
        elif not is_scene_name(request.scene):
            raise unknown_scene(request.scene)
        limit = self._settings.scenes_per_replica
        if choice := asked_for(request, access, self._catalog, limit, following):
            return choice
        scenes = tuple(filter(access.allows, self._catalog.names))
        if not scenes:
            raise Refusal(StatusCode.NOT_FOUND, "scene is empty, and there is no scene to search.")
        if len(scenes) > limit:
            raise InputError(
                f"scene is empty, and a search covers {limit} scenes at most. "
                "Name the scene, list some in scenes, or give near."
            )
        return Choice(scenes)

    async def _ask(self, choice: Choice, method: str, subject: object, ticket: Ticket) -> Reply:
        """One replica makes a whole search, since the scenes' evidence has to be compared tile by tile."""
        handle = self._replicas.options(method_name=method, multiplexed_model_id=choice.scenes[0])
        failed: list[str] = []  # the replicas that could not load the scene
        for _ in range(_LOADS):
            reply = await _call(handle, (subject, ticket.caller), failed, ticket.deadline)
            outcome = reply.answers[0].outcome
            if not (isinstance(outcome, Refusal) and outcome.code is StatusCode.UNAVAILABLE):
                break
            failed.append(reply.replica)
        return _with_wait(reply, time.monotonic() - ticket.arrival - reply.seconds)

    def _noted(self, answer: Answer) -> Answer:
        if answer.scene:
            self.maps.served(answer.scene)
        elif isinstance(answer.outcome, Refusal) and answer.outcome.code is StatusCode.UNAVAILABLE:
            self.maps.failed()
        return answer

    async def _names(self) -> list[str]:
        """The cheapest to load first."""
        await self._list()
        sizes = {name: sum(file.size for file in each.files) for name, each in self._listed.items()}
        return sorted(self._store.names(), key=lambda name: sizes.get(name, math.inf))

    async def _load(self, scene: str) -> bool:
        ticket = Ticket(Caller("", ""), Deadline(self._settings.serve.max_request_seconds))
        try:
            reply = await self._ask(Choice((scene,)), "load", scene, ticket)
        except DeviceLost:
            return False
        except Refusal:
            raise TimeoutError from None
        return reply.answers[0].outcome is None

    async def _list(self) -> None:
        """Brings the manifests up to date. While one request does, the others make do with the last ones."""
        if self._listing.locked() and self._listed:
            return
        async with self._listing:
            if time.monotonic() > self._listed_at + self._settings.serve.poll_seconds:
                listed = await asyncio.to_thread(self._store.manifests)
                catalog = await asyncio.to_thread(Catalog, listed, self._catalog)
                self._listed, self._catalog, self._listed_at = listed, catalog, time.monotonic()


async def _call(
    handle: DeploymentHandle, arguments: tuple[object, ...], avoid: list[str], deadline: Deadline
) -> Reply:
    for _ in range(_TRIES):
        call = handle.remote(*arguments, deadline.remaining, **{AVOID: tuple(avoid)})
        try:
            return await asyncio.wait_for(_reply(call), deadline.remaining + _GRACE_SECONDS)
        except RayActorError:
            log("replica_lost", logging.WARNING)
        except DeploymentUnavailableError:
            raise Refusal(StatusCode.UNAVAILABLE, "no replica can start. Ray's log has the cause.") from None
        except BackPressureError:
            raise Refusal(StatusCode.RESOURCE_EXHAUSTED, "Ray's queue is full. Retry with backoff.") from None
        except TimeoutError:
            raise Refusal(StatusCode.DEADLINE_EXCEEDED, "no replica answered before the deadline.") from None
    # Not UNAVAILABLE, which every client would send again.
    raise DeviceLost(
        StatusCode.INTERNAL,
        "two replicas stopped while they worked on this request, so it is not tried on another. "
        "Their logs have the cause.",
    )


async def _reply(call: DeploymentResponse) -> Reply:
    try:
        return await call
    except asyncio.CancelledError:
        call.cancel()  # or the replica would work on
        raise


def _with_wait(reply: Reply, seconds: float) -> Reply:
    """Counts the time outside the replica as time in the queue."""
    for answer in reply.answers:
        if "queue" in answer.seconds:
            answer.seconds["queue"] += seconds
    return reply
